"""Running one method's trials, a batch at a time."""

import contextlib
import math
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from cora_jax.config.plan import Member, Plan
from cora_jax.devices import hosts
from cora_jax.report.frame import Curve
from cora_jax.run.job import Checked, Job
from cora_jax.run.result import Display
from cora_jax.store.folder import RunFolder
from cora_jax.store.history import History
from cora_jax.store.studies import Trial, batch_folder, best, read_trials, write_trials
from cora_jax.store.summary import MemberScore
from cora_jax.studies.grid import point_text
from cora_jax.studies.tuning.design import Search
from cora_jax.studies.tuning.request import Tuning
from cora_jax.studies.tuning.sampler import propose
from cora_jax.studies.tuning.space import static_names


def run_trials(search: Search, tuning: Tuning, study: RunFolder, quiet: bool) -> list[Trial]:
    """Go on from the trials in the study's folder until the budget is spent."""
    trials = read_trials(study, search.name, search.space)
    display = Display(quiet or not hosts.is_leader())
    hosts.gather(0)  # All hosts have read before the leader writes. They propose alike.
    opened: dict[str, tuple[Job, Checked]] = {}  # A job for each shape, which compiles once.

    def write() -> None:
        if hosts.is_leader():
            write_trials(study, search.name, trials, tuning.minimize)

    with contextlib.ExitStack() as stack:
        while batch := [x for x in trials if not x.by_seed] or _new_batch(search, tuning, trials):
            trials += [trial for trial in batch if trial.number >= len(trials)]
            write()
            shape = {name: batch[0].values[name] for name in static_names(search.space)}
            span = f"trials {batch[0].number} to {batch[-1].number} of {search.trials}"
            display.say(f"{search.name}: {span} {point_text(shape)}".strip())
            if (key := point_text(shape)) not in opened:
                if any(checked.bridged for _, checked in opened.values()):  # Simulators are heavy.
                    opened.clear()
                    stack.close()
                job = Job(search.trial_config(shape, tuning), quiet)
                opened[key] = job, stack.enter_context(job.opened())

            (job, checked), folder = opened[key], batch_folder(study, search.name, batch[0].batch)
            _record(batch, *job.try_out(_BatchPlan.of(checked.plan, batch, tuning), folder), tuning)
            write()
            if hosts.is_leader():
                shutil.rmtree(folder.checkpoints, ignore_errors=True)
            if leading := best(trials, tuning.minimize):
                display.say(f"The best so far is trial {leading.number}, at {leading.score:.4g}.")
    return trials


def _new_batch(search: Search, tuning: Tuning, done: list[Trial]) -> list[Trial]:
    if (count := min(search.batch, search.trials - len(done))) <= 0:
        return []
    first, index = (None, done[-1].batch + 1) if done else (search.first, 0)
    points = propose(search.space, done, count, tuning.minimize, first, tuning.tuning_seed)
    return [Trial(len(done) + i, index, values) for i, values in enumerate(points)]


@dataclass(frozen=True, kw_only=True)
class _BatchPlan(Plan):
    """Its members are the tuning seeds of each trial, and not a sweep's combinations."""

    trials: Sequence[Trial] = ()

    @classmethod
    def of(cls, plan: Plan, trials: list[Trial], tuning: Tuning) -> Self:
        shared = {each.name: getattr(plan, each.name) for each in fields(Plan)}
        shared["seeds"] = tuning.tuning_seeds
        return cls(**shared, trials=trials)

    @cached_property
    def members(self) -> list[Member]:
        members = []
        for trial in self.trials:
            hyper = self.hyper_at({k: x for k, x in trial.values.items() if self.is_traced(k)})
            point: dict[str, float] = {"trial": trial.number}
            members += [Member(self.seed + i, point, hyper) for i in range(self.seeds)]
        return members


def _record(
    batch: list[Trial], history: History, scores: list[MemberScore], ways: list[str], tuning: Tuning
) -> None:
    assert tuning.metric is not None
    measured, returns = (
        _measured(metric, tuning.score, scores, history).reshape(len(batch), -1)
        for metric in (tuning.metric, "episode_return")
    )
    for trial, by_seed, own_returns in zip(batch, measured, returns, strict=True):
        trial.by_seed = [_finite(x) for x in by_seed]
        trial.episode_return = _finite(own_returns.mean())
    for trial, way in zip(batch, ways[:: tuning.tuning_seeds], strict=True):
        trial.acting = way


def _measured(
    metric: str, score: str, finals: Sequence[Mapping[str, float | None]], history: History
) -> np.ndarray:
    """Each member's score, as `compare` measures it. It is NaN if the member went NaN."""
    if score == "final":
        return np.array([final.get(metric) for final in finals], float)
    points = history.points()
    steps = np.array([point.env_steps for point in points])
    curves = np.array([point.values[metric] for point in points]).T
    areas = [Curve(steps, curve).means(steps[-1:])[0] for curve in curves]
    return np.where([final["episode_return"] is None for final in finals], np.nan, areas)


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
