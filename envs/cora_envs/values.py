"""One reading of a value, whether it comes from a flag, a config file or Python."""

import functools
import itertools
import math
import numbers
import re
import types
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from cora_envs.errors import UsageError, unknown_name

NUMBER_HINT = "Write 0.5 or 2e6: a point for decimals, no separator for thousands."


def clean_name(name: str) -> str:
    """`Actor-LR`, `actor lr` and `--actor-lr` all mean `actor_lr`."""
    return "_".join(name.lower().replace("-", " ").split())


def convert(
    name: str, value: Any, kind: Any, low: float | None = None, high: float | None = None
) -> Any:
    """`value` as the annotated type `kind` and within the limits, or an error that names it."""
    if isinstance(value, str):
        value = value.strip()
    if get_origin(kind) in (Union, types.UnionType):
        unset = value is None or (isinstance(value, str) and value.lower() in ("none", "null", "~"))
        return None if unset else convert(name, value, get_args(kind)[0], low, high)
    if get_origin(kind) is Literal:
        if (choice := clean_name(str(value))) not in get_args(kind):
            raise unknown_name(name, str(value), get_args(kind))
        return choice
    if kind in (bool, int, float):
        return _scalar(name, value, kind, low, high)
    if not isinstance(value, str | Path) or value == "":
        raise UsageError(f"{name} must be some text, not {value!r}.")
    return Path(value).expanduser() if kind is Path else whole_characters(name, str(value))


def _scalar(name: str, value: Any, kind: type, low: float | None, high: float | None) -> Any:
    if kind is int and isinstance(value, str) and value.endswith(".000"):
        # In much of the world 500.000 is half a million.
        raise UsageError(f"{name}: {value!r} is ambiguous. Write a whole number without a point.")
    try:
        # As text, True is no number. 2e6 is a whole number only once it is read as a float.
        text = str(value) if isinstance(value, bool) or kind is bool else value
        if kind is int and not str(text).isdecimal():
            text = _validator(float, low, high)(text)
        return _validator(kind, low, high)(text)
    except ValueError as error:
        fault = error.errors()[0]["type"]  # type: ignore[attr-defined]
    if fault.endswith("than_equal"):
        raise UsageError(f"{name} must lie between {low:,} and {high:,}, not {value}.")
    wanted = {"finite_number": "finite", "int_from_float": "a whole number"}.get(fault)
    if wanted or kind is bool:
        raise UsageError(f"{name} must be {wanted or 'true or false'}, not {value!r}.")
    raise UsageError(f"{name} must be a number, not {value!r}. {NUMBER_HINT}")


@functools.cache
def _validator(kind: type, low: float | None, high: float | None) -> Callable[[Any], Any]:
    from pydantic import ConfigDict, Field, TypeAdapter  # `--help` does without it.

    limited: Any = Annotated[kind, Field(ge=low, le=high)]
    return TypeAdapter(limited, config=ConfigDict(allow_inf_nan=False)).validate_python


def require_plain_commas(where: str, items: Sequence[str], is_tight: Sequence[bool]) -> None:
    """Refuse a list in which a comma may be part of a number, as in `0,01` or `64, 1,500`.

    `is_tight` says of each comma between the `items` that no space stands beside it.
    """
    for (left, right), tight in zip(itertools.pairwise(items), is_tight, strict=True):
        joins_digits = tight and re.fullmatch(r"[-+]?\d+,\d[\d.eE+-]*", f"{left},{right}")
        if joins_digits and (re.match(r"0\d", right) or not all(is_tight)):
            raise UsageError(
                f"{where}: {left},{right} may be one number or two. {NUMBER_HINT} "
                "Between two numbers, put a space after the comma."
            )


def whole_characters(name: str, text: str) -> str:
    """JSON escapes an emoji as two halves, which no file can hold apart."""
    try:
        return text.encode("utf-16", "surrogatepass").decode("utf-16")
    except UnicodeDecodeError:
        raise UsageError(f"{name} holds half of a character, or bytes that are not text.") from None


def require_between(name: str, value: float | None, low: float, high: float) -> None:
    if value is not None and not low <= value <= high:
        raise UsageError(f"{name} must lie between {low:,} and {high:,}, not {value:,}.")


def option_text(name: str, value: Any) -> str:
    """An environment's option as it would be typed, so that equal options compare equal."""
    if value is None or isinstance(value, Mapping | list | tuple):
        return _literal(name, value)
    if not isinstance(value, str | numbers.Real):
        raise _not_an_option(name, value)
    text = whole_characters(name, str(value).strip())
    return text.lower() if text.lower() in ("true", "false") else text


def _literal(name: str, value: Any) -> str:
    """As Python writes it, which keeps tuples, and keys that are numbers."""
    if isinstance(value, Mapping):
        pairs = (f"{_literal(name, key)}: {_literal(name, each)}" for key, each in value.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list | tuple):
        items = ", ".join(_literal(name, each) for each in value)
        return f"[{items}]" if isinstance(value, list) else f"({items}{',' * (len(value) == 1)})"
    if isinstance(value, str):
        return repr(whole_characters(name, value))
    if value is None or (isinstance(value, numbers.Real) and not math.isnan(value)):
        return str(value).replace("inf", "1e999")
    raise _not_an_option(name, value)


def _not_an_option(name: str, value: Any) -> UsageError:
    return UsageError(
        f"The env option {name} must be a number, text, true or false, or a list or mapping of "
        f"those, not {value!r}."
    )
