"""The particle tasks' observations as lists of landmarks and teammates."""

from cora_envs.entities import Entities, Group


def spread(agents: int) -> Entities:
    """Velocity, position, the landmarks and the teammates. Their messages are always 0."""
    landmarks = Group(4, agents, 2, position=(0, 1))
    teammates = Group(landmarks.end, agents - 1, 2, position=(0, 1), teammates=True)
    return Entities((0, 1, 2, 3), (landmarks, teammates), state_is_observations=True)


def reference() -> Entities:
    """Velocity, three landmarks of fixed colours, the other's goal, and the other's message."""
    landmarks = Group(2, 3, 2, position=(0, 1), numbered=True)
    return Entities((0, 1, *range(landmarks.end, 21)), (landmarks,), state_is_observations=True)
