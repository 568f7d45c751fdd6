"""The tables and the figure of docs/results.md on cora-replay, made from its records."""

import json
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import stats

from cora_envs.tasks.mabrax import TASKS as ROBOT_NAMES
from cora_jax.report import statistics
from cora_jax.report.frame import Curve, Seed, by_method, frame_of, with_metric
from cora_jax.report.plots import plot_curves
from cora_jax.report.tables import interval_text, significance_mark
from cora_jax.store.files import write_atomically
from experiments.common.records import DATA_ROOT, DOCS, Record, acting_mark, with_rows

PAGE = DOCS / "results.md"
DATA = DATA_ROOT / "replay_scores"
TIMES = DATA_ROOT / "replay_times"
FIGURE = DOCS / "figures" / "replay_scores.png"
OURS = "cora-replay"
COST = "cpu_microseconds_a_step"
METHODS = (OURS, "mappo", "shared-replay", "own-replay")
STEPS = 200_000
_METRIC = "episode_return"
ROBOTS = [f"{family}/{name}" for family in ("mabrax", "mamujoco") for name in sorted(ROBOT_NAMES)]
TASKS = [*ROBOTS, "vmas/navigation", "vmas/give_way", "vmas/multi_give_way"]
TASKS += ["mpe/simple_spread continuous=true"]

Results = dict[tuple[str, int], dict[str, Record]]
"""By task and steps, then by method."""


def load(folder: Path = DATA, times_folder: Path = TIMES) -> Results:
    """The records in the table's order. Each gains its method's time per step, or None."""
    timed = (json.loads(file.read_text("utf-8")) for file in times_folder.glob("*.json"))
    times = {record["task"]: record[COST] for record in timed}
    found: Results = defaultdict(dict)
    for file in sorted(folder.glob("*.json")):
        record = json.loads(file.read_text("utf-8"))
        config = record["config"]
        options = [f"{name}={x}" for name, x in config["env_options"].items()]
        task = " ".join([config["env"], *options])
        record[COST] = times.get(task, {}).get(config["algo"])
        found[task, config["steps"]][config["algo"]] = record

    def table_order(key: tuple[str, int]) -> tuple[int, int]:
        task, steps = key
        return steps, TASKS.index(task) if task in TASKS else len(TASKS)

    return {key: found[key] for key in sorted(found, key=table_order)}


def task_row(task: str, steps: int, records: dict[str, Record]) -> list[str]:
    """A task's row. Each other method's mean is marked where it differs from cora-replay's."""
    cells = []
    for method in METHODS:
        if method not in records:
            cells.append("not run")
            continue
        final = records[method]["final"]
        mean = statistics.mean_interval(final)
        digits = 0 if task in ROBOTS else 2
        cells.append(f"{mean.value:,.{digits}f} ± {mean.high - mean.value:,.{digits}f}")
        cells[-1] += acting_mark(records[method])
        if method != OURS and OURS in records:
            cells[-1] += significance_mark(
                statistics.difference_interval(final, records[OURS]["final"])
            )
    costs = [records.get(method, {}).get(COST) for method in METHODS[:2]]
    ratio = f"{costs[0] / costs[1]:.1f}" if costs[0] and costs[1] else ""
    seeds = min(len(record["seeds"]) for record in records.values())
    cells = [cell.replace("-", "−") for cell in cells]
    return [f"`{task}`", f"{seeds} × {steps // 1000:,}k", *cells, ratio]


def finals(ours: Record, theirs: Record) -> list[np.ndarray]:
    """Each method's final returns [seed]."""
    return [np.array(record["final"]) for record in (ours, theirs)]


def areas(ours: Record, theirs: Record) -> list[np.ndarray]:
    """Each method's mean training returns [seed]."""
    return [np.mean(record["sampled"], axis=1) for record in (ours, theirs)]


def at_equal_time(ours: Record, theirs: Record) -> list[np.ndarray]:
    """Each method's training returns [seed] in the last tenth of the quicker one's CPU time."""
    if not (ours[COST] and theirs[COST]):
        return []
    budget = min(record[COST] * record["env_steps"] for record in (ours, theirs))
    scores = []
    for record in (ours, theirs):
        ends = np.array([0.9, 1]) * budget / record[COST]
        scores.append(np.array([curve.means(ends)[1] for curve in _curves(record)]))
    return scores


Score = Callable[[Record, Record], list[np.ndarray]]
COMPARISONS: list[tuple[str, str, Score]] = [
    ("mappo", "final", finals),
    ("mappo", "area", areas),
    ("mappo", "at equal CPU time", at_equal_time),
    ("shared-replay", "final", finals),
    ("shared-replay", "area", areas),
    ("own-replay", "final", finals),
    ("own-replay", "area", areas),
]


def overall_row(results: Results, other: str, name: str, score: Score) -> list[str] | None:
    """A row over the robots that both methods ran, each scaled from its worst seed to its best."""
    pairs = []
    for task in ROBOTS:
        records = results.get((task, STEPS), {})
        if OURS in records and other in records and (pair := score(records[OURS], records[other])):
            pairs.append(pair)
    if not pairs:
        return None
    ours, theirs = [], []
    for a, b in pairs:
        low, span = min(a.min(), b.min()), np.ptp(np.concatenate([a, b])) or 1
        ours.append((a - low) / span)
        theirs.append((b - low) / span)
    gains = [statistics.difference_interval(*pair) for pair in pairs]
    better, worse = sum(x.low > 0 for x in gains), sum(x.high < 0 for x in gains)
    gain = _interquartile_gain(ours, theirs)
    return [
        f"`{other}`",
        name,
        f"{better} / {worse} of {len(pairs)}",
        interval_text(gain, "+").replace("-", "−") + significance_mark(gain),
        interval_text(statistics.probability_of_improvement(ours, theirs)),
    ]


def _interquartile_gain(ours: list[np.ndarray], theirs: list[np.ndarray]) -> statistics.Estimate:
    """The difference of the IQMs over all tasks, with seeds resampled within each task."""

    def gain(*tasks: np.ndarray, axis: int = -1) -> float:
        halves = tasks[: len(ours)], tasks[len(ours) :]
        a, b = (stats.trim_mean(np.concatenate(each, axis), 0.25, axis) for each in halves)
        return a - b

    samples = [*ours, *theirs]
    found = stats.bootstrap(
        samples, gain, n_resamples=statistics.RESAMPLES, method="percentile", rng=0
    )
    return statistics.Estimate(gain(*samples), *found.confidence_interval)


def with_tables(page: str, results: Results) -> str:
    """The page, with its two tables made anew from the results."""
    header = ["Task", "Seeds × steps", *(f"`{method}`" for method in METHODS), "Time ratio"]
    page = with_rows(page, header, [task_row(*key, found) for key, found in results.items()])
    header = [f"`{OURS}` against", "Score", "Better / worse on", "Gain in IQM", "P(better)"]
    rows = (overall_row(results, *each) for each in COMPARISONS)
    return with_rows(page, header, list(filter(None, rows)))


def publish() -> None:
    """Rewrite the page's two tables and its figure."""
    results = load()
    write_atomically(PAGE, with_tables(PAGE.read_text("utf-8"), results))
    seeds = [
        seed
        for (task, steps), found in results.items()
        if task in ROBOTS and steps == STEPS
        for method in filter(found.get, METHODS)
        for seed in _seeds(task, method, found[method])
    ]
    if seeds:
        plot_curves(by_method(with_metric(frame_of(seeds), _METRIC)), FIGURE)


def _curves(record: Record) -> list[Curve]:
    values = np.array(record["sampled"], float)
    steps = np.linspace(0, record["env_steps"], values.shape[1] + 1)[1:]
    return [Curve(steps, each) for each in values]


def _seeds(task: str, method: str, record: Record) -> list[Seed]:
    each = zip(record["seeds"], record["final"], _curves(record), strict=True)
    return [Seed(task, method, seed, {_METRIC: x}, {_METRIC: curve}) for seed, x, curve in each]
