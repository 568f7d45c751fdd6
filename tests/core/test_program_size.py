import chex
import jax
import numpy as np
import pytest

from cora_jax import allocate, banzhaf, cis, shapley, solidarity
from cora_jax.core import problem
from cora_jax.core.coalitions import anchors


def program_lines(function, n):
    arguments = np.zeros((4, 2 * n), "f4"), np.zeros(4, "f4"), anchors(n)
    return jax.jit(function).lower(*arguments).as_text().count("\n")


@pytest.mark.parametrize("solver", ["active_set", "osqp"])
def test_sixteen_times_the_agents_add_only_a_few_halvings_to_allocates_program(solver):
    small, large = (program_lines(lambda *x: allocate(*x, solver=solver), n) for n in (64, 1_024))
    assert large < 1.3 * small and large < 4_000


@pytest.mark.parametrize("concept", [shapley, banzhaf, cis, solidarity])
def test_the_other_concepts_programs_do_not_grow(concept):
    assert program_lines(concept, 64) == program_lines(concept, 256)


class TestSums(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_unrolled_and_long_sums_match_numpy(self):
        rng = np.random.default_rng(0)
        for terms in (3, 37):
            # Equal sizes, so that broadcasting along the wrong axis would raise no error.
            a, b = (rng.normal(size=(terms,) * rank).astype("f4") for rank in (3, 2))
            found = self.variant(lambda a, b: (problem.inner(a, b), problem.total(a)))(a, b)
            expected = np.einsum("kis,ks->is", a, b), a.sum(0)
            chex.assert_trees_all_close(found, expected, atol=1e-4)
