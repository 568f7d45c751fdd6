"""A task's options, which arrive as text from flags and config files."""

import ast
import contextlib
import inspect
import json
import numbers
import re
from collections.abc import Callable, Mapping
from types import NoneType, UnionType
from typing import Any, Literal, TypeAlias, TypeVar, Union, get_args, get_origin, get_type_hints

from cora_envs.errors import UsageError, unknown_name
from cora_envs.values import convert

Options: TypeAlias = dict[str, Any]
"""Keyword arguments, of whatever types their receiver takes."""

_Built = TypeVar("_Built")
_SCALARS = (bool, int, float, str)
_WRONG_ARGUMENTS = re.compile("unexpected keyword argument|required .*argument|takes no arguments")


def typed_options(task: str, factory: Callable, options: Options, skip: int) -> Options:
    """`options` in the types that `factory` declares for all but its first `skip` parameters."""
    parameters = list(inspect.signature(factory).parameters.values())[skip:]
    defaults = {each.name: each.default for each in parameters if each.kind != each.VAR_KEYWORD}
    takes_any = len(defaults) < len(parameters)
    hints, typed = _hints(factory), {}
    for name, value in options.items():
        if name not in defaults and not takes_any:
            if not defaults:
                raise UsageError(f"{task} takes no options, but was given {name!r}.")
            raise unknown_name(f"{task} option", name, defaults)
        if name in hints:
            typed[name] = _as_declared(name, value, hints[name])
        else:
            typed[name] = _like_default(name, value, defaults.get(name))
    return typed


def defaults_of(factory: Callable) -> Options:
    parameters = inspect.signature(factory).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def called_with(name: str, factory: Callable[..., _Built], arguments: Options) -> _Built:
    """Call a factory, and report arguments that it or its callees do not take as the user's."""
    try:
        return factory(**arguments)
    except TypeError as error:
        if not _WRONG_ARGUMENTS.search(str(error)):
            raise
        raise UsageError(f"{name} cannot be built from its options: {error}.") from None


def require_positive(**options: float | None) -> None:
    for name, value in options.items():
        if value is not None and not value > 0:
            raise UsageError(f"The option {name} must be positive, not {value}.")


def canonical_text(value: object) -> str:
    """One spelling for equal values: `1`, `1.0` and `1e0` agree, as do mappings in any order."""
    value = _parsed(value)
    return value if isinstance(value, str) else _canonical_literal(value)


def _canonical_literal(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real):
        number = float(value)
        return str(int(number)) if number.is_integer() else repr(number)
    if isinstance(value, Mapping):
        pairs = (f"{_canonical_literal(k)}: {_canonical_literal(v)}" for k, v in value.items())
        return f"{{{', '.join(sorted(pairs))}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_canonical_literal, value))}]"
    return repr(value)


def _as_declared(name: str, value: object, kind: object) -> object:
    if not _is_scalar(kind):
        return _parsed(value)
    if get_origin(kind) in (Union, UnionType):
        alternatives = [each for each in get_args(kind) if each is not NoneType]
        if len(alternatives) > 1:  # Such as `int | float`: the value's own type, if it is listed.
            parsed = _parsed(value)
            if type(parsed) in get_args(kind):
                return parsed
    if get_origin(kind) is Literal:
        for choice in get_args(kind):  # A user's choices may be capitalised, or be numbers.
            if canonical_text(choice) == canonical_text(value):
                return choice
    return convert(name, value, kind)


def _like_default(name: str, value: object, default: object) -> object:
    """Without an annotation, a default of 1 does not forbid 0.5, nor one of 100 forbid None."""
    parsed = _parsed(value)
    if type(default) in (int, float) and parsed is None:
        return None
    if type(default) is int and isinstance(parsed, float) and not parsed.is_integer():
        return parsed
    return convert(name, value, type(default)) if type(default) in _SCALARS else parsed


def _hints(factory: Callable) -> dict[str, object]:
    """A name that only type checkers import stands for anything, and the other hints still hold."""
    missing: dict[str, object] = {}
    while True:
        try:
            return get_type_hints(factory, localns=missing or None)
        except NameError as error:
            if not error.name or error.name in missing:
                return {}
            missing[error.name] = Any
        except (AttributeError, TypeError):
            return {}


def _is_scalar(kind: object) -> bool:
    if get_origin(kind) in (Union, UnionType):
        return all(each is NoneType or _is_scalar(each) for each in get_args(kind))
    return get_origin(kind) is Literal or kind in _SCALARS


def _parsed(value: object) -> object:
    """Text as the Python or JSON literal that it spells, or else as it is."""
    if not isinstance(value, str):
        return value
    with contextlib.suppress(ValueError, SyntaxError, TypeError):
        return ast.literal_eval(value)
    with contextlib.suppress(ValueError):
        # JSON spells true, false and null in its own way, inside lists and mappings too.
        return value if value in ("NaN", "Infinity", "-Infinity") else json.loads(value)
    return value
