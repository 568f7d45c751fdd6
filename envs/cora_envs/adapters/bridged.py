"""What the adapters of whole libraries outside JAX share: their workers, and play for the probe."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cora_envs.protocol import BatchStep, EnvSpec, HostEnv, Observation, Outcome
from cora_envs.reading.options import AdapterOptions
from cora_envs.reading.survey import Chunk, chunk_steps
from cora_envs.workers import BridgedTask
from cora_envs.workers.process import WorkerConfig
from cora_envs.workers.simulator import Result, Simulator, View

Step = tuple[View, View, Result]
"""The view that was acted on, the one that it led to, and the result."""


def bridged(
    name: str,
    simulator: Callable[..., Simulator],
    options: AdapterOptions,
    install: str,
    **how: Any,
) -> HostEnv:
    """The task whose workers call `simulator(options=...)`. `how` is for the `WorkerConfig`."""
    # How it is run changes no result, and so is no part of what identifies the simulator.
    own = replace(options, workers=None, timeout=AdapterOptions.timeout)
    factory = partial(simulator, options=own)
    return BridgedTask(
        WorkerConfig(name, factory, install, options.workers, options.timeout, **how)
    )


def random_actions(rng: np.random.Generator, spec: EnvSpec, mask: ArrayLike) -> np.ndarray:
    """Uniform among the actions that a bool [..., agent, action_size] mask allows."""
    noise = rng.uniform(-1, 1, np.shape(mask)).astype(np.float32)
    return noise * np.asarray(mask) if spec.continuous else np.where(mask, noise, -2).argmax(-1)


def random_steps(simulator: Simulator, seed: int, heartbeat: Callable[[], None]) -> Iterator[Step]:
    """Episode after episode, from `seed` on. The actions are drawn alike whatever that is."""
    rng, seeds = np.random.default_rng(0), itertools.count(seed)
    view, spec = simulator.reset(next(seeds)), simulator.spec
    while True:
        heartbeat()
        shape = (*np.shape(view.agents)[:-1], spec.action_size)
        mask = np.broadcast_to(view.action_mask, shape)
        reached, result = simulator.step(random_actions(rng, spec, mask))
        yield view, reached, result
        has_ended = np.any(result.terminated) or np.any(result.truncated)
        view = simulator.next_episode(next(seeds)) if has_ended else reached


def random_chunks(
    simulator: Simulator, copies: int, heartbeat: Callable[[], None], most_steps: int = 50
) -> Iterator[Chunk]:
    """For a `Survey`. A simulator that does not batch by itself is one copy."""
    spec, steps = simulator.spec, random_steps(simulator, 0, heartbeat)
    n, length = spec.num_agents, min(most_steps, chunk_steps(spec, copies))

    def stacked(rows: tuple[View | Result, ...], field: str, *shape: int) -> np.ndarray:
        return np.stack([np.broadcast_to(getattr(x, field), (copies, *shape)) for x in rows])

    while True:
        views, reached, results = zip(*itertools.islice(steps, length), strict=True)
        shapes = (n, spec.obs_size), (spec.state_size,), (n, spec.action_size), (n,)
        seen = (
            stacked(views, x, *shape) for x, shape in zip(Observation._fields, shapes, strict=True)
        )
        acted_on: Any = Observation(*seen)  # type: ignore[arg-type]
        played = BatchStep(
            observation=acted_on,
            outcome=Outcome(*(stacked(results, x) for x in Outcome._fields)),  # type: ignore[arg-type]
            reached_state=stacked(reached, "state", spec.state_size),  # type: ignore[arg-type]
            aborted=stacked(results, "aborted"),  # type: ignore[arg-type]
            agent_rewards=stacked(results, "agent_rewards", n),  # type: ignore[arg-type]
        )
        yield Chunk(acted_on, played)
