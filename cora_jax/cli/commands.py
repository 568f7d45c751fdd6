"""What each command does. Each imports what it needs, once its arguments are checked."""

from __future__ import annotations

import argparse
import shlex
import sys
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Any

import cora_jax
from cora_envs.registry import canonical_name, task_names
from cora_envs.values import convert
from cora_jax.cli.compare import _compare
from cora_jax.cli.policies import POLICY_COMMANDS
from cora_jax.config.file import merge, read_config
from cora_jax.config.flags import given_values
from cora_jax.config.methods import METHODS
from cora_jax.config.request import Config
from cora_jax.studies.tuning.request import TUNING_TYPES

if TYPE_CHECKING:
    from cora_jax.run.result import Run

REPORTED_SEEDS = 8
"""How many seeds `cora tune` trains each winner on, unless it is told."""


def config_from(arguments: argparse.Namespace, **defaults: object) -> Config:
    file = read_config(Path(arguments.config).expanduser()) if arguments.config else {}
    return Config.from_flat(defaults | merge(file, given_values(arguments)))


def _train(arguments: argparse.Namespace) -> int:
    """Train a method on a task, for many seeds at once."""
    config = config_from(arguments)
    return _close(cora_jax.train(config, resume=arguments.resume))


def _tune(arguments: argparse.Namespace) -> int:
    """Search each method's hyperparameters, then train the winners on fresh seeds."""
    config = config_from(arguments, seeds=REPORTED_SEEDS)
    asked = {name: value for name, value in vars(arguments).items() if name in TUNING_TYPES}
    algos = arguments.algos and [name for word in arguments.algos for name in word.split(",")]
    return _close(
        cora_jax.tune(config, algos=algos, space=arguments.space, resume=arguments.resume, **asked)
    )


def _resume(arguments: argparse.Namespace) -> int:
    """Continue an interrupted run, sweep or study, or extend a finished one with --steps."""
    changes = given_values(arguments)
    return _close(cora_jax.resume(arguments.folder, trust_code=arguments.trust_code, **changes))


def _close(run: Run) -> int:
    summary = run.summary
    if "jax" not in sys.modules or sys.modules["jax"].process_index() == 0:
        run.table().show()
        if "train_seconds" not in summary:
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


def _check(arguments: argparse.Namespace) -> None:
    """Try an environment: its spaces as we read them, the random policy's return, steps/s."""
    config = Config.from_flat(given_values(arguments))
    name = canonical_name(config.env)
    episodes = convert("episodes", arguments.episodes, int | None, 1, 100_000)
    from cora_jax.cli.check import check

    check(name, config.env_options, episodes)


def _list(_: argparse.Namespace) -> None:
    """Show the tasks and the methods."""
    from cora_jax.report.tables import Table

    tasks = [[family, fill("  ".join(names), 80)] for family, names in task_names().items()]
    Table("Tasks, for --env", ["family", "tasks"], tasks).show()
    methods = [[name, method.summary] for name, method in METHODS.items()]
    Table("Methods, for --algo", ["name", "what it is"], methods).show()


COMMANDS = (_train, _tune, _resume, *POLICY_COMMANDS, _compare, _check, _list)
