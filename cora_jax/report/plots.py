"""Learning curves: the mean over seeds, in its 95% interval. Needs no display."""

from pathlib import Path
from typing import Literal

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator

from cora_jax.report import figures
from cora_jax.report.frame import Curve, Evaluations, by_method, frame_of, seed_of, with_metric
from cora_jax.report.statistics import mean_interval
from cora_jax.report.tables import listed
from cora_jax.store.metrics_csv import SCORES
from cora_jax.store.summary import StoredMember

View = Literal["training", "time", "evaluation", "both"]
"""Training episodes by steps or by time, evaluations by steps, or both by steps."""
_MARKERS_IN_A_CURVE = 6
_MANY_PANELS = 15
"""More do not fit on a page. They get fewer ticks, which take most of the time to draw."""


def plot_run(members: list[StoredMember], path: Path) -> None:
    """Writes one run's curves, unless all of its seeds went NaN."""
    if metrics := [name for name in SCORES if any(name in member.final for member in members)]:
        seeds = frame_of(list(map(seed_of, members)))
        methods = pd.concat(by_method(with_metric(seeds, metric)) for metric in metrics)
        view: View = "both" if has_view(methods, "evaluation") else "training"
        plot_curves(methods, path, view, figures.PAGE)


def has_view(methods: pd.DataFrame, view: View) -> bool:
    """Whether any of our own methods can be shown in that view."""
    return not _shown(methods[~methods["imported"]], view).empty


def plot_curves(
    methods: pd.DataFrame, path: Path, view: View = "training", width: float | None = None
) -> None:
    """Writes a figure of a frame `by_method`, with a panel for each task and metric."""
    styles = figures.line_styles(methods["method"])  # A method has one style in every view.
    shown = _shown(methods, view)
    panels, drawn = shown.groupby(["task", "metric"], sort=False), set(shown["method"])
    with matplotlib.rc_context(figures.PAPER):
        figure, grid = figures.panel_grid(panels.ngroups, width)
        for axes, ((task, _), own) in zip(grid, panels, strict=True):
            _draw(axes, task, own, styles, view)
            if len(grid) > _MANY_PANELS:
                axes.locator_params(nbins=3)
        caption = _caption(shown, view, listed(method for method in styles if method not in drawn))
        figures.finish(figure, {m: x for m, x in styles.items() if m in drawn}, caption, path)


def _shown(methods: pd.DataFrame, view: View) -> pd.DataFrame:
    if view == "evaluation":
        return methods.loc[list(map(_are_known, methods["evaluation"]))]
    # Another machine's seconds are not ours.
    return methods[~methods["imported"]] if view == "time" else methods


def _are_known(curves: list[Curve]) -> bool:
    return all(len(curve.steps) for curve in curves)


def _caption(shown: pd.DataFrame, view: View, missing: str) -> str:
    what, played = "Training episodes", f"{figures.ways_text(shown)} evaluation"
    if view == "evaluation":
        what = played.capitalize()
    elif view == "both":
        what = f"Markers: {played}. Thin: training episodes"
    sources = [x.mark for x in shown.itertuples() if isinstance(x.curve[0], Evaluations)]
    if len(sources) == len(shown):
        what = "Evaluation episodes"
    elif sources:
        what += f"; {listed(sources)}: evaluations"
    caption = f"{what}. Mean over seeds, with its 95% interval."
    return f"{caption} No such data for {missing}." if missing else caption


def _draw(axes: Axes, task: str, methods: pd.DataFrame, styles: figures.Styles, view: View) -> None:
    rows = methods[["method", "curve", "evaluation", "seconds"]].to_numpy()
    for place, (method, curves, evaluations, clocks) in enumerate(rows):
        style, shift = styles[method], place / len(rows)
        if view == "evaluation" or isinstance(curves[0], Evaluations):
            _band(axes, *_evaluated(evaluations), style, shift)
            continue
        x, values = _trained(curves)
        if view == "time":
            x = np.mean([np.interp(x, clock.steps, clock.values) for clock in clocks], axis=0)
        _band(axes, x, values, style | ({"lw": 0.6, "marker": ""} if view == "both" else {}), shift)
        if view == "both" and _are_known(evaluations):
            _band(axes, *_evaluated(evaluations), style, shift)
    xlabel = "seconds of training for each seed" if view == "time" else "environment steps"
    figures.label_panel(axes, task, methods, xlabel)
    axes.set_xlim(0, None)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    if view != "time":
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _trained(curves: list[Curve]) -> tuple[np.ndarray, np.ndarray]:
    """The steps [point] at which some seed has a value, and the means [seed, point] up to them."""
    coarsest = min(curves, key=lambda curve: len(curve.steps)).steps
    steps = coarsest[np.isin(coarsest, np.concatenate([curve.known().steps for curve in curves]))]
    return steps, np.stack([curve.means(steps) for curve in curves])


def _evaluated(curves: list[Curve]) -> tuple[np.ndarray, np.ndarray]:
    """The steps [point] of the seed with the fewest evaluations, and the values [seed, point]."""
    coarsest = min(curves, key=lambda curve: len(curve.steps)).steps
    steps = coarsest[coarsest >= max(curve.steps[0] for curve in curves)]
    return steps, np.stack([np.interp(steps, curve.steps, curve.values) for curve in curves])


def _band(axes: Axes, x: np.ndarray, values: np.ndarray, style: dict, shift: float) -> None:
    """Draws the mean of `values` [seed, point] over `x` [point], in its interval.

    The markers are moved by `shift`, a share of their spacing, so that they hide no others.
    """
    mean, every = mean_interval(values), max(1, round(len(x) / _MARKERS_IN_A_CURVE))
    axes.plot(x, mean.value, markevery=(int(shift * every), every), **style)
    axes.fill_between(x, mean.low, mean.high, color=style["color"], alpha=0.15, lw=0)
