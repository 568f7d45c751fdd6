"""What the studies share: their flags, resumable runs, and the closing comparison."""

import argparse
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from cora_envs.errors import SimulatorError, UsageError
from cora_jax import Config, train
from cora_jax.report.comparison_tables import show_comparison
from cora_jax.report.publish import compare
from cora_jax.run.result import Run

ConfigValue = Any
"""The value of any field of `Config`, which checks it."""


@dataclass(frozen=True)
class Study:
    """The runs that a study's command line asks for."""

    out: Path
    tasks: list[str]
    methods: list[str]
    seeds: int
    seed: int
    steps: int | None

    @classmethod
    def from_flags(
        cls,
        name: str,
        about: str | None,
        tasks: Sequence[str],
        methods: Sequence[str],
        seeds: int,
        seed: int = 0,
    ) -> Self:
        """Reads the command line of `experiments.NAME`. The other arguments are its defaults."""
        parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=about)
        add = parser.add_argument
        add("--out", type=Path, default=Path("runs", name), help="runs found here are resumed")
        add("--tasks", nargs="+", default=list(tasks), help=f"default: {' '.join(tasks)}")
        add("--methods", nargs="+", default=list(methods), help=f"default: {' '.join(methods)}")
        add("--seeds", type=int, default=seeds, help=f"default: {seeds}")
        add("--seed", type=int, default=seed, help=f"the first seed; default: {seed}")
        add("--steps", type=lambda text: int(float(text)), help="for each seed; default: by task")
        return cls(**vars(parser.parse_args()))

    def run(self, task: str, method: str, steps: int | None = None, **changes: ConfigValue) -> Run:
        """Trains a run, resumes it, or finds it finished. `changes` are fields of `Config`."""
        values: dict[str, ConfigValue] = {
            "env": task,
            "algo": method,
            "seeds": self.seeds,
            "seed": self.seed,
            "steps": self.steps or steps,
            "out": self.out / task.replace("/", "-") / method.replace(" ", "-"),
        }
        return train(Config(**values | changes), resume=True)

    def report(self, baseline: str | None = None) -> None:
        """Does what `cora compare` does on the study's folder."""
        show_comparison(compare(self.out, self.out, baseline=baseline))


def run_script(main: Callable[[], None]) -> None:
    """Runs a study, and ends with a message instead of a traceback if the user can fix it."""
    try:
        main()
    except (UsageError, SimulatorError, KeyboardInterrupt) as error:
        sys.exit(str(error) or "Interrupted.")
