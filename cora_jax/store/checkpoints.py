"""Checkpoints of named NumPy arrays: atomic, checksummed, and tied to no device.

A checkpoint is a folder that is named for its environment steps. It holds:

    checkpoint.json      the notes, and a checksum of them and of `arrays/`
    arrays/              an Orbax checkpoint of all but the sliced arrays, with files.json
    slices/NAME/INDEX/   an Orbax checkpoint of one slice, whose checksum is in the notes
"""

from __future__ import annotations

import contextlib
import json
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cora_envs.errors import UsageError, warn
from cora_jax.store import migrations
from cora_jax.store.files import FORMAT_VERSION, Json, NewerFormatError, read_json, sync
from cora_jax.store.train_state import SlicedArray

if TYPE_CHECKING:
    from orbax.checkpoint import Checkpointer

KEEP = 2
"""How many of a run's newest checkpoints stay on the disk."""

_FAILURES_OF_THE_MACHINE = ("RESOURCE_EXHAUSTED", "PERMISSION_DENIED", "can't start new thread")
_MISREAD = re.compile(r"[\[*?\\]|:$|\.__lock$")
"""Orbax takes such a folder's name for a pattern, a separator, a cloud's scheme or a lock."""
_BYTES_BESIDE_AN_ARRAY = 4_096


class Checkpoint(NamedTuple):
    arrays: dict[str, np.ndarray | SlicedArray]
    notes: Json


def save(directory: Path, env_steps: int, checkpoint: Checkpoint) -> None:
    """Add a checkpoint. Older ones are removed only once it is whole and on the disk."""
    partial = directory / "partial"
    shutil.rmtree(partial, ignore_errors=True)
    try:
        partial.mkdir(parents=True)
        _write(partial, checkpoint)
        for path in (*partial.rglob("*"), partial):
            sync(path)
        partial.rename(directory / str(env_steps))
        sync(directory)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    for old in newest_first(directory)[KEEP:]:
        # It is renamed first, so that a kill never leaves half a checkpoint under a good name.
        shutil.rmtree(old.rename(partial))


def load_newest(
    directory: Path, *, check_slices: bool = False, set_aside: bool = False
) -> Checkpoint | None:
    """The newest checkpoint that is not damaged, or None if the run has saved none.

    A sliced array stays on the disk. It is checked when it is read or, with `check_slices`, now.
    `set_aside` renames the damaged checkpoints, so that a resumed run can save in their place.
    """
    damaged: list[Path] = []
    for path in newest_first(directory):
        try:
            checkpoint = _read(path, check_slices)
        except NewerFormatError:
            raise
        except Exception as error:  # Orbax reports damage by errors of many types.
            _raise_unless_damage(error, path)
            warn(f"The checkpoint {path} is damaged ({_reason(error)}); trying the one before.")
            damaged.append(path)
            continue
        if set_aside:
            for bad in damaged:
                aside = bad.with_name(f"damaged-{bad.name}")
                shutil.rmtree(aside, ignore_errors=True)
                bad.rename(aside)
        return checkpoint
    if damaged:
        raise UsageError(
            f"Every checkpoint in {directory} is damaged. To train again from the start, "
            "delete that folder and resume."
        )
    return None


def newest_first(directory: Path) -> list[Path]:
    found = [path for path in directory.glob("*") if path.name.isdecimal()]
    return sorted(found, key=lambda path: int(path.name), reverse=True)


def newest_notes(directory: Path) -> Json:
    """Unchecked, and without loading Orbax. They are empty if there is no checkpoint."""
    found = newest_first(directory)
    return read_json(found[0] / "checkpoint.json") if found else {}


def _write(path: Path, checkpoint: Checkpoint) -> None:
    notes = {"format_version": FORMAT_VERSION, **checkpoint.notes}
    whole: dict[str, np.ndarray] = {}
    for name, array in checkpoint.arrays.items():
        if isinstance(array, SlicedArray):
            notes.setdefault("sliced", {})[name] = _write_slices(path / "slices" / name, array)
        elif array.size:  # Orbax refuses an empty one.
            whole[name] = array
    write_arrays(path / "arrays", whole)
    (path / "checkpoint.json").write_text(json.dumps(notes | {"crc32": _checksum(whole, notes)}))


def _read(path: Path, check_slices: bool) -> Checkpoint:
    notes = read_json(path / "checkpoint.json")
    expected = notes.pop("crc32")
    whole = read_arrays(path / "arrays")
    if _checksum(whole, notes) != expected:
        raise ValueError("its checksum differs")
    sliced = {
        name: _open_slices(path / "slices" / name, layout)
        for name, layout in notes.pop("sliced", {}).items()
    }
    if check_slices:
        for array in sliced.values():
            array.read_through()
    return Checkpoint(migrations.upgraded_arrays({**whole, **sliced}), notes)


def _write_slices(path: Path, array: SlicedArray) -> Json:
    """Returns the layout that `_open_slices` needs."""
    path.mkdir(parents=True)
    checksums = []
    for index, values in enumerate(array.slices()):
        write_arrays(path / str(index), {"slice": values})
        checksums.append(_checksum({"slice": values}, {}))
    return {
        "shape": array.shape,
        "dtype": array.dtype.name,
        "axis": array.axis,
        "slice_length": array.slice_length,
        "crc32": checksums,
    }


def _open_slices(path: Path, layout: Json) -> SlicedArray:
    def read(axis: int, start: int, length: int) -> np.ndarray:
        index = start // layout["slice_length"]
        try:
            found = read_arrays(path / str(index))
            if _checksum(found, {}) != layout["crc32"][index]:
                raise ValueError("its checksum differs")
        except Exception as error:
            _raise_unless_damage(error, path)
            raise UsageError(f"{path / str(index)} is damaged: {_reason(error)}.") from error
        return found["slice"]

    shape, dtype = tuple(layout["shape"]), np.dtype(layout["dtype"])
    return SlicedArray(shape, dtype, layout["axis"], layout["slice_length"], read)


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Orbax meets a full disk or a damaged file with a traceback from each array's thread.

    So the room is tried before it writes, and its files are checked before it reads.
    """
    with tempfile.TemporaryFile(dir=path.parent) as room:
        room.writelines(bytes(x.nbytes + _BYTES_BESIDE_AN_ARRAY) for x in arrays.values())
    try:
        with _checkpointer() as checkpointer, _plainly_named(path) as plain:
            checkpointer.save(plain, dict(arrays))
    except ValueError as error:  # This is how TensorStore reports a failed write.
        raise OSError(str(error).split(" [", 1)[0]) from error
    files = [file for file in path.rglob("*") if file.is_file()]
    sums = {file.relative_to(path).as_posix(): zlib.crc32(file.read_bytes()) for file in files}
    (path / "files.json").write_text(json.dumps(sums))


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    if (sums := path / "files.json").exists():
        for name, crc in json.loads(sums.read_bytes()).items():
            if zlib.crc32((path / name).read_bytes()) != crc:
                raise ValueError(f"{name} has changed")
    with _checkpointer() as checkpointer, _plainly_named(path) as plain:
        return checkpointer.restore(plain)


@contextlib.contextmanager
def _plainly_named(path: Path) -> Iterator[Path]:
    """An absolute path to `path`, through a link if Orbax would misread a folder on the way."""
    path = path.resolve()
    if not any(map(_MISREAD.search, path.parts[1:])):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder, "link")
        link.symlink_to(path.parent, target_is_directory=True)
        yield link / path.name


@contextlib.contextmanager
def _checkpointer() -> Iterator[Checkpointer]:
    import jax
    import orbax.checkpoint as ocp

    # Arrays are gathered to the host beforehand, so no other process takes part.
    process = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=process, active_processes={process})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    with ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
        yield checkpointer


def _checksum(arrays: Mapping[str, np.ndarray], notes: Json) -> int:
    crc = zlib.crc32(json.dumps(notes, sort_keys=True).encode())
    for name in sorted(arrays):
        content = np.ascontiguousarray(arrays[name]).reshape(-1).view(np.uint8)
        crc = zlib.crc32(content.data, zlib.crc32(name.encode(), crc))
    return crc


def _raise_unless_damage(error: Exception, path: Path) -> None:
    """A checkpoint that cannot be read for lack of memory or permission must not be set aside."""
    if isinstance(error, MemoryError | PermissionError):
        raise error
    if isinstance(error.__cause__, PermissionError) or any(
        sign in str(error) for sign in _FAILURES_OF_THE_MACHINE
    ):
        raise OSError(f"Cannot read {path}: {_reason(error)}") from error


def _reason(error: Exception) -> str:
    return str(error).split("\n", 1)[0][:160]
