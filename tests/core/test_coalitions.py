import jax
import numpy as np
import pytest
from scipy import stats

from cora_jax import all_coalitions, anchored_coalitions, sample_coalitions

KEY = jax.random.PRNGKey(0)


def assert_distinct_and_proper(rows, size, n):
    rows = np.asarray(rows)
    assert rows.shape == (size, n) and rows.dtype == bool
    assert len(np.unique(rows, axis=0)) == size
    assert rows.any(1).all() and not rows.all(1).any()


@pytest.mark.parametrize("n", [1, 2, 5])
def test_all_coalitions(n):
    assert_distinct_and_proper(all_coalitions(n), 2**n - 2, n)


@pytest.mark.parametrize(("n", "size"), [(1, 0), (2, 1), (5, 15), (11, 127), (64, 127)])
def test_the_default_sample_is_half_of_all_and_capped(n, size):
    assert_distinct_and_proper(jax.jit(sample_coalitions, static_argnums=1)(KEY, n), size, n)


@pytest.mark.parametrize(("n", "size"), [(4, 5), (7, 10)])
def test_every_coalition_is_equally_likely(n, size):
    draw = jax.jit(jax.vmap(lambda key: sample_coalitions(key, n, size)))
    codes = np.asarray(draw(jax.random.split(KEY, 2000))) @ (1 << np.arange(n))
    assert (np.diff(np.sort(codes), axis=1) > 0).all()
    counts = np.bincount(codes.ravel(), minlength=2**n)
    assert counts[0] == counts[-1] == 0
    assert stats.chisquare(counts[1:-1]).pvalue > 0.01


@pytest.mark.parametrize(("n", "asked", "size"), [(2, None, 2), (4, 14, 14), (40, 100, 100)])
def test_anchored_sets_hold_the_singletons_and_their_complements(n, asked, size):
    rows = np.asarray(jax.jit(anchored_coalitions, static_argnums=(1, 2))(KEY, n, asked))
    assert_distinct_and_proper(rows, size, n)
    assert (rows.sum(1) == 1).sum() == (rows.sum(1) == n - 1).sum() == n


def test_impossible_sets_are_refused():
    with pytest.raises(ValueError, match="between 0 and 6"):
        sample_coalitions(KEY, 3, 7)
    with pytest.raises(ValueError, match="between 10 and 30"):
        anchored_coalitions(KEY, 5, 9)
    with pytest.raises(ValueError, match="too many"):
        all_coalitions(27)
