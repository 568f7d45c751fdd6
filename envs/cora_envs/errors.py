"""Errors that a command line shows as one message, without a traceback."""

import difflib
import sys
from collections.abc import Iterable


class UsageError(ValueError):
    """The request cannot be met as it stands; the message says what to change."""


class SimulatorError(RuntimeError):
    """A simulator outside JAX raised, died or hung."""


def unknown_name(kind: str, name: str, valid: Iterable[str]) -> UsageError:
    """The error for a name that is not among `valid`, with the nearest ones."""
    valid = list(valid)
    if nearest := difflib.get_close_matches(name.lower(), valid, n=3, cutoff=0.5):
        return UsageError(f"Unknown {kind} {name!r}. Did you mean {' or '.join(nearest)}?")
    return UsageError(f"Unknown {kind} {name!r}. Valid: {', '.join(valid) or 'none'}.")


def warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr, flush=True)
