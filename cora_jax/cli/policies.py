"""The commands that use a trained policy, and their flags."""

import argparse
import json
import sys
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
    for name in ("eval", "render", "export"):
        ways = commands[name].add_mutually_exclusive_group()
        for flag, greedy in (("--greedy", True), ("--sampled", False)):
            text = "Act this way. The default is the way that the run was scored by."
            ways.add_argument(flag, dest="greedy", action="store_const", const=greedy, help=text)
    add_to("eval render export", "--best", **switch, help="The best policy, not the last.")
    add_to("eval render", "--env", metavar="TASK", help="Play another task than the run's.")
    add_to("eval render", "--env-options", **pairs, help="Play with other options.")
    add_to("eval", "--episodes", metavar="N", help="For each seed; default: as at the run's end.")
    add_to("eval", "others", metavar="DIR", nargs="*", help="With --cross, further runs.")
    add_to("eval", "--cross", **switch, help="Score every pair of seeds as one team.")
    add_to("eval", "--out", metavar="FILE", help="The figure of --cross. Default: DIR/cross.png.")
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
    if arguments.cross:
        return _cross(arguments, episodes=episodes, **options)
    if arguments.others or arguments.out:
        raise UsageError("Several folders, and --out, need --cross. `cora compare` compares runs.")
    from cora_jax.policies.playing import evaluate
    from cora_jax.report.tables import env_metrics_table, score_table

    result = evaluate(folder.path, episodes=episodes, **options)
    if arguments.json:
        print(json.dumps(result._asdict() | {"greedy": result.greedy}, indent=2))
        return
    how = f"{episodes} {_way(result.greedy)} episodes a seed"
    task = [options["env"], *(f"{k}={v}" for k, v in options["env_options"].items())]
    if any(task):
        how += f" on {' '.join(filter(None, task))}"
    which = "The best policies in" if arguments.best else "After"
    score_table(f"{which} {result.env_steps:,} steps: {how}", result.seeds).show()
    if metrics := env_metrics_table(result.seeds):
        metrics.show()


def _cross(arguments: argparse.Namespace, **options: Any) -> None:
    out = _folder_and_out(arguments, "cross.png", ".pdf", ".svg")[1]
    from cora_jax.policies.cross_play import cross_play

    result = cross_play([arguments.folder, *arguments.others], out, **options)
    if arguments.json:
        text = json.dumps(result._asdict(), default=lambda matrix: matrix.tolist())
        print(json.dumps(json.loads(text, parse_constant=lambda _: None)))  # JSON has no NaN.
    else:
        result.table().show()
        print(f"\nThe figure is {out}")


def _render(arguments: argparse.Namespace) -> None:
    """Make a GIF of an episode on a SMAX, MPE or MaBrax task."""
    folder, out = _folder_and_out(arguments, "episode.gif")
    options = _playing(arguments) | _member(arguments) | _episode(arguments)
    from cora_jax.policies.playing import render

    played = render(folder, out, **options)
    print(f"{out}: {played.steps} {_way(played.greedy)} steps, return {played.episode_return:.4g}")


def _explain(arguments: argparse.Namespace) -> None:
    """Show each agent's credit at every step of an episode, as a figure and a CSV."""
    folder, out = _folder_and_out(arguments, "credit.png")
    options = _member(arguments) | _episode(arguments)
    from cora_jax.policies.explain import explain

    found = explain(folder, out.with_suffix(""), trust_code=arguments.trust_code, **options)
    files = f"{out.with_suffix('.png')} and {out.with_suffix('.csv')}"
    print(f"{files}: {len(found.total)} sampled steps.")
    print(found.verdict)
    if found.effects:
        print(f"{out.with_suffix('')}-effects.png and .csv show who helped or harmed whom:")
        strongest = found.effects.strongest(found.agents)
        print(*strongest or ["No effect of one agent on another stands out from noise."], sep="\n")


def _export(arguments: argparse.Namespace) -> None:
    """Write a policy as an ONNX model, which runs without this package."""
    folder, out = _folder_and_out(arguments, "policy.onnx")
    options = _member(arguments) | {"best": arguments.best, "greedy": arguments.greedy}
    from cora_jax.policies.onnx_export import export

    print(export(folder, out, trust_code=arguments.trust_code, **options))
    import onnx

    greedy = any((x.key, x.value) == ("greedy", "true") for x in onnx.load(out).metadata_props)
    output = "actions" if greedy else "sampled_actions"
    print(f"The policy's way of acting is {_way(greedy)}: take `{output}`.", file=sys.stderr)


def _way(greedy: bool) -> str:
    return "greedy" if greedy else "sampled"


def _folder_and_out(arguments: argparse.Namespace, name: str, *suffixes: str) -> tuple[Path, Path]:
    from cora_jax.store.folder import RunFolder

    folder, suffixes = RunFolder.existing(arguments.folder).path, (Path(name).suffix, *suffixes)
    out = Path(arguments.out).expanduser() if arguments.out else folder / name
    if out.suffix.lower() not in suffixes:
        raise UsageError(f"--out must name a {' or '.join(suffixes)} file, not {out}.")
    return folder, out


def _playing(arguments: argparse.Namespace) -> dict[str, Any]:
    return {
        "greedy": arguments.greedy,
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
