"""Estimates with 95% intervals. Seeds are the independent samples, on the first axis."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

RESAMPLES = 10_000
_UPPER = 0.975


class Estimate(NamedTuple):
    """`low` and `high` are NaN where there are too few samples for an interval."""

    value: Any
    low: Any
    high: Any

    def excludes(self, value: float) -> bool:
        return bool(self.low > value or self.high < value)


def mean_interval(samples: ArrayLike) -> Estimate:
    """The mean, with Student's t interval."""
    samples = np.asarray(samples, float)
    if len(samples) == 0:
        return Estimate(*np.full((3, *samples.shape[1:]), np.nan))
    variance = _variance_of_mean(samples)
    return t_interval(samples.mean(axis=0), variance, len(samples) - 1)


def score_interval(scores: ArrayLike, metric: str) -> Estimate:
    """The mean over seeds. A win rate's interval is cut to the rates that are possible."""
    estimate = mean_interval(scores)
    return Estimate(*np.clip(estimate, 0, 1)) if metric == "win_rate" else estimate


def difference_interval(samples: ArrayLike, baseline: ArrayLike) -> Estimate:
    """The difference of two means, with Welch's interval: the variances may differ."""
    a, b = np.asarray(samples, float), np.asarray(baseline, float)
    of_a, of_b = _variance_of_mean(a), _variance_of_mean(b)
    freedom = 1.0
    if of_a + of_b > 0:
        freedom = (of_a + of_b) ** 2 / (of_a**2 / (len(a) - 1) + of_b**2 / (len(b) - 1))
    return t_interval(a.mean() - b.mean(), of_a + of_b, freedom)


def rate_interval(successes: int, trials: int) -> Estimate:
    """A rate, with Wilson's interval, which stays honest at 0 and 1."""
    z2, rate = special.ndtri(_UPPER) ** 2, successes / trials
    centre = (successes + z2 / 2) / (trials + z2)
    half = np.sqrt(z2 * (trials * rate * (1 - rate) + z2 / 4)) / (trials + z2)
    return Estimate(rate, max(centre - half, 0.0), min(centre + half, 1.0))


def interquartile_mean(tasks: Sequence[ArrayLike]) -> Estimate:
    """The mean of the middle half of all tasks' scores (Agarwal et al., 2021).

    The interval is a stratified bootstrap's: seeds are redrawn within each task.
    """
    scores = [np.asarray(task, float) for task in tasks]
    return _percentiles(*_redrawn_middle_means(np.random.default_rng(0), scores), scores)


def interquartile_gain(tasks: Sequence[ArrayLike], baseline_tasks: Sequence[ArrayLike]) -> Estimate:
    """The difference of two interquartile means, each method's seeds redrawn on their own."""
    rng = np.random.default_rng(0)
    ours, theirs = ([np.asarray(task, float) for task in x] for x in (tasks, baseline_tasks))
    a, b = _redrawn_middle_means(rng, ours), _redrawn_middle_means(rng, theirs)
    return _percentiles(a[0] - b[0], a[1] - b[1], ours + theirs)


def probability_of_improvement(
    tasks: Sequence[ArrayLike], baseline_tasks: Sequence[ArrayLike]
) -> Estimate:
    """The chance that a seed beats a seed of the baseline, on a random task. Ties count half."""
    rng = np.random.default_rng(0)
    values, redrawn, samples = [], [], []
    for task, baseline in zip(tasks, baseline_tasks, strict=True):
        a, b = np.asarray(task, float), np.asarray(baseline, float)
        wins = (np.sign(a[:, None] - b) + 1) / 2
        times_a, times_b = (rng.multinomial(n, np.full(n, 1 / n), RESAMPLES) for n in wins.shape)
        values.append(wins.mean())
        redrawn.append(((times_a @ wins) * times_b).sum(axis=1) / wins.size)
        samples += [a, b]
    return _percentiles(np.mean(values), np.mean(redrawn, axis=0), samples)


def _variance_of_mean(samples: np.ndarray) -> Any:
    if len(samples) < 2:
        return np.full(samples.shape[1:], np.nan)
    return samples.var(axis=0, ddof=1) / len(samples)


def t_interval(mean: Any, variance: Any, freedom: float) -> Estimate:
    half = special.stdtrit(freedom, _UPPER) * np.sqrt(variance)
    return Estimate(mean, mean - half, mean + half)


def _middle_mean(scores: np.ndarray) -> Any:
    size = scores.shape[-1]
    return np.sort(scores)[..., size // 4 : size - size // 4].mean(axis=-1)


def _redrawn_middle_means(rng: np.random.Generator, scores: list[np.ndarray]) -> tuple[Any, Any]:
    redrawn = np.concatenate([rng.choice(x, (RESAMPLES, len(x))) for x in scores], axis=1)
    return _middle_mean(np.concatenate(scores)), _middle_mean(redrawn)


def _percentiles(value: Any, redrawn: np.ndarray, samples: list[np.ndarray]) -> Estimate:
    if min(map(len, samples)) < 2:  # Redrawing a lone seed would claim certainty.
        return Estimate(value, np.nan, np.nan)
    return Estimate(value, *np.quantile(redrawn, [1 - _UPPER, _UPPER]))
