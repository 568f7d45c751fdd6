"""The tables and the figure of docs/large-teams.md, from the records of the study."""

import json
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from cora_jax.report.figures import STYLE, save_figure
from cora_jax.report.statistics import Estimate, difference_interval, mean_interval
from experiments.common.records import DATA_ROOT, DOCS, Record, file_stem, with_rows

DATA = DATA_ROOT / "large_teams"
PAGE, FIGURE = DOCS / "large-teams.md", DOCS / "figures/team-size.png"
COMPARED = ["mappo", "team-sum", "ippo", "cora"]

_SCORES = ["Task", "Agents", "Steps", *(f"`{method}`" for method in COMPARED)]
_GAINS = ["Task", "Agents", "Final, over MAPPO", "Area, over MAPPO", "Final, over `ippo`"]
_GAINS += ["Area, over `ippo`"]
_COSTS = ["Task", "Agents", "Share of MAPPO's steps", "Share of MAPPO's CPU time"]
_CONTROLS = ["Task", "`plain-effects`", "The core's gain"]


def record_path(task: str, method: str) -> Path:
    return DATA / f"{file_stem(task, method)}.json"


def finals(record: Record) -> np.ndarray:
    """[seed]: the mean return in the last tenth of training."""
    returns = np.array(record["returns"])
    return returns[:, -returns.shape[1] // 10 :].mean(1)


def areas(record: Record) -> np.ndarray:
    """[seed]: the mean return over all of training."""
    return np.mean(record["returns"], 1)


@dataclass(frozen=True)
class Task:
    """The records of every method on one task."""

    records: dict[str, Record]

    @property
    def name(self) -> str:
        return self.records["cora"]["task"].split()[0]

    @property
    def agents(self) -> int:
        return self.records["cora"]["agents"]

    @property
    def is_ours(self) -> bool:
        return self.name.partition("/")[0] == "teams"

    @property
    def mappo(self) -> Record:
        """The better of `mappo` and the summed control, by final score."""
        return max((self.records[m] for m in ("mappo", "team-sum")), key=lambda x: finals(x).mean())

    def shares_to_match_mappo(self) -> tuple[float, float] | None:
        """The shares of MAPPO's steps and CPU time in which `cora` reaches its final score.

        That is the end of the first span from which `cora`'s mean curve stays at or above it.
        """
        cora = self.records["cora"]
        curve = np.mean(cora["returns"], 0)
        below = np.flatnonzero(curve < finals(self.mappo).mean())
        spans = below[-1] + 2 if len(below) else 1
        if spans > len(curve):
            return None
        steps = spans / len(curve)
        return steps, steps * np.mean(cora["cpu_seconds"]) / np.mean(self.mappo["cpu_seconds"])


def read_tasks() -> list[Task]:
    """The tasks that every compared method has a record on: ours first, by name and size."""
    by_task: dict[str, dict[str, Record]] = defaultdict(dict)
    for path in DATA.glob("*.json"):
        record = json.loads(path.read_text())
        by_task[record["task"]][record["method"]] = record
    tasks = [Task(records) for records in by_task.values() if set(COMPARED) <= set(records)]
    return sorted(tasks, key=lambda task: (not task.is_ours, task.name, task.agents))


def page_text(page: str, tasks: list[Task]) -> str:
    """The page with the rows of its tables made from the records."""
    page = with_rows(page, _SCORES, [_score_row(task) for task in tasks])
    page = with_rows(page, _GAINS, [_gain_row(task) for task in tasks])
    page = with_rows(page, _COSTS, [_cost_row(task) for task in tasks if task.is_ours])
    controlled = [t for t in tasks if "plain-effects" in t.records]
    return with_rows(page, _CONTROLS, [_control_row(task) for task in controlled])


def write_report() -> None:
    tasks = read_tasks()
    PAGE.write_text(page_text(PAGE.read_text("utf-8"), tasks), "utf-8")
    if ours := [task for task in tasks if task.is_ours]:
        with matplotlib.rc_context(STYLE):
            save_figure(_figure(ours), FIGURE)


def _text(estimate: Estimate, sign: str = "") -> str:
    digits = 3 if abs(estimate.value) < 1 and estimate.high - estimate.value < 0.02 else 2
    value = f"{estimate.value:{sign}.{digits}f}".replace("-", "−")
    half = estimate.high - estimate.value
    return f"{value} ± {half:.{digits}f}" if np.isfinite(half) else value


def gain_text(ours: np.ndarray, theirs: np.ndarray) -> str:
    gain = difference_interval(ours, theirs)
    if not gain.excludes(0):
        return _text(gain, "+")
    return f"{_text(gain, '+')} {'▲' if gain.value > 0 else '▼'}"


def score_text(record: Record) -> str:
    return _text(mean_interval(finals(record)))


def _score_row(task: Task) -> list[str]:
    scores = [score_text(task.records[method]) for method in COMPARED]
    return [task.name, str(task.agents), f"{task.records['cora']['env_steps']:,}", *scores]


def _gain_row(task: Task) -> list[str]:
    cora, baselines = task.records["cora"], (task.mappo, task.records["ippo"])
    gains = [
        gain_text(score(cora), score(other)) for other in baselines for score in (finals, areas)
    ]
    return [task.name, str(task.agents), *gains]


def _cost_row(task: Task) -> list[str]:
    shares = task.shares_to_match_mappo()
    cells = [f"{share:.0%}" for share in shares] if shares else ["not reached"] * 2
    return [task.name, str(task.agents), *cells]


def _control_row(task: Task) -> list[str]:
    plain, cora = task.records["plain-effects"], task.records["cora"]
    return [task.name, score_text(plain), gain_text(finals(cora), finals(plain))]


def _figure(tasks: list[Task]) -> Figure:
    names = list(dict.fromkeys(task.name for task in tasks))
    figure = Figure((3.2 * len(names), 2.9), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        sizes = [task for task in tasks if task.name == name]
        agents = [task.agents for task in sizes]
        lines = {
            "CORA": ("C0", "o", [task.records["cora"] for task in sizes]),
            "MAPPO": ("C1", "s", [task.mappo for task in sizes]),
            "IPPO": ("C2", "^", [task.records["ippo"] for task in sizes]),
        }
        for label, (colour, marker, records) in lines.items():
            mean, low, high = np.array([mean_interval(finals(each)) for each in records]).T
            axes.plot(agents, mean, color=colour, marker=marker, label=label)
            axes.fill_between(agents, low, high, color=colour, alpha=0.2, lw=0)
        axes.set(title=name, xlabel="agents", xscale="log")
        axes.set_xticks(agents, map(str, agents))
        axes.minorticks_off()
    figure.axes[0].set_ylabel("final return")
    handles = figure.axes[0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside right center", frameon=False)
    return figure
