"""The faults that other trainers have shipped."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs.errors import UsageError
from cora_jax.credit import CreditRule, Method
from cora_jax.ppo.actor_update import log_ratio_and_entropy
from cora_jax.ppo.faults import described_faults, first_fault
from cora_jax.ppo.rollout import Seen, episode_totals
from tests.ppo.toy import Relay, start

KEY = jax.random.PRNGKey(1)


@pytest.fixture(scope="module")
def estimated():
    """A trainer and its state, with one rollout and the advantages estimated from it."""
    trainer, state = start(Relay(), "mappo", rollout_steps=16, normalize_obs=False)
    _, rollout = jax.jit(trainer.collect)(KEY, state)
    _, experience, _ = jax.jit(trainer.update_and_estimate)(KEY, state, rollout)
    return trainer, state, *jax.device_get((rollout, experience))


def test_time_outs_bootstrap_from_the_last_state_and_terminations_do_not(estimated):
    trainer, state, rollout, experience = estimated
    last, first = trainer.critic.network.apply(
        state.value.learner.params, None, jnp.array([[5.0, 0.0], [0.0, 0.0]])
    )[1][:, 0]
    assert abs(last - first) > 1e-2
    timed_out, terminated = rollout.outcome.truncated, rollout.outcome.terminated
    assert timed_out.any() and terminated.any()
    np.testing.assert_allclose(experience.targets[timed_out], 1 + 0.99 * last, rtol=1e-5)
    np.testing.assert_allclose(experience.targets[terminated], 1)


def test_gae_is_the_discounted_sum_of_td_errors_within_an_episode(estimated):
    *_, rollout, experience = estimated
    errors = experience.targets - experience.values
    for t, env in np.ndindex(errors.shape):
        ends = np.flatnonzero(rollout.ended[t:, env])
        ahead = errors[t : t + ends[0] + 1 if ends.size else None, env]
        expected = ahead @ (0.99 * 0.95) ** np.arange(len(ahead))
        assert experience.advantages[t, env] == pytest.approx(expected, abs=1e-5)


def test_rates_are_per_finished_episode(estimated):
    rollout = estimated[2]
    wins, time_outs = rollout.outcome.terminated.sum(), rollout.outcome.truncated.sum()
    assert episode_totals(rollout) == {
        "episodes": wins + time_outs,
        "win_sum": wins,
        "return_sum": 3 * wins + 5 * time_outs,
    }


def test_an_aborted_episode_is_neither_a_win_nor_a_defeat(estimated):
    rollout = estimated[2]
    totals = episode_totals(rollout._replace(aborted=rollout.outcome.truncated))
    assert totals["episodes"] == totals["win_sum"] == totals["return_sum"] / 3


@pytest.mark.parametrize(
    ("continuous", "shared", "recurrent"),
    [(False, True, True), (True, False, True), (False, False, False)],
)
def test_unrolling_reproduces_the_rollout_and_actions_are_allowed(continuous, shared, recurrent):
    trainer, state = start(Relay(continuous), "mappo", share_parameters=shared, recurrent=recurrent)

    @jax.jit
    def unroll_second_rollout(state):
        # Large weights, so that a memory cleared a step early or late would show.
        state = state._replace(
            policy=state.policy._replace(actors=jax.tree.map(lambda x: 3 * x, state.policy.actors))
        )
        episodes, rollouts = jax.lax.scan(
            lambda episodes, key: (
                (result := trainer.collect(key, state._replace(episodes=episodes)))[0],
                (episodes, result[1]),
            ),
            state.episodes,
            jax.random.split(KEY),
        )
        episodes, rollout = jax.tree.map(lambda x: x[1], rollouts)
        state = state._replace(episodes=episodes)
        experience = trainer.update_and_estimate(KEY, state, rollout)[1]
        batch = trainer.actor_batch(state, experience, experience.inputs[..., 0])

        def log_ratio(actor, batch):
            return log_ratio_and_entropy(trainer.policy, actor, batch)[0]

        if not shared:
            log_ratio = jax.vmap(log_ratio, (0, 2))
        return log_ratio(state.policy.actors, batch), rollout.outcome.reward, episodes.memory

    log_ratio, reward, memory = unroll_second_rollout(state)
    assert np.any(memory) == recurrent
    np.testing.assert_allclose(log_ratio, 0, atol=1e-4)
    np.testing.assert_array_equal(reward, 1)


def test_a_recurrent_critic_carries_its_memory_across_rollouts_but_not_episodes():
    trainer, state = start(Relay(), "mappo", recurrent=True)
    states = jax.random.normal(KEY, (9, 4, 2))
    ended = jnp.zeros((8, 4), bool).at[2, 0].set(True)

    @jax.jit
    def evaluate(value, states, reached, ended):
        given = (trainer.critic.given(value, state.policy, Seen(x)) for x in (states, reached))
        return trainer.critic.evaluate(value, *given, ended)

    values, next_values, memory = evaluate(state.value, states[:-1], states[1:], ended)
    carries_on = np.asarray(~ended[:-1])
    np.testing.assert_allclose(next_values[:-1][carries_on], values[1:][carries_on], atol=1e-6)
    afresh = evaluate(state.value, jnp.roll(states[:-1], -3, 0), states[1:], ended)[0]
    np.testing.assert_allclose(values[3, 0], afresh[0, 0], atol=1e-6)
    assert abs(values[3, 1] - afresh[0, 1]) > 1e-4
    later = state.value._replace(memory=memory)
    following = evaluate(later, states[::-1][:-1], states[1:], ended)[0]
    np.testing.assert_allclose(following[0], next_values[-1], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["cora", "happo"])
def test_what_the_dead_observe_changes_nothing(algo):
    @jax.jit
    def learn(dead_obs):
        trainer, state = start(Relay(dead_obs=dead_obs), algo, share_parameters=algo != "happo")
        state, metrics = jax.lax.scan(lambda s, _: trainer.update(s), state, length=2)
        return state.policy, state.credit, metrics

    jax.tree.map(np.testing.assert_array_equal, learn(0.0), learn(7.0))


def test_credits_are_standardised_over_the_living_with_one_scale(estimated):
    trainer, state, _, experience = estimated
    alive = experience.alive
    credits = np.where(alive, np.random.default_rng(0).normal([1, 2, 9], size=alive.shape), 1e9)
    advantages = trainer.actor_batch(state, experience, credits).advantages
    living = credits[alive]
    np.testing.assert_allclose(
        advantages[alive], (living - living.mean()) / living.std(), atol=1e-4
    )
    np.testing.assert_array_equal(advantages[~alive], 0)


def test_a_rollout_far_quieter_than_the_earlier_ones_is_not_scaled_up(estimated):
    trainer, state, _, experience = estimated
    credits = np.random.default_rng(0).normal(0, 0.01, experience.alive.shape)
    batch = trainer.actor_batch(state._replace(advantage_variance=4.0), experience, credits)
    living = credits[experience.alive]
    np.testing.assert_allclose(
        batch.advantages[experience.alive], (living - living.mean()) / 2, 1e-3
    )


def test_the_advantages_variance_is_remembered_unless_its_decay_is_0(estimated):
    trainer, state = estimated[:2]
    update = jax.jit(
        lambda hyper: trainer.update(state._replace(hyper=hyper))[0].advantage_variance
    )
    none, half, most = (update(state.hyper._replace(advantage_decay=x)) for x in (0.0, 0.5, 0.9))
    assert none == 0 and np.isclose(half, 5 * most, rtol=1e-4) and most > 0


@pytest.mark.parametrize("slots", [2, 20])
@pytest.mark.parametrize("wrong", [3, -2, 1, 2], ids=["beyond", "below", "itself", "twice"])
def test_a_neighbour_that_goes_wrong_late_stops_the_run(estimated, wrong, slots):
    rollout = estimated[2]
    following = jax.tree.map(lambda x: x[0], rollout.observation)
    neighbours = np.full((*rollout.observation.alive.shape, slots), -1)
    neighbours[..., 0] = [1, 2, 0]
    neighbours[~rollout.observation.alive] = 9  # What the dead name is never read.

    def described():
        metrics = jax.jit(first_fault)(rollout._replace(neighbours=neighbours), following)
        by_member = {name: np.reshape(x, (1, 1)) for name, x in metrics.items()}
        return list(described_faults(by_member, ["a", "b", "c"], 100, 16))

    assert not described()
    neighbours[11, 2, 1, -1] = wrong
    with pytest.raises(UsageError, match=r"neighbours of b .* step 112 of environment 2"):
        described()


def test_a_rules_metrics_never_replace_ours():
    names = ("episodes", "entropy", "seed", "fault_source", "env/x", "sweep_x", "=1+1")

    def assign(key, state, batch, hyper):
        return state, batch.alive * 1.0, dict.fromkeys([*names, "my-share"], jnp.zeros(7))

    trainer, state = start(Relay(), Method("", lambda *_: CreditRule(lambda key: (), assign)))
    metrics = jax.eval_shape(trainer.update, state)[1]
    assert {k for k, x in metrics.items() if x.shape} == {"my-share", *(f"rule/{x}" for x in names)}
    assert {"episodes", "entropy", "fault_source"} <= set(metrics)
