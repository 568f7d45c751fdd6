"""Games whose only state is the step count, so that their optimum can be computed."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.errors import UsageError
from cora_envs.protocol import Env, EnvSpec, Observation, Outcome

BOUND = 5.0

_State = tuple[Array, Array]
"""The game's own state, and the last step's reward less its share: the training bonus."""


class TimedGame:
    """Everyone sees the step as a one-hot vector. The last step is a true end."""

    spec: EnvSpec
    DRAWN: tuple[str, ...]
    """The attributes that differ between two random draws of the game."""

    def reward(self, step: Array, actions: Array) -> Array:
        """float32 []: the team's reward for a joint action at an int32 [] step."""
        raise NotImplementedError

    def reset(self, key: Array) -> Array:
        return jnp.int32(0)

    def step(self, key: Array, state: Array, actions: Array) -> tuple[Array, Outcome]:
        no = jnp.array(False)
        over = state + 1 >= self.spec.max_steps
        return state + 1, Outcome(self.reward(state, actions), over, no, no)

    def observe(self, state: Array) -> Observation:
        n = self.spec.num_agents
        step = jax.nn.one_hot(state, self.spec.max_steps, dtype=jnp.float32)
        mask = jnp.ones((n, self.spec.action_size), bool)
        return Observation(jnp.tile(step, (n, 1)), step, mask, jnp.ones(n, bool))


class MatrixGame(TimedGame):
    DRAWN = ("payoffs",)

    def __init__(self, payoffs: np.ndarray) -> None:
        """`payoffs` is [step, first agent's action, second agent's action, ...]."""
        self.payoffs = payoffs
        steps, *actions = payoffs.shape
        optimum = float(payoffs.reshape(steps, -1).max(1).sum(dtype=np.float64))
        self.spec = EnvSpec((steps,) * len(actions), tuple(actions), steps, steps, optimum=optimum)

    def reward(self, step: Array, actions: Array) -> Array:
        return jnp.asarray(self.payoffs)[(step, *actions)]


class DifferentialGame(TimedGame):
    """R(x) = Σ_k h_k exp(-|x - c_k|² / σ_k²), where each agent picks one coordinate of x."""

    DRAWN = ("centres", "heights", "widths")

    def __init__(self, centres: np.ndarray, heights: np.ndarray, widths: np.ndarray) -> None:
        """`centres` c is [field, agent]; `heights` h and `widths` σ are [field]."""
        self.centres, self.heights, self.widths = centres, heights, widths
        ones = (1,) * centres.shape[1]
        self.spec = EnvSpec(
            obs_sizes=ones,
            action_sizes=ones,
            state_size=1,
            max_steps=1,
            continuous=True,
            optimum=self._maximum(),
            action_low=(-BOUND,) * len(ones),
            action_high=(BOUND,) * len(ones),
        )

    def height(self, points: Array) -> Array:
        """R at points [..., agent] of [-5, 5]^n."""
        distances = ((points[..., None, :] - self.centres) ** 2).sum(-1)
        return (self.heights * jnp.exp(-distances / self.widths**2)).sum(-1).astype(jnp.float32)

    def reward(self, step: Array, actions: Array) -> Array:
        return self.height(BOUND * actions[:, 0])

    def _maximum(self) -> float:
        """The highest R, found by mean shift from every centre. Each iteration climbs."""
        points, squares = self.centres, (self.centres**2).sum(-1)
        for _ in range(500):
            distances = (points**2).sum(-1)[:, None] - 2 * points @ self.centres.T + squares
            fields = self.heights * np.exp(-distances / self.widths**2)
            weights = fields / self.widths**2
            points = weights @ self.centres / weights.sum(-1, keepdims=True)
        return float(fields.sum(-1).max())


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
