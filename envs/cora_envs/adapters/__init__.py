"""Thin translators from other libraries' APIs to our protocol.

This module tells from its API whose environment an object, a class or a factory is, and adapts it.
"""

import importlib
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Literal, NamedTuple

from cora_envs.adapters.parallel import lengthened
from cora_envs.errors import UsageError
from cora_envs.options import Options, called_with, typed_options
from cora_envs.protocol import Env, EnvSpec, HostEnv
from cora_envs.reading import Reading
from cora_envs.reading.checking import check_shapes, read_own
from cora_envs.reading.options import OPTION_NAMES, AdapterOptions, split_options
from cora_envs.workers.pickled import Pickled

Library = Literal["jaxmarl", "jumanji", "pettingzoo", "gym", "vmas"]
"""Each has a module here, with `OPTIONS` and `adapt(name, source, options)`.

The source is the environment itself for a library in JAX, and for any other a function that builds
it in a worker.
"""
_IN_JAX = ("jaxmarl", "jumanji")


class _Source(NamedTuple):
    library: Library | None
    env: object
    """None if only the workers need to build it."""
    build: Callable[[], object] | None
    """None for an object, which is copied instead."""
    options: Options
    """Those that are left for the adapter."""


def adapted(
    name: str,
    source: object,
    options: Options,
    reading: Reading | None,
    earlier: Mapping[str, Options],
) -> Env | HostEnv:
    """`source` in one of our protocols. The last two are as in `registry.build`."""
    if inspect.isclass(source) or (callable(source) and not hasattr(source, "step")):
        library, env, build, options = _from_factory(name, source, options)
    else:
        library, env, build = library_of(source), source, None
    if library is None:
        if unused := [x for x in options if x != "entities" or isinstance(env, HostEnv)]:
            raise UsageError(f"{name} has no use for the env options {', '.join(unused)}.")
        given = earlier.get("own", {}) | typed_options(name, AdapterOptions, options, skip=0)
        chosen = AdapterOptions(**given, reading=reading)
        return env if isinstance(env, HostEnv) else read_own(env, chosen)
    adapter = importlib.import_module(f"cora_envs.adapters.{library}")
    taken = adapter.OPTIONS | earlier.get(library, {})
    chosen, arguments = split_options(name, options, taken, adapter.adapt, reading)
    if library in _IN_JAX:
        return check_shapes(adapter.adapt(name, env, chosen))
    if build and library != "vmas":
        build = partial(lengthened, build, chosen.max_steps)
    in_worker = Pickled(name, build).call if build else Pickled(name, env).load
    return adapter.adapt(name, in_worker, chosen, **arguments)


def _from_factory(name: str, factory: Callable, options: Options) -> _Source:
    is_class = inspect.isclass(factory)
    library = library_of(factory) if is_class else None
    if library == "vmas":  # A scenario gets its options later, in `make_world`.
        return _Source(library, None, factory, options)
    parameters = inspect.signature(factory).parameters
    ours = {k: v for k, v in options.items() if k in OPTION_NAMES and k not in parameters}
    theirs = typed_options(name, factory, {k: options[k] for k in options if k not in ours}, skip=0)
    # With `observe` it may be in our own protocol, which only its instance's spec tells.
    runs_in_workers = library in ("pettingzoo", "gym") and not hasattr(factory, "observe")
    if runs_in_workers and hasattr(factory, "action_space"):
        return _Source(library, None, partial(_call, name, factory, theirs), ours)
    env = None
    takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
    if ours and takes_any and not runs_in_workers:
        everything = typed_options(name, factory, options, skip=0)
        try:  # Only trying tells whether **kwargs means the adapter's options too.
            env, theirs = called_with(name, factory, everything), everything
            ours = ours if library_of(env) else {}
        except UsageError:
            pass
    env = called_with(name, factory, theirs) if env is None else env
    if (library := library_of(env)) in ("pettingzoo", "gym") and hasattr(env, "close"):
        env.close()  # The workers build their own.
    return _Source(library, env, partial(_call, name, factory, theirs), ours)


def _call(name: str, factory: Callable, arguments: Options, /, **more: object) -> object:
    """The user's own arguments win over `more`."""
    return called_with(name, factory, more | arguments)


def library_of(thing: object) -> Library | None:
    """For an environment or its class. Base classes count only where the API does not decide."""
    if isinstance(getattr(thing, "spec", None), EnvSpec):
        return None
    if hasattr(thing, "make_world") and hasattr(thing, "reset_world_at"):
        return "vmas"
    if hasattr(thing, "step_env"):
        return "jaxmarl"
    kinds = thing.__mro__ if inspect.isclass(thing) else type(thing).__mro__
    packages = {kind.__module__.partition(".")[0] for kind in kinds}
    if "jumanji" in packages and hasattr(thing, "action_spec"):
        return "jumanji"
    if "vmas" in packages:
        raise UsageError("Pass a VMAS scenario or its class: the bridge makes the environment.")
    action_space = getattr(thing, "action_space", None)
    if callable(action_space):
        return "pettingzoo"
    if isinstance(action_space, tuple | list) or type(action_space).__name__ == "Tuple":
        return "gym"
    if hasattr(thing, "possible_agents") or hasattr(thing, "action_spaces"):
        return "pettingzoo"
    return "gym" if packages & {"gymnasium", "gym"} else None
