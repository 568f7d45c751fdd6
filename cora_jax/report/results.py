"""Finding runs, pooling the seeds of equal ones, and naming the methods apart."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from cora_envs.errors import UsageError
from cora_jax.report.files import CONFIG, SUMMARY, read_json, warn
from cora_jax.report.series import Series, read_series
from cora_jax.settings import Settings

_TRAITS = ("algo", "steps", *(each.name for each in fields(Settings)))


def load_results(paths: Iterable[Path | str]) -> list[Series]:
    """The finished runs in or under `paths`: a series for each task and method."""
    paths = [Path(path).expanduser() for path in paths]
    folders = {folder.resolve(): folder for path in paths for folder in _run_folders(path)}
    found = []
    for folder in folders.values():
        if not (folder / SUMMARY).exists():
            warn(f"{folder} has not finished, and is left out. `cora resume` continues it.")
            continue
        try:
            found += read_series(folder, read_json(folder / SUMMARY))
        except (KeyError, TypeError, AttributeError) as error:
            raise UsageError(f"{folder / SUMMARY} is damaged: {error!r}.") from error
    results = named_apart(_pooled(found))
    for series in results:
        for seed in series.left_out:
            warn(f"Seed {seed} of {series.method} on {series.task} went NaN, and is left out.")
    if not any(series.seeds for series in results):
        raise UsageError(f"No finished run with a finite seed in {', '.join(map(str, paths))}.")
    return [series for series in results if series.seeds]


def named_apart(results: list[Series]) -> list[Series]:
    """Where a method ran on one task in several ways, what differs joins its name."""
    values: dict[tuple[str, str, str], set[Any]] = defaultdict(set)
    for series in results:
        for trait in _TRAITS:
            values[series.method, series.task, trait].add(series.config[trait])
    varied = {(method, trait) for (method, _, trait), seen in values.items() if len(seen) > 1}

    def name(series: Series) -> str:
        traits = [trait for trait in _TRAITS if (series.method, trait) in varied]
        return " ".join([series.method, *(f"{t}={series.config[t]}" for t in traits)])

    return [replace(series, method=name(series)) for series in results]


def by_task(results: Iterable[Series]) -> dict[str, list[Series]]:
    tasks = defaultdict(list)
    for series in results:
        tasks[series.task].append(series)
    return dict(tasks)


def _run_folders(path: Path) -> Iterator[Path]:
    if not path.is_dir():
        raise UsageError(f"{path} is not a folder.")
    # wandb keeps a config.yaml of its own, so that name alone does not mark a run.
    marks = (mark for name in (SUMMARY, "run.json") for mark in path.rglob(name))
    folders = sorted({mark.parent for mark in marks if (mark.parent / CONFIG).exists()})
    if not folders:
        raise UsageError(f"There is no run folder in {path}.")
    yield from folders


def _pooled(results: list[Series]) -> list[Series]:
    pools: dict[tuple[Any, ...], Series] = {}
    for series in results:
        key = (series.task, series.method, *(series.config[trait] for trait in _TRAITS))
        pool = pools.setdefault(key, replace(series, seeds=[], left_out=[]))
        seen = {seed.seed for seed in pool.seeds} | set(pool.left_out)
        if repeated := sorted(seen & {seed.seed for seed in series.seeds}):
            warn(
                f"{series.method} on {series.task} ran seeds {repeated} more than once; "
                "only the first run of each counts."
            )
        pool.seeds.extend(seed for seed in series.seeds if seed.seed not in seen)
        pool.left_out.extend(seed for seed in series.left_out if seed not in seen)
    return list(pools.values())
