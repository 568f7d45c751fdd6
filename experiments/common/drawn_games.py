"""Studies in which each seed plays a game of its own, and methods are paired by game."""

import numpy as np

from cora_jax.report.frame import with_metric
from cora_jax.report.load import load_seeds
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
    frame = with_metric(load_seeds([study.out]), "episode_return").dropna(subset="final")
    frame["area"] = [seed.curve.area(seed.steps) for seed in frame.itertuples()]
    rows = []
    for task, found in frame.set_index("seed").groupby("task", sort=False):
        scores = {name: x[["area", "final"]] for name, x in found.groupby("method", sort=False)}
        base = scores.get(baseline, next(iter(scores.values())))
        ways = found.groupby("method")["acting"].first()
        for method, own in scores.items():
            means = [interval_text(mean_interval(x)) for x in own.to_numpy().T]
            gains = (own - base).dropna().to_numpy().T
            cells = ["" if own is base else _marked(x) for x in gains]
            rows.append([task, method, ways[method], *means, *cells])
    header = ["task", "method", "acting", "area", "final", "gain in area", "gain in final"]
    table = Table("Paired by game [95% interval]", header, rows)
    table.show()
    write_atomically(study.out / "paired.md", table.markdown())


def _marked(gains: np.ndarray) -> str:
    gain = mean_interval(gains)
    return interval_text(gain) + significance_mark(gain)
