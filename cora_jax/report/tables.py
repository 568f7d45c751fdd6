"""Tables of results, for a terminal, a notebook or a Markdown page."""

import html
import io
import math
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from cora_envs.metrics import FINAL, PREFIX, is_metric_column
from cora_jax.report.statistics import Estimate, rate_interval, score_interval, t_interval
from cora_jax.store.summary import MemberScore

_UNFOLDED = 1_000
_NOTE_WIDTH = 100
_MOST_LISTED = 12
_REPEATED = (
    "A seed without an interval played one and the same episode every time: neither the task nor "
    "the policy has any randomness. `cora eval --sampled` varies the actions."
)
METRICS_NOTE = (
    "env/NAME is the sum over an episode, and env/NAME_final is the last value reported in it. "
    "Numbers for each agent are averaged over the agents."
)


class Table(NamedTuple):
    """Cells of plain text, and a note that goes below them."""

    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""

    def show(self) -> None:
        """Prints the table, without folding its lines unless the output is a terminal."""
        console = Console()
        if not console.is_terminal:
            console = Console(width=_UNFOLDED)
        console.print(Text(f"\n{self.title}", style="bold"), self._grid())
        if self.note:
            console.print(Text(self.note))

    def text(self) -> str:
        """The table as plain text, for a `__repr__`."""
        grid = io.StringIO()
        Console(file=grid, width=_UNFOLDED, color_system=None, force_jupyter=False).print(
            self._grid()
        )
        lines = [self.title, *grid.getvalue().splitlines(), *textwrap.wrap(self.note, _NOTE_WIDTH)]
        return "\n".join(line.rstrip() for line in lines)

    def html(self) -> str:
        """The table with all of its text escaped, for a `_repr_html_`."""

        def row(tag: str, cells: list[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = "".join(row("td", cells) for cells in self.rows)
        note = f"<p>{html.escape(self.note)}</p>" if self.note else ""
        # The classes keep a notebook's MathJax from reading text between two $ as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><b>{html.escape(self.title)}</b></p>"
            f"<table><thead>{row('th', self.header)}</thead><tbody>{body}</tbody></table>"
            f"{note}</div>"
        )

    def markdown(self) -> str:
        """The table as Markdown, with every mark in its text escaped."""
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        body = "".join(f"| {' | '.join(map(_escaped, line))} |\n" for line in lines)
        if self.note:
            body += f"\n{_escaped(self.note)}\n"
        return f"{_escaped(self.title)}\n\n{body}"

    def _grid(self) -> RichTable:
        grid = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        for name in self.header:
            grid.add_column(Text(name), overflow="fold")
        for row in self.rows:
            grid.add_row(*map(Text, row))
        return grid


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*|<>&$~]|\](?=[(\[])|(?<!\w)_|_(?!\w))", r"\\\1", " ".join(text.split()))


def listed(names: Iterable[str]) -> str:
    """The distinct names with commas, cut to a length that fits into a sentence."""
    names = list(dict.fromkeys(names))
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def metric_text(metric: str) -> str:
    """The metric as an axis or a title names it."""
    if not is_metric_column(metric):
        return metric.replace("_", " ")
    name = metric.removeprefix(PREFIX)
    if name.endswith(FINAL):
        return f"{name.removesuffix(FINAL)} at an episode's end"
    return f"{name} per episode"


def number_format(size: float) -> str:
    """The format that shows the leading digits of numbers up to `size`."""
    digits = max(0, 3 - math.floor(math.log10(size))) if size > 1 else 3
    return f".{digits}f" if size >= 0.01 or size == 0 else ".2g"


def count_text(count: float) -> str:
    """A number of steps to three digits, such as 25.6k or 2M."""
    rounded = float(f"{count:.3g}")
    for unit, letter in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if rounded >= unit:
            return f"{rounded / unit:g}{letter}"
    return f"{rounded:g}"


def gain_text(gain: Estimate | None) -> str:
    """A signed estimate, and its `significance_mark`."""
    return "" if gain is None else interval_text(gain, "+") + significance_mark(gain)


def significance_mark(gain: Estimate) -> str:
    """A space and ▲ or ▼ if the gain's interval excludes 0, and otherwise nothing."""
    if not gain.excludes(0):
        return ""
    return " ▲" if gain.value > 0 else " ▼"


def interval_text(estimate: Estimate | None, sign: str = "") -> str:
    """Formats an estimate as `value [low, high]`. With `sign="+"`, every number has its sign."""
    if estimate is None or not math.isfinite(estimate.value):
        return ""
    form = sign + number_format(max(abs(x) for x in estimate if math.isfinite(x)))
    value, low, high = (format(x, form) for x in estimate)
    return f"{value} [{low}, {high}]" if math.isfinite(estimate.low) else value


def score_table(
    title: str, scores: list[MemberScore], beside: Mapping[str, list[MemberScore]] | None = None
) -> Table:
    """A row for each of a summary's `seeds`, over its episodes, and a row for their mean.

    `beside` has the same members' scores by other ways of acting, which each get a column.
    """
    metrics = [
        name
        for name in ("episode_return", "win_rate", "share_of_optimum")
        if any(score.get(name) is not None for score in scores)
    ] or ["episode_return"]
    points, beside, rows = _by_point(scores), beside or {}, []
    header = ["sweep", "seed", *(name.replace("_", " ") for name in metrics)]
    header += [f"{way} return" for way in beside]

    def others(members: list[int]) -> list[str]:
        return [_mean_text([played[i] for i in members]) for played in beside.values()]

    for point, members in points.items():
        finite = [i for i in members if scores[i]["episode_return"] is not None]
        for i, score in ((i, scores[i]) for i in members):
            if i not in finite:
                rows.append([point, str(score["seed"]), "NaN: left out", *[""] * len(header[3:])])
            elif len(points) == 1 or len(members) == 1:
                cells = [interval_text(_over_episodes(score, name)) for name in metrics]
                at = f" at {score['env_steps']:,}" if "env_steps" in score else ""
                rows.append([point, f"{score['seed']}{at}", *cells, *others([i])])
        if len(members) > 1 and finite:
            means = [score_interval([scores[i][name] for i in finite], name) for name in metrics]
            rows.append([point, f"mean of {len(finite)}", *map(interval_text, means)])
            rows[-1] += others(finite)
    first = 1 if "" in points else 0
    note = _REPEATED if any(score.get("one_episode_repeated") for score in scores) else ""
    return Table(f"{title} [95% interval]", header[first:], [row[first:] for row in rows], note)


def env_metrics_table(scores: list[MemberScore]) -> Table | None:
    """The environment's own metrics at each point of a sweep, if it has any."""
    points, rows = _by_point(scores), []
    for point, members in points.items():
        for name in filter(is_metric_column, scores[members[0]]):
            values = [scores[i][name] for i in members if scores[i][name] is not None]
            mean = interval_text(score_interval(values, name)) if values else "no finite value"
            rows.append([point, name, mean, str(len(values))])
    first, header = 1 if "" in points else 0, ["sweep", "metric", "mean", "seeds"]
    title = "The environment's metrics [95% interval over seeds]"
    return Table(title, header[first:], [x[first:] for x in rows], METRICS_NOTE) if rows else None


def _by_point(scores: list[MemberScore]) -> dict[str, list[int]]:
    """The places of the scores at each point of a sweep."""
    points = defaultdict(list)
    for place, score in enumerate(scores):
        points[" ".join(f"{k}={v}" for k, v in score["sweep"].items())].append(place)
    return points


def _mean_text(scores: list[MemberScore]) -> str:
    """The mean return, and any win rate. It is blank unless all of the members have one."""
    returns, wins = np.array([[x["episode_return"], x["win_rate"]] for x in scores], float).mean(0)
    text = interval_text(Estimate(returns, np.nan, np.nan))
    return text if np.isnan(wins) else f"{text} ({wins:.0%} won)"


def _over_episodes(score: MemberScore, metric: str) -> Estimate:
    value, count = score[metric], score["episodes"]
    if score.get("one_episode_repeated"):
        return Estimate(value, np.nan, np.nan)
    if metric == "win_rate":
        return rate_interval(round(value * count), count)
    if metric == "episode_return" and count > 1:
        return t_interval(value, score["return_std"] ** 2 / count, count - 1)
    return Estimate(value, np.nan, np.nan)
