"""What a comparison's figures share: a paper's sizes, styles that differ in grey, and saving."""

import functools
import io
import math
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, PercentFormatter

from cora_envs.errors import warn
from cora_jax.report.tables import metric_text
from cora_jax.store.files import write_atomically

Styles = dict[str, dict[str, Any]]
"""For each method, keyword arguments of Matplotlib's `plot`."""

COLUMN, PAGE = 3.25, 6.75
"""The widths of one column and of both in a two-column paper, in inches."""
_PRINT_DPI = 300
_MOST_PIXELS = 6e6
"""About a page's at that resolution. A longer figure is for a screen, and gets no more."""

# Names are the user's text: a $ in one is not mathematics.
STYLE: Any = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
PAPER: Any = STYLE | {
    **dict.fromkeys(("font.size", "axes.titlesize", "axes.labelsize"), 8),
    **dict.fromkeys(("xtick.labelsize", "ytick.labelsize"), 7),
    **dict.fromkeys(("legend.fontsize", "legend.title_fontsize"), 7),
    **dict.fromkeys(("axes.linewidth", "xtick.major.width", "ytick.major.width"), 0.6),
    "axes.titley": 1.0,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-9, 12),
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.linewidth": 0.5,
    "grid.color": "0.9",
    "lines.linewidth": 1.2,
    "lines.markersize": 3.8,
    "lines.markeredgewidth": 0.8,
    "legend.handlelength": 3.6,
    "legend.columnspacing": 1.2,
}
# Publishers refuse Type 3 fonts. Without a salt and dates, equal figures are equal files.
_SAVING: Any = {"pdf.fonttype": 42, "svg.hashsalt": "cora", "savefig.bbox": "standard"}
_NO_DATE = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}

# Okabe and Ito's colours. The three lengths share no factor, so no style repeats before the 280th.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (3, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<P>"
_LEAST_PANEL_WIDTH = 2.1
_TITLE_LETTERS, _LEGEND_LETTERS = 14, 17
"""How many fit into an inch."""
_warn_once = functools.cache(warn)


def line_styles(methods: Iterable[str]) -> Styles:
    """A style for each method, which differs from its neighbours' in colour, dashes and marker."""
    return {
        method: {
            "color": _COLOURS[i % len(_COLOURS)],
            "linestyle": _DASHES[i % len(_DASHES)],
            "marker": _MARKERS[i % len(_MARKERS)],
            "markerfacecolor": "white" if i % 2 else _COLOURS[i % len(_COLOURS)],
        }
        for i, method in enumerate(dict.fromkeys(methods))
    }


def panel_grid(panels: int, width: float | None) -> tuple[Figure, list[Axes]]:
    """A figure `width` inches wide: by default a column for up to two panels, or else a page."""
    width = width or (COLUMN if panels <= 2 else PAGE)
    rows = math.ceil(panels / max(1, int(width / _LEAST_PANEL_WIDTH)))
    columns = math.ceil(panels / rows)
    height = rows * min(2.6, max(1.9, 0.66 * width / columns))
    figure = Figure((width, height))
    grid = figure.add_gridspec(rows, columns)
    return figure, [figure.add_subplot(grid[i]) for i in range(panels)]


def label_panel(axes: Axes, task: str, methods: pd.DataFrame, xlabel: str, steps: str = "") -> None:
    """Gives the panel of these rows of a frame `by_method` its title and its axes' labels."""
    metric, optima = methods["metric"].iloc[0], methods["optimum"].dropna()
    if metric == "win_rate":
        axes.set_ylim(-0.02, 1.02)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    elif metric == "episode_return" and optima.nunique() == 1:
        optimum, where = optima.iloc[0], axes.get_yaxis_transform()
        axes.axhline(optimum, color="0.5", lw=0.6, zorder=1.8)
        axes.text(0.01, optimum, "optimum", transform=where, color="0.4", size=6, va="bottom")
    counts = sorted(methods["seeds"])
    seeds = " to ".join(map(str, dict.fromkeys([counts[0], counts[-1]])))
    seeds += " seed" if counts[-1] == 1 else " seeds"
    if left_out := methods["left_out"].sum():
        seeds += f"; {left_out} more went NaN"
    figure, grid = axes.get_figure(root=True), axes.get_gridspec()
    assert figure and grid
    letters = int((figure.get_figwidth() / grid.ncols - 0.55) * _TITLE_LETTERS)
    parts = [_legible(task), f"({steps}{seeds})"]
    if len(" ".join(parts)) <= letters:
        parts = [" ".join(parts)]
    axes.set_title("\n".join(textwrap.fill(part, letters) for part in parts))
    axes.set(xlabel=xlabel, ylabel=metric_text(metric))


def ways_text(methods: pd.DataFrame) -> str:
    """How the evaluations of these rows were played, as an adjective."""
    ways = (way for way in ("greedy", "sampled") if methods["acting"].str.contains(way).any())
    return " or ".join(ways)


def finish(figure: Figure, styles: Styles, caption: str, path: Path) -> None:
    """Puts the caption and the methods below the panels, and writes the figure."""
    letters = int(figure.get_figwidth() * _LEGEND_LETTERS)
    labels = [textwrap.fill(_legible(method), letters - 10) for method in styles]
    widest = max(len(line) for label in labels for line in label.splitlines() or [""])
    rows = math.ceil(len(labels) / max(1, letters // (widest + 8)))
    handles, title = [Line2D([], [], **x) for x in styles.values()], _legible(caption)
    for columns in range(math.ceil(len(labels) / rows), 0, -1):
        options: Any = {"ncols": columns, "title": textwrap.fill(title, letters)}
        legend = figure.legend(handles, labels, loc="lower center", frameon=False, **options)
        _add_fonts(legend.findobj(Text))
        box = legend.get_window_extent()
        if box.width <= figure.bbox.width or columns == 1:
            break
        legend.remove()
    _lay_out(figure, box.y1 / figure.dpi)
    dpi = math.sqrt(_MOST_PIXELS / math.prod(figure.get_size_inches()))
    save_figure(figure, path, min(_PRINT_DPI, round(dpi)))


def _lay_out(figure: Figure, legend: float) -> None:
    """Gives all panels the margins, in inches, that the longest labels need, above the `legend`.

    Matplotlib's constrained layout would take longer than drawing them.
    """
    axes, grid, (width, height) = (
        figure.axes,
        figure.axes[0].get_gridspec(),
        figure.get_size_inches(),
    )
    assert grid
    ticks = (x.yaxis.get_major_formatter().format_ticks(list(x.get_yticks())) for x in axes)
    left = 0.36 + 0.062 * max(len(label) for labels in ticks for label in labels)
    right, below = 0.16, 0.42
    above = 0.12 + 0.135 * max(len(x.get_title().splitlines()) for x in axes)
    inner = max(1.05, height / grid.nrows - above - below)
    figure.set_figheight(height := grid.nrows * (above + inner + below) + legend)
    figure.subplots_adjust(
        *(left / width, (legend + below) / height, 1 - right / width, 1 - above / height),
        wspace=(left + right) / (width / grid.ncols - left - right),
        hspace=(above + below) / inner,
    )
    wide = width / grid.ncols - left - right
    for each in axes:  # Or each label would measure all of its axis's ticks again.
        each.xaxis.set_label_coords(0.5, -0.24 / inner)
        each.yaxis.set_label_coords((0.2 - left) / wide, 0.5)


def save_figure(figure: Figure, path: Path, dpi: int = 130) -> None:
    """Writes the figure in the format that the path's suffix names."""
    image, kind = io.BytesIO(), path.suffix[1:].lower() or "png"
    owners = [figure, *figure.axes]
    texts = [x for owner in owners for x in owner.get_children() if isinstance(x, Text)]
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        texts.append(axis.label)
        # Given labels are written anew whenever the axis is drawn.
        if isinstance(given := axis.get_major_formatter(), FuncFormatter):
            axis.set_major_formatter(lambda *tick, given=given: _legible(given(*tick)))
            texts += axis.get_majorticklabels()
    _add_fonts(texts)
    with matplotlib.rc_context(_SAVING):
        figure.savefig(image, format=kind, dpi=dpi, metadata=_NO_DATE.get(kind))
    write_atomically(path, image.getvalue())


def _add_fonts(texts: list[Text]) -> None:
    """Gives Matplotlib the installed fonts to fall back on, where the default one falls short."""
    for text in texts:
        if lacking := set(text.get_text()) - _characters(None):
            fallbacks = [name for name, has in _installed_fonts().items() if has & lacking]
            text.set(text=_legible(text.get_text()), family=[*text.get_fontfamily(), *fallbacks])


def _legible(text: str) -> str:
    """The text, with each character that no installed font has replaced by its code point."""
    lacking = set(text) - _characters(None)
    if not lacking or not (missing := lacking.difference(*_installed_fonts().values())):
        return text
    written = text.translate({ord(each): f"<{ord(each):X}>" for each in missing})
    _warn_once(f"No installed font can draw all of {text!r}, so figures show it as {written!r}.")
    return written


def _installed_fonts() -> dict[str, set[str]]:
    # The Last Resort font draws one and the same box for a whole script.
    names = sorted(font_manager.get_font_names())
    return {name: _characters(name) for name in names if "LastResort" not in name.replace(" ", "")}


@functools.cache
def _characters(family: str | None) -> set[str]:
    path = font_manager.findfont(font_manager.FontProperties(family=family and [family]))
    return {"\n", *map(chr, font_manager.get_font(path).get_charmap())}
