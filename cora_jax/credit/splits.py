"""Solution concepts: ways to split a critic's game, and the rules that do no more than that."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.errors import UsageError
from cora_envs.protocol import EnvSpec
from cora_jax.core import Allocation, allocate, anchored_coalitions, choose_solver, value_coalitions
from cora_jax.core.allocation import allocate_on_anchors
from cora_jax.core.coalitions import anchors
from cora_jax.credit.rule import Account, Coalitions, CreditRule, Experience
from cora_jax.learning import Metrics
from cora_jax.learning.moments import safe_divide
from cora_jax.settings import Hyper, Settings

MOST_LISTED = 256
"""The coalitions of more players are not listed where that can be avoided: it takes n² numbers."""


class CriticGame(NamedTuple):
    """A batch [...] of cooperative games, in standard deviations of what the critic predicts."""

    worth: Callable[[Coalitions], Array]
    """From coalitions [m, player] to their advantages v(C), as [..., m]."""
    total: Array
    """v(N)."""
    alive: Array
    """bool [..., player]."""
    anchored: Array | None = None
    """The advantages of the `anchors`, if the critic has them without a list of coalitions."""

    def of_anchors(self) -> Array:
        """v of the singletons and then of their complements, as [..., 2 · player]."""
        return self.worth(anchors(self.alive.shape[-1])) if self.anchored is None else self.anchored


class Split(NamedTuple):
    shares: Callable[[Array, CriticGame, Hyper], tuple[Array, Metrics]]
    """(key, game, hyper) -> (shares [..., player], scalar metrics)."""
    reads: frozenset[str] = frozenset()
    """The settings that it reads."""
    solver: str | None = None


Concept: TypeAlias = Callable[[int, Settings], Split]
"""A solution concept: from the number of players, the split of their games."""


def least_core(players: int, settings: Settings) -> Split:
    """The regularised least ε-core, on the singletons, their complements, and any further draws."""
    fewest = min(2 * players, 2**players - 2)
    size = coalition_count(players, settings, fewest)
    anchors_only = size in (None, fewest)
    is_listed = players <= MOST_LISTED or not anchors_only or settings.solver != "auto"

    def shares(key: Array, game: CriticGame, hyper: Hyper) -> tuple[Array, Metrics]:
        if is_listed:
            sets = anchors(players) if anchors_only else anchored_coalitions(key, players, size)
            allocation = allocate(
                game.worth(sets), game.total, sets, hyper.reg, game.alive, settings.solver
            )
        else:
            allocation = allocate_on_anchors(game.of_anchors(), game.total, hyper.reg, game.alive)
        return allocation.credits, allocation_metrics(allocation, game.total, game.alive)

    solver = choose_solver(settings.solver, players, anchors_only=anchors_only)
    reads = frozenset({"coalitions", "reg", "solver"})
    return Split(shares, reads, solver if is_listed else "closed_form")


def singletons(players: int, settings: Settings) -> Split:
    """x_i = v({i}): what each player's action is worth on its own."""
    if players > MOST_LISTED:
        return Split(lambda key, game, hyper: (game.of_anchors()[..., :players], {}))
    return Split(lambda key, game, hyper: (game.worth(np.eye(players)), {}))


def marginal_contributions(players: int, settings: Settings) -> Split:
    """x_i = v(N) - v(N without i): the advantage over COMA's counterfactual baseline."""

    def shares(key: Array, game: CriticGame, hyper: Hyper) -> tuple[Array, Metrics]:
        if players > MOST_LISTED:
            return game.total[..., None] - game.of_anchors()[..., players:], {}
        return game.total[..., None] - game.worth(1 - np.eye(players)), {}

    return Split(shares)


def by_value(value: Callable[..., Array], players: int, settings: Settings) -> Split:
    """The split by `cora_jax.shapley`, or by a function with its signature."""
    size = coalition_count(players, settings)

    def shares(key: Array, game: CriticGame, hyper: Hyper) -> tuple[Array, Metrics]:
        coalitions = value_coalitions(key, players, size)
        return value(game.worth(coalitions), game.total, coalitions, game.alive), {}

    return Split(shares, frozenset({"coalitions"}))


def account_of(
    key: Array, game: CriticGame, split: Split, settings: Settings, hyper: Hyper, unit: Array
) -> Account:
    """Games [time, env] and their split, times `unit`, with any listed coalitions."""
    time, _, n = game.alive.shape
    coalitions = jnp.zeros((0, n), bool)
    if n <= MOST_LISTED:
        coalitions = anchored_coalitions(key, n, max(settings.coalitions, len(anchors(n))))
    shares = split.shares(key, game, hyper)[0]
    at_each_step = jnp.broadcast_to(coalitions, (time, *coalitions.shape))
    return Account(unit * shares, unit * game.total, at_each_step, unit * game.worth(coalitions))


def allocation_metrics(allocation: Allocation, grand_advantage: Array, alive: Array) -> Metrics:
    """Means over games [...]. ε is in standard deviations of the grand advantage."""
    scale = grand_advantage.std()
    equal = grand_advantage / jnp.maximum(alive.sum(-1), 1)
    departure = jnp.abs(jnp.where(alive, allocation.credits - equal[..., None], 0)).max(-1)
    return {
        "epsilon": safe_divide(allocation.epsilon.mean(), scale),
        "off_equal_split": (departure > 0.01 * scale).mean(dtype=jnp.float32),
        "solver_converged": allocation.converged.mean(dtype=jnp.float32),
    }


def coalition_count(players: int, settings: Settings, fewest: int = 0) -> int | None:
    """The setting `coalitions`, checked against a game's size; None if it is left to the method."""
    wanted, possible = settings.coalitions, 2**players - 2
    if wanted > possible:
        raise UsageError(f"coalitions is {wanted}, but {players} agents form only {possible}.")
    if 0 < wanted < fewest:
        raise UsageError(f"coalitions is {wanted}, but this method needs at least {fewest} here.")
    return wanted or None


def replayed_rule(concept: Concept, spec: EnvSpec, settings: Settings) -> CreditRule:
    """The rule that splits the replay critics' game by a solution concept."""
    split = concept(spec.num_agents, settings)

    def assign(
        key: Array, state: tuple[()], batch: Experience, hyper: Hyper
    ) -> tuple[tuple[()], Array, Metrics]:
        game, unit = _replayed_game(batch)
        shares, metrics = split.shares(key, game, hyper)
        return state, unit * shares, metrics

    def account(key: Array, state: tuple[()], batch: Experience, hyper: Hyper) -> Account:
        game, unit = _replayed_game(batch)
        return account_of(key, game, split, settings, hyper, unit)

    return CreditRule(lambda key: (), assign, account, split.reads, split.solver)


def _replayed_game(batch: Experience) -> tuple[CriticGame, Array]:
    """The game in standard deviations of the team's advantage, and that unit."""
    worth, unit = batch.worth, batch.advantages.std()
    assert worth is not None, "This rule needs a Method with replay=True."
    total = safe_divide(batch.advantages, unit)
    return CriticGame(lambda sets: safe_divide(worth(sets), unit), total, batch.alive), unit


replayed_core = partial(replayed_rule, least_core)
replayed_own = partial(replayed_rule, singletons)
