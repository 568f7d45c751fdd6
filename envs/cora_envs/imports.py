"""Importing the user's own code by name, and noisy libraries in silence."""

import contextlib
import inspect
import io
import pkgutil
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from cora_envs.errors import UsageError


def search_working_folder() -> None:
    """A console script does not, unlike `python -m`. Workers inherit the path."""
    if "" not in sys.path:
        sys.path.append("")


def import_named(path: str) -> Any:
    search_working_folder()
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise UsageError(f"Cannot import {path!r}: {error}") from error


def name_of(source: object) -> str:
    """The name of a class or a function, or of the class of an object that we may have wrapped."""
    if inspect.isclass(source) or inspect.isroutine(source):
        return source.__name__
    return type(getattr(source, "__dict__", {}).get("__wrapped__", source)).__name__


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """JaxMARL and Brax print and warn as they load.

    JaxMARL also points the streams at `sys.__stdout__`, which would cut off a notebook.
    """
    kept = {name: getattr(sys, name) for name in ("stdout", "stderr", "__stdout__")}
    sys.stdout = sys.__stdout__ = io.StringIO()  # type: ignore[misc,assignment]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        for name, stream in kept.items():
            setattr(sys, name, stream)
