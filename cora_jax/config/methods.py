"""The one table of methods. A rule loads JAX only when it is built."""

from __future__ import annotations

import math
import numbers
import pkgutil
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from cora_envs.errors import UsageError, unknown_name
from cora_envs.imports import import_named
from cora_jax.config.request import FLAT_TYPES, SOURCES, AlgoSource, algo_name

if TYPE_CHECKING:
    from cora_envs.protocol import EnvSpec
    from cora_jax.credit.rule import CreditRule
    from cora_jax.settings import Settings


class Option(NamedTuple):
    """A hyperparameter of a rule's own. It is traced, so it cannot decide an array's shape."""

    default: float
    low: float = -math.inf
    high: float = math.inf
    """A value outside the limits is refused. If both are given, `cora tune` searches between."""
    log: bool = False
    """Search on a logarithmic scale."""


class Method(NamedTuple):
    """A credit rule, and how the one trainer uses it."""

    summary: str
    rule: Callable[[EnvSpec, Settings], CreditRule]
    sequential: bool = False
    """Update separate actors one after another, as HAPPO does."""
    one_step_value: bool = False
    """Train V on the one-step target instead of the λ-return."""
    replay: bool = False
    """Learn from fresh actions at stored states, valued by twin Q critics with a replay buffer."""
    local_value: bool = False
    """Learn a V for each agent's own reward, in place of the team's."""
    with_local_games: Method | None = None
    """The method that runs instead, where each agent has a reward and `local_games` is set."""
    independent: bool = False
    """With `local_value`, never give V the global state, as it is given in a small team."""
    options: Mapping[str, Option | float] = {}
    """The rule's own hyperparameters, or just their defaults. It reads them in `hyper.options`."""
    algorithm_1: bool = False
    """By default it trains its Q critics for as many epochs as the actors, as the paper does."""


def _ours(summary: str, path: str, **traits: Any) -> Method:
    """A method whose rule is `module:name` in `cora_jax.credit`."""

    def rule(spec: EnvSpec, settings: Settings) -> CreditRule:
        return pkgutil.resolve_name(f"cora_jax.credit.{path}")(spec, settings)

    rule.__name__ = path.partition(":")[2]
    return Method(summary, rule, **traits)


_replayed = partial(_ours, replay=True)
_of_paper = partial(_ours, one_step_value=True, algorithm_1=True)
_local = partial(_ours, local_value=True)
_SHARED = "baselines:shared_advantage"

METHODS = {
    "cora": _ours(
        "the least ε-core of a centred, calibrated critic",
        "centred:cora",
        with_local_games=_local("a game for each agent's reward", "local_games:local_core"),
    ),
    "cora-replay": _replayed("the least ε-core of critics with a buffer", "splits:replayed_core"),
    "shared-replay": _replayed("those critics' one advantage for all", _SHARED),
    "own-replay": _replayed("those critics' advantage of each agent alone", "splits:replayed_own"),
    "cora-paper": _of_paper("the paper's Algorithm 1", "cora_paper:cora_paper"),
    "cora-qc": _of_paper("Algorithm 1 with the quadratic critic", "cora_paper:cora_qc"),
    "cora-no-std": _of_paper("Algorithm 1 without the Std term", "cora_paper:cora_no_std"),
    "mappo": _ours("PPO with one shared advantage", _SHARED),
    "ippo": _local(
        "PPO with each agent's own V and reward",
        "baselines:own_advantage",
        independent=True,
    ),
    "happo": _ours("separate actors, updated in turn", _SHARED, sequential=True),
    "optimistic-mappo": _ours(
        "MAPPO without negative advantages", "baselines:optimistic_advantage"
    ),
    "coma": _ours("cora's critic, with COMA's counterfactual baseline", "centred:coma"),
    "shapley": _ours("cora's critic, split by the Shapley value", "centred:by_shapley"),
    "banzhaf": _ours("cora's critic, split by the Banzhaf value", "centred:by_banzhaf"),
    "cis": _ours("cora's critic, split by the centre of the imputation set", "centred:by_cis"),
    "solidarity": _ours("cora's critic, split by the solidarity value", "centred:by_solidarity"),
    "plain-effects": _ours(
        "cora's critic, with each agent's plain effect and no QP",
        "centred:plain_effects",
        with_local_games=_local("the same for each agent's reward", "local_games:local_effects"),
    ),
    "team-sum": _local("cora's V for each agent, with all agents' advantages summed", _SHARED),
    "neighbour-sum": _local(
        "cora's V for each agent, with the neighbours' advantages added",
        "baselines:neighbours_advantage",
    ),
}

_COLUMNS = ("method", "trial", "batch", "rank", "score", "stopped")
"""The names that stand beside the options in a study's or a comparison's tables."""


def find_method(algo: AlgoSource) -> Method:
    """A method as it is, by its name, or a user's own as `package.module:name`."""
    method = algo
    if isinstance(algo, str):
        name = algo_name(algo)
        if ":" not in name and name not in METHODS:
            raise unknown_name("algo", name, METHODS)
        method = METHODS.get(name) or import_named(name)
    if not isinstance(method, Method):
        raise UsageError(f"{algo!r} is a {type(method).__name__}, not a Method.")
    return method


def method_for(method: Method, spec: EnvSpec, settings: Settings) -> Method:
    """The variant of `method` that runs on this task."""
    if method.with_local_games and spec.agent_rewards and settings.local_games:
        return method.with_local_games
    return method


def declared_options(algo: AlgoSource) -> dict[str, Option]:
    """The hyperparameters that a method or its variant declares."""
    method = find_method(algo)
    options = declared_options(method.with_local_games) if method.with_local_games else {}
    for name, x in method.options.items():
        options[name] = x if isinstance(x, Option) else Option(x)
        _require_sound(f"The option {name!r} of {algo_name(algo)}", name, options[name])
    return options


def _require_sound(subject: str, name: str, option: Option) -> None:
    if not (isinstance(name, str) and re.fullmatch("[a-z][a-z0-9_]*", name)):
        raise UsageError(f"{subject} needs a name of lower-case letters, digits and underscores.")
    if name in (*FLAT_TYPES, *_COLUMNS, *(f"{kind}_object" for kind in SOURCES)):
        raise UsageError(f"{subject} has the name of one of cora's own keys: choose another.")
    if not all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in option[:3]):
        raise UsageError(f"{subject} must be a number, or an Option of numbers.")
    if not option.low <= option.default <= option.high:
        raise UsageError(f"{subject} has a default outside its limits.")
    if option.log and not option.low > 0:
        raise UsageError(f"{subject} has a logarithmic scale, so `low` must be above 0.")
