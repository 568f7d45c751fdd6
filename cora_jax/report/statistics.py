"""Estimates with 95% intervals. Seeds are the independent samples, on the first axis.

Samples that are all equal show nothing of how far the next one could lie, so they get no interval
instead of one of zero width.

The quantiles are SciPy's. Its ready-made intervals are the tests' reference, and are not called
here because importing `scipy.stats` would add most of a second to every run.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

RESAMPLES = 10_000
_UPPER = 0.975
_ROUNDING = 1e-6
"""Scores are computed in float32, so a relative spread below this is not a real one."""

Numbers = Any
"""A float, or an array of floats with one for each point of a curve."""


class Estimate(NamedTuple):
    """A value with its 95% interval. The bounds are NaN for one sample, or for equal ones."""

    value: Numbers
    low: Numbers
    high: Numbers

    def excludes(self, value: float) -> bool:
        """Whether there is an interval, and `value` lies outside it."""
        return bool(self.low > value or self.high < value)


def mean_interval(samples: ArrayLike) -> Estimate:
    """The mean of `samples` [n, ...], with Student's interval: mean ± t(n - 1) · s / √n."""
    samples = np.asarray(samples, float)
    if len(samples) == 0:
        return Estimate(*np.full((3, *samples.shape[1:]), np.nan))
    variance = _variance_of_mean(samples)
    return t_interval(samples.mean(axis=0), variance, len(samples) - 1)


def score_interval(scores: ArrayLike, metric: str) -> Estimate:
    """The mean of `scores` [seed]. A win rate's interval is clipped to [0, 1]."""
    estimate = mean_interval(scores)
    return Estimate(*np.clip(estimate, 0, 1)) if metric == "win_rate" else estimate


def difference_interval(samples: ArrayLike, baseline: ArrayLike) -> Estimate:
    """The mean of `samples` [n] less that of `baseline` [m], with Welch's interval.

    The interval is ± t(ν) · √(u + v), where u = s² / n and v = s_baseline² / m, and where
    ν = (u + v)² / (u² / (n - 1) + v² / (m - 1)).
    """
    a, b = np.asarray(samples, float), np.asarray(baseline, float)
    var_a, var_b = _variance_of_mean(a), _variance_of_mean(b)
    dof = 1.0
    if var_a + var_b > 0:
        dof = (var_a + var_b) ** 2 / (var_a**2 / (len(a) - 1) + var_b**2 / (len(b) - 1))
    return t_interval(a.mean() - b.mean(), var_a + var_b, dof)


def rate_interval(successes: int, trials: int) -> Estimate:
    """A rate, with Wilson's interval, which keeps a positive width at rates of 0 and 1."""
    z2, rate = special.ndtri(_UPPER) ** 2, successes / trials
    centre = (successes + z2 / 2) / (trials + z2)
    half = np.sqrt(z2 * (trials * rate * (1 - rate) + z2 / 4)) / (trials + z2)
    return Estimate(rate, max(centre - half, 0.0), min(centre + half, 1.0))


def interquartile_mean(tasks: Sequence[ArrayLike]) -> Estimate:
    """The mean of the middle half of all tasks' scores (Agarwal et al., 2021).

    Each task is an array [seed]. The interval is a stratified bootstrap's: seeds are resampled
    within each task.
    """
    scores = [np.asarray(task, float) for task in tasks]
    rng = np.random.default_rng(0)
    resampled = np.concatenate([rng.choice(x, (RESAMPLES, len(x))) for x in scores], axis=1)
    return _percentiles(_iqm(np.concatenate(scores)), _iqm(resampled), scores)


def probability_of_improvement(
    tasks: Sequence[ArrayLike], baseline_tasks: Sequence[ArrayLike]
) -> Estimate:
    """The probability that a seed beats a seed of the baseline, on a random task.

    It is the mean over tasks of P(x > y) + P(x = y) / 2, where each task is an array [seed].
    """
    wins = [
        (np.sign(np.subtract.outer(task, baseline)) + 1) / 2
        for task, baseline in zip(tasks, baseline_tasks, strict=True)
    ]
    counts = _counts(tuple(each.shape for each in wins))
    resampled = [np.vecdot(a @ x, b) / x.size for x, (a, b) in zip(wins, counts, strict=True)]
    value = np.mean([each.mean() for each in wins])
    return _percentiles(value, np.mean(resampled, axis=0), [*tasks, *baseline_tasks])


@functools.lru_cache(maxsize=1)  # Methods mostly have equal numbers of seeds.
def _counts(sizes: tuple[tuple[int, ...], ...]) -> list[list[np.ndarray]]:
    """For each task's two samples, how often each seed is in each resample [RESAMPLES, seed]."""
    rng = np.random.default_rng(0)
    return [[rng.multinomial(n, np.full(n, 1 / n), RESAMPLES) for n in pair] for pair in sizes]


def _variance_of_mean(samples: np.ndarray) -> Numbers:
    """s² / n for `samples` [n, ...]; exactly 0 where they differ only by rounding."""
    if len(samples) < 2:
        return np.full(samples.shape[1:], np.nan)
    constant = np.ptp(samples, axis=0) <= _ROUNDING * np.abs(samples).max(axis=0)
    return np.where(constant, 0, samples.var(axis=0, ddof=1) / len(samples))


def t_interval(mean: Numbers, variance: Numbers, dof: float) -> Estimate:
    """mean ± t(dof) · √variance, where `variance` is the mean's. There is none where it is 0."""
    half = special.stdtrit(dof, _UPPER) * np.sqrt(np.where(variance > 0, variance, np.nan))
    return Estimate(mean, mean - half, mean + half)


def _iqm(scores: np.ndarray) -> Numbers:
    """The mean of the middle half of `scores` [..., n], as [...]."""
    size = scores.shape[-1]
    return np.sort(scores)[..., size // 4 : size - size // 4].mean(axis=-1)


def _percentiles(value: Numbers, resampled: np.ndarray, samples: Sequence[Any]) -> Estimate:
    """The bootstrap's percentile interval, unless a lone seed or equal resamples leave none."""
    if np.isnan(np.concatenate(samples)).any():  # Trimming would hide a missing score.
        return Estimate(np.nan, np.nan, np.nan)
    low, high = np.quantile(resampled, [1 - _UPPER, _UPPER])
    if min(map(len, samples)) < 2 or high - low <= _ROUNDING * max(abs(low), abs(high)):
        return Estimate(value, np.nan, np.nan)
    return Estimate(value, low, high)
