"""Putting saved weights into the networks of another task or run."""

import jax
import numpy as np

from cora_envs.errors import UsageError, warn
from cora_jax.config.plan import Member, Plan
from cora_jax.policies.saved_policy import SavedPolicies
from cora_jax.ppo.policy import MIN_LOG_STD, Policy, PolicyParams
from cora_jax.ppo.trainer import TrainState
from cora_jax.settings import NETWORK_SETTINGS
from cora_jax.store import train_state
from cora_jax.store.folder import RunFolder

_TEAM_SIZE = "the number of agents"


def moved_policies(params: PolicyParams, old: Policy, new: Policy) -> PolicyParams:
    """The weights [member, ...] of `old`, with which `new` acts alike. The error says why not."""
    _require_fit(old, new)
    if old.actor_encoder.id_size != new.actor_encoder.id_size:
        params = _with_ids_in_turn(params, old, new)
    elif old.communicates and _actor_shapes(old) != _actor_shapes(new):
        raise UsageError("The saved weights depend on the number of agents or neighbours.")
    if old.spec.continuous and old.min_std != new.min_std:
        params = _with_same_noise(params, old.min_std, new.min_std)
    if not old.encoder.entities or old.spec.obs_sizes == new.spec.obs_sizes:
        return params
    # Entity actors do not use the statistics of whole observations.
    empty = new.encoder.init().flat
    members = len(params.obs_moments.mean)
    return params._replace(obs_moments=jax.tree.map(lambda x: np.stack([x] * members), empty))


def _with_same_noise(params: PolicyParams, old_floor: float, new_floor: float) -> PolicyParams:
    """Keep std = floor + exp(log_std) as it was, as far as the new floor allows."""
    std = old_floor + np.exp(np.maximum(params.actors["log_std"], MIN_LOG_STD))
    if std.min() < new_floor and jax.process_index() == 0:
        warn(f"min_std raises the saved policy's noise from {std.min():.3g} to {new_floor:g}.")
    log_std = np.log(np.maximum(std - new_floor, np.exp(MIN_LOG_STD))).astype(np.float32)
    return params._replace(actors={**params.actors, "log_std": log_std})


def _with_ids_in_turn(params: PolicyParams, old: Policy, new: Policy) -> PolicyParams:
    """Of n saved agents, agent i acts as number i mod n. The ids are the last inputs of a layer."""
    saved = old.spec.num_agents
    rows = np.arange(new.spec.num_agents) % saved - saved

    def moved(kernel: np.ndarray, wanted: jax.ShapeDtypeStruct) -> np.ndarray:
        if kernel.shape[1:] == wanted.shape:
            return kernel
        return np.concatenate([kernel[:, :-saved], kernel[:, rows]], 1)

    return params._replace(actors=jax.tree.map(moved, params.actors, _actor_shapes(new)))


def _actor_shapes(policy: Policy) -> object:
    return jax.eval_shape(policy.init, jax.random.PRNGKey(0)).actors


def _require_fit(old: Policy, new: Policy) -> None:
    there, here = _traits(old), _traits(new)
    differing = [name for name, value in here.items() if there.get(name, value) != value]
    causes = [f"{name} is {there[name]} there and {here[name]} here" for name in differing]
    if differing == [_TEAM_SIZE]:
        specs = old.spec, new.spec
        if not old.settings.share_parameters:
            causes.append("each agent has an actor of its own (share_parameters)")
        elif any(len({*zip(x.obs_sizes, x.action_sizes, strict=True)}) > 1 for x in specs):
            causes.append("the agents differ, and the actor tells them apart by ids (agent_ids)")
        elif old.torsos.actor and not old.actor_encoder.image_shape:
            causes.append("the network reads the agents' ids, unless it trains with agent_ids off")
        else:
            return
    elif differing and not old.encoder.entities and old.spec.entities and new.spec.entities:
        causes.append("only entity networks (entity_size) move between team sizes")
    if causes:
        raise UsageError(f"The saved policy does not fit: {'; '.join(causes)}.")


def _traits(policy: Policy) -> dict[str, object]:
    """All that decides the shapes of the actors' weights, or what they mean."""
    spec, settings, encoder = policy.spec, policy.settings, policy.actor_encoder
    traits: dict[str, object] = {name: getattr(settings, name) for name in NETWORK_SETTINGS}
    traits["cnn"] = bool(encoder.image_shape)
    if encoder.entities:
        del traits["agent_ids"]
    else:
        traits["entity_size"] = 0
    traits["the kind of action"] = "continuous" if spec.continuous else "discrete"
    if not settings.share_parameters or encoder.id_size:
        traits[_TEAM_SIZE] = spec.num_agents
    return traits | encoder.traits(spec.action_size)


def with_saved_critics(
    state: TrainState, arrays: train_state.Arrays, rows: int | np.ndarray
) -> tuple[TrainState, list[str]]:
    """Give each critic the weights of a checkpoint's members `rows`, if all of them fit.

    Also returns the names of the critics that stay as they are.
    """
    value = train_state.restored_critic("value", state.value, arrays, rows)
    credit = train_state.restored_critic("credit", state.credit, arrays, rows)
    unfit = []
    if value is None:
        value = state.value
        unfit.append("the value critic")
    if credit is None and jax.tree.leaves(state.credit):
        credit = state.credit
        unfit.append("the coalition critic")
    return state._replace(value=value, credit=credit), unfit


class WarmStart:
    """The weights that a run starts from. Building it refuses any that do not fit."""

    def __init__(self, plan: Plan, policy: Policy) -> None:
        self._folder = RunFolder.existing(plan.init_from or "")
        there = self._folder.read_plan().network
        if there != plan.network:
            raise UsageError(
                f"The saved policy does not fit: network is {there or 'ours'} there "
                f"and {plan.network or 'ours'} here."
            )
        self._saved = saved = SavedPolicies.with_torsos(self._folder, policy.torsos)
        self._rows = np.array([self._parent(member) for member in plan.members])
        params = jax.tree.map(lambda x: x[self._rows], saved.params)
        self._policies = moved_policies(params, saved.policy, policy)

    def applied(self, state: TrainState) -> TrainState:
        """A fresh state [member, ...], or only its shapes, with the saved weights in it."""
        state, new = with_saved_critics(state, self._saved.arrays, self._rows)
        if new and jax.process_index() == 0:
            warn(f"{self._folder.path} has nothing that fits {' or '.join(new)}: it starts anew.")
        return state._replace(policy=self._policies)

    def _parent(self, member: Member) -> int:
        """The saved member to start from: the same seed if it is finite, or others in turn."""
        plan, diverged = self._saved.history.plan, self._saved.diverged
        values = member.hyper._asdict() | dict(member.hyper.options)
        point = {name: values.get(name) for name, x in plan.sweep.items() if len(x) > 1}
        seeds = {
            each.seed: index
            for index, each in enumerate(plan.members)
            if point.items() <= each.point.items() and index not in diverged
        }
        if not seeds:
            hint = f" at {point}. Train at one of the values that it swept: {self._saved.swept}"
            raise UsageError(f"{self._folder.path} has no finite policy{hint if point else ''}.")
        return seeds.get(member.seed, list(seeds.values())[member.seed % len(seeds)])
