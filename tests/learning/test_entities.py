"""Entity networks: their features against plain loops, and their symmetries."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import Entities, EnvSpec, Group, make
from cora_envs.batch import open_batch
from cora_envs.entities import faults_of
from cora_jax.config.methods import METHODS
from cora_jax.credit.neighbours import nearest_teammates
from cora_jax.learning.networks.encoder import Encoder
from cora_jax.learning.networks.entities import EntityFeatures, EntityPooling
from cora_jax.ppo.policy import Policy
from cora_jax.ppo.replay_critic import Step
from cora_jax.ppo.rollout import Seen
from cora_jax.ppo.trainer import Trainer
from cora_jax.ppo.value_critic import ValueCritic
from cora_jax.settings import Settings
from tests.ppo.toy import SMALL
from tests.tiny import slow

KEY = jax.random.PRNGKey(0)
SETTINGS = Settings(**SMALL, entity_size=4, local_games=False)
# Two aimed actions, then a plain one; two targets, then three things, each (there, x, y).
LAYOUT = Entities(
    (15,), (Group(0, 2, 3, 0, (1, 2), first_action=0), Group(6, 3, 3, 0, (1, 2))), (), True
)
SPEC = EnvSpec((16, 16), (3, 3), 32, 5, entities=LAYOUT)


def test_smaxs_features_are_what_the_battle_holds():
    env = make("smax/3s_vs_5z")
    policy = Policy(env.spec, replace(SETTINGS, normalize_obs=False))

    def advance(state, key):
        shoots = env.observe(state).action_mask * (1 + 50 * (np.arange(10) >= 5))
        actions = jax.random.categorical(key, jnp.log(shoots))
        state = env.step(key, state, actions)[0]
        features = policy.encoder.entities.read((), env.observe(state).agents)
        return state, (state.state, policy.encoder.entities.split(features))

    play = jax.jit(lambda: jax.lax.scan(advance, env.reset(KEY), jax.random.split(KEY, 25))[1])
    battles, (own, friends, foes) = jax.device_get(play())
    assert foes[..., 1:4].any() and own[..., 0].any()
    for t, me in np.ndindex(25, 3):
        places, attack = battles.unit_positions[t], battles.prev_attack_actions[t] - 5
        target = np.where(attack < 0, -1, np.where(np.arange(8) < 3, 3 + attack, 2 - attack))
        rows = dict(
            zip([u for u in range(8) if u != me], [*friends[t, me], *foes[t, me]], strict=True)
        )
        seen = [unit for unit, row in rows.items() if row[-1]]
        assert own[t, me, 0, 0] == sum(target[unit] == me for unit in seen)
        for unit in seen:
            apart = np.linalg.norm(places - places[unit], axis=-1) / 10  # A stalker's sight.
            nearest = min((apart[u] for u in seen if (u < 3) != (unit < 3)), default=0)
            shot_by = sum(target[other] == unit for other in seen)
            expected = [apart[me], nearest, shot_by] + [target[unit] == me] * (unit >= 3)
            np.testing.assert_allclose(rows[unit][: len(expected)], expected, atol=1e-5)


def test_order_and_the_unseen_make_no_difference_and_an_aimed_action_follows_its_target():
    policy = Policy(SPEC, SETTINGS)
    obs = jax.random.normal(KEY, (2, 16)).at[:, 12].set(0)

    @jax.jit
    def logits(obs):
        params = policy.track_inputs(policy.init(KEY), jax.random.normal(KEY, (9, 2, 16)), True)
        params = params._replace(actors=jax.tree.map(lambda x: 3 * x, params.actors))
        mask = jnp.ones((2, 3), bool)
        return policy.step(params, policy.initial_memory(()), obs, mask)[1].logits

    usual = logits(obs)
    swapped = obs[:, np.r_[:6, 9:12, 6:9, 12:16]]
    np.testing.assert_allclose(logits(swapped), usual, atol=1e-5)
    np.testing.assert_array_equal(logits(obs.at[:, 13].add(1)), usual)
    assert np.abs(logits(obs.at[:, 10].add(1)) - usual).max() > 1e-3
    # Two targets that are not there encode alike, so only their actions tie.
    unseen = logits(obs.at[:, np.r_[0, 3]].set(0))
    assert (unseen[:, 0] == unseen[:, 1]).all() and (unseen[:, 0] != unseen[:, 2]).all()


def test_absolute_places_and_a_mark_of_absence_read_as_relative_places_and_a_flag():
    places = np.random.default_rng(0).uniform(0, 9, (4, 2)).astype("f4")
    seen = ~np.eye(4, k=1, dtype=bool)[..., None]  # Nobody sees the next agent.
    marked = np.c_[places, np.where(seen, places, -1).reshape(4, -1)]
    flagged = np.concatenate([(places - places[:, None]) * seen, seen], -1).reshape(4, -1)
    layouts = (
        Group(2, 4, 2, position=(0, 1), teammates=True, absolute=True, absent=-1),
        Group(2, 4, 3, visible=2, position=(0, 1), teammates=True),
    )
    found, settings = [], Settings(normalize_obs=False, neighbours=3)
    for group, obs in zip(layouts, (marked, np.c_[places, flagged]), strict=True):
        entities = Entities((0, 1), (group,), position=(0, 1))
        spec = EnvSpec((obs.shape[1],) * 4, (2,) * 4, 1, 5, entities=entities)
        encoder, obs = Encoder.of_observations(spec, settings), jnp.float32(obs)
        found.append(encoder.entities.split(encoder.read(encoder.init(), obs))[1][..., :3])
        apart = np.linalg.norm(places - places[:, None], axis=-1)
        for me, row in enumerate(nearest_teammates(spec, settings, obs).tolist()):
            expected = [i for i in apart[me].argsort() if i not in (me, me + 1)]
            assert row == [*expected, -1][:3]
    np.testing.assert_allclose(*found, atol=1e-6)
    np.testing.assert_allclose(found[0][..., 0], apart * seen[..., 0], atol=1e-5)


@pytest.mark.parametrize(("algo", "sees_others"), [("team-sum", True), ("ippo", False)])
def test_an_agents_v_reads_its_entities_and_unless_independent_the_others_and_the_state(
    algo, sees_others
):
    spec = replace(SPEC, state_size=1, entities=replace(LAYOUT, state_is_observations=False))
    critic = ValueCritic(policy := Policy(spec, SETTINGS), METHODS[algo])
    obs = jax.random.normal(KEY, (1, 4, 2, 16))

    @jax.jit
    def first_value(agents, states):
        actors = policy.track_inputs(policy.init(KEY), obs, True)
        state = critic.track_inputs(critic.init(KEY), obs[..., 0, :1])
        state = state._replace(return_moments=state.return_moments.update(obs.ravel()))
        given = critic.given(state, actors, Seen(states, agents, jnp.ones((1, 4, 2), bool)))
        return critic.evaluate(state, given, given, jnp.zeros((1, 4), bool))[0][0, :, 0]

    usual = first_value(obs, states := obs[..., 0, :1])
    swapped = obs[..., np.r_[:6, 9:12, 6:9, 12:16]]
    np.testing.assert_allclose(first_value(swapped, states), usual, atol=1e-6)
    changes = (
        (obs.at[:, :, 0, 7].add(1), states),
        (obs.at[:, :, 1, 7].add(1), states),
        (obs, -states),
    )
    moved = [np.abs(first_value(*each) - usual).max() > 1e-5 for each in changes]
    assert moved == [True, sees_others, sees_others]


def test_a_message_can_point_at_an_entity_by_its_place_in_the_list():
    features = EntityFeatures((0,), (Group(1, 3, 1, numbered=True),), agents=2, queried=True)
    pooling, obs = EntityPooling(features, 8), jnp.float32([[1, 4, 5, 6], [-1, 4, 5, 6]])
    x = features.read((), obs)
    params = pooling.init(KEY, x, method="encode")
    query = params["params"]["queries_0"]
    query["kernel"] = jnp.zeros_like(query["kernel"]).at[0, 0].set(50)  # The cosine that orders.
    pooled, (encodings,) = pooling.apply(params, x, method="encode")
    np.testing.assert_allclose(pooled[:, -16:-8], encodings[[0, 1], [0, 2]], atol=1e-6)


def shapes(task, algo, settings=SETTINGS, **options):
    trainer = Trainer(open_batch(make(task, **options), 4), algo, settings)
    return trainer, jax.eval_shape(trainer.init, KEY, settings.hyper)


@pytest.mark.slow
def test_no_weight_depends_on_the_size_of_a_team():
    def weights(*task, **options):
        state = shapes(*task, "cora", **options)[1]
        learned = (state.policy.actors, state.policy.entity_moments, state.value.learner)
        return jax.tree.map(lambda x: x.shape, (*learned, state.credit))

    assert weights("smax/3m") == weights("smax/10m_vs_11m")
    assert weights("mpe/simple_spread") == weights("mpe/simple_spread", agents=6)


@pytest.mark.slow
def test_the_replay_critics_see_the_landmarks_but_not_their_order():
    trainer = shapes("mpe/simple_spread", "cora-replay", continuous=True)[0]
    spec, critic = trainer.critic.spec, trainer.critic
    obs = jax.random.normal(KEY, (1, 3, spec.obs_size))
    actions = jax.random.uniform(KEY, (1, 3, spec.action_size))

    @jax.jit
    def worth(obs):
        state, alive = trainer.init(KEY, SETTINGS.hyper), jnp.ones((1, 3), bool)
        twins = state.value.twins._replace(moments=state.value.twins.moments.update(obs.ravel()))
        actors = critic.policy.track_inputs(
            state.policy, jax.random.normal(KEY, (9, *obs.shape[1:])), True
        )
        step = Step(obs, obs.reshape(1, -1), actions > -1, alive, *[alive[:, 0]] * 6)
        seen = critic.experience(KEY, state.value._replace(twins=twins), actors, step, actions)
        return seen.worth(np.eye(3))

    usual = worth(obs)
    assert np.abs(np.diff(usual)).min() > 1e-5
    landmarks_swapped = obs[..., np.r_[:4, 6:8, 4:6, 8 : spec.obs_size]]
    np.testing.assert_allclose(worth(landmarks_swapped), usual, atol=1e-6)
    assert np.abs(worth(obs.at[..., 4].add(1)) - usual).max() > 1e-5


@pytest.mark.parametrize("algo", ["cora", slow("cora-paper"), "happo", slow("cora-replay")])
def test_they_serve_each_kind_of_method_with_memory_and_separate_actors(algo):
    settings = replace(SETTINGS, share_parameters=False, recurrent=not METHODS[algo].replay)
    trainer, state = shapes("mpe/simple_spread", algo, settings)
    after = jax.eval_shape(trainer.update, state)[0]
    assert jax.tree.map(jnp.shape, after) == jax.tree.map(jnp.shape, state)
    assert "encoders_0" in state.policy.actors["tower"]["params"]


@pytest.mark.parametrize(
    ("group", "fault"),
    [
        (Group(10, 3, 3), "outside the 16 entries"),
        (Group(0, 2, 3, visible=3), "beyond its size"),
        (Group(0, 2, 3, first_action=2), "actions that do not exist"),
        (Group(0, 3, 3, teammates=True), "the 1 other agents"),
    ],
)
def test_a_layout_that_does_not_fit_is_named(group, fault):
    assert not faults_of(SPEC)
    assert fault in faults_of(replace(SPEC, entities=Entities((), (group,))))[0]
