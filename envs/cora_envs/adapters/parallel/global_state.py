"""What the critics see of an environment with the parallel API."""

from collections.abc import Callable

import numpy as np

from cora_envs.adapters.parallel.building import ForeignEnv, layers_of
from cora_envs.adapters.parallel.from_aec import AECToParallel
from cora_envs.adapters.spaces.observations import arrays_in, described, flattened
from cora_envs.common.images import are_bytes
from cora_envs.errors import UsageError
from cora_envs.workers.simulator import real_entries

# Its `state` computes every observation again, and joins them.
_JOINING_STATE = ("mpe2._mpe_utils.simple_env", "SimpleEnv.state")
_HARMLESS_WRAPPERS = {"OrderEnforcingWrapper", "AssertOutOfBoundsWrapper", "ClipOutOfBoundsWrapper"}


class GlobalState:
    """`env.state()` if there is one, or else all observations joined."""

    def __init__(
        self, env: ForeignEnv, obs_sizes: tuple[int, ...], warn: Callable[[str], None]
    ) -> None:
        self._env, self._warn = env, warn
        self._real = real_entries(obs_sizes)
        try:
            state = env.state()
        except (NotImplementedError, AttributeError, TypeError):  # `state` may also be data.
            state = None
        self._is_own = state is not None
        self.shapes = [np.shape(x) for x in arrays_in(state)] if self._is_own else []
        self.size = len(flattened(state)) if self._is_own else sum(obs_sizes)
        self._is_joined = self._is_own and _joins_observations(env)
        self._only_bytes = True

    def read(self, agents: np.ndarray, all_shown: bool) -> np.ndarray:
        """[size], given the observations [agent, obs_size] and whether none is zeroed."""
        if not self._is_own or (self._is_joined and all_shown):
            state = agents[self._real]
        else:
            state = flattened(self._env.state())
            if len(state) != self.size:
                raise UsageError(f"state() changed its size from {self.size} to {len(state)}.")
            self._only_bytes &= are_bytes(state)
            state = state.astype(np.uint8 if are_bytes(state) else np.float32)
        self._previous = state
        return state

    def read_last(self, agents: np.ndarray, all_shown: bool, terminated: bool) -> np.ndarray:
        """The API does not promise a state once the episode has ended. The one before stands in."""
        if self._is_own and terminated and not self._env.agents:
            return self._previous
        try:
            return self.read(agents, all_shown)
        except Exception as error:
            if not terminated:
                self._warn(
                    f"state() fails once an episode has ended ({type(error).__name__}), so a "
                    "time-out bootstraps from the state one step earlier."
                )
            return self._previous

    def gave_only_bytes(self, obs_are_bytes: bool) -> bool:
        return self._only_bytes if self._is_own else obs_are_bytes

    def __str__(self) -> str:
        return f"state(): {described(self.shapes)}" if self._is_own else "all observations, joined"


def _joins_observations(env: ForeignEnv) -> bool:
    """Only where no wrapper can have changed the observations or the state."""
    inner, _, *layers = layers_of(env)
    state = getattr(type(inner), "state", None)
    wrappers = {type(layer).__name__ for layer in layers if layer is not inner}
    return (
        (getattr(state, "__module__", ""), getattr(state, "__qualname__", "")) == _JOINING_STATE
        and type(inner).__module__.partition(".")[0] == "mpe2"
        and isinstance(env, AECToParallel)
        and wrappers <= _HARMLESS_WRAPPERS
    )
