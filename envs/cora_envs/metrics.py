"""The names under which an environment's own metrics are reported."""

from collections.abc import Iterable

PREFIX, FINAL = "env/", "_final"


def metric_columns(names: Iterable[str]) -> list[str]:
    """For each metric, its sum over an episode and then its last value.

    The prefix also keeps a spreadsheet from taking a name for a formula.
    """
    return [f"{PREFIX}{name}{suffix}" for name in names for suffix in ("", FINAL)]


def is_metric_column(name: str) -> bool:
    return name.startswith(PREFIX)


def count_of(column: str) -> str:
    """The name under which training counts the episodes that have a value in this column."""
    return f"episodes with {column}"
