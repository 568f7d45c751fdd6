"""Tables for a paper, which need the packages booktabs and graphicx."""

import math
import re

import pandas as pd

from cora_jax.report.compare import Comparison
from cora_jax.report.frame import lengths_differ, notes_of
from cora_jax.report.statistics import Estimate, mean_interval
from cora_jax.report.tables import Table, count_text, listed, metric_text, number_format

_ESCAPES = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    # In braces, since a row that begins with one would be read as an argument of the last line.
    **{mark: f"{{{mark}}}" for mark in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "▲": r"$\uparrow$",
    "▼": r"$\downarrow$",
}
# pdfLaTeX has these letters only in mathematics.
_GREEK_WORDS = (
    "α alpha β beta γ gamma δ delta ε varepsilon ζ zeta η eta θ theta ι iota κ kappa λ lambda "
    "μ mu ν nu ξ xi π pi ρ rho σ sigma τ tau υ upsilon φ varphi χ chi ψ psi ω omega Γ Gamma "
    "Δ Delta Θ Theta Λ Lambda Π Pi Σ Sigma Φ Phi Ψ Psi Ω Omega"
)
_GREEK = dict(re.findall(r"(\S) (\S+)", _GREEK_WORDS))
_TRANSLATION = str.maketrans(_ESCAPES | {letter: f"$\\{name}$" for letter, name in _GREEK.items()})
_LAST_LATIN = 0x17F
_MINUS = re.compile(r"(?<![\w-])-(?=\d)")
_LIGATURE = re.compile(r"(?<=-)(?=-)|(?<=')(?=')")
_MOST_COLUMNS = 6
"""With more methods than this, and than tasks, the methods are the rows."""
_WAYS = {"": "", "greedy": "", "sampled": "$^s$"}
_SHRUNK_TO_FIT = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"


def latex_table(table: Table) -> str:
    """The table as a LaTeX float, whose caption holds its title and its note."""
    caption = f"{table.title}. {table.note}" if table.note else table.title
    header, *rows = ([*map(_escaped, row)] for row in [table.header, *table.rows])
    # A table of one column holds sentences, which must fold.
    first = "l" if len(header) > 1 else r"p{0.95\linewidth}"
    return _latex_float(_escaped(caption), _tabular(header, rows, "r", first))


def paper_table(comparison: Comparison, label: str = "tab:comparison") -> str:
    """The final scores of tasks × methods, as a float whose caption says how to read them."""
    methods = comparison.methods.copy()
    # Unclipped, so that it is symmetric.
    methods["estimate"] = [mean_interval(finals) for finals in methods["final"]]
    methods["budget"] = [_budget(x.seeds, x.left_out, x.steps) for x in methods.itertuples()]
    tasks = methods.groupby("task", sort=False)
    methods["is_unequal"] = tasks["steps"].transform(lengths_differ)
    methods["cell"] = tasks["estimate"].transform(lambda x: _cells(list(x), comparison.better))
    if _way(methods) is None:
        methods["cell"] += [_WAYS.get(acting, "$^m$") for acting in methods["acting"]]
    is_mixed, names = methods["metric"].nunique() > 1, {}
    for x in methods.itertuples():
        name = f"{x.task} ({metric_text(x.metric)})" if is_mixed else x.task
        names[x.task] = _escaped(name) + (r"$^\dagger$" if x.is_unequal else "")
    titles = {"task": names, "method": {name: _escaped(name) for name in methods["method"]}}
    is_wide = len(titles["method"]) > max(_MOST_COLUMNS, len(names))
    down, across = ("method", "task") if is_wide else ("task", "method")
    cells, budgets = (
        methods.pivot(index=down, columns=across, values=values)[list(titles[across])].fillna(blank)
        for values, blank in (("cell", "--"), ("budget", ""))
    )
    rows, is_uniform = [], methods["budget"].nunique() == 1
    for name, title in titles[down].items():
        rows.append([title, *cells.loc[name]])
        if not is_uniform:
            rows.append(["", *budgets.loc[name]])
    body = [_SHRUNK_TO_FIT, *_tabular([down.title(), *titles[across].values()], rows, "c")]
    body[-1] += "}"
    return _latex_float(_caption(comparison, methods, is_uniform), body, label)


def _cells(estimates: list[Estimate], better: str | None) -> list[str]:
    """Each method's cell on one task. Means that read the same as the best are bold too."""
    means = [estimate.value for estimate in estimates]
    form, best, cells = number_format(max(map(abs, means))), None, []
    if better and len(means) > 1:
        best = format(min(means) if better == "lower" else max(means), form)
    for mean, _, high in estimates:
        text = format(mean, form)
        cells.append(rf"$\mathbf{{{_math(text)}}}$" if text == best else f"${_math(text)}$")
        if math.isfinite(high):
            half = format(high - mean, form)
            half = half if float(half) else f"{high - mean:.1g}"  # It is never 0.
            cells[-1] += rf" {{\scriptsize$\pm {_math(half)}$}}"
    return cells


def _math(number: str) -> str:
    digits, _, exponent = number.partition("e")
    return rf"{digits}{{\cdot}}10^{{{int(exponent)}}}" if exponent else digits


def _budget(seeds: int, left_out: int, steps: int) -> str:
    lost = f" (+{left_out} NaN)" if left_out else ""
    return rf"{{\scriptsize {seeds}{lost} $\times$ {count_text(steps)}}}"


def _way(methods: pd.DataFrame) -> str | None:
    """How all of our methods acted, if alike; empty if all are imported."""
    ways = set(methods["acting"]) - {""}
    return "".join(ways) if len(ways) < 2 and ways <= _WAYS.keys() else None


def _caption(comparison: Comparison, methods: pd.DataFrame, is_uniform: bool) -> str:
    metrics = " or ".join(dict.fromkeys(map(metric_text, methods["metric"])))
    way = _way(methods)
    how = f" of the {way} policy" if way and not methods["imported"].any() else ""
    parts = [
        _escaped(f"Final {metrics}{how}:"),
        r"the mean over seeds $\pm$ half of its 95\% $t$-interval.",
    ]
    if is_uniform:
        first = comparison.rows[0]
        lost = f"; {first.left_out} more went NaN" if first.left_out else ""
        seeds = "1 seed" if first.seeds == 1 else f"{first.seeds} seeds"
        parts.append(f"Each has {seeds} of {count_text(first.env_steps)} environment steps{lost}.")
    else:
        parts.append(r"Below each score are its seeds $\times$ environment steps.")
    if comparison.better:
        which = "lowest" if comparison.better == "lower" else "highest"
        parts.append(
            f"Bold is the best mean on a task, the {which}, and is no test of significance."
        )
    if any(math.isnan(estimate.high) for estimate in methods["estimate"]):
        parts.append("There is no interval for one seed, or for seeds that all score the same.")
    if methods["is_unequal"].any():
        parts.append(r"$\dagger$: the methods trained for unequal numbers of steps.")
    if way is None:
        mixed = " $m$: some seeds of each." if set(methods["acting"]) - _WAYS.keys() else ""
        parts.append(f"$s$: scored by the sampled policy, and not by the greedy one.{mixed}")
    elif way and not how:
        parts.append(f"Methods that were not imported are scored by their {way} policy.")
    parts += map(_escaped, notes_of(methods))
    if comparison.absent:
        parts.append(_escaped(f"Without a score: {listed(comparison.absent)}."))
    return " ".join(parts)


def _tabular(header: list[str], rows: list[list[str]], align: str, first: str = "l") -> list[str]:
    """The lines of a tabular, from cells that are LaTeX already."""
    top, *body = (" & ".join(row) + r" \\" for row in [header, *rows])
    return [
        rf"\begin{{tabular}}{{{first}{align * (len(header) - 1)}}}",
        *(r"\toprule", top, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"),
    ]


def _latex_float(caption: str, body: list[str], label: str | None = None) -> str:
    """A table's float, from a caption and lines that are LaTeX already."""
    lines = [r"\begin{table}", r"\centering\small", rf"\caption{{{caption}}}"]
    if label:
        lines.append(rf"\label{{{label}}}")
    lines += [r"\smallskip", *body, r"\end{table}"]
    if any(ord(character) > _LAST_LATIN for line in lines for character in line):
        lines.insert(0, "% Some names need XeLaTeX or LuaLaTeX, with a font for their script.")
    return "\n".join(lines) + "\n"


def _escaped(text: str) -> str:
    """LaTeX that prints the text as it is."""
    text = "".join(each for each in " ".join(text.split()) if each.isprintable())
    return _MINUS.sub("$-$", _LIGATURE.sub("{}", text.translate(_TRANSLATION)))
