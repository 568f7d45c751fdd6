"""Playing an episode, and asking a run's critics whom they credit at each step."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jax import Array

from cora_envs.batch import open_batch
from cora_envs.errors import UsageError
from cora_envs.protocol import Env, HostEnv
from cora_envs.reading import reading_of
from cora_jax.config.request import AlgoSource, EnvSource, NetworkSource
from cora_jax.credit.rule import Account, Effects
from cora_jax.devices.compiled_evaluation import evaluation_key
from cora_jax.policies.playing import open_run
from cora_jax.policies.sources import stored_source
from cora_jax.policies.transfer import with_saved_critics
from cora_jax.ppo.trainer import Trainer, TrainState
from cora_jax.report.credit_sheet import AgentEffects, Explanation, shortfalls, write_sheet
from cora_jax.store.folder import RunFolder

MAX_STEPS = 1_000
"""A longer episode is shown up to here."""
_MEASURED_STEPS = 4_096
"""Explained variance is taken over about so many steps."""
_MEASURED_AGENT_STEPS = 2**17
"""A large team needs fewer steps, since each of its agents gives a sample."""
_MAX_SIMULATORS = 4
_EVIDENCE = 16
"""Chance lowers a squared error by so many variances with a probability under exp(-16 / 2)."""


def explain(
    folder: Path | str,
    out: Path | str | None = None,
    *,
    seed: int | None = None,
    sweep: Mapping[str, float | str] | None = None,
    episode: int = 0,
    env: EnvSource = None,
    algo: AlgoSource = None,
    trust_code: bool = False,
    network: NetworkSource = None,
) -> Explanation:
    """The credits of one episode of the last policy; with `out`, also as OUT.png and OUT.csv.

    Where each agent has a game, OUT-effects.png and OUT-effects.csv say who helped or harmed whom.
    Actions are sampled, since a credit measures an action against what else the policy might do.
    """
    algo = stored_source("algo", RunFolder.existing(folder).read_plan(), algo, trust_code)
    saved, env = open_run(folder, env, trust_code, network=network)
    plan, index = saved.history.plan, saved.find(seed, sweep or {})
    member, (copies, steps) = plan.members[index], _rollout_size(env)
    settings = replace(
        plan.settings,
        num_envs=copies,
        rollout_steps=steps,
        minibatches=1,
        buffer_size=copies * (steps + 16),
    )
    with contextlib.closing(open_batch(env, copies)) as envs:
        trainer = Trainer(envs, algo, settings, saved.policy.torsos)
        if trainer.rule.account is None:
            raise UsageError(f"{plan.algo} values no coalitions, so it has no credit to explain.")
        key = jax.random.fold_in(evaluation_key(member.seed), episode)
        state = jax.jit(trainer.init)(key, member.hyper, member.seed)
        state, new = with_saved_critics(state, saved.arrays, index)
        if new:
            raise UsageError(f"{folder} has nothing that fits {' or '.join(new)} of this task.")
        state = state._replace(policy=saved.member(index).params)
        explanation = _first_episode(trainer, state, list(reading_of(env).agents))
    if out is not None:
        title = f"{plan.label or plan.algo} on {plan.env}, {member.name}"
        write_sheet(explanation, f"{title}, after {saved.history.env_steps:,} steps", Path(out))
    return explanation


def _rollout_size(env: Env | HostEnv) -> tuple[int, int]:
    """Environments and steps: a whole episode in the first, and enough to measure the critic."""
    wanted = min(_MEASURED_STEPS, _MEASURED_AGENT_STEPS // env.spec.num_agents)
    length = min(env.spec.max_steps, MAX_STEPS)
    copies = max(-(-wanted // length), 1)
    if isinstance(env, HostEnv):
        copies = min(copies, _MAX_SIMULATORS)
    return copies, max(length, min(wanted // copies, MAX_STEPS))


def _play(trainer: Trainer, state: TrainState) -> tuple[Array, Account, dict[str, Array]]:
    """The explained variance, and then the games and what goes with them, as [time, env, ...]."""
    play_key, value_key, credit_key = jax.random.split(state.key, 3)
    rollout = trainer.collect(play_key, state)[1]
    experience, metrics = trainer.critic.estimate_advantages(
        value_key, state.value, state.policy, rollout, state.hyper
    )
    given = credit_key, state.credit, experience, state.hyper
    metrics |= trainer.rule.assign(*given)[2]
    steps = {"advantages": experience.advantages, "alive": experience.alive}
    steps |= {"rewards": rollout.outcome.reward, "ended": rollout.ended}
    assert trainer.rule.account is not None
    return metrics["explained_variance"], trainer.rule.account(*given), steps


def _first_episode(trainer: Trainer, state: TrainState, agents: list[str]) -> Explanation:
    """Play a rollout, and explain the first episode of its first environment."""
    explained_variance, account, steps = jax.device_get(jax.jit(partial(_play, trainer))(state))
    ended = steps["ended"][:, 0]
    length = ended.argmax() + 1 if ended.any() else len(ended)

    def first(x: np.ndarray) -> np.ndarray:
        return x[:length, 0]

    shares, alive = first(account.shares), first(steps["alive"])
    effects = _without_noise(account.effects) if account.effects else ()
    each_step = map(shortfalls, shares, account.coalitions, first(account.worth), alive)
    epsilon, binding = zip(*each_step, strict=True)
    return Explanation(
        agents=agents,
        credits=np.where(alive, shares, np.nan),
        total=first(account.total),
        advantages=first(steps["advantages"]),
        rewards=first(steps["rewards"]),
        epsilon=np.array(epsilon) if account.coalitions.size else np.full(length, np.nan),
        binding=list(binding),
        explained_variance=float(explained_variance),
        measured_steps=steps["ended"].size,
        effects=AgentEffects(*map(first, effects)) if effects else None,
    )


def _without_noise(effects: Effects) -> tuple[np.ndarray, ...]:
    """The fields of `AgentEffects`, with 0 for each effect that is too small to have come true."""
    neighbours, received, on_others, unexplained = map(np.asarray, effects)
    of_others = unexplained.sum(-1, keepdims=True) - unexplained
    return neighbours, borne_out(received, unexplained[..., None]), borne_out(on_others, of_others)


def borne_out(effects: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The largest `effects`, as far as they improve a prediction that is left with these `errors`.

    It is a likelihood-ratio test on fresh steps, so it depends on no unit of reward.
    """
    sizes = np.abs(effects)
    order = np.argsort(-sizes, axis=None)
    # Without an effect, the error would be larger by it.
    gains = (effects * (effects + 2.0 * errors)).ravel()[order].cumsum(dtype=float)
    needed = gains.max(initial=0) - _EVIDENCE * np.mean(np.square(errors, dtype=float))
    least = sizes.ravel()[order[np.argmax(gains >= needed)]] if needed > 0 else np.inf
    return np.where(sizes >= least, effects, 0)
