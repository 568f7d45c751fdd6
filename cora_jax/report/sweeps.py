"""The numbers that vary in a comparison, and the figure of the final scores against one of them."""

from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from cora_envs.errors import UsageError
from cora_envs.registry import option_defaults
from cora_envs.values import clean_name
from cora_jax.report import figures
from cora_jax.report.frame import settings_text
from cora_jax.report.statistics import score_interval
from cora_jax.report.tables import count_text, listed

_OPTION = "env."
"""Goes before an option's name where a setting of that name varies too."""
_MOST_TICKS = 7
_LOG_RATIO = 8
"""Values whose largest is this many times their smallest get a logarithmic axis."""


def swept_numbers(methods: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each setting that varies within a task, and each option that varies between tasks.

    With it go the rows of the tasks on which it does. They gain its `value`, and their `panel` and
    `line`: the names of the task and the method without the number.
    """
    swept, rows = {}, list(methods.itertuples())
    for name in dict.fromkeys(key for x in rows for key in x.varied):
        lines = [_without(name, x.name, x.varied) if name in x.varied else x.method for x in rows]
        points = methods.assign(panel=methods["task"], line=lines)
        if len(points := _varying(points, [x.config.get(name) for x in rows], ["panel", "line"])):
            swept[name] = points
    # An imported method has the options of our runs on its task.
    configs = {x.task: x.config for x in rows if not x.imported}
    methods = methods[methods["task"].isin(configs)]
    tasks = [(configs[task]["env"], configs[task]["env_options"]) for task in methods["task"]]
    for name in dict.fromkeys(key for _, options in tasks for key in options):
        points = methods.assign(panel=[_without(name, *x) for x in tasks], line=methods["method"])
        # A task's name omits the options that have their default.
        values = [x[name] if name in x else option_defaults(env).get(name) for env, x in tasks]
        if len(points := _varying(points, values, ["panel"])):
            swept[_OPTION + name if name in swept else name] = points
    return swept


def _without(key: str, name: str, values: dict[str, object]) -> str:
    return name + settings_text({each: value for each, value in values.items() if each != key})


def _varying(points: pd.DataFrame, values: list[object], within: list[str]) -> pd.DataFrame:
    """The points of the panels in which the value takes several numbers `within` some group."""
    numbers = pd.to_numeric(list(map(str, values)), errors="coerce").astype(float)
    points = points.assign(value=np.where(np.isfinite(numbers), numbers, np.nan))
    varies = points.groupby(within)["value"].transform("nunique") > 1
    return points[points["panel"].isin(points.loc[varies, "panel"])]


def chosen_axis(asked: str | None, methods: pd.DataFrame) -> str | None:
    """The number to plot the scores against: by default the only one that varies, if any."""
    swept = swept_numbers(methods)
    if asked is None:
        # A game's seed is a number, but has no order.
        names = [name for name in swept if name != "seed"]
        return names[0] if len(names) == 1 else None
    for name in (asked, clean_name(asked), asked.removeprefix(_OPTION)):
        if name in swept:
            return name
    known = f"These do: {', '.join(swept)}." if swept else "No setting or option does."
    raise UsageError(f"{asked!r} does not take several numeric values in these runs. {known}")


def plot_sweep(
    methods: pd.DataFrame, against: str, better: str | None, path: Path, width: float | None
) -> None:
    """Writes the figure, with a panel for each task."""
    points = swept_numbers(methods)[against]
    # A run on a task whose option has an unknown value belongs nowhere on the axis.
    is_placed = points.groupby("task")["value"].transform("count") > 0
    unplaced, points = listed(points.loc[~is_placed, "task"]), points[is_placed]
    panels = [own for _, own in points.groupby(["panel", "metric"], sort=False)]
    styles = figures.line_styles(line for own in panels for line in own["line"])
    with matplotlib.rc_context(figures.PAPER):
        figure, grid = figures.panel_grid(len(panels), width)
        levels = [_draw(axes, own, against, styles) for axes, own in zip(grid, panels, strict=True)]
        caption = [
            f"Final {figures.ways_text(points)} evaluation. Mean over seeds, with its 95% interval."
        ]
        if better == "lower":
            caption.append("Lower is better.")
        if any(levels):
            caption.append("A level line is a method that was not swept.")
        if unplaced:
            caption.append(f"Not shown, for lack of a value: {unplaced}.")
        figures.finish(figure, styles, " ".join(caption), path)


def _draw(axes: Axes, points: pd.DataFrame, against: str, styles: figures.Styles) -> bool:
    """Returns whether it drew a level line."""
    metric, has_level = points["metric"].iloc[0], False
    for line, own in points.groupby("line", sort=False):
        own, style = own.sort_values("value"), styles[line]
        mean, low, high = np.array([score_interval(finals, metric) for finals in own["final"]]).T
        # A score holds for its own task alone, so there is no level line across tasks.
        if len(own) == points["task"].nunique() == 1:
            has_level = True
            axes.axhline(mean[0], color=style["color"], linestyle=style["linestyle"])
            if np.isfinite(low[0]):
                axes.axhspan(low[0], high[0], color=style["color"], alpha=0.12, lw=0)
        if own["value"].notna().all():
            bars = [mean - low, high - mean]
            axes.errorbar(own["value"], mean, bars, elinewidth=0.6, capsize=1.5, **style)
    _mark_values(axes, np.unique(points["value"].dropna()))
    steps = " to ".join(dict.fromkeys(map(count_text, points["steps"].agg(["min", "max"]))))
    figures.label_panel(axes, points["panel"].iloc[0], points, against, f"{steps} steps, ")
    return has_level


def _mark_values(axes: Axes, values: np.ndarray) -> None:
    """Puts the ticks at the values that were run, where those are few and far enough apart."""
    is_log = values[0] > 0 and values[-1] >= _LOG_RATIO * values[0]
    places = np.log(values) if is_log else values
    if is_log:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    if is_log or len(values) <= _MOST_TICKS:
        kept = [0]
        for i, place in enumerate(places):
            if place - places[kept[-1]] >= np.ptp(places) / _MOST_TICKS > 0:
                kept.append(i)
        labels = [count_text(x) if abs(x) >= 10_000 else f"{x:.4g}" for x in values[kept]]
        axes.set_xticks(values[kept], labels)
