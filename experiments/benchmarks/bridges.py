"""Steps per second through a bridge, inside a jitted scan, against the bare simulator.

The bare side drives the simulator's own API with the same number of processes and copies. Its
processes run free: they wait neither for each other nor for actions, and send nothing back.
"""

import multiprocessing
import os
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, cast

import numpy as np

from cora_envs import make
from cora_envs.errors import UsageError
from cora_envs.protocol import BatchStep, EnvBatch, EnvState, HostEnv
from cora_envs.workers.pool import usable_cores
from cora_jax.report.tables import Table

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv

SEEDS_PER_WORKER = 2
REPEATS = 5

Stepper = Callable[[], None]
"""Steps some copies once with random actions, and restarts those that end."""


def bare_vmas(copies: int) -> list[Stepper]:
    import torch
    import vmas

    env = vmas.make_env("navigation", copies, max_steps=100, clamp_actions=True)

    def step() -> None:
        done = env.step(list(torch.rand(env.n_agents, copies, 2) * 2 - 1))[2]
        for index in done.nonzero().ravel().tolist():
            env.reset_at(index, return_observations=False)

    return [step]


def parallel_stepper(env: "ParallelEnv") -> Stepper:
    env.reset()
    spaces = {name: env.action_space(name) for name in env.agents}
    # Drawn beforehand, because Gymnasium's `sample` would slow the baseline down.
    actions = [{name: space.sample() for name, space in spaces.items()} for _ in range(101)]

    def step() -> None:
        actions.append(actions.pop(0))
        env.step(actions[0])
        env.state()
        if not env.agents:
            env.reset()

    return step


def bare_mamujoco(copies: int) -> list[Stepper]:
    from gymnasium_robotics import mamujoco_v1

    return [parallel_stepper(mamujoco_v1.parallel_env("HalfCheetah", "2x3")) for _ in range(copies)]


def bare_mpe2(copies: int) -> list[Stepper]:
    from mpe2 import simple_spread_v4

    return [parallel_stepper(simple_spread_v4.parallel_env()) for _ in range(copies)]


def football_stepper() -> Stepper:
    from gfootball.env import create_environment

    env = create_environment(
        "academy_3_vs_1_with_keeper",
        representation="simple115v2",
        rewards="scoring,checkpoints",
        number_of_left_players_agent_controls=3,
    )
    env.reset()
    rng = np.random.default_rng()

    def step() -> None:
        if env.step(rng.integers(19, size=3))[2]:
            env.reset()

    return step


def bare_grf(copies: int) -> list[Stepper]:
    return [football_stepper() for _ in range(copies)]


@dataclass(frozen=True)
class Case:
    """A task, its environments for each seed, the steps of one timing, and its bare simulator."""

    family: str
    task: str
    num_envs: int
    steps: int
    bare: Callable[[int], list[Stepper]]


CASES = (
    Case("vmas", "navigation", 64, 100, bare_vmas),
    Case("mamujoco", "halfcheetah_2x3", 8, 500, bare_mamujoco),
    Case("mamujoco", "halfcheetah_2x3", 32, 150, bare_mamujoco),
    Case("pettingzoo", "mpe2.simple_spread_v4", 8, 150, bare_mpe2),
    Case("pettingzoo", "mpe2.simple_spread_v4", 32, 50, bare_mpe2),
    Case("grf", "3_vs_1_with_keeper", 8, 30, bare_grf),
)


def serve_bare(case: Case, connection: Connection) -> None:
    """The loop of a bare process, which takes the case's steps each time that it is told to."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # The simulators' notices.
    steppers = [step for _ in range(SEEDS_PER_WORKER) for step in case.bare(case.num_envs)]
    while connection.recv():
        for _ in range(case.steps):
            for step in steppers:
                step()
        connection.send(True)


def start_bare(case: Case, workers: int) -> list[Connection]:
    """Starts the bare processes."""
    context = multiprocessing.get_context("spawn")
    connections = []
    for _ in range(workers):
        ours, theirs = context.Pipe()
        context.Process(target=serve_bare, args=(case, theirs), daemon=True).start()
        connections.append(ours)
    return connections


def run_bare(connections: list[Connection]) -> None:
    """Has every bare process take the case's steps, and waits for them all."""
    for connection in connections:
        connection.send(True)
    for connection in connections:
        connection.recv()


def bridge_runner(batch: EnvBatch, seeds: int, steps: int) -> Callable[[], None]:
    """A function that takes `steps` random steps through the bridge, for all the seeds."""
    import jax  # Here, so that the bare processes do without it.

    spec = batch.spec
    shape = (batch.num_envs, spec.num_agents)

    def advance(state: EnvState, key: jax.Array) -> tuple[EnvState, BatchStep]:
        if spec.continuous:
            actions = jax.random.uniform(key, (*shape, spec.action_size), minval=-1)
        else:
            actions = jax.random.randint(key, shape, 0, spec.action_size)
        return batch.step(key, state, actions)

    @jax.jit
    @jax.vmap
    def rollout(key: jax.Array, state: EnvState) -> tuple[jax.Array, EnvState, BatchStep]:
        key, steps_key = jax.random.split(key)
        return key, *jax.lax.scan(advance, state, jax.random.split(steps_key, steps))

    keys = jax.random.split(jax.random.key(0), seeds)
    states, _ = jax.jit(jax.vmap(batch.reset))(keys)

    def run() -> None:
        nonlocal keys, states
        keys, states, _ = jax.block_until_ready(rollout(keys, states))

    return run


def seconds(run: Callable[[], None]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def measure(case: Case, workers: int) -> list[str]:
    """Times a case on both sides, and returns its row."""
    name = f"{case.family}/{case.task}"
    try:
        batch = cast(HostEnv, make(name, workers=workers)).open(case.num_envs)
    except UsageError:
        return [name, "not installed", "", "", ""]
    seeds = SEEDS_PER_WORKER * workers
    connections = start_bare(case, workers)
    try:
        run_bridge = bridge_runner(batch, seeds, case.steps)
        # The sides take turns, so that both meet the same machine. The first turn warms up.
        turns = [
            (seconds(lambda: run_bare(connections)), seconds(run_bridge))
            for _ in range(1 + REPEATS)
        ][1:]
    finally:
        batch.close()
    for connection in connections:
        connection.send(False)
    steps = seeds * case.num_envs * case.steps
    bare, bridge = (steps / statistics.mean(side) for side in zip(*turns, strict=True))
    return [
        name,
        str(seeds * case.num_envs),
        f"{bare:,.0f}",
        f"{bridge:,.0f}",
        f"{bridge / bare:.0%}",
    ]


def run() -> list[Table]:
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    workers = usable_cores()
    header = ["task", "copies", "bare steps/s", "bridged", "share"]
    rows = [measure(case, workers) for case in CASES]
    return [Table(f"Bridges against bare simulators, {workers} processes", header, rows)]
