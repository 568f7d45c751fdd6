import contextlib
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs.batch import open_batch
from cora_envs.errors import SimulatorError, UsageError
from cora_envs.workers import BridgedTask
from cora_envs.workers.pool import Pool, usable_cores
from cora_envs.workers.process import WorkerConfig
from tests.envs.bridges.driving import assert_same, at, keys, play, player, random_actions
from tests.envs.bridges.toys import WIN, Echo, seeds_in, toy_task

STEPS, ENVS = 7, 5
WAITING = np.zeros((3, STEPS, ENVS, 2), np.int32)


@pytest.fixture(scope="module")
def task():
    return toy_task()


@pytest.fixture(scope="module")
def batch(task):
    with contextlib.closing(open_batch(task, ENVS)) as batch:
        yield batch


@pytest.fixture(scope="module")
def run(batch):
    return player(batch)


def episodes(played):
    return seeds_in(played[1].observation.state)


def test_actions_reach_their_own_copy_in_order(run):
    actions = WAITING.copy()
    actions[..., 1] = np.arange(3 * STEPS * ENVS).reshape(3, STEPS, ENVS)
    _, steps = run(keys(0, 1, 2), actions)
    assert_same(steps.outcome.reward, actions[..., 1])


def test_an_ending_gives_its_last_state_and_the_next_start(run):
    actions = WAITING.copy()
    actions[1, [1, 4], 3, 0] = WIN  # The second win falls on the time limit.
    _, steps = run(keys(0, 1, 2), actions)
    idle, winner = at(steps, 0, slice(None), 0), at(steps, 1, slice(None), 3)
    assert idle.reached_state[:, 2].tolist() == [1, 2, 3, 1, 2, 3, 1]
    assert idle.observation.state[:, 2].tolist() == [1, 2, 0, 1, 2, 0, 1]
    assert np.flatnonzero(idle.outcome.truncated).tolist() == [2, 5]
    assert np.flatnonzero(winner.outcome.terminated).tolist() == [1, 4]
    assert not winner.outcome.truncated.any()
    assert steps.outcome.won.sum() == steps.outcome.terminated.sum() == 2


def test_a_key_repeats_its_run_and_no_episode_repeats(run):
    played = run(keys(0, 1, 2), WAITING)
    assert_same(played, run(keys(0, 1, 2), WAITING))
    assert len(np.unique(episodes(played))) == 3 * ENVS * 3


def test_a_seed_depends_on_neither_neighbours_nor_workers(run):
    together = episodes(run(keys(0, 1, 2), WAITING))
    assert_same(episodes(play(toy_task(workers=1), keys(1), WAITING[:1]))[0], together[1])


def test_typed_keys_equal_raw_ones(run):
    typed = jax.vmap(jax.random.key)(jnp.arange(3))
    assert_same(run(typed, WAITING), run(keys(0, 1, 2), WAITING))


def test_one_host_call_a_step_even_if_nobody_reads_it(batch, monkeypatch):
    calls, step = [], Pool.step
    monkeypatch.setattr(Pool, "step", lambda self, a: calls.append(a.shape) or step(self, a))

    def discard(key):
        state, _ = batch.reset(key)
        jax.lax.scan(lambda state, a: batch.step(key, state, a), state, WAITING[0])

    jax.jit(jax.vmap(discard))(keys(0, 1, 2))
    jax.effects_barrier()
    assert [shape[0] for shape in calls] == [3] * STEPS


def test_a_second_batch_leaves_the_first_alone(task, batch, run):
    expected = at(episodes(run(keys(0, 1, 2), WAITING)), slice(None), 2)
    step = jax.jit(jax.vmap(batch.step))
    state, _ = jax.jit(jax.vmap(batch.reset))(keys(0, 1, 2))
    play(task, keys(5), WAITING[:1])
    for t in range(3):
        state, last = step(keys(0, 1, 2), state, WAITING[:, t])
    assert_same(seeds_in(np.asarray(last.observation.state)), expected)


def test_workers_are_few_and_free_of_jax():
    first, _ = play(toy_task(workers=None), keys(0, 1), np.zeros((2, 1, 50, 2), np.int32))
    assert len(np.unique(first.state[..., 3])) == min(usable_cores(), 100)
    assert not first.state[..., 4].any()


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux pins processes.")
def test_a_worker_for_each_core_gets_one_of_its_own():
    with contextlib.closing(toy_task(workers=None).open(usable_cores())) as batch:
        first = batch.reset(keys(0)[0])[1]
        cores = [os.sched_getaffinity(int(pid)) for pid in np.asarray(first.state)[:, 3]]
    assert sorted(core for own in cores for core in own) == sorted(os.sched_getaffinity(0))


def test_without_vmap_then_with_more_seeds_and_never_backwards(task):
    batch = task.open(ENVS)
    key = jax.random.PRNGKey(0)
    _, alone = batch.reset(key)
    start, together = jax.vmap(batch.reset)(keys(0, 1))
    assert_same(alone.state[:, :2], together.state[0, :, :2])

    step = jax.jit(jax.vmap(batch.step))
    jax.block_until_ready(step(keys(0, 1), start, WAITING[:2, 0]))
    with pytest.raises(jax.errors.JaxRuntimeError):
        jax.block_until_ready(step(keys(0, 1), start, WAITING[:2, 0]))
    with pytest.raises(SimulatorError, match="cannot go back"):
        batch.close()


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_large_arrays_cross_unchanged(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    task = BridgedTask(WorkerConfig("echo", Echo, "", workers=2, timeout=60))
    actions = random_actions(task.spec, 2, 3, 2)
    assert_same(play(task, keys(0, 1), actions)[1].observation.agents, actions)


def test_bad_sizes_are_refused(task, batch):
    with pytest.raises(UsageError, match=r"shape \(5, 2\), not \(2, 5\)"):
        batch.step(None, jnp.uint32(0), jnp.zeros((2, ENVS), int))
    with pytest.raises(UsageError, match="num_envs must be positive"):
        task.open(0)
    with pytest.raises(UsageError, match="workers must be positive"):
        toy_task(workers=0)
    with pytest.raises(UsageError, match="timeout must be positive"):
        toy_task(timeout=float("nan"))


def test_family_modules_load_neither_jax_nor_a_simulator():
    program = (
        "import sys; from cora_envs.adapters import grf, mamujoco, pettingzoo, smac, vmas;"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "cora_envs.adapters.grf" in loaded
    assert not {"jax", "torch", "gymnasium", "gfootball", "pettingzoo", "smac"} & set(loaded)
