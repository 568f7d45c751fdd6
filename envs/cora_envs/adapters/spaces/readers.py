"""Reading the observations of an environment with Gymnasium's spaces."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, Self

import numpy as np

from cora_envs.adapters.spaces.observations import Space, described
from cora_envs.common.images import Shape
from cora_envs.errors import UsageError


class ObservationReader:
    """One agent's observations, flattened as Gymnasium does: a Discrete becomes one-hot."""

    def __init__(self, agent: Hashable, space: Space, key: str | None) -> None:
        """`key` names the one entry of a Dict that is the observation."""
        from gymnasium import spaces

        self._agent, self._key = agent, key
        self._space = space[key] if key else space
        if not self._space.is_np_flattenable:
            raise UsageError(
                f"The observations of {agent} have no fixed size: {self._space}. "
                "Pad them into a Box."
            )
        self._is_box = isinstance(self._space, spaces.Box)
        self._is_dict = isinstance(self._space, spaces.Dict)
        self.size = int(spaces.flatdim(self._space))
        self.shapes = list(_shapes(self._space))
        self.gave_only_bytes = True
        """Whether all that it has read was uint8. A space's type promises too little."""

    @classmethod
    def of_team(cls, team: Mapping[Hashable, Space]) -> list[Self]:
        """A mask is an input too, except in PettingZoo's own form, beside `observation` alone."""
        team = {agent: _as_space(space) for agent, space in team.items()}
        forms = [isinstance(space, Mapping) and set(space.keys()) for space in team.values()]
        key = "observation" if all(x == {"observation", "action_mask"} for x in forms) else None
        return [cls(agent, space, key) for agent, space in team.items()]

    def read(self, obs: Any) -> np.ndarray:
        """A vector of `size` numbers, which may share its memory with `obs`."""
        try:
            if self._key:
                obs = obs[self._key]
            if isinstance(obs, dict) and not self._is_dict:
                # As in PettingZoo's tutorial, whose space leaves out the mask that comes with it.
                (obs,) = (x for key, x in obs.items() if key != "action_mask")
            values = np.ravel(obs) if self._is_box else _flattened(self._space, obs)
            if len(values) != self.size:
                raise ValueError(f"it has {len(values)} entries, not {self.size}")
        except (ValueError, TypeError, LookupError) as error:
            raise UsageError(
                f"An observation of {self._agent} does not fit its space {self._space}: {error}"
            ) from None
        self.gave_only_bytes &= values.dtype == np.uint8
        return values

    def __str__(self) -> str:
        return described(self.shapes)


def _flattened(space: Space, obs: Any) -> np.ndarray:
    """Gymnasium's `flatten` would round to the space's type, and wrap a choice that is too low."""
    from gymnasium import spaces

    if isinstance(space, spaces.Box | spaces.MultiBinary):
        return np.ravel(obs)
    if isinstance(space, spaces.Dict):
        return np.concatenate([_flattened(each, obs[key]) for key, each in space.items()])
    if isinstance(space, spaces.Tuple):
        return np.concatenate([_flattened(*pair) for pair in zip(space, obs, strict=True)])
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        counts = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec)
        picks = np.ravel(obs) - np.ravel(space.start)
        if len(picks) != len(counts) or ((picks < 0) | (picks >= counts) | (picks % 1 != 0)).any():
            raise ValueError(f"{obs} is not among its choices")
        one_hot = np.zeros(counts.sum(), np.float32)
        one_hot[np.cumsum(counts) - counts + picks.astype(int)] = 1
        return one_hot
    return np.asarray(spaces.flatten(space, obs))


def _as_space(space: object) -> Space:
    from gymnasium import spaces

    if isinstance(space, spaces.Space):
        return space
    if isinstance(space, Mapping):
        return spaces.Dict({key: _as_space(each) for key, each in space.items()})
    if isinstance(space, tuple | list):
        return spaces.Tuple(map(_as_space, space))
    raise UsageError(f"An observation space must be one of Gymnasium's, not {space!r}.")


def _shapes(space: Space) -> Iterator[Shape]:
    from gymnasium import spaces

    if isinstance(space, spaces.Dict | spaces.Tuple):
        for each in space.values() if isinstance(space, spaces.Dict) else space:
            yield from _shapes(each)
    elif isinstance(space, spaces.Box | spaces.MultiBinary):
        yield space.shape
    else:
        yield (int(spaces.flatdim(space)),)
