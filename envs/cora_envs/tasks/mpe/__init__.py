"""JaxMARL's cooperative particle environments."""

from cora_envs.entities import Entities, Group
from cora_envs.errors import UsageError
from cora_envs.imports import quietly
from cora_envs.options import Options
from cora_envs.protocol import Env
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

    from cora_envs.tasks.mpe.particles import Particles

    action_type = "Continuous" if continuous else "Discrete"
    if task == "simple_spread":
        n = agents or _AGENTS[task]
        return Particles(
            mpe.SimpleSpreadMPE(n, n, action_type=action_type), _spread_entities(n), agent_rewards
        )
    if task == "simple_reference":
        return Particles(
            mpe.SimpleReferenceMPE(action_type=action_type), _reference_entities(), agent_rewards
        )
    return Particles(mpe.SimpleSpeakerListenerMPE(action_type=action_type), None, agent_rewards)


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
