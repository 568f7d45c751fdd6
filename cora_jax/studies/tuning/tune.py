"""`tune`, resuming a study, and what both return."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from cora_envs.errors import UsageError, warn
from cora_envs.identity import identity_of
from cora_jax.config.methods import declared_options
from cora_jax.config.plan import in_one_spelling
from cora_jax.config.request import ADJUSTABLE, AlgoSource, Config, algo_name
from cora_jax.policies.sources import stored_source
from cora_jax.run.claim import Claim, identities_of
from cora_jax.run.job import Job
from cora_jax.run.result import Display
from cora_jax.store.files import Json, validated
from cora_jax.store.folder import RunFolder
from cora_jax.store.metrics_csv import Columns, joined
from cora_jax.store.studies import StudyRecord, best, read_study, rows, write_study
from cora_jax.studies.grid import for_method, given_to, options_of_any, point_text, with_values
from cora_jax.studies.sweep import Sweep
from cora_jax.studies.tuning.design import Search, design, named
from cora_jax.studies.tuning.request import Tuning, seeds_text
from cora_jax.studies.tuning.space import Values, read_space, space_as_json

if TYPE_CHECKING:
    from cora_jax.report.tables import Table

_FREE = tuple(name for name in ADJUSTABLE if name != "steps")
"""What may change when a study is resumed."""


class Study(Sweep):
    """The winners' runs on fresh seeds, and the trials that picked them."""

    __slots__ = ()

    @property
    def winners(self) -> dict[str, Values]:
        """For each method, its winner's values of all that was searched."""
        return {each["folder"]: each["winner"]["values"] for each in self.summary["runs"]}

    @property
    def trials(self) -> Columns:
        """A row for each trial of each method. `score` is NaN where the trial went NaN."""
        table = joined(
            [{"method": each["folder"], **trial} for trial in each["trials"]]
            for each in self.summary["runs"]
        )
        return table | {"score": table["score"].astype(float)}

    def table(self) -> Table:
        from cora_jax.report.statistics import score_interval
        from cora_jax.report.tables import Table, interval_text, metric_text

        tuning, lines = Tuning(**self.summary["tuning"]), []
        metric = tuning.metric or ""
        for each in self.summary["runs"]:
            fresh = [x[metric] for x in each["summary"]["seeds"] if x.get(metric) is not None]
            failed = sum(trial["score"] is None for trial in each["trials"])
            lost, winner = len(each["summary"]["seeds"]) - len(fresh), each["winner"]
            lines.append(
                [
                    each["folder"],
                    f"{len(each['trials'])}{f' ({failed} NaN)' if failed else ''}",
                    f"{winner['score']:.4g}"
                    + (f", {winner['acting']}" if tuning.score == "final" else ""),
                    interval_text(score_interval(fresh, metric))
                    + f"{f' (+{lost} NaN)' if lost else ''}, {each['summary']['acting']}",
                    f"trial {winner['trial']}: {point_text(winner['values'])}",
                ]
            )
        config = self.summary["runs"][0]["summary"]["config"]
        reported = seeds_text(range(config["seed"], config["seed"] + config["seeds"]))
        header = ["method", "trials", "tuning score", f"final, on {reported}", "winner"]
        title = f"Tuned on {config['env']}: {metric_text(metric)} [95% interval]"
        note = f"{_rule_text(tuning)} That score is biased by the choice: report the fresh seeds."
        return Table(title, header, lines, note)


def tune(
    config: Config,
    *,
    algos: Sequence[AlgoSource] | None = None,
    trials: int = 64,
    space: Mapping[str, Any] | Path | str | None = None,
    score: Literal["final", "area"] = "final",
    metric: str | None = None,
    better: Literal["higher", "lower"] | None = None,
    tuning_seeds: int = 2,
    tuning_seed: int = 100,
    batch: int | None = None,
    resume: bool = False,
    quiet: bool = False,
) -> Study:
    """Search each method's hyperparameters, then train its best trial on the config's own seeds.

    Args:
        config: the task, the steps of every trial and winner, and the settings that stay fixed.
            `config.out` is the study's folder.
        algos: the methods, which each get the same budget; by default `config.algo`.
        space: for each name, a list of choices or a mapping of `low`, `high` and `log`; or a file
            of those. It replaces the default space.
        score: the final evaluation, or the mean of the training curve, of `metric`.
        better: which way the metric is better.
        tuning_seeds: how many seeds each trial trains, from `tuning_seed` on.
        batch: how many trials train side by side.
        resume: if `config.out` holds this very study, continue it.
    """
    tuning = Tuning(
        trials=trials,
        tuning_seeds=tuning_seeds,
        tuning_seed=tuning_seed,
        batch=batch,
        score=score,
        metric=metric,
        better=better,
    )
    tuning.require_fresh_seeds(config)
    algos = _methods(config, algos)
    options_of_any(config, algos)
    drafts = [Job(for_method(config, algo)).plan for algo in algos]
    options = {name: x for algo in algos for name, x in declared_options(algo).items()}
    searched = None if space is None else read_space(space, options)
    request = {k: x for k, x in in_one_spelling(named(config)).items() if k not in _FREE}
    request |= {"algo": list(map(algo_name, algos)), "space": searched and space_as_json(searched)}
    request |= asdict(tuning)
    claim = Claim.find("study", config.out, resume, drafts[0], repr(request))
    if claim.continues:
        record = read_study(claim.folder)
        defaults = named(Config()) | asdict(Tuning())  # For the keys that are newer than the study.
        claim.require_same({name: defaults.get(name) for name in request} | record.request, request)
        shared = {name: getattr(config, name) for name in ("env", "env_options", "network", *_FREE)}
        return _continue(claim, record, [shared | {"algo": algo} for algo in algos], quiet)

    designed = design(config, algos, searched, tuning)
    if not claim.needs_number:
        for search in designed.searches:
            claim.folder.child(search.name).require_unused()
        if claim.folder.trials.exists():
            raise UsageError(f"{claim.folder.trials} would be overwritten: choose another folder.")

    def create(folder: RunFolder) -> None:
        methods = [search.saved() for search in designed.searches]
        write_study(folder, StudyRecord(request, asdict(designed.tuning), methods))
        for note in designed.notes:
            warn(note)

    with claim.held(create) as folder:
        return _carry_out(folder, designed.tuning, designed.searches, quiet)


def resume_study(
    folder: RunFolder,
    changes: Mapping[str, Any],
    sources: Mapping[str, Any],
    trust_code: bool,
    quiet: bool,
) -> Study:
    """`changes` and `sources` are the arguments of `resume`."""
    if changes["steps"] is not None:
        raise UsageError(
            "A study's trials all have one length. To train a winner for longer, resume its folder."
        )
    record = read_study(folder)
    shared = {name: value for name, value in changes.items() if value is not None}
    varied, own = ["algo"] if len(record.methods) > 1 else [], []
    for names in (method.config for method in record.methods):
        given: dict[Any, Any] = given_to(names, sources, varied)
        own.append(
            shared
            | {k: stored_source(k, Config.from_flat(names), given[k], trust_code) for k in given}
        )
    return _continue(Claim(folder), record, own, quiet)


def _continue(
    claim: Claim, record: StudyRecord, changes: Sequence[Mapping[str, Any]], quiet: bool
) -> Study:
    """`changes` has, for each method, its sources to build and what else is to differ."""
    tuning, searches = validated(claim.folder.study, Tuning, record.tuning), []
    for method, own in zip(record.methods, changes, strict=True):
        searches.append(search := Search.restored(method, own))
        claim.require_same_objects(method.identities, identities_of(search.config))
    with claim.held() as folder:
        return _carry_out(folder, tuning, searches, quiet)


def _methods(config: Config, algos: Sequence[AlgoSource] | None) -> list[AlgoSource]:
    if config.sweep:
        raise UsageError("A study cannot have a sweep. Put those values in its space.")
    if algos is None:
        return [config.algo]
    found = [algos] if isinstance(algos, str) or hasattr(algos, "rule") else list(algos)
    distinct = {algo_name(x) if isinstance(x, str) else identity_of(x) for x in found}
    if not found or len(distinct) < len(found):
        raise UsageError(f"A study needs methods, each once, not {list(map(algo_name, found))}.")
    if config.label and len(found) > 1:
        raise UsageError("A label names one method, and this study has several.")
    return found


def _carry_out(folder: RunFolder, tuning: Tuning, searches: list[Search], quiet: bool) -> Study:
    from cora_jax.devices import hosts
    from cora_jax.studies.tuning.batches import run_trials

    display = Display(quiet or not hosts.is_leader())
    display.say(f"Tuning into {folder.path}. {_rule_text(tuning)}")
    entries, runs, failed = [], [], []
    for search in searches:
        display.say(f"{search.name} searches {', '.join(search.space) or 'nothing'}.")
        trials = run_trials(search, tuning, folder, quiet)
        if not (winner := best(trials, tuning.minimize)):
            failed.append(search.name)
            continue
        config = replace(with_values(search.config, winner.values), out=folder.path / search.name)
        fresh = seeds_text(range(config.seed, config.seed + config.seeds))
        display.say(
            f"Trial {winner.number} wins, and trains on {fresh}: {point_text(winner.values)}"
        )
        job = Job(config, quiet)
        job.claim(config.out, resume=True)
        runs.append(job.run())
        won: Json = {"trial": winner.number, "score": winner.score}
        won |= {"acting": winner.acting, "values": winner.values}
        entry = {"folder": search.name, "point": {"algo": algo_name(config.algo)}, "winner": won}
        entries.append(entry | {"trials": rows(trials, tuning.minimize)})
    if failed:
        raise UsageError(
            f"No trial of {' or '.join(failed)} has a score: all went NaN, or finished no episode. "
            f"Their curves are in {folder.trials}."
        )
    return Study.of(folder, entries, runs, tuning=asdict(tuning))


def _rule_text(tuning: Tuning) -> str:
    """The score that picks a winner, in a sentence."""
    measure = "final" if tuning.score == "final" else "mean training"
    ties = "" if tuning.metric == "episode_return" else ", and then the highest return"
    return (
        f"The winner has the {'lowest' if tuning.minimize else 'highest'} {measure} "
        f"{tuning.metric} on {seeds_text(tuning.seeds)}{ties}."
    )
