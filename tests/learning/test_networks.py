from typing import get_args

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from cora_envs import make
from cora_envs.batch import open_batch
from cora_envs.errors import UsageError
from cora_envs.identity import identity_of
from cora_jax.config.methods import METHODS
from cora_jax.learning.networks import images
from cora_jax.learning.networks.encoder import Encoder
from cora_jax.learning.networks.images import Board, Cnn, _windows
from cora_jax.learning.networks.layers import ACTIVATIONS
from cora_jax.learning.networks.torsos import Torsos, check_samples_apart, find_torsos
from cora_jax.ppo.policy import Policy
from cora_jax.ppo.trainer import Trainer
from cora_jax.settings import SETTING_TYPES, Settings
from tests.learning.pictures import Counting, Spots, Wide
from tests.ppo.toy import start
from tests.tiny import slow

KEY = jax.random.PRNGKey(0)


def built(torso=None, **settings):
    network = Encoder(Settings(hidden_size=5, **settings), (3,)).network(2, 1.0, torso)
    return network, network.init(KEY, jnp.zeros(network.memory_size), jnp.zeros(3))


@pytest.mark.parametrize(("depth", "activation"), [(1, "tanh"), (2, "relu"), (4, "silu")])
def test_depth_and_activation_give_that_mlp(depth, activation):
    network, params = built(depth=depth, activation=activation)
    layers = params["params"]
    names = ["first", "second", "further_0", "further_1"][:depth]
    assert set(layers) == {*names, "output"}
    x = expected = jax.random.normal(KEY, (4, 3))
    for name in names:
        expected = getattr(nn, activation)(expected @ layers[name]["kernel"] + layers[name]["bias"])
    found = network.apply(params, x[:, :0], x)[1]
    np.testing.assert_allclose(found, expected @ layers["output"]["kernel"], atol=1e-6)


def test_every_activation_that_can_be_chosen_exists():
    assert set(get_args(SETTING_TYPES["activation"])) == set(ACTIVATIONS)
    with pytest.raises(UsageError, match="tanh"):
        Settings(activation="tahn")


def test_the_windows_times_a_matrix_are_a_convolution():
    x, kernel = jax.random.normal(KEY, (2, 4, 5, 3)), jax.random.normal(KEY, (3, 3, 3, 6))
    expected = nn.Conv(6, (3, 3), use_bias=False).apply({"params": {"kernel": kernel}}, x)
    np.testing.assert_allclose(_windows(x) @ kernel.reshape(27, 6), expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(4, 5, 26), (7, 7), (3, 21, 32), (45, 12, 3)])
def test_the_cnn_reads_every_pixel_and_stays_small(shape):
    cnn, x = Cnn(8, activation="tanh"), jnp.zeros((1, *shape))
    params = jax.jit(cnn.init)(KEY, x)
    assert (jax.jit(jax.grad(lambda x: cnn.apply(params, x).sum()))(x) != 0).all()
    assert sum(leaf.size for leaf in jax.tree.leaves(params)) < 20_000


@pytest.mark.parametrize("cell", [(0, 0), (3, 6), (7, 2)])
def test_a_board_is_read_around_the_agents_cell_and_whole(cell):
    grid = np.random.default_rng(0).uniform(size=(8, 9, 2)).astype(np.float32)
    grid[(*cell, 1)] = 2
    features = np.asarray(Board(marker=1).apply({}, grid[None]))[0]
    around, whole = features[: 7 * 7 * 3].reshape(7, 7, 3), features[7 * 7 * 3 :]
    padded = np.pad(np.dstack([grid, np.ones((8, 9))]), ((2, 2), (2, 2), (0, 0)))
    row, column = cell
    np.testing.assert_allclose(around[1:-1, 1:-1], padded[row : row + 5, column : column + 5], 1e-5)
    if len(below := grid[row + 3 :, column]):
        np.testing.assert_allclose(around[-1, 3, :2], below.mean(0), 1e-5)
    np.testing.assert_allclose(whole, 0.1 * grid.ravel(), 1e-5)


@pytest.mark.parametrize(("shape", "axis"), [((4, 5, 26), 2), ((3, 8, 9), 0), ((5, 6), None)])
def test_each_channel_is_standardised_over_all_its_pixels(shape, axis):
    images = np.random.default_rng(0).integers(0, 256, (6, 2, *shape), np.uint8)
    flat = jnp.asarray(images.reshape(6, 2, -1))
    encoder = Encoder(Settings(), flat.shape[1:], image_shape=shape)
    alive = jnp.array([[True, False]] * 6)
    moments = encoder.track(encoder.init(), flat, alive)
    found = encoder.read(moments, flat).normalized().reshape(images.shape)[:, 0]
    over = tuple(i for i in range(found.ndim) if i - 1 != axis)
    seen = images[:, 0].astype(float)
    expected = (seen - seen.mean(over, keepdims=True)) / seen.std(over, keepdims=True)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("torso", [nn.LSTMCell(4), Counting(), Wide()])
def test_unrolling_equals_stepping_and_forgets_at_an_episodes_end(torso):
    network, params = built(torso, recurrent=True)
    xs, ended = jax.random.normal(KEY, (4, 1, 3)), jnp.array([[False], [True], [False], [False]])
    first = memory = jnp.zeros((1, network.memory_size))
    expected = []
    for x, is_last in zip(xs, ended, strict=True):
        memory, outputs = network.apply(params, memory, x)
        memory = first if is_last else memory
        expected.append(outputs)
    found = network.apply(params, first, xs, ended, method="unroll")[1]
    np.testing.assert_allclose(found, np.stack(expected), atol=1e-5)
    assert not np.allclose(found[3], network.apply(params, first, xs[3])[1])


def test_a_cell_starts_from_its_own_first_carry():
    network, params = built(Counting(), recurrent=True)
    outputs = network.apply(params, jnp.zeros(4), jnp.array([1.0, 2, 3]))[1]
    kernel = params["params"]["head"]["output"]["kernel"]
    np.testing.assert_allclose(outputs, jnp.array([11.0, 1, 2, 3]) @ kernel, rtol=1e-5)


def test_our_cnn_given_as_a_torso_is_the_default_network():
    spec, settings = Spots().spec, Settings(hidden_size=8, boards=False)
    assert Policy(spec, settings, Torsos(Cnn(8))).network == Policy(spec, settings).network


class Normed(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.BatchNorm(False)(x)


class Growing(Counting):
    def __call__(self, carry, x):
        return carry | {"sum": jnp.concatenate([carry["sum"], x], -1)}, x


class OneCarryForAll(Counting):
    @nn.nowrap
    def initialize_carry(self, key, input_shape):
        return jnp.zeros(input_shape[1:])

    def __call__(self, carry, x):
        return carry + x.mean(0), x + carry


class Forgetful(Counting):
    def __call__(self, carry, x):
        return x


class Gated(nn.Module):
    """It mixes its batch only once it has learnt."""

    @nn.compact
    def __call__(self, x):
        return x + self.param("gate", nn.initializers.zeros, ()) * x.mean(0)


class Gossiping(Counting):
    """Only its carry mixes the batch, so the first step shows nothing."""

    def __call__(self, carry, x):
        return carry | {"sum": jnp.roll(x, 1, 0)}, carry["sum"]


@pytest.mark.parametrize(
    "torso",
    [
        Gated(),
        Gossiping(),
        nn.Sequential([lambda x: x + jnp.arange(len(x))[:, None]]),
        slow(nn.MultiHeadDotProductAttention(1)),
        slow(nn.RNN(nn.GRUCell(4))),
    ],
    ids=lambda torso: type(torso).__name__,
)
def test_a_network_that_mixes_its_batch_is_refused_by_name(torso):
    network = Encoder(Settings(recurrent=True), (3,)).network(2, 1.0, torso)
    with pytest.raises(UsageError, match=f"{type(torso).__name__} mixes"):
        check_samples_apart(network)


@pytest.mark.parametrize(
    ("torso", "shape"),
    [
        (nn.LSTMCell(4), ()),
        slow(nn.Sequential([jnp.sqrt, nn.Dense(4, dtype=jnp.bfloat16)]), ()),
        slow(nn.Sequential([nn.MultiHeadDotProductAttention(1), nn.LayerNorm()]), (3, 4)),
        slow(nn.Conv(2, (2, 2)), (3, 2, 2)),
    ],
)
def test_a_network_may_mix_all_that_is_within_a_sample(torso, shape):
    encoder = Encoder(Settings(recurrent=True), (12,), image_shape=shape)
    assert check_samples_apart(encoder.network(2, 1.0, torso)) is None


def test_the_critics_network_is_checked_too():
    batch, settings = open_batch(make(Spots()), 2), Settings(num_envs=2)
    with pytest.raises(UsageError, match="Gated mixes"):
        Trainer(batch, "mappo", settings, Torsos(critic=Gated())).check_networks()


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (Normed, "batch_stats.*LayerNorm"),
        (nn.Dropout(0.1, deterministic=False), r"fails on inputs of shape \[3, 3\].*dropout"),
        (nn.Sequential([lambda x: (x, x)]), "one array of features"),
        (nn.Sequential([jnp.sum]), "one array of features"),
        (nn.GRUCell(4), "`recurrent` cannot be off"),
        (nn.Sequential([jnp.squeeze]), r"turn inputs \[1, 3\]"),
        (nn.Dense, "give a built module"),
        ({"policy": Wide()}, "'actor' and 'critic'"),
        (3, "flax.linen module, not a int"),
        (nnx.Dropout(0.1), "flax.nnx"),
        ("tests.learning.pictures:Missing", "Cannot import"),
    ],
)
def test_a_network_that_cannot_work_is_refused_with_the_cause(network, message):
    with pytest.raises(UsageError, match=message):
        built(find_torsos(network).actor)


@pytest.mark.parametrize("cell", [Growing, OneCarryForAll, Forgetful])
def test_a_cell_that_cannot_be_stepped_is_refused_by_name(cell):
    with pytest.raises(UsageError, match=f"{cell.__name__} cannot be stepped"):
        built(cell(), recurrent=True)


def test_equal_modules_have_one_identity():
    assert identity_of(Wide()) == identity_of(Wide()) != identity_of(Wide(13))


@pytest.mark.slow
def test_a_rollout_of_images_holds_no_copy_of_them_as_floats():
    def scratch(steps):
        sizes = {"rollout_steps": steps, "minibatches": steps, "cnn": True}
        trainer, state = start(make(Spots((200, 200, 3))), "cora", **sizes)
        return jax.jit(trainer.update).lower(state).compile().memory_analysis().temp_size_in_bytes

    # A step stores the observations, the state and the state reached: four times this as floats.
    stored = 3 * 4 * 2 * 200 * 200 * 3
    assert (scratch(192) - scratch(64)) / 128 < 2.5 * stored


def test_a_rollout_that_is_read_in_parts_gives_the_same_features(monkeypatch):
    encoder = Encoder(Settings(hidden_size=5, normalize_obs=False), (80,), image_shape=(5, 4, 2))
    x = encoder.read(encoder.init(), jax.random.normal(KEY, (6, 2, 80)))
    network = encoder.network(2, 1.0)
    params, memory = jax.jit(network.init)(KEY, jnp.zeros(0), x), jnp.zeros((6, 2, 0))
    whole = jax.jit(lambda: network.apply(params, memory, x)[1])()
    monkeypatch.setattr(images, "_MOST_PIXELS_AT_ONCE", 500)
    parts = jax.jit(lambda: network.apply(params, memory, x)[1]).trace()
    assert "scan" in str(parts.jaxpr)
    np.testing.assert_allclose(parts.lower().compile()(), whole, atol=1e-5)


@pytest.mark.parametrize("algo", ["cora", *map(slow, sorted(set(METHODS) - {"cora"}))])
def test_every_method_takes_images(algo):
    sharing = not METHODS[algo].sequential
    trainer, state = start(make(Spots()), algo, cnn=True, share_parameters=sharing)
    assert jax.eval_shape(trainer.collect, KEY, state)[1].observation.agents.dtype == np.uint8
    after = jax.eval_shape(trainer.update, state)[0]
    assert jax.tree.map(jnp.shape, after) == jax.tree.map(jnp.shape, state)


@pytest.mark.slow
@pytest.mark.parametrize("own_rewards", [False, True])
def test_cora_learns_from_pixels(own_rewards):
    sizes = {"num_envs": 32, "rollout_steps": 4, "hidden_size": 16, "actor_lr": 5e-3}
    env = make(Spots(own_rewards=own_rewards))
    trainer, state = start(env, "cora", cnn=True, local_games=True, **sizes)
    metrics = jax.jit(lambda x: jax.lax.scan(trainer.update, x, jnp.zeros(40))[1])(state)
    returns = metrics["return_sum"] / metrics["episodes"]
    assert returns[0] < 0.65 and returns[-3:].mean() > 0.9
