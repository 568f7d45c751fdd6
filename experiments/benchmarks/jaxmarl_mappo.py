"""Run a user's copy of JaxMARL's mappo_rnn_smax.py with its defaults, logging to metrics.csv."""

import argparse
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import yaml


def load(script: Path, **changes: object) -> tuple[Callable[[jax.Array], object], dict[str, Any]]:
    """The script's `train(key)`, and its config."""
    for name in ("hydra", "omegaconf", "wandb"):  # Only its `main` and its logging use them.
        sys.modules[name] = mock.MagicMock()
    defaults = script.with_name("config") / "mappo_homogenous_rnn_smax.yaml"
    config: dict[str, Any] = yaml.safe_load(defaults.read_text("utf-8")) | changes
    config["TOTAL_TIMESTEPS"] = float(config["TOTAL_TIMESTEPS"])  # PyYAML reads 1e7 as text.
    return runpy.run_path(str(script))["make_train"](config), config


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("script", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--set", nargs="+", default=[], metavar="NAME=INTEGER")
    arguments = parser.parse_args()
    changes = {name: int(value) for name, value in (x.split("=") for x in arguments.set)}
    train, config = load(arguments.script, **changes)
    with (arguments.out / "metrics.csv").open("w", buffering=1) as file:
        print("env_steps,win_rate", file=file)

        def log(metrics: dict[str, jax.Array]) -> None:
            # The script counts the steps before an update, and we those after it.
            steps = int(metrics["env_step"]) + config["NUM_ENVS"] * config["NUM_STEPS"]
            print(f"{steps},{float(metrics['win_rate'])}", file=file)

        with mock.patch("wandb.log", log):
            jax.block_until_ready(jax.jit(train)(jax.random.PRNGKey(config["SEED"])))


if __name__ == "__main__":
    main()
