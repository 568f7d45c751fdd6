"""Several draws of a game, so that each seed of a run plays its own."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.errors import UsageError
from cora_envs.protocol import Env, Observation, Outcome
from cora_envs.tasks.games.rules import TimedGame

_State = tuple[Array, Array]
"""The game's own state, and the last step's reward less its share: the training bonus."""


class GameForEachSeed:
    """Scores are shares of the game's optimum. Training sees the game's own rewards.

    By itself it is the first game.
    """

    def __init__(self, games: Sequence[TimedGame]) -> None:
        self.games, self._game = games, games[0]
        self._optima = [game.spec.optimum or 0.0 for game in games]
        self._optimum: float | Array = self._optima[0]
        if min(self._optima) <= 0:
            raise UsageError("One of these games has no positive optimum to take a share of.")
        self.spec = replace(games[0].spec, optimum=1.0)

    def of_seed(self, seed: Array) -> "GameForEachSeed":
        """The game of an int32 [] seed, which may be traced."""

        def own(each: Sequence[np.ndarray | float]) -> Array:
            return jnp.asarray(np.stack(each), jnp.float32)[seed % len(each)]

        chosen = copy.copy(self)
        chosen._game = game = copy.copy(self._game)
        for name in game.DRAWN:
            setattr(game, name, own([getattr(each, name) for each in self.games]))
        chosen._optimum = own(self._optima)
        return chosen

    def reset(self, key: Array) -> _State:
        return self._game.reset(key), jnp.float32(0)

    def step(self, key: Array, state: _State, actions: Array) -> tuple[_State, Outcome]:
        reached, outcome = self._game.step(key, state[0], actions)
        share = outcome.reward / self._optimum
        return (reached, outcome.reward - share), outcome._replace(reward=share)

    def observe(self, state: _State) -> Observation:
        return self._game.observe(state[0])

    def training_bonus(self, state: _State) -> Array:
        return state[1]


def one_or_each(games: Sequence[TimedGame]) -> Env:
    return GameForEachSeed(games) if len(games) > 1 else games[0]
