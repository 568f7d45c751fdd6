"""A comparison as files: its figures, its tables, and the JSON that marl-eval reads."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from cora_envs.errors import UsageError, warn
from cora_envs.values import convert
from cora_jax.report.compare import Comparison, comparison_of
from cora_jax.report.comparison_tables import comparison_tables
from cora_jax.report.frame import Remarks
from cora_jax.report.latex import latex_table, paper_table
from cora_jax.report.load import load_seeds
from cora_jax.report.marl_eval import FILE_NAME, holds_results, marl_eval
from cora_jax.report.plots import View, has_view, plot_curves
from cora_jax.report.sweeps import plot_sweep
from cora_jax.store.files import write_atomically, write_json

_FORMATS = ("png", "pdf", "svg")
_FILES = (*_FORMATS, "tex", "md")
_NOT_WRITTEN = ("jpg", "jpeg", "eps", "ps", "pgf", "tif", "tiff", "gif", "html", "csv", "json")
_VIEWS: dict[str, View] = {"": "training", "_time": "time", "_greedy": "evaluation"}


def compare(
    folders: Iterable[Path | str] | Path | str,
    out: Path | str | None = None,
    *,
    baseline: str | None = None,
    metric: str | None = None,
    better: str | None = None,
    against: str | None = None,
    greedy: bool | None = None,
    same_task: Mapping[str, str] | None = None,
    win_rates: Mapping[str, str] | None = None,
    format: str | None = None,
    width: float | None = None,
) -> Comparison:
    """Compares the finished runs, and the marl-eval files, in or under the `folders`.

    Args:
        folders: run folders, marl-eval JSON files, or folders that hold some.
        out: a folder for the files of `cora compare`; or one figure, as `.pdf`, `.svg` or `.png`;
            or the paper's table, as `.tex`; or all tables, as `.md`.
        baseline: the method that gains are measured against; by default mappo, or else the first.
        metric: `episode_return`, `win_rate` or one of the environment's own; by default the win
            rate, where a task has one.
        better: `higher` or `lower`. Without it, no value of an environment's metric is the best.
        against: the setting or option to plot the scores against; by default the one that varies.
        greedy: whether our runs count by their greedy or their sampled scores; by default each
            counts by the way that it chose.
        same_task: for a task in a marl-eval file, the task of ours that it is.
        win_rates: for a method in a marl-eval file, whether those are `percent` or `shares`.
        format: of the figures in a folder: `png`, `pdf` or `svg`.
        width: of the figures, in inches; by default a paper's column, or both for many tasks.
    """
    path = None if out is None else Path(out).expanduser()
    width = convert("width, in inches,", width, float | None, 2, 40)
    format = format and format.lower()
    _check_output(path, format, width, against)
    folders = [folders] if isinstance(folders, Path | str) else folders
    remarks, acting = Remarks(), None if greedy is None else "greedy" if greedy else "sampled"
    seeds = load_seeds(folders, remarks, acting, same_task, win_rates)
    comparison = comparison_of(seeds, remarks, baseline, metric, better, against)
    if path is None:
        return comparison
    if path.suffix[1:].lower() not in _FILES:
        return replace(comparison, written=_write_folder(comparison, path, format or "png", width))
    _write_file(comparison, path, width, is_sweep=against is not None)
    return replace(comparison, written=[path])


def _check_output(
    path: Path | None, format: str | None, width: float | None, against: str | None
) -> None:
    if format not in (None, *_FORMATS):
        raise UsageError(f"The format must be one of {', '.join(_FORMATS)}, not {format!r}.")
    if path is None:
        if format or width:
            raise UsageError("`format` and `width` are for files: give `out` too.")
    elif (suffix := path.suffix[1:].lower()) not in _FILES:
        if not path.is_dir() and (path.exists() or suffix in _NOT_WRITTEN):
            raise UsageError(f"{path} must be a folder, or end in .{', .'.join(_FILES)}.")
    elif path.is_dir():
        raise UsageError(f"{path} is a folder, so no file of that name can be written.")
    elif format not in (None, suffix):
        raise UsageError(f"{path} is no {format} file: drop the format, or change the name.")
    elif suffix not in _FORMATS and (width or against):
        raise UsageError(f"{path} is a table, and `width` and `against` are for figures.")


def _write_file(comparison: Comparison, path: Path, width: float | None, is_sweep: bool) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix.lower() == ".tex":
        name = re.sub(r"[^A-Za-z0-9]+", "-", path.stem).strip("-") or "comparison"
        write_atomically(path, paper_table(comparison, f"tab:{name}"))
    elif path.suffix.lower() == ".md":
        write_atomically(path, "\n".join(x.markdown() for x in comparison_tables(comparison)))
    elif is_sweep and comparison.against:
        plot_sweep(comparison.methods, comparison.against, comparison.better, path, width)
    else:
        plot_curves(comparison.methods, path, width=width)


def _write_folder(
    comparison: Comparison, folder: Path, format: str, width: float | None
) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    exported = _export(comparison, folder)  # First: the other files show that an old one is ours.
    figures = {end: folder / f"comparison{end}.{format}" for end in (*_VIEWS, "_sweep")}
    for path in figures.values():
        path.unlink(missing_ok=True)  # It would be left over from an earlier comparison.
    for end, view in _VIEWS.items():
        if view == "training" or has_view(comparison.methods, view):
            plot_curves(comparison.methods, figures[end], view, width)
    if comparison.against:
        _write_file(comparison, figures["_sweep"], width, is_sweep=True)
    tables = comparison_tables(comparison)
    texts = {
        folder / "comparison_table.tex": paper_table(comparison),
        folder / "comparison.md": "\n".join(table.markdown() for table in tables),
        folder / "comparison.tex": "\n".join(map(latex_table, tables)),
    }
    for path, text in texts.items():
        write_atomically(path, text)
    return [*filter(Path.exists, figures.values()), *texts, *exported]


def _export(comparison: Comparison, folder: Path) -> list[Path]:
    """Writes our own runs for marl-eval, but never over results that came from elsewhere."""
    path, ours = folder / FILE_NAME, comparison.seeds[~comparison.seeds["imported"]]
    if ours.empty:
        return []
    if path.resolve() in comparison.files or (path.exists() and holds_results(path)):
        warn(f"{path} holds other results, so ours are not written there.")
        return []
    write_json(path, marl_eval(ours))
    return [path]
