"""What each command does. Each imports what it needs, once its arguments are checked."""

import argparse
import json
import shlex
import sys
from pathlib import Path
from textwrap import fill
from typing import Any

from cora_envs.common.values import convert, require_between
from cora_envs.errors import UsageError
from cora_envs.registry import canonical_name
from cora_jax.cli.compare import _compare
from cora_jax.config.file import merge, read_config
from cora_jax.config.flags import assignments, given_values
from cora_jax.config.request import Config
from cora_jax.run.result import Run
from cora_jax.store.folder import RunFolder
from cora_jax.studies.sweep import Sweep
from cora_jax.studies.train import resume, train
from cora_jax.studies.tuning.request import TUNING_TYPES
from cora_jax.studies.tuning.tune import tune

REPORTED_SEEDS = 8
"""How many seeds `cora tune` trains each winner on, unless it is told."""


def config_from(arguments: argparse.Namespace, **defaults: object) -> Config:
    file = read_config(Path(arguments.config).expanduser()) if arguments.config else {}
    return Config.from_flat(defaults | merge(file, given_values(arguments)))


def _train(arguments: argparse.Namespace) -> int:
    """Train a method on a task, for many seeds at once."""
    return _close(train(config_from(arguments), resume=arguments.resume))


def _tune(arguments: argparse.Namespace) -> int:
    """Search each method's hyperparameters, then train the winners on fresh seeds."""
    config = config_from(arguments, seeds=REPORTED_SEEDS)
    asked = {name: value for name, value in vars(arguments).items() if name in TUNING_TYPES}
    algos = arguments.algos and [name for word in arguments.algos for name in word.split(",")]
    return _close(
        tune(config, algos=algos, space=arguments.space, resume=arguments.resume, **asked)
    )


def _resume(arguments: argparse.Namespace) -> int:
    """Continue an interrupted run, sweep or study, or extend a finished one with --steps."""
    changes = given_values(arguments)
    return _close(resume(arguments.folder, trust_code=arguments.trust_code, **changes))


def _close(run: Run) -> int:
    summary = run.summary
    if "jax" not in sys.modules or sys.modules["jax"].process_index() == 0:
        run.table().show()
        if isinstance(run, Sweep):
            print(f"\nNext: {shlex.join(['cora', 'compare', str(run.folder)])}")
        else:
            print(f"\n{_cost(summary)}\nThe run is in {run.folder}")
    return int(all(score["episode_return"] is None for score in summary["seeds"]))


def _cost(summary: dict[str, Any]) -> str:
    return (
        f"Compiled in {summary['compile_seconds']:.0f} s, trained in "
        f"{summary['train_seconds']:.0f} s at {summary['steps_per_second']:,.0f} steps/s, "
        f"peak memory {summary['peak_memory_gb']['host']:.1f} GB."
    )


def _eval(arguments: argparse.Namespace) -> None:
    """Score a run's policies, on their own task or another, with 95% intervals."""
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
    require_between("episode", episode := convert("episode", arguments.episode, int), 0, 10**9)
    return {"episode": episode}


def _check(arguments: argparse.Namespace) -> None:
    """Try an environment: its spaces as we read them, the random policy's return, steps/s."""
    config = Config.from_flat(given_values(arguments))
    name = canonical_name(config.env)
    episodes = convert("episodes", arguments.episodes, int | None)
    require_between("episodes", episodes, 1, 100_000)
    from cora_jax.cli.check import check

    check(name, config.env_options, episodes)


def _list(_: argparse.Namespace) -> None:
    """Show the tasks and the methods."""
    from cora_envs.registry import task_names
    from cora_jax.config.methods import METHODS
    from cora_jax.report.tables import Table

    tasks = [[family, fill("  ".join(names), 80)] for family, names in task_names().items()]
    Table("Tasks, for --env", ["family", "tasks"], tasks).show()
    methods = [[name, method.summary] for name, method in METHODS.items()]
    Table("Methods, for --algo", ["name", "what it is"], methods).show()


COMMANDS = (_train, _tune, _resume, _eval, _render, _explain, _export, _compare, _check, _list)
