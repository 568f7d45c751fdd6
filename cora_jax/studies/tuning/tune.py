"""`tune`, and resuming a study."""

from __future__ import annotations

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

from cora_envs.errors import UsageError, warn
from cora_envs.identity import identity_of
from cora_jax.config.methods import declared_options
from cora_jax.config.request import AlgoSource, Config, algo_name
from cora_jax.run import train as one_run
from cora_jax.run.planning import plan_run
from cora_jax.run.progress import Display
from cora_jax.store.folder import RunFolder
from cora_jax.studies.grid import for_method, options_of_any, point_text, with_values
from cora_jax.studies.parent import Parent, child, sources_for, working_in
from cora_jax.studies.tuning import record
from cora_jax.studies.tuning.design import TRIALS_FOLDER, Design, design
from cora_jax.studies.tuning.request import Tuning, seeds_text
from cora_jax.studies.tuning.result import Study, rule_text
from cora_jax.studies.tuning.space import read_space
from cora_jax.studies.tuning.trials import best, rows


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
        score: the final greedy evaluation, or the mean of the training curve, of `metric`.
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
    drafts = [plan_run(for_method(config, algo)).plan for algo in algos]
    options = {name: x for algo in algos for name, x in declared_options(algo).items()}
    searched = None if space is None else read_space(space, options)
    request = record.request_of(config, algos, searched, tuning)
    parent = Parent("study", config, drafts[0], repr(request), resume)
    if parent.is_continued and parent.folder:
        record.require_same_request(parent.folder, request)
        shared = {
            name: getattr(config, name) for name in ("env", "env_options", "network", *record.FREE)
        }
        stored = record.read_design(parent.folder, [shared | {"algo": algo} for algo in algos])
        with working_in(parent.folder):
            return _carry_out(parent.folder, stored, quiet)

    designed = design(config, algos, searched, tuning)
    if parent.folder:
        for search in designed.searches:
            child(parent.folder, search.name).require_unused()
        if (earlier := parent.folder.path / TRIALS_FOLDER).exists():
            raise UsageError(f"{earlier} would be overwritten: choose another folder.")
    from cora_jax.devices import hosts

    folder = parent.made()
    with working_in(folder):
        if hosts.is_leader():
            folder.require_unused()
            record.write_study(folder, request, designed)
            for note in designed.notes:
                warn(note)
        try:
            return _carry_out(folder, designed, quiet)
        except Exception:
            if hosts.is_leader():
                _abandon_if_untrained(folder)
            raise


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
    configs = record.stored_configs(folder)
    shared = {name: value for name, value in changes.items() if value is not None}
    varied = ["algo"] if len(configs) > 1 else []
    own = [shared | sources_for(config, sources, varied, trust_code) for config in configs]
    stored = record.read_design(folder, own)
    with working_in(folder):
        return _carry_out(folder, stored, quiet)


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


def _carry_out(folder: RunFolder, designed: Design, quiet: bool) -> Study:
    from cora_jax.devices import hosts
    from cora_jax.studies.tuning.batches import run_trials

    tuning, display = designed.tuning, Display(quiet or not hosts.is_leader())
    display.say(f"Tuning into {folder.path}. {rule_text(tuning)}")
    entries, runs, failed = [], [], []
    for search in designed.searches:
        display.say(f"{search.name} searches {', '.join(search.space) or 'nothing'}.")
        trials = run_trials(search, tuning, folder.path / TRIALS_FOLDER / search.name, quiet)
        if not (winner := best(trials, tuning.minimize)):
            failed.append(search.name)
            continue
        config = replace(with_values(search.config, winner.values), out=folder.path / search.name)
        fresh = seeds_text(range(config.seed, config.seed + config.seeds))
        display.say(
            f"Trial {winner.number} wins, and trains on {fresh}: {point_text(winner.values)}"
        )
        runs.append(one_run.train(config, resume=True, quiet=quiet))
        won = {"trial": winner.number, "score": winner.score, "values": winner.values}
        entry = {"folder": search.name, "point": {"algo": algo_name(config.algo)}, "winner": won}
        entries.append(entry | {"trials": rows(trials, tuning.minimize)})
    if failed:
        raise UsageError(
            f"No trial of {' or '.join(failed)} has a score: all went NaN, or finished no episode. "
            f"Their curves are in {folder.path / TRIALS_FOLDER}."
        )
    return Study.of(folder, entries, runs, tuning=asdict(tuning))


def _abandon_if_untrained(folder: RunFolder) -> None:
    """So that a corrected command can use the same folder."""
    trials = folder.path / TRIALS_FOLDER
    if not any(trials.rglob("metrics.csv")):
        shutil.rmtree(trials, ignore_errors=True)
        folder.study.unlink()
