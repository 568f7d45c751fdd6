"""Making an episode depend on its seed alone, whichever random generators the environment uses.

Many environments ignore the seed of `reset`. They draw from the process's global generators, as
PettingZoo's tutorials do, or from one that they made when they were built. A worker holds several
copies, so each copy keeps its own state of every generator that they share.
"""

import inspect
import random
import sys
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cora_envs.adapters.parallel import ForeignEnv
from cora_envs.identity import identity_of
from cora_envs.inspection import holdings, is_users_own, outside_variables

_MOST_OBJECTS = 20_000
_MAX_DEPTH = 8
_PLAIN = (type(None), bool, int, float, str, bytes, np.ndarray, np.generic, type(sys))


class _Generator(NamedTuple):
    """Any library's generator, behind one interface."""

    seed: Callable[[int], object]
    get_state: Callable[[], Any]
    set_state: Callable[[Any], object]


class CopyGenerators:
    """The generators of one copy of an environment."""

    _active: ClassVar["CopyGenerators | None"] = None
    """The copy whose states the shared generators hold now."""

    def __init__(self) -> None:
        self._own: list[_Generator] = []
        self._shared: list[_Generator] = []
        self._saved: list[tuple[_Generator, Any]] = []

    def find_in(self, env: ForeignEnv) -> None:
        """Look for generators in the environment's attributes, classes and modules."""
        self._own, self._shared = _generators_in(env)

    def seed(self, seed: int) -> None:
        """Seed every generator. The global ones take `seed` itself, as a user's script would."""
        self._saved = []
        self.activate()
        seed_globals(seed)
        if found := self._own + self._shared:
            seeds = np.random.SeedSequence(seed).generate_state(len(found))
            for generator, own_seed in zip(found, seeds.tolist(), strict=True):
                generator.seed(own_seed)

    def activate(self) -> None:
        """Put this copy's states into the shared generators. Call before stepping the copy."""
        if CopyGenerators._active is not self:
            CopyGenerators.release()
            for generator, state in self._saved:
                generator.set_state(state)
            CopyGenerators._active = self

    @classmethod
    def release(cls) -> None:
        """Let the active copy keep its states, before anything else draws."""
        if (active := cls._active) is not None:
            active._saved = [(x, x.get_state()) for x in _global_generators() + active._shared]
        cls._active = None


def seed_globals(seed: int) -> None:
    for generator in _global_generators():
        generator.seed(seed)


def generator_states(env: ForeignEnv) -> set[str]:
    """A digest of each generator that the environment can draw from now."""
    own, shared = _generators_in(env)
    return {identity_of(each.get_state()) for each in (*_global_generators(), *own, *shared)}


class SeededBuilder:
    """Builds environments whose constructors may draw, such as a random map."""

    _has_imported: ClassVar[bool] = False

    @classmethod
    def build(cls, build: Callable[[], ForeignEnv], seed: int) -> ForeignEnv:
        CopyGenerators.release()
        if not cls._has_imported:
            # The first build imports modules, which may draw too. They must do so alike in every
            # worker, and not from the seed of whichever copy comes first.
            cls._has_imported = True
            seed_globals(0)
            before = _next_global_draws()
            seed_globals(0)
            env = build()
            if _next_global_draws() == before:
                return env
            if hasattr(env, "close"):
                env.close()
        seed_globals(seed)
        return build()


def _next_global_draws() -> tuple[float, ...]:
    torch = sys.modules.get("torch")
    return random.random(), np.random.random(), *([float(torch.rand(()))] if torch else [])


def _global_generators() -> list[_Generator]:
    torch = sys.modules.get("torch")
    return [*_GLOBALS, _of_torch(torch.default_generator)] if torch else [*_GLOBALS]


def _of_torch(generator: Any) -> _Generator:
    return _Generator(generator.manual_seed, generator.get_state, generator.set_state)


def _of_numpy(bits: np.random.BitGenerator) -> _Generator:
    def set_state(state: Any) -> None:
        bits.state = state

    return _Generator(lambda seed: set_state(type(bits)(seed).state), lambda: bits.state, set_state)


_GLOBALS = (
    _Generator(random.seed, random.getstate, random.setstate),
    _Generator(np.random.seed, np.random.get_state, np.random.set_state),
)


def _as_generator(thing: object) -> _Generator | None:
    """None for anything else, and for the global ones, which `random.choice` and its like hold."""
    if thing is np.random.random.__self__ or thing is random.random.__self__:  # type: ignore[attr-defined]
        return None
    if isinstance(thing, np.random.Generator):
        return _of_numpy(thing.bit_generator)
    if isinstance(thing, np.random.RandomState):
        return _Generator(thing.seed, lambda: thing.get_state(legacy=False), thing.set_state)
    if isinstance(thing, random.Random) and not isinstance(thing, random.SystemRandom):
        return _Generator(thing.seed, thing.getstate, thing.setstate)
    torch = sys.modules.get("torch")
    return _of_torch(thing) if torch and isinstance(thing, torch.Generator) else None


def _generators_in(env: ForeignEnv) -> tuple[list[_Generator], list[_Generator]]:
    """Those that only this copy holds, and those that the user's classes and modules hold."""
    held = _reached([env], lambda thing: [] if inspect.isclass(thing) else holdings(thing).values())
    shared = _reached(filter(is_users_own, map(type, held.values())), _shared_parts)
    own = [thing for key, thing in held.items() if key not in shared]
    return _generators_among(own), _generators_among(shared.values())


def _generators_among(things: Iterable) -> list[_Generator]:
    return list(filter(None, map(_as_generator, things)))


def _shared_parts(thing: Any) -> list[object]:
    parts = [*holdings(thing).values(), *(each.value for each in outside_variables(thing))]
    # A space that all copies share makes its generator on first use.
    return [thing.np_random, *parts] if "_np_random" in getattr(thing, "__dict__", ()) else parts


def _reached(roots: Iterable, parts_of: Callable[[Any], Iterable]) -> dict[int, object]:
    """By their ids. Breadth first, so in the same order in every copy."""
    found: dict[int, object] = {}
    queue = deque((root, 0) for root in roots)
    while queue and len(found) < _MOST_OBJECTS:
        thing, depth = queue.popleft()
        if not (isinstance(thing, _PLAIN) or id(thing) in found or depth > _MAX_DEPTH):
            found[id(thing)] = thing
            queue.extend((part, depth + 1) for part in parts_of(thing))
    return found
