"""Studies in which each seed plays a game of its own, and methods are paired by game."""

import numpy as np
from cora_jax.report.results import load_results
from cora_jax.report.series import Series, by_task

from cora_jax.report.statistics import mean_interval
from cora_jax.report.tables import Table, interval_text, significance_mark
from cora_jax.store.files import write_atomically
from experiments.common.study import ConfigValue, Study

GAMES = 32


def run_on_games(study: Study, task: str, method: str, steps: int, **changes: ConfigValue) -> None:
    """Trains a method with a different game for each seed. `changes` are fields of `Config`."""
    games = max(GAMES, study.seed + study.seeds)
    out = study.out / f"{task.replace('/', '-')}-{games}-games" / method.replace(" ", "-")
    study.run(task, method, steps, env_options={"games": games}, out=out, **changes)


def report_paired(study: Study, baseline: str) -> None:
    """Reports gains over the baseline within each game, since games differ more than methods."""
    study.report()
    rows = []
    for task, found in by_task(load_results([study.out])).items():
        scores = {series.method: _scores(series) for series in found}
        base = scores.get(baseline) or next(iter(scores.values()))
        for method, own in scores.items():
            gains = np.array([np.subtract(own[seed], base[seed]) for seed in own if seed in base])
            means = [mean_interval(x) for x in np.transpose([*own.values()])]
            cells = [_marked(x) if own is not base else "" for x in gains.reshape(-1, 2).T]
            rows.append([task, method, *map(interval_text, means), *cells])
    header = ["task", "method", "area", "final", "gain in area", "gain in final"]
    table = Table("Paired by game [95% interval]", header, rows)
    table.show()
    write_atomically(study.out / "paired.md", table.markdown())


def _scores(series: Series) -> dict[int, tuple[float, float]]:
    """Each seed's area and final return."""
    areas = zip(series.seeds, series.areas("episode_return"), strict=True)
    return {seed.seed: (area, seed.final["episode_return"]) for seed, area in areas}


def _marked(gains: np.ndarray) -> str:
    gain = mean_interval(gains)
    return interval_text(gain) + significance_mark(gain)
