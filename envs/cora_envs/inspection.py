"""What the user's objects, classes and functions hold, and what they read from outside.

A digest, a copy for the workers and the search for random generators all rest on these two
questions. Pickling answers neither: it stores importable code by its name alone.
"""

import dis
import functools
import inspect
import itertools
import os
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType, MappingProxyType
from typing import Any, NamedTuple

_STANDARD_LIBRARY = sysconfig.get_path("stdlib") + os.sep


class Variable(NamedTuple):
    """A class attribute or a global."""

    owner: object
    """The class or the module."""
    name: str
    value: object
    is_bookkeeping: bool
    """Whether the code itself assigns to it, as to a counter or a flag for lazy loading."""


def holdings(thing: Any) -> dict:
    """An object's attributes and items, or what a function or a class's methods have captured."""
    if inspect.isclass(thing):
        methods = (method for base in _users_bases(thing) for method in _methods(base))
        return {x.__qualname__: captured for x in methods if (captured := holdings(x))}
    if inspect.isfunction(thing):
        cells = zip(thing.__code__.co_freevars, thing.__closure__ or (), strict=True)
        held = {name: cell.cell_contents for name, cell in cells if cell != CellType()}
        held.pop("__class__", None)
        defaults = {"__defaults__": thing.__defaults__, "__kwdefaults__": thing.__kwdefaults__}
        return held | {name: values for name, values in defaults.items() if values}
    if inspect.ismethod(thing):
        return {"function": thing.__func__, "self": thing.__self__}
    if isinstance(thing, functools.partial):
        return {"function": thing.func, "args": thing.args, "keywords": thing.keywords}
    # Not the object's own `__getstate__`, which may leave things out.
    state: Any = object.__getstate__(thing)
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    held = (attributes or {}) | slots
    if isinstance(thing, dict | MappingProxyType):
        return held | dict(thing)
    return held | dict(enumerate(thing)) if isinstance(thing, list | tuple | deque) else held


def outside_variables(definition: Any) -> list[Variable]:
    """The user's class attributes, and the globals that a class or function or its helpers read."""
    bases = _users_bases(definition) if inspect.isclass(definition) else []
    functions = [x for base in bases for x in _methods(base)] if bases else [definition]
    functions = [x for x in functions if inspect.isfunction(x) and is_users_own(x)]
    found: list[tuple[object, str, Any]] = [
        (base, name, value)
        for base in bases
        for name, value in vars(base).items()
        if not hasattr(type(value), "__get__") or getattr(value, "__name__", "") == "<lambda>"
    ]
    assigned: set[str] = set()
    for function in functions:  # It grows by the helpers that they call.
        module = sys.modules.get(function.__globals__.get("__name__", ""))
        for code in _with_inner_code(function.__code__):
            assigned.update(_assigned_names(code))
            for name in filter(function.__globals__.__contains__, code.co_names):
                found.append((module, name, value := function.__globals__[name]))
                helper = undecorated(value)
                if inspect.isfunction(helper) and is_users_own(helper) and helper not in functions:
                    functions.append(helper)
    return [
        Variable(owner, name, value, name in assigned)
        for owner, name, value in found
        if not name.startswith(("__", "_abc_"))
    ]


def is_users_own(definition: object) -> bool:
    """Whether a class or a function comes from the user's code, and not from a library or us."""
    module_name = getattr(definition, "__module__", None) or "builtins"
    if module_name == "__main__":
        return True
    package = module_name.partition(".")[0]
    if package in ("cora_envs", "cora_jax") or package in sys.builtin_module_names:
        return False
    file = getattr(sys.modules.get(module_name), "__file__", None)
    if file is None:
        return package not in sys.stdlib_module_names
    is_installed = bool({"site-packages", "dist-packages"} & set(file.split(os.sep)))
    return not (is_installed or file.startswith(_STANDARD_LIBRARY))


def is_constant(value: object) -> bool:
    """Whether it is a number, text or None, or a tuple of those."""
    if type(value) is tuple:
        return all(map(is_constant, value))
    return value is None or type(value) in (bool, int, float, str)


def undecorated(thing: object) -> object:
    """The function under `jax.jit`, `functools.cache`, `staticmethod` and the like."""
    if isinstance(thing, staticmethod | classmethod):
        thing = thing.__func__
    while callable(thing) and "__wrapped__" in getattr(thing, "__dict__", ()):
        thing = vars(thing)["__wrapped__"]
    return thing


def _users_bases(kind: type) -> list[type]:
    return list(filter(is_users_own, kind.__mro__))


def _methods(kind: type) -> Iterator[FunctionType]:
    for member in vars(kind).values():
        if isinstance(member, property | functools.cached_property):
            member = member.fget if isinstance(member, property) else member.func
        if inspect.isfunction(function := undecorated(member)):
            yield function


def _with_inner_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner_code(constant)


def _assigned_names(code: CodeType) -> Iterator[str]:
    """The globals that it assigns to, and the attributes of anything but `self`.

    Only the bytecode tells. The source may be missing, or have been edited during a long run.
    """
    for before, instruction in itertools.pairwise(dis.get_instructions(code)):
        # Newer Pythons load two names in one instruction.
        on_self = before.argrepr.rpartition(" ")[2] == "self"
        if instruction.opname == "STORE_GLOBAL" or (
            instruction.opname == "STORE_ATTR" and not on_self
        ):
            yield instruction.argval
