"""Flags made from the fields of `Config` and `Settings`, with their docstrings as help."""

import argparse
import ast
import functools
import inspect
import itertools
from collections.abc import Iterable
from typing import Any, Literal, get_args, get_origin, get_type_hints

from cora_envs.errors import UsageError
from cora_envs.values import clean_name
from cora_jax.config.request import FLAT_TYPES, TABLES, Config, sweep_name
from cora_jax.settings import TRACED

_METAVARS = {"env_options": "NAME=VALUE", "sweep": "NAME=A,B,C", "out": "DIR"}
_METAVARS |= {"algo_options": "NAME=X", "init_from": "DIR", "network": "MODULE:NAME"}


def add_flags(
    group: argparse._ActionsContainer, owner: type, names: Iterable[str] | None = None
) -> None:
    """Add a flag for each field of `owner`, or for those among `names`.

    Values stay text, to be read as a config file's are. A flag that is not given sets nothing.
    """
    for name, text in _docstrings(owner).items():
        if name not in (FLAT_TYPES if names is None else names):
            continue
        default = getattr(owner, name, None) if owner is Config and names is None else None
        if default is not None and default is not False:
            text += f" Default: {default}."
        if name in TRACED:
            text += " Its values in a sweep train side by side."
        group.add_argument(_flag(name), **_options(name, FLAT_TYPES[name], text))
        if name == "acting":  # As `cora eval` spells it.
            for way in ("greedy", "sampled"):
                switch: dict[str, Any] = {"dest": name, "const": way, "default": argparse.SUPPRESS}
                group.add_argument(
                    f"--{way}", action="store_const", help=f"--acting {way}.", **switch
                )


def add_typed_flags(group: argparse._ActionsContainer, owner: type) -> None:
    """Likewise for each field of a class that is no part of a config."""
    for name, kind in get_type_hints(owner).items():
        group.add_argument(_flag(name), **_options(name, kind, _docstrings(owner)[name]))


def _options(name: str, kind: object, text: str) -> dict[str, Any]:
    options: dict[str, Any] = {"help": text.replace("%", "%%"), "default": argparse.SUPPRESS}
    if kind is bool:
        return options | {"action": argparse.BooleanOptionalAction}
    options["metavar"] = _METAVARS.get(name) or _metavar(kind)
    return options | {"action": "extend", "nargs": "+"} if name in TABLES else options


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def given_values(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keys of a config that the command line sets, with their values still as text."""
    values = {name: value for name, value in vars(arguments).items() if name in FLAT_TYPES}
    return values | {name: assignments(name, values[name]) for name in TABLES if name in values}


def assignments(flag: str, words: Iterable[str]) -> dict[str, str]:
    """Reads NAME=VALUE words into a table. If a name comes twice, the later value wins."""
    table = {}
    for word in words:
        name, equals, value = word.partition("=")
        if not (name and equals):
            raise UsageError(f"--{flag.replace('_', '-')} takes {_METAVARS[flag]}, not {word!r}.")
        table[table_key(flag, name)] = value
    return table


def table_key(table: str, typed: str) -> str:
    """A name in one of the `TABLES`. Only a task's options keep their case."""
    if table == "sweep":
        return sweep_name(typed)
    return clean_name(typed) if table == "algo_options" else typed.strip()


def _metavar(kind: object) -> str:
    for each in (kind, *get_args(kind)):
        if get_origin(each) is Literal:
            return "|".join(get_args(each))
        if each in (int, float):
            return "N" if each is int else "X"
    return "NAME"


@functools.cache
def _docstrings(owner: type) -> dict[str, str]:
    """The string that follows each field in the class's source."""
    body = ast.parse(inspect.getsource(owner)).body[0].body  # type: ignore[attr-defined]
    return {
        ast.unparse(field.target): _text(after)
        for field, after in itertools.pairwise([*body, None])
        if isinstance(field, ast.AnnAssign)
    }


def _text(node: ast.stmt | None) -> str:
    return ast.literal_eval(node.value) if isinstance(node, ast.Expr) else ""
