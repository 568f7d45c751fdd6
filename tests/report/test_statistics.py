import numpy as np
import pytest
from scipy import stats

from cora_jax.report import statistics

RNG = np.random.default_rng(0)
OURS = [RNG.normal(0.5 + task, 1, size) for task, size in enumerate((8, 7, 10))]
THEIRS = [RNG.normal(task, 2, size) for task, size in enumerate((8, 9, 5))]


def test_the_mean_has_students_interval():
    samples = RNG.normal(size=(5, 3))
    expected = stats.ttest_1samp(samples, 0).confidence_interval()
    np.testing.assert_allclose(statistics.mean_interval(samples), (samples.mean(0), *expected))


@pytest.mark.parametrize("task", range(3))
def test_a_difference_has_welchs_interval(task):
    a, b = OURS[task], THEIRS[task]
    expected = stats.ttest_ind(a, b, equal_var=False).confidence_interval()
    np.testing.assert_allclose(
        statistics.difference_interval(a, b), (a.mean() - b.mean(), *expected)
    )


@pytest.mark.parametrize("wins", [0, 7, 32])
def test_a_rate_has_wilsons_interval(wins):
    expected = stats.binomtest(wins, 32).proportion_ci(method="wilson")
    np.testing.assert_allclose(
        statistics.rate_interval(wins, 32), (wins / 32, *expected), atol=1e-9
    )


def bootstrap(samples, statistic):
    """SciPy redraws each sample by itself, which is what stratifying by task means."""
    result = stats.bootstrap(samples, statistic, method="percentile", n_resamples=20_000, rng=1)
    return result.confidence_interval


def test_the_iqm_matches_scipys_trimmed_mean_and_bootstrap():
    def iqm(*tasks, axis=-1):
        return stats.trim_mean(np.concatenate(tasks, axis), 0.25, axis)

    value, *interval = statistics.interquartile_mean(OURS)
    assert value == pytest.approx(iqm(*OURS))
    assert interval == pytest.approx(bootstrap(OURS, iqm), abs=0.025)


def test_the_probability_of_improvement_matches_mann_whitney_with_ties():
    def chance(*tasks, axis=-1):
        pairs = zip(tasks[:3], tasks[3:], strict=True)
        shares = [
            stats.mannwhitneyu(a, b, axis=axis, method="asymptotic").statistic
            / (a.shape[axis] * b.shape[axis])
            for a, b in pairs
        ]
        return np.mean(shares, axis=0)

    tied = [task.round() for task in OURS + THEIRS]
    value, *interval = statistics.probability_of_improvement(tied[:3], tied[3:])
    assert value == pytest.approx(chance(*tied))
    assert interval == pytest.approx(bootstrap(tied, chance), abs=0.01)


@pytest.mark.filterwarnings("error")
def test_one_seed_or_equal_seeds_give_no_interval():
    for estimate in (
        statistics.mean_interval([1]),
        statistics.difference_interval([2], [0, 2]),
        statistics.interquartile_mean([[1], [1, 1]]),
        statistics.probability_of_improvement([[2]], [[0, 1]]),
        statistics.mean_interval([1, 1, 1]),
        statistics.score_interval([1, 1], "win_rate"),
        statistics.difference_interval([3, 3], [2, 2]),
        statistics.t_interval(1, 0.0, 31),
        statistics.interquartile_mean([[1, 1], [1, 1]]),
        statistics.probability_of_improvement([[2, 3]], [[0, 1]]),
    ):
        np.testing.assert_equal(tuple(estimate), (1, np.nan, np.nan))
        assert not estimate.excludes(0)


def test_rounding_is_no_variation_but_one_varying_side_is():
    rounded = [200, np.nextafter(np.float32(200), 0), 200]
    assert np.isnan(statistics.difference_interval(rounded, [0.1, 0.1, 0.1]).low)
    expected = stats.ttest_1samp([1, 2, 4], 0).confidence_interval()
    assert statistics.difference_interval([1, 2, 4], [0, 0])[1:] == pytest.approx(expected)
