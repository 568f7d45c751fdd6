"""Asking Optuna for a batch of trials that one compiled program can train.

Optuna's study is built anew for each batch from the trials on disk, and seeded by their number.
So a study that was killed goes on with the very trials that it would have had.
"""

import itertools
import math
import random
from typing import Any

import numpy as np
import optuna
from optuna.distributions import CategoricalDistribution, FloatDistribution

from cora_jax.store.studies import Trial, ranks
from cora_jax.studies.tuning.space import Range, Space, Values, static_names

_POINTS = 1_000
"""Values are rounded to about so many in a range, so that a config is easy to read."""


def propose(
    space: Space, done: list[Trial], count: int, minimize: bool, first: Values | None, seed: int
) -> list[Values]:
    """Up to `count` points that have not been tried, all of one shape, beginning with `first`.

    There are fewer only if the shape has no more.
    """
    rng = random.Random(f"{seed} {len(done)}")
    study = _new_study(rng.getrandbits(32))
    distributions = {name: _distribution(entry) for name, entry in space.items()}
    # TPE reads only the order of its scores. Ranks also order ties, and put NaNs last.
    for trial, rank in zip(done, ranks(done, minimize), strict=True):
        params = _params(space, trial.values)
        study.add_trial(optuna.create_trial(params=params, distributions=distributions, value=rank))

    def ask(fixed: Values) -> optuna.Trial:
        study.enqueue_trial(_params(space, fixed))
        return study.ask(distributions)

    tried = [trial.values for trial in done]
    shape = _unvisited_values(space, tried, rng)
    for index in range(count):
        fixed = first if first is not None and index == 0 else shape
        asked = ask(fixed)
        values = {name: _value(space[name], asked.params[name]) for name in space} | fixed
        if values in tried:
            study.tell(asked, state=optuna.trial.TrialState.FAIL)
            if not (values := _untried(space, shape, tried, rng)):
                break
            ask(values)  # So that the next proposals keep away from it.
        tried.append(values)
        shape = {name: values[name] for name in static_names(space)}
    return tried[len(done) :]


def _new_study(seed: int) -> optuna.Study:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)  # It would announce each study.
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, constant_liar=True))
    optuna.logging.set_verbosity(verbosity)
    return study


def _distribution(entry: Range | list) -> Any:
    if not isinstance(entry, Range):
        return CategoricalDistribution(entry)
    low, high = sorted(map(entry.searched, (entry.low, entry.high)))
    return FloatDistribution(low, high, log=entry.log)


def _params(space: Space, values: dict[str, Any]) -> Values:
    """As Optuna sees them. An untuned value may lie outside a default range."""
    return {
        name: x.searched(x.clipped(values[name])) if isinstance(x, Range) else values[name]
        for name, x in space.items()
        if name in values
    }


def _value(entry: Range | list, param: Any) -> Any:
    """The inverse, rounded."""
    if not isinstance(entry, Range):
        return param
    own = _distribution(entry)
    span = param * math.log(own.high / own.low) if own.log else own.high - own.low
    digits = math.ceil(math.log10(_POINTS / span))
    return entry.clipped(round(entry.searched(float(param)), digits))


def _unvisited_values(space: Space, tried: list[Values], rng: random.Random) -> Values:
    """A whole batch has one shape, so TPE could settle before it has seen every static value."""
    shape: Values = {}
    for name in static_names(space):
        if unvisited := [x for x in space[name] if all(each[name] != x for each in tried)]:
            shape[name] = rng.choice(unvisited)
    return shape


def _untried(space: Space, fixed: Values, tried: list[Values], rng: random.Random) -> Values:
    """A random point with the `fixed` values; empty if all have been tried."""
    choices = [[fixed[name]] if name in fixed else _points(x) for name, x in space.items()]
    shuffled = itertools.product(*(rng.sample(each, len(each)) for each in choices))
    points = (dict(zip(space, values, strict=True)) for values in shuffled)
    return next((point for point in points if point not in tried), {})


def _points(entry: Range | list) -> list:
    if not isinstance(entry, Range):
        return entry
    own = _distribution(entry)
    spaced = np.geomspace if own.log else np.linspace
    return [_value(entry, param) for param in spaced(own.low, own.high, _POINTS)]
