"""From the names in a plan, or the objects that they stand for, to the parts of a run."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import TypeVar

from cora_envs.errors import UsageError, warn
from cora_envs.identity import identity_of
from cora_envs.protocol import Env, EnvSpec, HostEnv
from cora_envs.reading import is_adapted, reading_of
from cora_envs.registry import build, is_plain_task, require_trainable
from cora_jax.config.methods import METHODS
from cora_jax.config.plan import Plan, env_name
from cora_jax.config.request import Config, EnvSource, NetworkSource, is_object_name
from cora_jax.store import migrations
from cora_jax.store.folder import RunFolder

T = TypeVar("T")


def stored_source(kind: str, stored: Config, given: T | None, trust_code: bool) -> T | str | None:
    """What to build a stored config's env, algo or network from: `given`, or else its name.

    Every name in a folder passes here before it is loaded. Without `trust_code`, a folder may ask
    only for our own methods and networks, and for built-in tasks with options that are plain data.
    """
    name = getattr(stored, kind)
    if given is not None:
        # Naming the folder's own task again does not vouch for the options that come with it.
        is_named_again = kind == "env" and isinstance(given, str) and env_name(given) == name
        if not (is_named_again and stored.env_options) or ":" in name.partition("/")[0]:
            return given
    elif name is None:
        return None
    elif not isinstance(name, str):
        raise UsageError(f"This run's {kind} must be a name, not {name!r}.")
    elif is_object_name(name):
        raise UsageError(f"This run's {kind} was the Python object {name}: pass it as `{kind}=`.")
    options = stored.env_options if kind == "env" else {}
    is_ours = is_plain_task(name, options) if kind == "env" else kind == "algo" and name in METHODS
    if not (is_ours or trust_code):
        with_options = f" with the options {', '.join(options)}" if options else ""
        raise UsageError(
            f"This run's {kind} is {name!r}{with_options}, and loading that may run code. "
            "If you trust the folder, add --trust-code (in Python, trust_code=True)."
        )
    start_jax_for([name])
    return name


def start_jax_for(sources: Iterable[object]) -> None:
    """A user's module may compute as it is imported, so JAX is started before one is."""
    if any(isinstance(each, str) and ":" in each for each in sources):
        from cora_jax.devices.hosts import start_jax

        start_jax()


def stored_network(folder: RunFolder, given: NetworkSource, trust_code: bool) -> NetworkSource:
    """The run's own network, by the same rule; None if it was trained with ours."""
    plan = folder.read_plan()
    if plan.network is None and given is not None:
        raise UsageError(f"{folder.path} was trained with our own networks: pass no `network`.")
    return stored_source("network", plan, given, trust_code)


def warn_of_another_network(folder: RunFolder, network: NetworkSource) -> None:
    """Weights may fit a network that computes something else, as with another activation."""
    name, stored = folder.read_plan().network, folder.read_identities().get("network")
    if isinstance(network, str):
        differs = network != name
    else:
        differs = stored is not None and stored != identity_of(network)
    if differs:
        warn(
            f"This network is not the {name} that {folder.path} was trained with. "
            "If it computes anything else, the results are wrong."
        )


def build_env(source: EnvSource, plan: Plan, folder: RunFolder | None = None) -> Env | HostEnv:
    """Build the task. A new run's must pass `cora check`, and a `folder`'s must be its own."""
    if folder is None:
        require_trainable(env := build(source, plan.env_options))
        return env
    env = build_as_released(source, plan.env_options, folder, plan, is_own=True)
    _warn_of_other_versions(folder, env)
    stored, free = folder.read_spec(), _free_fields(folder, plan, env)
    differing = [
        f"{name} was {_brief(getattr(stored, name))} and is {_brief(getattr(env.spec, name))}"
        for name in (each.name for each in fields(EnvSpec))
        if name not in free and getattr(stored, name) != getattr(env.spec, name)
    ]
    if differing:
        raise UsageError(f"{folder.path} was trained on another env: {'; '.join(differing)}.")
    return env


def build_as_released(
    source: EnvSource,
    options: Mapping[str, object],
    folder: RunFolder,
    plan: Plan,
    is_own: bool | None = None,
) -> Env | HostEnv:
    """Build a run's task as the run read it. Other options or another object are read anew."""
    facts = folder.read_facts()
    if is_own is None:
        is_same = isinstance(source, str) or identity_of(source) == facts.identities.get("env")
        is_own = is_same and options == plan.env_options
    spec = facts.spec if is_own else None
    earlier = migrations.adapter_defaults(facts.release, facts.reading is not None, spec)
    return build(source, options, reading=facts.reading if is_own else None, earlier=earlier)


def _free_fields(folder: RunFolder, plan: Plan, env: Env | HostEnv) -> set[str]:
    """The fields of the spec that the run's networks do not depend on."""
    free = {"optimum", "metrics", *migrations.unrecorded_spec_fields(folder.read_facts().spec)}
    if is_adapted(env):  # An adapter may find these by trial.
        free |= {"max_steps", "has_wins"}
    if not plan.settings.entity_size:
        free.add("entities")
    if not plan.settings.ignore_contacts:
        free |= {"obs_contacts", "state_contacts"}
    return free


def _brief(value: object) -> str:
    text = str(value)
    return text if len(text) <= 80 else f"{text[:77]}..."


def _warn_of_other_versions(folder: RunFolder, env: Env | HostEnv) -> None:
    now = dict(reading_of(env).versions)
    for name, then in folder.read_facts().versions.items():
        if now.get(name, then) != then:
            warn(f"The run began on {name} {then}, but this is {now[name]}: results may differ.")
