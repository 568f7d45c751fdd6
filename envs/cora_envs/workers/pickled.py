"""Sending the user's own objects, classes and functions to the workers, as they are now."""

import contextlib
import functools
import inspect
import io
import pickle
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cora_envs.errors import UsageError, warn
from cora_envs.identity import identity_of
from cora_envs.inspection import is_constant, outside_variables

_CACHED_FUNCTION = type(functools.cache(print))


class Pickled:
    """A copy of a thing, made at once. What the user's script defines is pickled by value.

    A worker imports the user's other modules afresh, so the constants that their classes and
    functions use go along, in case the script has changed them.
    """

    def __init__(self, name: str, thing: object) -> None:
        try:
            self._data, constants = _dump(name, thing)
            self._constants = _dump(name, constants)[0]
        except Exception as error:
            raise UsageError(
                f"{name} runs in worker processes, but cannot be copied there ({error}). "
                "Pass its class with its env options, or a function that builds it as you did."
            ) from error

    def load(self) -> Any:
        if self._constants:  # Once in each process.
            for holder, attribute, value in pickle.loads(self._constants):
                setattr(holder, attribute, value)
            self._constants = b""
        return pickle.loads(self._data)

    def call(self) -> Any:
        return self.load()()

    def stands_for(self) -> object:
        """The bytes themselves differ between processes."""
        return pickle.loads(self._data)


def _dump(name: str, thing: object) -> tuple[bytes, list[tuple[object, str, object]]]:
    """The pickle, and the constants of the user's importable code that it refers to."""
    import cloudpickle

    constants: list[tuple[object, str, object]] = []

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            # PettingZoo's tutorials cache their spaces, and a cache is pickled by name alone.
            if type(value) is _CACHED_FUNCTION and not _is_importable(value):
                return functools.cache, (value.__wrapped__,)  # type: ignore[attr-defined]
            if type(value) is np.ndarray and value.size and (view := _reduce_view(value)):
                return view
            if _is_rebuilt_from_arguments(value):
                return _reduce_rebuilt(name, value)
            if (inspect.isclass(value) or inspect.isfunction(value)) and _is_importable(value):
                constants.extend(_constants_of(value))
            return super().reducer_override(value)

    Pickler(data := io.BytesIO()).dump(thing)
    return data.getvalue(), constants


def _is_importable(definition: Any) -> bool:
    module = definition.__module__
    return module != "__main__" and module in sys.modules and "<" not in definition.__qualname__


def _constants_of(definition: Any) -> list[tuple[object, str, object]]:
    """(class or module, name, value). A class's private attributes may be those of a library."""
    return [
        (owner, name, value)
        for owner, name, value, is_bookkeeping in outside_variables(definition)
        if is_constant(value) and not is_bookkeeping
        if owner is not None and not (inspect.isclass(owner) and name.startswith("_"))
    ]


def _reduce_view(array: np.ndarray) -> tuple | None:
    """Plain pickling would cut a view off from the array that it shows."""
    base = array.base
    if not isinstance(base, np.ndarray) or not base.flags.c_contiguous or base.dtype.hasobject:
        return None
    offset = array.ctypes.data - base.ctypes.data
    return np.ndarray, (array.shape, array.dtype, base, offset, array.strides)


def _is_rebuilt_from_arguments(value: object) -> bool:
    """Gymnasium's `EzPickle` stores only the constructor's arguments, and loses later changes."""
    getstate = getattr(type(value), "__getstate__", None)
    is_ez = getattr(getstate, "__qualname__", "") == "EzPickle.__getstate__"
    return is_ez and "_ezpickle_args" in vars(value)


def _reduce_rebuilt(name: str, env: Any) -> tuple:
    """Rebuild it from its arguments and, if it has changed since, restore what can be copied."""
    kind: Callable = type(env)
    build = functools.partial(kind, *env._ezpickle_args, **env._ezpickle_kwargs)
    changed = _unlike_a_new_one(env, build)
    # All are restored together, so that those that refer to each other still do.
    kept = {k: v for k, v in vars(env).items() if _can_be_pickled(v, env)} if changed else {}
    if lost := [key for key in changed if key not in kept]:
        with _built(build) as another:
            drawn = _unlike_a_new_one(another, build)
        if by_the_user := [key for key in lost if key not in drawn]:
            raise ValueError(f"{', '.join(by_the_user)} changed after it was built")
        warn(
            f"{name}: {', '.join(lost)} cannot be pickled and differs in each new environment, so "
            "the workers build their own. If you changed it, pass a function that does so."
        )
    return build, (), kept, None, None, _restore


def _unlike_a_new_one(env: object, build: Callable[[], object]) -> list[str]:
    """The names of the attributes that differ."""
    with _built(build) as new:
        return [
            key
            for key, value in vars(env).items()
            if key not in vars(new) or identity_of(value) != identity_of(vars(new)[key])
        ]


@contextlib.contextmanager
def _built(build: Callable[[], Any]) -> Iterator[object]:
    yield (env := build())
    with contextlib.suppress(Exception):
        env.close()


def _can_be_pickled(value: object, owner: object) -> bool:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, value: object) -> str | None:
            return "the owner" if value is owner else None

    try:
        Pickler(io.BytesIO()).dump(value)
    except Exception:
        return False
    return True


def _restore(env: object, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        built: Any = vars(env).get(name)
        if _shows_native_memory(built) and np.shape(built) == np.shape(value):
            built[...] = value
        else:
            vars(env)[name] = value


def _shows_native_memory(value: object) -> bool:
    """Such as MuJoCo's `data.qpos`. Replacing it would cut it off from the simulator."""
    is_array = isinstance(value, np.ndarray) and value.flags.writeable
    return is_array and not isinstance(getattr(value, "base", None), np.ndarray | None)
