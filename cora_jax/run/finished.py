"""Resuming a run that has finished: checking its files, and sending its curves to trackers."""

from collections.abc import Collection
from pathlib import Path

from cora_envs.errors import UsageError, warn
from cora_jax.config.plan import Plan
from cora_jax.run.tracking import Trackers
from cora_jax.store import checkpoints
from cora_jax.store.evaluations import Evaluations, evaluation_point
from cora_jax.store.files import DamagedFileError, Json, is_cut_short, write_atomically
from cora_jax.store.folder import RunFolder
from cora_jax.store.history import History
from cora_jax.store.metrics_csv import LogPoint, csv_text
from cora_jax.store.summary import read_members
from cora_jax.store.timing import Timing

_END_OF_PNG = b"IEND\xaeB`\x82"


def summary_if_finished(folder: RunFolder, plan: Plan) -> Json | None:
    """The summary, unless the run has more to do. A damaged one is left to be made again."""
    try:
        summary = folder.finished_summary(plan)
        was_stopped = summary and summary.get("stopped")
        return None if was_stopped and checkpoints.newest_first(folder.checkpoints) else summary
    except DamagedFileError:
        warn(f"{folder.summary} is damaged, so the run is evaluated again.")
        return None


def complete(folder: RunFolder, plan: Plan, summary: Json, trackers: Collection[str]) -> bool:
    """Write again what is cut short, and send the whole log to the `trackers`.

    Returns False, with nothing done, if the last checkpoint is lost and must be trained again.
    With nothing to do it does not write, so the folder may be read-only.
    """
    checkpoint = checkpoints.load_newest(folder.checkpoints, check_slices=True)
    if checkpoint is None:  # They were deleted to save space, and the results still stand.
        read_members(folder, summary)
        if trackers:
            raise UsageError(f"{folder.path} has no checkpoint to send to {' or '.join(trackers)}.")
        return True
    if checkpoint.notes["env_steps"] != summary["env_steps"]:
        return False

    points = History.restored(plan, folder.read_spec(), checkpoint).points()
    final = evaluation_point(summary["env_steps"], summary["seeds"])
    evaluations = Evaluations.restored(checkpoint).ending_with(final)
    tables = {folder.metrics: csv_text(plan, points, header=True)}
    if plan.eval_every:
        tables[folder.evaluations] = csv_text(plan, evaluations, header=True)
    if (timing := Timing.restored(checkpoint.notes["timing"])).reached:
        tables[folder.times] = timing.csv_text()
    lost = {path: text for path, text in tables.items() if _is_lost(path, text)}
    plot_is_lost = folder.curves.exists() and not folder.curves.read_bytes().endswith(_END_OF_PNG)
    if not (lost or plot_is_lost or trackers):
        return True

    with folder.locked():
        for path, text in lost.items():
            warn(f"{path} is missing or cut short, so it is written again.")
            write_atomically(path, text)
        if plot_is_lost:
            from cora_jax.report.plots import plot_run

            warn(f"{folder.curves} is cut short, so it is drawn again.")
            plot_run(read_members(folder, summary), folder.curves)
        if trackers:
            _send(folder, plan, trackers, points, evaluations)
            # The run keeps the `steps` that its summary was written for.
            folder.write_plan(folder.read_plan().changed(**dict.fromkeys(trackers, True)))
    return True


def _is_lost(path: Path, text: str) -> bool:
    return not path.exists() or is_cut_short(path, text.encode())


def _send(
    folder: RunFolder,
    plan: Plan,
    names: Collection[str],
    points: list[LogPoint],
    evaluations: list[LogPoint],
) -> None:
    trackers = Trackers(folder, plan, names)
    trackers.log(points, evaluations)
    trackers.close()
    if trackers.failed:
        raise UsageError(f"The run's curves were not sent to {' or '.join(trackers.failed)}.")
