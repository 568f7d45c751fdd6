import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_jax import all_coalitions, allocate, anchored_coalitions, sample_coalitions
from cora_jax.core import active_set, osqp
from cora_jax.core.coalitions import anchors
from cora_jax.core.problem import Problem
from tests.core.reference import CASES, TRAINING_GAMES, members_of, random_games, solve

KEY = jax.random.PRNGKey(0)
TOLERANCE = 1e-4
both_solvers = pytest.mark.parametrize("solver", ["active_set", "osqp"])
# For tests whose shapes no other test compiles. osqp ends in the active-set method anyway.
both_but_osqp_slow = pytest.mark.parametrize(
    "solver", ["active_set", pytest.param("osqp", marks=pytest.mark.slow)]
)
FIVE = np.asarray(sample_coalitions(KEY, 5))


def five_agents(solver, worth, grand, alive, coalitions=FIVE, reg=0.01):
    return jax.device_get(allocate(worth, grand, coalitions, reg, alive, solver))


def one_game(solver, worth, grand, members, reg, alive=None):
    """Repeating rows keeps the optimum, and lets the games of one n share a compilation."""
    alike = [c["coalitions"] for c in CASES if len(c["coalitions"][0]) == members.shape[1]]
    rows = np.resize(np.arange(len(worth)), max(map(len, [worth, *alike])))
    return jax.device_get(allocate(worth[rows], grand, members[rows], reg, alive, solver))


def largest(worth, grand):
    return np.maximum(np.abs(worth).max(-1, initial=1e-30), np.abs(grand))


def shortfall(worth, credits, coalitions, alive):
    sizes = alive.astype(int) @ coalitions.T
    counts = (sizes > 0) & (sizes < alive.sum(-1, keepdims=True))
    return np.where(counts, worth - credits @ coalitions.T, 0).max(-1, initial=0)


@both_solvers
@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_the_reference_cases(case, solver):
    members, worth = members_of(case), np.float32(case["coalition_advantages"])
    grand = np.float32(case["grand_advantage"])
    result = one_game(solver, worth, grand, members, case["reg"], case["alive"])
    tolerance = TOLERANCE * largest(worth, grand)
    assert result.converged
    assert result.credits.dtype == np.float32
    assert abs(result.epsilon - case["epsilon"]) <= tolerance
    if case["credits"] is not None:
        np.testing.assert_allclose(result.credits, case["credits"], atol=tolerance, rtol=0)


@both_but_osqp_slow
@pytest.mark.parametrize("task", sorted({game["task"] for game in TRAINING_GAMES}))
def test_games_from_training(task, solver):
    for game in (game for game in TRAINING_GAMES if game["task"] == task):
        worth, grand = np.float32(game["coalition_advantages"]), np.float32(game["grand_advantage"])
        alive = np.array(game["alive"], bool)
        result = one_game(solver, worth, grand, anchors(len(alive)), 0.01, alive)
        best = solve(worth, grand, anchors(len(alive)), 0.01, alive)[0]
        assert result.converged
        assert np.abs(result.credits - best).max() <= TOLERANCE * largest(worth, grand)


@pytest.mark.slow
def test_the_solvers_agree_where_rows_tie():
    """Singletons and their complements tie in the pivots, so the solvers may take other paths."""
    worth = np.random.default_rng(0).normal(size=(8_192, 13)).astype("f4")
    one, other = (
        allocate(worth[:, 1:], worth[:, 0], anchors(6), solver=solver)
        for solver in ("active_set", "osqp")
    )
    assert one.converged.all() and other.converged.all()
    np.testing.assert_allclose(one.credits, other.credits, atol=TOLERANCE, rtol=0)


@both_solvers
@pytest.mark.parametrize("reg", [0.0, 0.01])
@pytest.mark.parametrize("off", [-1e6, -1e9, np.finfo("f4").min, -np.inf])
def test_a_row_far_below_the_rest_is_as_if_it_were_absent(off, reg, solver):
    worth, grand, alive = random_games(5, 150, FIVE, dead_share=0.1)
    absent = np.random.default_rng(0).random(worth.shape) < np.linspace(0, 1.1, 150)[:, None]
    result = five_agents(solver, np.where(absent, off, worth).astype("f4"), grand, alive, reg=reg)
    assert result.converged.all()
    for i, kept in enumerate(~absent):
        best, epsilon = solve(worth[i, kept], grand[i], FIVE[kept], reg, alive[i])
        tolerance = TOLERANCE * largest(worth[i, kept], grand[i])
        assert abs(result.epsilon[i] - epsilon) <= tolerance
        assert abs(result.credits[i].sum() - best.sum()) <= tolerance
        assert reg == 0 or np.abs(result.credits[i] - best).max() <= tolerance


@both_solvers
@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
@pytest.mark.parametrize(
    ("worth", "credits", "epsilon"),
    [([2, 0, 0], [4 / 3, -2 / 3, -2 / 3], 2 / 3), ([0, 0, 0], [0, 0, 0], 0)],
)
def test_without_reg_a_slack_row_does_not_set_the_scale(worth, credits, epsilon, scale, solver):
    rows = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0]])
    worth = np.float32([*np.multiply(worth, scale), -1e9 * max(scale, 1)])
    result = one_game(solver, worth, np.float32(0), rows, 0)
    assert result.converged
    np.testing.assert_allclose(result.credits / scale, credits, atol=1e-5)
    np.testing.assert_allclose(result.epsilon / scale, epsilon, atol=1e-5)


@pytest.mark.slow
def test_without_reg_the_fit_leaves_out_a_row_that_is_switched_off():
    rows, worth = np.asarray(all_coalitions(3)), np.float32([3, 1, 4, 0, 2, 1])
    without = allocate(worth[:-1], 10.0, rows[:-1], reg=0).credits
    assert without[0] > without[2] + 1
    for off in (-1e9, -np.inf):
        result = allocate(np.float32([*worth[:-1], off]), 10.0, rows, reg=0)
        np.testing.assert_allclose(result.credits, without, atol=1e-5)


@both_solvers
@pytest.mark.parametrize(
    ("n", "size"),
    [(5, 150), *(pytest.param(*x, marks=pytest.mark.slow) for x in [(1, 3), (12, 30), (64, 6)])],
)
def test_credits_are_efficient_feasible_and_optimal(n, size, solver):
    coalitions = np.asarray(sample_coalitions(KEY, n))
    worth, grand, alive = random_games(n, size, coalitions, dead_share=0.2)
    credits, epsilon, converged = jax.device_get(
        allocate(worth, grand, coalitions, 0.01, alive, solver)
    )
    scale = largest(worth, grand)
    assert (credits[~alive] == 0).all()
    assert (np.abs(credits.sum(-1) - grand * alive.any(-1)) <= 1e-5 * scale).all()
    assert (np.abs(epsilon - shortfall(worth, credits, coalitions, alive)) <= 1e-5 * scale).all()
    best = [
        solve(*game, coalitions, 0.01, living)[0]
        for *game, living in zip(worth, grand, alive, strict=True)
    ]
    errors = np.abs(credits - best).max(-1) / scale
    assert converged.all() and errors.max() <= TOLERANCE


@both_solvers
def test_permuting_the_agents_permutes_the_credits(solver):
    worth, grand, alive = random_games(1, 150, FIVE, dead_share=0.2)
    order = [3, 0, 4, 2, 1]
    plain = five_agents(solver, worth, grand, alive).credits
    permuted = five_agents(solver, worth, grand, alive[:, order], FIVE[:, order]).credits
    errors = np.abs(permuted - plain[:, order]).max(-1) / largest(worth, grand)
    assert errors.max() <= TOLERANCE


@both_solvers
def test_a_bad_sample_does_not_touch_its_neighbours(solver):
    worth, grand, alive = random_games(2, 150, FIVE)
    clean = five_agents(solver, worth, grand, alive)
    worth[3, 2], grand[40], worth[77, 0], worth[90] = np.nan, -np.inf, np.inf, 1e30 * worth[90]
    dirty = five_agents(solver, worth, grand, alive)
    bad = np.isin(np.arange(150), [3, 40, 77])
    assert np.isnan(dirty.credits[bad]).all() and np.isnan(dirty.epsilon[bad]).all()
    assert not dirty.converged[bad].any() and np.isfinite(dirty.credits[90]).all()
    others = ~bad & (np.arange(150) != 90)
    assert dirty.converged[others].all()
    errors = np.abs(dirty.credits - clean.credits).max(-1) / largest(worth, grand)
    assert errors[others].max() <= 1e-5


@both_solvers
def test_without_reg_credits_lie_in_the_least_core_and_leave_the_equal_split(solver):
    worth, grand, alive = random_games(3, 150, FIVE, dead_share=0.2)
    result = five_agents(solver, worth, grand, alive, reg=0.0)
    least = [
        solve(*game, FIVE, 0, living)[1] for *game, living in zip(worth, grand, alive, strict=True)
    ]
    assert (np.abs(result.epsilon - least) <= TOLERANCE * largest(worth, grand)).all()
    # The equal split is in this game's core, but the first agent is worth more than the rest.
    worth, grand = np.tile(np.float32(FIVE[:, 0]), (150, 1)), np.full(150, 10, np.float32)
    for reg, lead in ((0.01, (0, 0)), (0.0, (0.5, 1.5))):
        credits = five_agents(solver, worth, grand, np.ones_like(alive), reg=reg).credits[0]
        assert lead[0] <= credits[0] - credits[1:].mean() <= lead[1]


def test_without_reg_a_lone_coalition_gets_its_own_advantage():
    np.testing.assert_allclose(allocate([1.0], 10.0, [[1, 0]], reg=0).credits, [1, 9], atol=1e-5)


@pytest.mark.slow
def test_admm_alone_finds_the_active_set_of_most_games_and_any_guess_is_mended():
    excess = np.random.default_rng(0).normal(size=(len(FIVE), 100)).astype("f4")
    members, excess = (np.pad(np.float32(x), ((0, 1), (0, 0))) for x in (FIVE, excess))
    problem = Problem(
        *map(jnp.float32, (members, excess, np.ones((5, 100)), np.logspace(-3, 1, 100)))
    )
    best, epsilon = zip(
        *(
            solve(excess[:-1, i], 0, FIVE, float(problem.reg[i]), np.ones(5, bool))
            for i in range(100)
        ),
        strict=True,
    )
    tight = excess - members @ np.transpose(best) > np.array(epsilon) - 1e-5
    guess = jax.jit(osqp.multipliers)(problem)
    assert ((guess > 0) == tight).all(0).mean() > 0.5
    polished = jax.jit(active_set.solve)
    for each in (guess, guess[::-1], 0 * guess, 1 + 0 * guess):
        offsets, converged = polished(problem, each)
        assert converged.all()
        np.testing.assert_allclose(offsets.T, best, atol=TOLERANCE)


@pytest.mark.parametrize(("solver", "steps"), [("active_set", 1), ("osqp", 0)])
@pytest.mark.slow
def test_a_solver_that_is_cut_short_says_so(solver, steps, monkeypatch):
    monkeypatch.setattr(active_set, "_STEPS_PER_AGENT", steps)
    worth, grand, alive = random_games(4, 41, FIVE)  # A size of its own, so it is traced anew.
    result = five_agents(solver, worth, grand, alive)
    best = [solve(*game, FIVE, 0.01, alive[0])[0] for game in zip(worth, grand, strict=True)]
    wrong = np.abs(result.credits - best).max(-1) > TOLERANCE * largest(worth, grand)
    assert wrong.any() and not result.converged[wrong].any()
    found = shortfall(worth, result.credits, FIVE, alive)
    assert (np.abs(result.epsilon - found) <= 1e-5 * largest(worth, grand)).all()


@both_but_osqp_slow
def test_it_works_under_jit_vmap_scan_and_grad_with_any_batch_shape(solver):
    sets = jax.vmap(lambda key: sample_coalitions(key, 3, 4))(jax.random.split(KEY, 2))
    worth, grand = jax.random.normal(KEY, (2, 2, 3, 4)), jnp.ones((2, 2, 3))

    def loss(worth, reg):
        each = jax.vmap(lambda *game: allocate(*game, reg, solver=solver).credits)
        credits = jax.lax.scan(lambda *_: (None, each(worth, grand, sets)), None, length=1)[1][0]
        return credits.sum(), credits

    gradient, credits = jax.jit(jax.grad(loss, has_aux=True))(worth, 0.1)
    assert not gradient.any()
    best = solve(np.asarray(worth[1, 1, 2]), 1, sets[1], 0.1, np.ones(3, bool))[0]
    np.testing.assert_allclose(credits[1, 1, 2], best, atol=TOLERANCE * 3)


@pytest.mark.slow
@both_solvers
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_input_type_is_kept_when_x64_is_on(dtype, solver):
    with jax.enable_x64():
        result = allocate(dtype([5, -5]), dtype(-5), [[1, 0], [0, 1]], solver=solver)
    assert result.credits.dtype == result.epsilon.dtype == dtype
    np.testing.assert_allclose(result.credits, [2.5, -7.5], rtol=100 * np.finfo(dtype).eps)


def test_worthless_anchored_coalitions_give_the_equal_split():
    coalitions = anchored_coalitions(KEY, 5, 15)
    grand = np.linspace(-3, 3, 150, dtype=np.float32)
    credits = five_agents("auto", np.zeros((150, 15), "f4"), grand, None, coalitions).credits
    np.testing.assert_allclose(credits, np.tile(grand[:, None] / 5, 5), atol=1e-6)


def test_a_game_of_negative_zeros_is_solved_at_once():
    problem = Problem(jnp.eye(3, 2), -jnp.zeros((3, 1)), jnp.ones((2, 1)), -jnp.zeros(1))
    offsets, converged = jax.jit(active_set.solve)(problem)
    assert converged.all() and not offsets.any()


def test_an_empty_batch_gives_empty_results():
    assert allocate(np.zeros((0, 6)), np.zeros(0), all_coalitions(3)).credits.shape == (0, 3)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"coalition_advantages": np.zeros((4, 5))}, r"\(4, 6\).*\(4, 5\)"),
        ({"grand_advantage": np.zeros((4, 1))}, r"\(4, 1\)"),
        ({"coalitions": np.ones((4, 6, 3))}, "vmap"),
        ({"coalitions": [[0, 2, 1]] * 6}, "only 0 and 1"),
        ({"alive": np.ones((4, 2))}, r"alive must be \(4, 3\)"),
        ({"reg": -1.0}, "at least 0"),
        ({"reg": np.ones(4)}, "scalar"),
        ({"solver": "cvx"}, "cvx"),
    ],
)
def test_bad_arguments_are_named(changes, named):
    good = {"coalition_advantages": np.zeros((4, 6)), "grand_advantage": np.zeros(4)}
    with pytest.raises(ValueError, match=named):
        allocate(**good | {"coalitions": all_coalitions(3)} | changes)


def test_importing_allocate_loads_no_trainer_or_simulator():
    code = "import sys; from cora_jax import allocate; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "cora_jax.core" in loaded
    assert not {"flax", "wandb", "jaxmarl", "brax", "jaxopt", "orbax"} & set(loaded)
