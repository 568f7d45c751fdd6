"""Published games in which selfish agents do badly, rebuilt in JAX."""

from cora_envs.errors import UsageError
from cora_envs.options import Options
from cora_envs.protocol import Env
from cora_envs.values import require_between

_DEFAULTS = {
    "beach": {"agents": 100, "steps": 1, "sections": 6, "capacity": 7},
    "braess": {"agents": 100},
    "harvest": {"agents": 16, "steps": 1_000, "view": 3},
}
TASKS = tuple(_DEFAULTS)
_RANGES = {
    "agents": (2, 16_384),
    "steps": (1, 100_000),
    "sections": (2, 100),
    "capacity": (1, 16_384),
    "view": (1, 7),
}


def make(
    task: str,
    *,
    agents: int | None = None,
    steps: int | None = None,
    sections: int | None = None,
    capacity: int | None = None,
    view: int | None = None,
) -> Env:
    """Each task has its own options, and its own defaults for them."""
    given = dict(agents=agents, steps=steps, sections=sections, capacity=capacity, view=view)
    options = normalized_options(task, given)
    for name, value in options.items():
        if name not in _DEFAULTS[task]:
            known = ", ".join(_DEFAULTS[task])
            raise UsageError(f"dilemmas/{task} has no option {name}. It has: {known}.")
        require_between(name, value, *_RANGES[name])
    from cora_envs.tasks.dilemmas.beach import Beach
    from cora_envs.tasks.dilemmas.braess import Braess
    from cora_envs.tasks.dilemmas.harvest import Harvest

    env: Env = {"beach": Beach, "braess": Braess, "harvest": Harvest}[task](**options)
    return env


def normalized_options(task: str, options: Options) -> Options:
    return _DEFAULTS[task] | {name: value for name, value in options.items() if value is not None}
