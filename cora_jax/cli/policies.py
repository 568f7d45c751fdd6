"""The commands that use a trained policy, and their flags."""

import argparse
import json
from pathlib import Path
from typing import Any

from cora_envs.errors import UsageError
from cora_envs.registry import canonical_name
from cora_envs.values import convert
from cora_jax.config.flags import assignments


def add_policy_flags(commands: dict[str, argparse.ArgumentParser]) -> None:
    def add_to(names: str, *flags: str, **options: Any) -> None:
        for name in names.split():
            commands[name].add_argument(*flags, **options)

    switch: dict[str, Any] = {"action": "store_true"}
    pairs: dict[str, Any] = {"metavar": "NAME=X", "nargs": "+", "action": "extend", "default": []}
    add_to("resume eval render explain export", "folder", metavar="DIR", help="A run folder.")
    opening = "resume eval render explain export"
    add_to(opening, "--trust-code", **switch, help="Import what the run names.")
    add_to("eval render", "--sampled", **switch, help="Sample actions; the default is greedy.")
    add_to("eval render export", "--best", **switch, help="The best policy, not the last.")
    add_to("eval render", "--env", metavar="TASK", help="Play another task than the run's.")
    add_to("eval render", "--env-options", **pairs, help="Play with other options.")
    add_to("eval", "--episodes", metavar="N", help="For each seed; default: as at the run's end.")
    add_to("eval", "--json", **switch, help="Print JSON instead of a table.")
    add_to("render", "--out", metavar="FILE", help="Default: DIR/episode.gif.")
    add_to("explain", "--out", metavar="FILE", help="Default: DIR/credit.png; the CSV goes beside.")
    add_to("export", "--out", metavar="FILE", help="Default: DIR/policy.onnx.")
    add_to("render explain export", "--seed", metavar="N", help="Whose policy; default: the first.")
    add_to("render explain export", "--sweep", **pairs, help="Which point of the sweep.")
    add_to("render explain", "--episode", metavar="N", default=0, help="Play another episode.")


def _eval(arguments: argparse.Namespace) -> None:
    """Score a run's policies, on their own task or another, with 95% intervals."""
    from cora_jax.store.folder import RunFolder

    folder = RunFolder.existing(arguments.folder)
    episodes = folder.read_plan().changed(eval_episodes=arguments.episodes).eval_episodes
    options = _playing(arguments)
    from cora_jax.policies.playing import evaluate
    from cora_jax.report.tables import env_metrics_table, score_table

    result, greedy = evaluate(folder.path, episodes=episodes, **options), options["greedy"]
    if arguments.json:
        print(json.dumps(result._asdict() | {"greedy": greedy}, indent=2))
        return
    how = f"{episodes} {'greedy' if greedy else 'sampled'} episodes a seed"
    task = [options["env"], *(f"{k}={v}" for k, v in options["env_options"].items())]
    if any(task):
        how += f" on {' '.join(filter(None, task))}"
    which = "The best policies in" if arguments.best else "After"
    score_table(f"{which} {result.env_steps:,} steps: {how}", result.seeds).show()
    if metrics := env_metrics_table(result.seeds):
        metrics.show()


def _render(arguments: argparse.Namespace) -> None:
    """Make a GIF of an episode on a SMAX, MPE or MaBrax task."""
    folder, out = _folder_and_out(arguments, "episode.gif")
    options = _playing(arguments) | _member(arguments) | _episode(arguments)
    from cora_jax.policies.playing import render

    played = render(folder, out, **options)
    print(f"{out}: {played.steps} steps, return {played.episode_return:.4g}")


def _explain(arguments: argparse.Namespace) -> None:
    """Show each agent's credit at every step of an episode, as a figure and a CSV."""
    folder, out = _folder_and_out(arguments, "credit.png")
    options = _member(arguments) | _episode(arguments)
    from cora_jax.policies.explain import explain

    found = explain(folder, out.with_suffix(""), trust_code=arguments.trust_code, **options)
    print(f"{out.with_suffix('.png')} and {out.with_suffix('.csv')}: {len(found.total)} steps.")
    print(found.verdict)
    if found.effects:
        print(f"{out.with_suffix('')}-effects.png and .csv show who helped or harmed whom:")
        print(*found.effects.strongest(found.agents), sep="\n")


def _export(arguments: argparse.Namespace) -> None:
    """Write a policy as an ONNX model, which runs without this package."""
    folder, out = _folder_and_out(arguments, "policy.onnx")
    options = _member(arguments)
    from cora_jax.policies.onnx_export import export

    print(export(folder, out, best=arguments.best, trust_code=arguments.trust_code, **options))


def _folder_and_out(arguments: argparse.Namespace, name: str) -> tuple[Path, Path]:
    from cora_jax.store.folder import RunFolder

    folder, suffix = RunFolder.existing(arguments.folder).path, Path(name).suffix
    out = Path(arguments.out).expanduser() if arguments.out else folder / name
    if out.suffix.lower() != suffix:
        raise UsageError(f"--out must name a {suffix} file, not {out}.")
    return folder, out


def _playing(arguments: argparse.Namespace) -> dict[str, Any]:
    return {
        "greedy": not arguments.sampled,
        "best": arguments.best,
        "env": arguments.env and canonical_name(arguments.env),
        "env_options": assignments("env_options", arguments.env_options),
        "trust_code": arguments.trust_code,
    }


def _member(arguments: argparse.Namespace) -> dict[str, Any]:
    seed = convert("seed", arguments.seed, int | None)
    return {"seed": seed, "sweep": assignments("sweep", arguments.sweep)}


def _episode(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"episode": convert("episode", arguments.episode, int, 0, 10**9)}


POLICY_COMMANDS = (_eval, _render, _explain, _export)
