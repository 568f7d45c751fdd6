"""What the critics see of an environment with the parallel API."""

from collections.abc import Callable

import numpy as np

from cora_envs.adapters.parallel import ForeignEnv
from cora_envs.spaces import space_like
from cora_envs.workers.simulator import real_entries


class GlobalState:
    """`env.state()` if there is one, or else all observations joined."""

    def __init__(
        self,
        env: ForeignEnv,
        obs_sizes: tuple[int, ...],
        is_joined: bool,
        say: Callable[[str], None],
    ) -> None:
        """If `state()` `is_joined` from the observations, it need not compute them all again."""
        self._env, self._is_joined, self._say = env, is_joined, say
        self._real = real_entries(obs_sizes)
        try:
            state = env.state()
        except (NotImplementedError, AttributeError, TypeError):  # `state` may also be data.
            state = None
        self.space = None if state is None else space_like(state)
        self.gave_only_bytes = True

    def read(self, agents: np.ndarray, all_shown: bool) -> np.ndarray:
        """[size], given the observations [agent, obs_size] and whether none is zeroed."""
        if not self.space or (self._is_joined and all_shown):
            state = agents[self._real]
        else:
            state = self.space.flattened(self._env.state(), "state()")
            self.gave_only_bytes &= state.dtype == np.uint8
            state = state.astype(np.uint8 if state.dtype == np.uint8 else np.float32)
        self._previous = state
        return state

    def read_last(self, agents: np.ndarray, all_shown: bool, terminated: bool) -> np.ndarray:
        """The API does not promise a state once the episode has ended. The one before stands in."""
        if self.space and terminated and not self._env.agents:
            return self._previous
        try:
            return self.read(agents, all_shown)
        except Exception as error:
            if not terminated:
                self._say(
                    f"state() fails once an episode has ended ({type(error).__name__}), so a "
                    "time-out bootstraps from the state one step earlier."
                )
            return self._previous

    def __str__(self) -> str:
        return f"state(): {self.space}" if self.space else "all observations, joined"
