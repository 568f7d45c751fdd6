"""Tasks by name.

A family is a module that follows `Family`. It loads its simulator only in `make`, so that a wrong
name is refused at once.
"""

import importlib
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Protocol, cast

from cora_envs.errors import UsageError, unknown_name
from cora_envs.imports import import_named, name_of
from cora_envs.options import Options, called_with, canonical_text, defaults_of, typed_options
from cora_envs.protocol import Env, HostEnv, offers

if TYPE_CHECKING:
    from cora_envs.reading import Reading
    from cora_envs.reading.options import AdapterOptions

_FAMILIES = {
    "matrix": "tasks.matrix",
    "differential": "tasks.differential",
    "mpe": "adapters.mpe",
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
_CHECKED_EPISODES = 8
_PLAIN_NAME = re.compile(r"[\w|/-]*")
# They say how a task is run, and change none of its results.
_RUNNING_OPTIONS = ("workers", "timeout", "info_keys")


class Family(Protocol):
    """A module of tasks. It may also set `OPEN_ENDED = True`, to be given any task's name."""

    TASKS: Sequence[str]
    make: Callable[..., Env | HostEnv]
    """`make(task, **options)`. Its signature gives the options' names, types and defaults.

    The adapter of a whole library has `make(task, options, **arguments)` instead, and `OPTIONS`,
    which says which of the `AdapterOptions` it takes.
    """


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
            defaults = _defaults(module)
            chosen, arguments = _typed(name, module, given)
            given = defaults | arguments
            for option in vars(module).get("OPTIONS", ()):
                given[option] = getattr(chosen[0], option)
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
    defaults = _defaults(module)
    if offers(module, NormalizesOptions):
        return module.normalized_options(task, defaults)
    return defaults


def make(name: object, /, **options: object) -> Env | HostEnv:
    """The task `FAMILY[/TASK]`, what `package.module:factory` returns, or an object adapted."""
    return build(name, options)


def build(
    source: object,
    options: Mapping[str, object],
    *,
    reading: "Reading | None" = None,
    earlier: Mapping[str, Options] | None = None,
) -> Env | HostEnv:
    """`make`, also for a stored run: with its `reading`, nothing is played or guessed.

    A run from before there were readings has `earlier` in its place: for each library, the defaults
    under which its adapter reads an environment as it did then. Ours is called "own".
    """
    name = canonical_name(source) if isinstance(source, str) else name_of(source)
    if not isinstance(source, str) or _is_import_path(name):
        from cora_envs.adapters import adapted

        if task_name_of(source) and not hasattr(source, "reading"):
            # A task of our own declares its layout, or has none.
            earlier = {"own": {"entities": "none"}}
        found = import_named(name) if isinstance(source, str) else source
        return adapted(name, found, dict(options), reading, earlier or {})
    family, _, task = name.partition("/")
    module = _module(family)
    chosen, arguments = _typed(name, module, options, reading, (earlier or {}).get(family, {}))
    env = called_with(name, partial(module.make, task, *chosen), arguments)
    vars(env)[_TASK_NAME] = name
    return env


def check_env(env: object, **options: object) -> None:
    """Play random episodes, and raise a `ValueError` that lists every fault found."""
    from cora_envs.reading.checking import checked_survey

    checked_survey(build(env, options), _CHECKED_EPISODES)


def require_trainable(env: Env | HostEnv) -> None:
    """Refuse, before a new run, what `cora check` calls a fault. Our own tasks are not played."""
    from cora_envs.reading import is_adapted
    from cora_envs.reading.checking import require_no_fault

    if is_adapted(env) or not task_name_of(env):
        require_no_fault(env)


def is_plain_task(name: str, options: Mapping[str, object]) -> bool:
    """Whether building it runs no code, and reads no file, that the name or the options choose.

    That holds for a built-in task under its canonical name, with options that its family declares.
    What a family passes on to a simulator is unknown, unless its `PLAIN_ARGUMENTS` lists it.
    """
    family, _, task = name.partition("/")
    # A task of PettingZoo's is the name of a module.
    if family not in _FAMILIES or family == "pettingzoo" or not _PLAIN_NAME.fullmatch(task):
        return False
    module = _module(family)
    try:
        is_canonical = canonical_name(name) == name
    except UsageError:
        return False
    known = {*_defaults(module), *vars(module).get("PLAIN_ARGUMENTS", ())}
    return is_canonical and set(options) <= known


def task_name_of(env: object) -> str | None:
    """The canonical name under which `make` built `env`. None for anything else, a wrapper too."""
    own = getattr(env, "__dict__", {})
    return task_name_of(own["__wrapped__"]) if "__wrapped__" in own else own.get(_TASK_NAME)


def _defaults(module: Family) -> Options:
    return defaults_of(module.make) | vars(module).get("OPTIONS", {})


def _typed(
    name: str,
    module: Family,
    options: Mapping[str, object],
    reading: "Reading | None" = None,
    earlier: Options | None = None,
) -> "tuple[list[AdapterOptions], Options]":
    """What the family's `make` takes after the task, by position and by name."""
    if "OPTIONS" not in vars(module):
        return [], typed_options(name, module.make, dict(options), skip=1)
    from cora_envs.reading.options import split_options

    taken = vars(module)["OPTIONS"] | (earlier or {})
    chosen, arguments = split_options(name, dict(options), taken, module.make, reading)
    return [chosen], arguments


def _is_import_path(name: str) -> bool:
    """True for `module:factory`, but not for `gym/module:ID`."""
    return ":" in name.partition("/")[0]


def _module(family: str) -> Family:
    return cast(Family, importlib.import_module(f"cora_envs.{_FAMILIES[family]}"))


def _joined(family: str, task: str) -> str:
    return f"{family}/{task}" if task else family
