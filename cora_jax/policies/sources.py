"""From the names in a plan, or the objects that they stand for, to the parts of a run."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Literal, TypeVar

from cora_envs.errors import UsageError, warn
from cora_envs.identity import identity_of
from cora_envs.protocol import Env, EnvSpec, HostEnv
from cora_envs.reading import is_adapted, reading_of
from cora_envs.registry import build
from cora_jax.config.plan import Plan, imports_code
from cora_jax.config.request import EnvSource, NetworkSource, is_object_name
from cora_jax.store import migrations
from cora_jax.store.folder import RunFolder

T = TypeVar("T")


def stored_source(
    kind: Literal["env", "algo", "network"], name: str | None, given: T | None, trust_code: bool
) -> T | str | None:
    """What to build that part of a run from. A folder alone never makes us import code."""
    if given is not None or name is None:
        return given
    if is_object_name(name):
        raise UsageError(f"This run's {kind} was the Python object {name}: pass it as `{kind}=`.")
    if imports_code(name) and not trust_code:
        raise UsageError(
            f"This run's {kind} is {name!r}, and importing that runs its code. "
            "If you trust it, add --trust-code (in Python, trust_code=True)."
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
    name = folder.read_plan().network
    if name is None:
        if given is not None:
            raise UsageError(f"{folder.path} was trained with our own networks: pass no `network`.")
        return None
    return stored_source("network", name, given, trust_code)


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
    """Build the task. For a `folder`, check that it is the one that the run was trained on."""
    if folder is None:
        return build(source, plan.env_options)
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
    earlier = migrations.adapter_defaults(facts.release)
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
