"""Tasks by name.

A family is a module that follows `Family`. It loads its simulator only in `make`, so that a wrong
name is refused at once.
"""

import importlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Protocol, cast

from cora_envs.common.importing import import_named
from cora_envs.common.own_env import WithSpec
from cora_envs.errors import UsageError, unknown_name
from cora_envs.options import Options, called_with, canonical_text, defaults_of, typed_options
from cora_envs.protocol import Env, HostEnv, offers
from cora_envs.reading.checking import as_env

_FAMILIES = {
    "matrix": "tasks.games.matrix",
    "differential": "tasks.games.differential",
    "mpe": "tasks.mpe",
    "smax": "tasks.smax",
    "mabrax": "tasks.mabrax",
    "teams": "tasks.teams",
    "dilemmas": "tasks.dilemmas",
    "vmas": "adapters.vmas",
    "mamujoco": "adapters.mamujoco",
    "grf": "adapters.grf",
    "smac": "adapters.smac",
    "pettingzoo": "adapters.pettingzoo",
    "gym": "adapters.gym",
    "sumo": "adapters.sumo",
    "jaxmarl": "adapters.jaxmarl",
    "jumanji": "adapters.jumanji",
}
_TASK_NAME = "_cora_task_name"
# They say how a task is run, and change none of its results.
_RUNNING_OPTIONS = ("workers", "timeout", "info_keys")


class Family(Protocol):
    """A module of tasks. It may also set `OPEN_ENDED = True`, to be given any task's name."""

    TASKS: Sequence[str]
    make: Callable[..., Env | HostEnv]
    """`make(task, **options)`. Its signature gives the options' names, types and defaults."""


class NormalizesOptions(Protocol):
    """A family in which different options can mean the same task."""

    def normalized_options(self, task: str, options: Options) -> Options:
        """One form of `options`, which are typed and hold every default of `make`."""


def task_names() -> dict[str, list[str]]:
    """Each family's tasks. The family's name alone means the first."""
    return {
        family: [_joined(family, task) for task in _module(family).TASKS] for family in _FAMILIES
    }


def canonical_name(name: str) -> str:
    """The full name of a task: `smax` is `smax/2s3z`."""
    if _is_import_path(name):
        return name
    family, _, task = name.strip().partition("/")
    family = family.lower()
    if family in _FAMILIES:
        module = _module(family)
        listed = {each.lower(): each for each in module.TASKS}
        if not task or task.lower() in listed:
            return _joined(family, listed.get(task.lower(), module.TASKS[0]))
        if vars(module).get("OPEN_ENDED"):
            return _joined(family, task)
    names = [each for tasks in task_names().values() for each in tasks]
    raise unknown_name("env", name, dict.fromkeys([*_FAMILIES, *names]))


def canonical_options(name: str, options: Mapping[str, object]) -> dict[str, str]:
    """The options that decide which task `name` is, sorted and each in one spelling.

    It drops those that equal their default, and those that change no result. It imports neither
    the user's code nor a simulator, and accepts any name, so it is safe on a stored config.
    """
    given: Options = dict(options)
    defaults: Options = {}
    try:
        family, _, task = canonical_name(name).partition("/")
        if family in _FAMILIES:
            module = _module(family)
            defaults = defaults_of(module.make)
            given = defaults | typed_options(name, module.make, given, skip=1)
            if offers(module, NormalizesOptions):
                given, defaults = (module.normalized_options(task, x) for x in (given, defaults))
    except UsageError:  # Such as an object's name, which has no signature to go by.
        given, defaults = dict(options), {}
    texts = {option: canonical_text(given[option]) for option in sorted(given)}
    return {
        option: text
        for option, text in texts.items()
        if option not in _RUNNING_OPTIONS
        and (option not in defaults or text != canonical_text(defaults[option]))
    }


def option_defaults(name: str) -> Options:
    """What a built-in task's options are unless they are given. Any other name has none."""
    family, _, task = name.partition("/")
    if family not in _FAMILIES:
        return {}
    module = _module(family)
    defaults = defaults_of(module.make)
    if offers(module, NormalizesOptions):
        return module.normalized_options(task, defaults)
    return defaults


def make(name: object, /, **options: object) -> Env | HostEnv:
    """The task `FAMILY[/TASK]`, what `package.module:factory` returns, or an object adapted."""
    return build(name, options)


def build(
    source: object,
    options: Mapping[str, object],
    jaxmarl_options: Mapping[str, object] | None = None,
    gym_options: Mapping[str, object] | None = None,
    *,
    reading: object = None,
    earlier: Mapping[str, Mapping[str, object]] | None = None,
) -> Env | HostEnv:
    """`make`, with further options that hold only if `source` turns out to be of one library.

    `jaxmarl_options` are for an object, class or factory with JaxMARL's API. `gym_options` are for
    any environment with Gymnasium's, named or not. Both override `options`.
    """
    by_library = {"jaxmarl": jaxmarl_options or {}, "gym": gym_options or {}, **(earlier or {})}
    if not isinstance(source, str):
        return as_env(source, options, library_options=by_library)
    name = canonical_name(source)
    if _is_import_path(name):
        return as_env(import_named(name), options, name, by_library)
    family, _, task = name.partition("/")
    if earlier or family == "gym":
        options = {**options, **by_library.get(family, {})}
    make_task = _module(family).make
    typed = typed_options(name, make_task, dict(options), skip=1)
    env = called_with(name, partial(make_task, task), typed)
    vars(env)[_TASK_NAME] = name
    return env


def task_name_of(env: object) -> str | None:
    """The canonical name under which `make` built `env`. None for anything else, a wrapper too."""
    if isinstance(env, WithSpec):
        env = env.__wrapped__
    return getattr(env, "__dict__", {}).get(_TASK_NAME)


def _is_import_path(name: str) -> bool:
    """True for `module:factory`, but not for `gym/module:ID`."""
    return ":" in name.partition("/")[0]


def _module(family: str) -> Family:
    return cast(Family, importlib.import_module(f"cora_envs.{_FAMILIES[family]}"))


def _joined(family: str, task: str) -> str:
    return f"{family}/{task}" if task else family
