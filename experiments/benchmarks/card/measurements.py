"""What is measured. Each function takes a `Runner`, and returns figures by name."""

import json
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

from cora_jax.report.statistics import difference_interval
from experiments.benchmarks import race
from experiments.benchmarks.card.runner import CORA, Finished, Runner

Figures = dict[str, Any]

HEADLINE = "--env=smax --seeds=8"
_ROLLOUT, _UPDATES_A_LOG = 16, 16
_SMALL_SCRIPT = ("--set", "NUM_ENVS=4", "NUM_STEPS=4", "UPDATE_EPOCHS=1", "NUM_MINIBATCHES=1")
_SCRIPTS_STEPS = 9.9e6
"""It ends at 1e7."""


def whole_run(runner: Runner, flags: str) -> Figures:
    run = runner.train(flags)
    summary, metric = run.summary, _metric(run.summary)
    return {
        metric: _mean_score(summary),
        "acting": summary["acting"],
        "each_seed": [seed[metric] for seed in summary["seeds"]],
        "late_training_return": float(_training_returns(run)[1].mean()),
        "seconds": run.seconds,
        **{name: summary[name] for name in ("compile_seconds", "train_seconds", "eval_seconds")},
        "steps_a_second": summary["steps_per_second"],
        "device_gb": summary["peak_memory_gb"]["device"],
    }


def cold_and_warm(runner: Runner) -> Figures:
    """The headline with an empty cache, and again with the cache that it filled."""
    runner = runner.with_empty_cache()
    cold, warm = whole_run(runner, HEADLINE), whole_run(runner, HEADLINE)
    return cold | {f"warm_{name}": warm[name] for name in ("seconds", "train_seconds")}


def with_xla_flags(runner: Runner, xla_flags: str, flags: str = "") -> Figures:
    """The headline from an empty cache, since a flag may cost time in compiling."""
    # XLA takes a lone space for a file's name.
    all_flags = f"{os.environ.get('XLA_FLAGS', '')} {xla_flags}".strip()
    runner = runner.with_variables(XLA_FLAGS=all_flags)
    return whole_run(runner.with_empty_cache(), f"{HEADLINE} {flags}")


def killed_and_resumed(runner: Runner) -> Figures:
    """The headline gets SIGKILL at its first checkpoint. It resumes, and a CPU scores it again."""
    folder = runner.new_folder()
    with runner.started([*runner.train_command(HEADLINE), f"--out={folder}"]) as process:
        while not any(path.name.isdecimal() for path in folder.glob("checkpoints/*")):
            if process.poll() is not None:
                raise RuntimeError(f"The run saved nothing:\n{process.communicate()[1][-2000:]}")
            runner.require_time()
            time.sleep(0.005)
    if (folder / "summary.json").exists():
        raise RuntimeError("The run ended before it could be killed.")
    runner.output([*CORA, "resume", str(folder)])
    on_cpu = runner.on_the_cpu().output([*CORA, "eval", str(folder), "--json"])
    return {
        "score": _mean_score(json.loads((folder / "summary.json").read_text("utf-8"))),
        "score_on_a_cpu": _mean_score(json.loads(on_cpu)),
    }


def reference_cases(runner: Runner) -> Figures:
    return runner.call("reference_cases", 2 if runner.rehearsal else 1_000)


def allocation_rate(runner: Runner) -> Figures:
    return runner.call("allocation_rate", 64 if runner.rehearsal else 2**20)


def beside_the_cpu(runner: Runner, flags: str) -> Figures:
    """The same run on the card and on this machine's CPU, by the training return at its end."""
    flags += " --seeds=4"
    with ThreadPoolExecutor(1 if runner.rehearsal else 2) as pool:
        on_card = pool.submit(runner.train, flags)
        on_cpu = pool.submit(runner.on_the_cpu().train, f"{flags} --devices=4")
    card, (start, cpu) = _training_returns(on_card.result())[1], _training_returns(on_cpu.result())
    progress = cpu.mean() - start.mean()
    return {
        "card": card.tolist(),
        "cpu": cpu.tolist(),
        "share_of_the_cpus_progress": (card.mean() - start.mean()) / progress
        if progress > 0
        else None,
        "most_that_it_may_gain": difference_interval(card, cpu).high,
        "device_gb": on_card.result().summary["peak_memory_gb"]["device"],
    }


def highest_rate(runner: Runner, flags: str, widths: tuple[int, ...], agents: int = 1) -> Figures:
    """One seed's steps a second at each number of environments, times `agents`."""
    rates = {}
    for envs in widths:
        batch = f"{flags} --num-envs={envs} --rollout-steps={_ROLLOUT}"
        rate = runner.steps_a_second(batch, _UPDATES_A_LOG * envs * _ROLLOUT)
        rates[f"with_{envs}_environments"] = agents * rate
    return {"highest": max(rates.values())} | rates


def time_ratio(runner: Runner, slower: str, quicker: str) -> Figures:
    """The time of the headline's step with one flag, over its time with another."""
    flags = slower, quicker
    rates = [runner.steps_a_second(f"{HEADLINE} {each}", race.WINDOW) for each in flags]
    return {"ratio": rates[1] / rates[0], "steps_a_second_of_a_seed": rates}


def against_jaxmarl(runner: Runner) -> Figures:
    """One seed of each from an empty cache to the goal, and our MAPPO with the script's sizes."""
    if runner.jaxmarl is None:
        raise RuntimeError("This needs --jaxmarl PATH/baselines/MAPPO/mappo_rnn_smax.py.")

    def at_the_end(points: list[race.Point]) -> bool:
        if len(points) < 2 or points[-1].seconds == points[0].seconds:
            return False
        reached = any(point.score >= race.GOAL for point in points)
        return runner.rehearsal or reached or points[-1].steps > _SCRIPTS_STEPS

    def seconds_to_goal(points: list[race.Point]) -> float | None:
        return next((point.seconds for point in points if point.score >= race.GOAL), None)

    script = [sys.executable, "-m", "experiments.benchmarks.jaxmarl_mappo", str(runner.jaxmarl)]
    script += _SMALL_SCRIPT if runner.rehearsal else ()
    our_command = [*runner.train_command("--env=smax"), "--steps=1e7", f"--log-every={race.WINDOW}"]
    theirs = runner.with_empty_cache().watch(script, at_the_end, "win_rate")
    ours = runner.with_empty_cache().watch(our_command, at_the_end, "win_rate")
    like_work = runner.steps_a_second(f"--env=smax {' '.join(race.LIKE_JAXMARL)}", race.WINDOW)
    their_seconds, our_seconds = seconds_to_goal(theirs), seconds_to_goal(ours)
    return {
        "times_its_steps_a_second": like_work / race.steps_a_second(theirs),
        "times_sooner": their_seconds / our_seconds if their_seconds and our_seconds else None,
        "its_steps_a_second": race.steps_a_second(theirs),
        "our_steps_a_second": like_work,
        "its_seconds_to_the_goal": their_seconds,
        "our_seconds_to_the_goal": our_seconds,
        "its_last_point": list(theirs[-1]),
    }


def _metric(summary: dict[str, Any]) -> str:
    return "episode_return" if summary["seeds"][0].get("win_rate") is None else "win_rate"


def _mean_score(summary: dict[str, Any]) -> float:
    """NaN if any seed went NaN."""
    return float(np.array([seed[_metric(summary)] for seed in summary["seeds"]], float).mean())


def _training_returns(run: Finished) -> tuple[np.ndarray, np.ndarray]:
    """Each seed's first logged return, and its mean in the last tenth of the run."""
    log = pd.read_csv(run.folder / "metrics.csv")
    late = log[log.env_steps >= 0.9 * log.env_steps.max()]
    first, last = log.groupby("seed").episode_return.first(), late.groupby("seed").episode_return
    return first.to_numpy(), last.mean().to_numpy()
