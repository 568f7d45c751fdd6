"""JaxMARL's cooperative particle environments."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cora_envs.entities import Entities, Group
from cora_envs.errors import UsageError
from cora_envs.imports import quietly
from cora_envs.options import Options
from cora_envs.protocol import Env, EnvState
from cora_envs.reading.options import AdapterOptions
from cora_envs.values import require_between

_AGENTS = {"simple_spread": 3, "simple_reference": 2, "simple_speaker_listener": 2}
TASKS = tuple(_AGENTS)


def make(
    task: str,
    *,
    agents: int | None = None,
    continuous: bool = False,
    agent_rewards: bool | None = None,
) -> Env:
    """`agents` sets the numbers of agents and of landmarks in simple_spread.

    The agents' rewards differ in simple_spread and simple_reference. `agent_rewards=False` hides
    that, and leaves only their mean.
    """
    if agents not in (None, 2) and task != "simple_spread":
        raise UsageError(f"mpe/{task} always has 2 agents; simple_spread takes other numbers.")
    require_between("agents", agents, 2, 64)
    with quietly():
        from jaxmarl.environments import mpe

    from cora_envs.adapters.jaxmarl.adapter import JaxMarlEnv

    action_type, entities = "Continuous" if continuous else "Discrete", None
    world: mpe.SimpleMPE
    if task == "simple_spread":
        n = agents or _AGENTS[task]
        world, entities = mpe.SimpleSpreadMPE(n, n, action_type=action_type), _spread_entities(n)
    elif task == "simple_reference":
        world, entities = mpe.SimpleReferenceMPE(action_type=action_type), _reference_entities()
    else:
        world = mpe.SimpleSpeakerListenerMPE(action_type=action_type)
    env = JaxMarlEnv(world, AdapterOptions(agent_rewards=agent_rewards, entities="none"))
    vars(env).update(spec=replace(env.spec, entities=entities), draw=partial(_frames, world))
    return env


def normalized_options(task: str, options: Options) -> Options:
    return options | {"agents": options["agents"] or _AGENTS[task]}


def _spread_entities(agents: int) -> Entities:
    """Velocity, position, the landmarks and the teammates. Their messages are always 0."""
    landmarks = Group(4, agents, 2, position=(0, 1))
    teammates = Group(landmarks.end, agents - 1, 2, position=(0, 1), teammates=True)
    return Entities((0, 1, 2, 3), (landmarks, teammates), state_is_observations=True)


def _reference_entities() -> Entities:
    """Velocity, three landmarks of fixed colours, the other's goal, and the other's message."""
    landmarks = Group(2, 3, 2, position=(0, 1), numbered=True)
    return Entities((0, 1, *range(landmarks.end, 21)), (landmarks,), state_is_observations=True)


def _frames(world: Any, states: EnvState) -> list[np.ndarray]:
    from cora_envs.tasks.canvas import Canvas  # Listing the tasks needs no Pillow.

    positions, radii = states.inner.p_pos, np.asarray(world.rad)
    reach = max(1.2, float(np.abs(positions).max()) + 0.2)
    frames = []
    for step, entities in zip(states.steps, positions, strict=True):
        canvas = Canvas((0, 0), reach)
        for position, radius, colour in zip(entities, radii, world.colour, strict=True):
            canvas.disc(position, radius, colour)
        frames.append(canvas.finish(f"step {step}"))
    return frames
