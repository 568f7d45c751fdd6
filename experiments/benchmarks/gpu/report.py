"""The counts as a table, and against the headline's limits."""

from collections.abc import Iterator, Sequence

import jax

from cora_jax.report.tables import Table
from experiments.benchmarks.gpu.updates import PARTS, SEEDS, Result

PER_STEPS = 1_024
MAX_LAUNCHES = 4_500
MAX_SOLVER_LAUNCHES = 1_000
"""Both limits are for `PER_STEPS` steps of each seed."""
MIN_SHARE_IN_GRAPHS = 0.8


def table(results: Sequence[Result]) -> Table:
    """A row for each result, with a column of times only on a real GPU."""
    header = ["case", "steps a seed", *PARTS, "the rest", "launches", f"for {PER_STEPS:,} steps"]
    header += ["in CUDA graphs", "submissions", "host waits", "peak MB"]
    if results[0].seconds is not None:
        header.append(f"ms on {jax.devices()[0].device_kind}")
    title = f"Kernel launches in an update of {SEEDS} seeds, compiled for an RTX 4090"
    return Table(title, header, [[result.name, *_cells(result)] for result in results])


def _cells(result: Result) -> Iterator[str]:
    total, parts = result.total, [result.launches(part) for part in PARTS]
    yield f"{result.steps:,}"
    for launches in (*parts, total.launches - sum(parts)):
        yield f"{launches:,.0f}" if any(parts) else ""
    yield f"{total.launches:,.0f}"
    yield f"{total.launches * PER_STEPS / result.steps:,.0f}"
    for cell in (f"{total.in_graphs / total.launches:.0%}", f"{total.submissions:,.0f}"):
        yield cell if result.compiled.shows_graphs else "unknown"
    yield f"{total.waits:,.0f}"
    yield f"{result.compiled.megabytes:,.0f}"
    if result.seconds is not None:
        yield f"{result.seconds * 1e3:,.1f}"


def faults(default: Result, with_active_set: Result) -> Iterator[str]:
    """A message for each limit that is broken. On a GPU, the default solver is `osqp`."""
    for result, what, launches, limit in (
        (default, "the update", default.total.launches, MAX_LAUNCHES),
        (default, "the solver", default.launches("solver"), MAX_SOLVER_LAUNCHES),
        (with_active_set, "the solver", with_active_set.launches("solver"), MAX_SOLVER_LAUNCHES),
    ):
        if not 0 < (launches := launches * PER_STEPS / result.steps) <= limit:
            yield (
                f"{result.name}: {what} launches {launches:,.0f} kernels for {PER_STEPS:,} steps "
                f"a seed, and should launch 1 to {limit:,}."
            )
    share = default.total.in_graphs / default.total.launches
    if default.compiled.shows_graphs and share < MIN_SHARE_IN_GRAPHS:
        yield (
            f"{default.name}: CUDA graphs hold {share:.0%} of the launches, "
            f"and should hold {MIN_SHARE_IN_GRAPHS:.0%}."
        )
