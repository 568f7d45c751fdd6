"""Files that are written whole or not at all, and JSON that names its format."""

import functools
import json
import os
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

from cora_envs.errors import UsageError

FORMAT_VERSION = 1

Record = TypeVar("Record")
Json = dict[str, Any]
"""The content of a JSON file."""


class NewerFormatError(UsageError):
    """A later release wrote the file."""


class DamagedFileError(UsageError):
    """A file of a run folder is not as it was written."""


class CutShortError(DamagedFileError):
    """A file of a run folder lacks its end."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} is cut short. `cora resume` writes it again.")


def is_cut_short(path: Path, whole: bytes) -> bool:
    """Whether the file holds only a beginning of `whole`. A crash may leave zeros for the rest."""
    content = path.read_bytes().rstrip(b"\0")
    return len(content) < len(whole) and whole.startswith(content)


def read_json(path: Path) -> Json:
    try:
        content = json.loads(path.read_bytes())
        newer = content["format_version"] > FORMAT_VERSION
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedFileError(f"{path} is damaged, or was not written by cora.") from error
    if newer:
        raise NewerFormatError(
            f"{path} has format {content['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade cora-jax."
        )
    return content


def read_record(path: Path, kind: type[Record]) -> Record:
    return validated(path, kind, read_json(path))


def validated(path: Path, kind: type[Record], content: Json) -> Record:
    """What the file holds as the dataclass `kind`, whose types it must have."""
    try:
        return _validator(kind)(content)  # type: ignore[arg-type]
    except ValueError as error:
        reason = ": ".join(line.strip() for line in str(error).splitlines()[1:3])
        raise DamagedFileError(f"{path} is damaged: {reason.partition(' [')[0]}.") from error


@functools.cache
def _validator(kind: type[Record]) -> Callable[[Json], Record]:
    from pydantic import TypeAdapter

    return TypeAdapter(kind).validate_python


def write_record(path: Path, record: Any) -> None:
    write_json(path, {"format_version": FORMAT_VERSION, **asdict(record)})


def write_json(path: Path, content: Json) -> None:
    write_atomically(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def write_atomically(path: Path, content: str | bytes) -> None:
    """A reader, or a crash, finds the old file or the new one and nothing in between."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
        sync(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
