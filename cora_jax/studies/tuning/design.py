"""From a request to each method's search, all checked before anything trains or is written."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

from cora_envs.errors import UsageError, unknown_name
from cora_envs.metrics import PREFIX, metric_columns
from cora_envs.protocol import EnvSpec
from cora_jax.config.methods import declared_options
from cora_jax.config.plan import ceil_div, source_name
from cora_jax.config.request import MAX_MEMBERS, SOURCES, AlgoSource, Config, algo_name
from cora_jax.run.claim import identities_of
from cora_jax.run.job import Checked, Job
from cora_jax.store import migrations
from cora_jax.store.files import Json
from cora_jax.store.studies import MethodRecord, method_folders
from cora_jax.studies.grid import checked_alike, for_method, point_text, with_values
from cora_jax.studies.tuning import space as spaces
from cora_jax.studies.tuning.request import Tuning
from cora_jax.studies.tuning.space import Space, Values

_BATCH, _SMALL_BATCH = 16, 4


class Search(NamedTuple):
    """One method's part of a study."""

    name: str
    """That of its folders."""
    config: Config
    """It has every setting, so the study goes on alike if the defaults change."""
    space: Space
    first: Values | None
    """The first trial: the settings that the method has without tuning."""
    trials: int
    batch: int

    def trial_config(self, shape: Values, tuning: Tuning) -> Config:
        """One with as many members as a full batch."""
        members = self.batch * tuning.tuning_seeds
        config = replace(self.config, seeds=members, seed=tuning.tuning_seed, eval_every=0)
        return with_values(config, shape)

    def saved(self) -> MethodRecord:
        config, space = named(self.config), spaces.space_as_json(self.space)
        counts = self.first, self.trials, self.batch
        return MethodRecord(self.name, config, space, *counts, identities_of(self.config))

    @classmethod
    def restored(cls, stored: MethodRecord, changes: Mapping[str, Any]) -> Self:
        """`changes` has the env, algo and network to build, and what else is to differ."""
        config = Config.from_flat({**stored.config, **changes, "out": None})
        space = stored.space and spaces.read_space(stored.space, declared_options(config.algo))
        return cls(stored.name, config, space, stored.first, stored.trials, stored.batch)


class Design(NamedTuple):
    tuning: Tuning
    """With its metric filled in."""
    searches: list[Search]
    notes: list[str]
    """A sentence for each thing that is not just as it was asked."""


def design(
    config: Config, algos: Sequence[AlgoSource], space: Space | None, tuning: Tuning
) -> Design:
    """Without a `space`, each method gets the default one, less the values that `config` gives."""
    # A complete config, such as a run's config.yaml, is a starting point and fixes nothing.
    fixed = set() if migrations.is_complete(config) else {*config.overrides(), *config.algo_options}
    if both := [name for name in space or () if name in fixed]:
        raise UsageError(f"{both[0]} is given a value, and is also in the space: leave one out.")
    configs = [for_method(config, algo) for algo in algos]
    jobs, notes = [Job(each, quiet=True) for each in configs], []
    bases = checked_alike(jobs, [{} for _ in jobs], free=space or spaces.DEFAULT_SPACE)
    tuning = replace(tuning, metric=_metric(tuning, bases[0].spec))
    names = [algo_name(algo).rpartition(":")[2] for algo in algos]
    searches = []
    for name, own, base in zip(method_folders(names), configs, bases, strict=True):
        own = migrations.upgraded_config(own)
        own = replace(own, settings=base.plan.settings, steps=base.plan.steps, out=None)
        search = _search(name, own, base, space, fixed, tuning)
        if left_out := [each for each in space or () if each not in search.space]:
            notes.append(f"{name} does not read {' or '.join(left_out)}, so does not search there.")
        if search.trials < tuning.trials:
            notes.append(f"{name} gets {search.trials} trials: its space has no more points.")
        notes += [f"{name}: {note}" for note in base.notes]
        searches.append(search)
    for name in space or ():
        if not any(name in search.space for search in searches):
            reason = bases[0].unread.get(name, "it makes no difference")
            raise UsageError(f"No method reads {name} here, so it cannot be searched: {reason}.")
    if not any(search.space for search in searches):
        raise UsageError(
            "Every hyperparameter of the default space is given a value: give a space."
        )
    return Design(tuning, searches, notes)


def named(config: Config) -> Json:
    """The config's keys, with its env, algo and network as names."""
    return config.flat() | {kind: source_name(kind, getattr(config, kind)) for kind in SOURCES}


def _search(
    name: str, config: Config, base: Checked, given: Space | None, fixed: set[str], tuning: Tuning
) -> Search:
    untuned = config.overrides() | dict(config.algo_options)
    offered = given or spaces.default_space(base.plan.settings, declared_options(config.algo))
    space = {k: entry for k, entry in offered.items() if k in untuned and k not in fixed}
    shapes = spaces.shapes(space)
    unread = [
        _checked_at(name, with_values(config, x), x).unread if x else base.unread for x in shapes
    ]
    space = {k: entry for k, entry in space.items() if not all(k in each for each in unread)}

    trials = int(min(tuning.trials, spaces.size(space, space)))
    static = spaces.static_names(space)
    batch = tuning.batch
    if batch is None:  # Batches of equal size leave no place empty in the last one.
        most = _SMALL_BATCH if base.bridged or spaces.size(space, static) > 1 else _BATCH
        most = min(most, MAX_MEMBERS // tuning.tuning_seeds)
        batch = ceil_div(trials, ceil_div(trials, most))
    batch = int(min(batch, trials, spaces.size(space, space.keys() - static)))
    first = {k: untuned[k] for k in space} if not given or spaces.holds(space, untuned) else None
    search = Search(name, config, space, first, trials, batch)
    for shape in spaces.shapes(space):  # A batch has more members than a winner's run.
        _checked_at(name, search.trial_config(shape, tuning), {**shape, "batch": batch})
    return search


def _checked_at(name: str, config: Config, point: Values) -> Checked:
    try:
        return Job(config, quiet=True).check()
    except UsageError as error:
        raise UsageError(f"For {name} with {point_text(point)}: {error}") from error


def _metric(tuning: Tuning, spec: EnvSpec) -> str:
    """The metric's column in the run's files."""
    scores = ["win_rate", "episode_return"] if spec.has_wins else ["episode_return"]
    asked, own = tuning.metric or scores[0], metric_columns(spec.metrics)
    if asked in scores:
        return asked
    if asked == "win_rate":
        raise UsageError("This task has no wins, so win_rate cannot be the metric.")
    column = asked if asked in own else PREFIX + asked
    if column not in own:
        raise unknown_name("metric", asked, [*scores, *(x.removeprefix(PREFIX) for x in own)])
    if tuning.better is None:
        raise UsageError(f"Say which way {asked} is better: set better to higher or lower.")
    return column
