"""Playing a bridged task the way the trainer does: under jit, scan and vmap."""

import contextlib
import time

import jax
import numpy as np
import psutil

from cora_envs.workers.pool import episode_seeds


def keys(*seeds):
    return np.array([[0, seed] for seed in seeds], np.uint32)


def seed_stream(key, position, simulators):
    return episode_seeds(key, simulators)[position].stream()


def random_actions(spec, *leading):
    rng = np.random.default_rng(0)
    shape = (*leading, spec.num_agents)
    if spec.continuous:
        return rng.uniform(-1, 1, (*shape, spec.action_size)).astype(np.float32)
    return rng.integers(0, spec.action_sizes, shape).astype(np.int32)


def player(batch):
    """Keys [seed] and actions [seed, time, env, ...] -> first observations and all steps."""

    @jax.jit
    @jax.vmap
    def play(key, actions):
        state, first = batch.reset(key)
        return first, jax.lax.scan(lambda state, a: batch.step(key, state, a), state, actions)[1]

    return lambda keys, actions: jax.device_get(play(keys, actions))


def play(task, keys, actions):
    with contextlib.closing(task.open(actions.shape[2])) as batch:
        return player(batch)(keys, actions)


def at(tree, *index):
    return jax.tree.map(lambda x: x[index], tree)


def assert_same(one, other):
    jax.tree.map(np.testing.assert_array_equal, one, other)


def assert_float32(bridged, bare):
    np.testing.assert_array_equal(bridged, np.asarray(bare, np.float32))


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def assert_all_end(pids):
    assert pids
    wait_until(lambda: not any(map(is_running, pids)))
