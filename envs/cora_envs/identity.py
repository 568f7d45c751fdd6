"""A digest of an object that is the same in every process, and differs when the object does.

An object is its class and what it holds, followed to any depth. A class or a function is known by
its name, as `module:factory` is, together with its data: class attributes, defaults, closures and
the plain global constants that it reads. A lambda has no name, so its code counts too. Caches and
the states of random generators do not count.

One of our own wrappers has a method `stands_for`, which gives what counts in its place.
"""

import enum
import functools
import hashlib
import inspect
import numbers
import sys
from pathlib import Path, PurePath
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from cora_envs.inspection import holdings, is_constant, is_users_own, outside_variables, undecorated

_HEX_DIGITS = 16
_MAX_DEPTH, _KEY_DEPTH = 60, 3
_GENERATORS = ("Generator", "RandomNumberGenerator", "RandomState", "Random")
_FLAX_BOOKKEEPING = ("_id", "_state", "_parent_ref", "scope")


def identity_of(thing: object) -> str:
    """Hexadecimal digits for an environment, its class or factory, or any other object."""
    return _hashed(_digest(thing, _MAX_DEPTH, {}))[:_HEX_DIGITS]


def _digest(thing: Any, depth: int, known: dict[int, tuple[object, str]]) -> str:
    """`known` keeps each object beside its digest, so that no other can take its id."""
    if hasattr(type(thing), "stands_for"):
        return _digest(thing.stands_for(), depth, known)
    if text := _as_text(thing):
        return text
    if depth == 0:
        return "too deep"
    if id(thing) not in known:
        known[id(thing)] = thing, "a cycle"
        parts = [_digest(part, depth - 1, known) for part in _parts(thing, depth - 1)]
        known[id(thing)] = thing, _hashed(repr(parts))
    return known[id(thing)][1]


def _as_text(thing: Any) -> str | None:
    """One spelling for a plain value, and None for anything that has parts."""
    kind, jax = type(thing), sys.modules.get("jax")
    # Gymnasium makes its generators on first use, and tracing leaves tracers behind.
    is_generator = kind.__name__ in _GENERATORS and not is_users_own(kind)
    if thing is None or is_generator or (jax and isinstance(thing, jax.core.Tracer)):
        return "None"
    if isinstance(thing, enum.Enum):
        return f"{_name(kind)}.{thing.name}"
    if isinstance(thing, bool | np.bool_):
        return str(thing)
    if isinstance(thing, numbers.Real):
        is_whole = isinstance(thing, numbers.Integral) or float(thing).is_integer()
        return str(int(thing) if is_whole else float(thing))  # type: ignore[call-overload]
    if isinstance(thing, str | bytes | complex | range | slice | PurePath | np.dtype):
        return repr(thing)
    if isinstance(thing, ModuleType | np.ufunc):
        return thing.__name__
    return None


def _parts(thing: Any, depth: int) -> list[object]:
    def key(member: object) -> str:
        """For ordering. It stays shallow, since a member may lead back to its set or mapping."""
        return _digest(member, min(depth, _KEY_DEPTH), {})

    if type(thing) is dict:
        keys = sorted(thing, key=key)
        return ["mapping", *keys, *map(thing.get, keys)]
    if type(thing) in (list, tuple):
        return ["sequence", *thing]
    if isinstance(thing, set | frozenset):
        return ["set", *sorted(map(key, thing))]
    if isinstance(thing, CodeType):
        return [thing.co_code, thing.co_names, thing.co_consts]
    if hasattr(type(thing), "__array__"):
        return _array_parts(thing)
    if inspect.isclass(thing) or inspect.isfunction(thing):
        return _definition_parts(thing)
    if not inspect.ismethod(thing) and inspect.isfunction(function := undecorated(thing)):
        return _definition_parts(function)
    if inspect.isroutine(thing) and not inspect.ismethod(thing):
        return ["built in", thing.__name__]
    return [type(thing), _attributes(thing)]


def _definition_parts(definition: Any) -> list[object]:
    data = {
        name: value
        for owner, name, value, is_bookkeeping in reversed(outside_variables(definition))
        if not is_bookkeeping and (inspect.isclass(owner) or is_constant(value))
    }
    is_lambda = definition.__name__ == "<lambda>" and is_users_own(definition)
    return [_name(definition), holdings(definition), data, is_lambda and definition.__code__]


def _attributes(thing: object) -> dict:
    held = {
        name: value
        for name, value in holdings(thing).items()
        if not isinstance(getattr(type(thing), str(name), None), functools.cached_property)
    }
    if (flax := sys.modules.get("flax.linen")) and isinstance(thing, flax.Module):
        return {name: x for name, x in held.items() if name not in _FLAX_BOOKKEEPING}
    if type(thing).__module__.startswith("cora_"):
        # Without the defaults, a field that a later release adds to a spec changes no digest.
        defaults = vars(type(thing)).items()
        return {k: x for k, x in held.items() if not (is_constant(x) and (k, x) in defaults)}
    return held


def _array_parts(array: Any) -> list[object]:
    jax = sys.modules.get("jax")
    if jax and isinstance(array, jax.Array):
        is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
        array = jax.random.key_data(array) if is_key else array
    values = np.asarray(array.detach().cpu() if hasattr(array, "detach") else array)
    if values.dtype.hasobject:
        return ["array", values.tolist()]
    return ["array", values.dtype, values.shape, hashlib.sha256(values.tobytes()).hexdigest()]


def _name(definition: Any) -> str:
    """The same whether its file is run as a script or imported, from whichever package."""
    module = str(definition.__module__)
    if module == "__main__" and (file := getattr(sys.modules[module], "__file__", None)):
        module = Path(file).stem
    elif not is_users_own(definition):  # A library may move it between its modules.
        module = module.partition(".")[0]
    return f"{module.rpartition('.')[2]}:{definition.__qualname__}"


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()
