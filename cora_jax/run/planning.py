"""What `resolve` needs to know of a run's task, network and warm start, and notes on its plan."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from cora_envs.protocol import Env, HostEnv
from cora_envs.registry import task_name_of
from cora_jax.config.plan import Plan
from cora_jax.config.presets import NARROW_BATCH
from cora_jax.config.request import Config
from cora_jax.config.resolve import Resolved, resolve
from cora_jax.settings import NETWORK_SETTINGS, SettingValue, Values, std_floor
from cora_jax.store import migrations
from cora_jax.store.folder import RunFolder

if TYPE_CHECKING:
    from cora_jax.learning.networks.torsos import Torsos


def plan_run(
    config: Config,
    env: Env | HostEnv | None = None,
    torsos: Torsos | None = None,
    shared: Values | None = None,
) -> Resolved:
    """`resolve` for a config that may be an earlier release's. Without `env`, it loads no JAX."""
    needed = dict(shared or {}) | _inherited(config)
    if torsos and torsos.actor is not None:
        needed["actor_features"] = False
    if torsos and torsos.has_cell:
        needed["recurrent"] = True
    return resolve(
        migrations.upgraded_config(config),
        None if env is None else env.spec,
        task=task_name_of(env),
        bridged=isinstance(env, HostEnv),
        accelerated=env is not None and _has_accelerator(),
        needed=needed,
    )


def _has_accelerator() -> bool:
    import jax

    return jax.default_backend() != "cpu"


def _inherited(config: Config) -> dict[str, SettingValue]:
    """The settings under which the weights in `init_from` act as they were saved."""
    if not config.init_from:
        return {}
    # A run that has begun has those settings itself, and outlives the folder that it began from.
    has_begun = config.out and RunFolder(Path(config.out).expanduser()).kind == "run"
    folder = (
        RunFolder.repaired(config.out or "") if has_begun else RunFolder.existing(config.init_from)
    )
    source = folder.read_plan().settings
    networks = {name: getattr(source, name) for name in NETWORK_SETTINGS}
    return networks | {"initial_std": source.initial_std, "min_std": std_floor(source)}


def unread_notes(chosen: list[str], unread: Mapping[str, str]) -> list[str]:
    """A sentence for each reason why the run does not read a chosen setting."""
    by_reason: dict[str, list[str]] = {}
    for name in chosen:
        if name in unread:
            by_reason.setdefault(unread[name], []).append(name)
    return [
        f"This run does not read {' or '.join(names)}: {reason}."
        for reason, names in by_reason.items()
    ]


def narrow_batch_notes(plan: Plan, platform: str, members: int) -> list[str]:
    """A sentence if a device of this platform, which trains `members` at once, is mostly idle."""
    envs = members * plan.settings.num_envs
    if platform == "cpu" or plan.preset or envs >= NARROW_BATCH:
        return []
    return [
        f"Only {envs} environments step together on a device, which leaves most of an accelerator "
        "idle. `--preset gpu` widens the batch, and needs fewer updates."
    ]
