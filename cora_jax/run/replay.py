"""Saved policies back in their environment: to be scored, or to be watched."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cora_envs.errors import UsageError
from cora_envs.protocol import Env, HostEnv, Outcome
from cora_jax.report.video import write_gif
from cora_jax.run.evaluation import Evaluator, default_episodes, evaluation_key
from cora_jax.run.folder import RunFolder
from cora_jax.run.hosts import start_jax
from cora_jax.run.layout import Layout
from cora_jax.run.summary import member_scores
from cora_jax.run.trained import SavedPolicies, TrainedPolicy
from cora_jax.run.training import build_env, stored_source

MAX_FRAMES = 250


class Evaluation(NamedTuple):
    env_steps: int
    """How long the policies had trained."""
    seeds: list[dict[str, Any]]
    """As in summary.json."""


class Episode(NamedTuple):
    steps: int
    episode_return: float


def evaluate(
    path: Path | str,
    episodes: int | None = None,
    greedy: bool = True,
    env: Any = None,
    trust_code: bool = False,
) -> Evaluation:
    """Score the newest checkpoint. The defaults repeat the run's final evaluation."""
    saved, env = _open(path, env, trust_code)
    plan = saved.history.plan.changed(eval_episodes=episodes)
    most = 1 if isinstance(env, HostEnv) else plan.config.devices
    layout = Layout.over_devices(len(plan.members), most)
    count = plan.config.eval_episodes or default_episodes(env)
    evaluator = Evaluator(env, saved.policy, layout, saved.params, count, greedy)
    with contextlib.closing(evaluator):
        played = evaluator.play(saved.params, (member.seed for member in plan.members))
    return Evaluation(saved.history.env_steps, member_scores(saved.history, played))


def render(
    path: Path | str,
    out: Path,
    seed: int | None = None,
    sweep: Mapping[str, float | str] | None = None,
    episode: int = 0,
    greedy: bool = True,
    env: Any = None,
    trust_code: bool = False,
) -> Episode:
    """Write a GIF of one episode. A long one shows only every so many steps."""
    saved, env = _open(path, env, trust_code)
    if not hasattr(env, "draw"):
        name = saved.history.plan.config.env
        raise UsageError(f"{name} cannot be drawn. SMAX, MPE and MaBrax tasks can.")
    index = saved.find(seed, sweep or {})
    key = jax.random.fold_in(evaluation_key(saved.history.plan.members[index].seed), episode)
    states, played = _play(env, saved.member(index), key, greedy)
    stride = -(-played.steps // MAX_FRAMES)
    shown = [*states[:-1:stride], states[-1]]
    frames = env.draw(jax.tree.map(lambda *leaves: np.stack(leaves), *shown))
    write_gif(frames, out, frame_ms=120 if env.spec.max_steps <= MAX_FRAMES else 50)
    return played


def _open(path: Path | str, env: Any, trust_code: bool) -> tuple[SavedPolicies, Any]:
    folder = RunFolder.existing(path)
    plan = folder.read_plan()
    source = stored_source("env", plan.config.env, env, trust_code)
    start_jax()
    return SavedPolicies.load(folder), build_env(source, plan, folder)


def _play(env: Env, policy: TrainedPolicy, key: Array, greedy: bool) -> tuple[list[Any], Episode]:
    @jax.jit
    def step(key: Array, state: Any, memory: Array) -> tuple[Array, Any, Array, Outcome]:
        key, act_key, env_key = jax.random.split(key, 3)
        seen = env.observe(state)
        actions, memory = policy.act(
            seen.agents, memory, action_mask=seen.action_mask, key=None if greedy else act_key
        )
        state, outcome = env.step(env_key, state, actions)
        return key, state, memory, outcome

    key, reset_key = jax.random.split(key)
    # By way of NumPy, which has no weak types that would make `step` compile twice.
    states = [jax.device_get(jax.jit(env.reset)(reset_key))]
    memory, total = policy.initial_memory(), 0.0
    for _ in range(env.spec.max_steps):
        key, state, memory, outcome = jax.device_get(step(key, states[-1], memory))
        states.append(state)
        total += float(outcome.reward)
        if outcome.terminated or outcome.truncated:
            break
    return states, Episode(len(states) - 1, total)
