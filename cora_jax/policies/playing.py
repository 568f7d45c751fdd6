"""Playing a run's policies, on its own task or another: for their scores, or for a GIF."""

import contextlib
import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array
from PIL import Image

from cora_envs.batch import without_typed_keys
from cora_envs.errors import UsageError
from cora_envs.protocol import Drawable, Env, EnvState, HasNeighbours, HostEnv, Outcome, offers
from cora_envs.registry import build
from cora_jax.config.plan import Plan, env_name
from cora_jax.config.request import Config, EnvSource, NetworkSource
from cora_jax.devices.compiled_evaluation import (
    BEST_STREAM,
    FINAL_STREAM,
    Evaluator,
    evaluation_key,
)
from cora_jax.devices.hosts import start_jax
from cora_jax.devices.placement import Placement
from cora_jax.policies.acting import TrainedPolicy
from cora_jax.policies.saved_policy import SavedPolicies
from cora_jax.policies.sources import build_as_released, build_env, stored_source
from cora_jax.policies.transfer import moved_policies
from cora_jax.ppo.policy import Policy
from cora_jax.store.files import write_atomically
from cora_jax.store.folder import RunFolder
from cora_jax.store.summary import member_scores, warn_of_unscored

MAX_FRAMES = 250
_LAST_FRAME_MS = 1_000


def open_run(
    path: Path | str,
    env: EnvSource,
    trust_code: bool,
    best: bool = False,
    env_options: Mapping[str, object] | None = None,
    network: NetworkSource = None,
    greedy: bool | None = None,
) -> tuple[SavedPolicies, Env | HostEnv]:
    """A run's policies, and its task; or the same policies on another `env`, or other options.

    Options add to the run's own, unless the task is another.
    """
    folder = RunFolder.existing(path)
    plan = folder.read_plan()
    source = stored_source("env", plan, env, trust_code)
    asked = Config(env=source, env_options=env_options or {})
    same_task = env_name(asked.env) == plan.env
    start_jax()
    saved = SavedPolicies.load(folder, best, network, trust_code, greedy)
    if same_task and isinstance(source, str) and not asked.env_options:
        return saved, build_env(source, plan, folder)
    if same_task:
        options = {**plan.env_options, **asked.env_options}
        env = build_as_released(asked.env, options, folder, plan)
    else:
        env = build(asked.env, asked.env_options)
    policy = Policy(env.spec, saved.policy.settings, saved.policy.torsos)
    params = moved_policies(saved.params, saved.policy, policy)
    history = replace(saved.history, spec=env.spec)
    return replace(saved, history=history, policy=policy, params=params), env


def evaluator_for(
    plan: Plan, env: Env | HostEnv, policy: Any, params: Any, members: int
) -> Evaluator:
    placement = Placement.over_devices(members, 1 if isinstance(env, HostEnv) else plan.devices)
    return Evaluator.of_run(plan, env, policy, placement, params)


def stream_of(saved: SavedPolicies) -> int:
    """The last policies repeat the final evaluation. The best get episodes that chose nothing."""
    return BEST_STREAM if saved.best_steps else FINAL_STREAM


class _Scores(NamedTuple):
    env_steps: int
    """How long the policies had trained."""
    seeds: list[dict[str, Any]]
    """As in summary.json; a best policy also has its own `env_steps`."""


class Evaluation(_Scores):
    """It unpacks as `env_steps, seeds`."""

    greedy: bool


def evaluate(
    folder: Path | str,
    *,
    episodes: int | None = None,
    greedy: bool | None = None,
    env: EnvSource = None,
    env_options: Mapping[str, object] | None = None,
    trust_code: bool = False,
    best: bool = False,
    network: NetworkSource = None,
) -> Evaluation:
    """Score the newest checkpoint. The defaults repeat the run's final evaluation.

    Another `env`, or other `env_options`, tests transfer.
    The `best` policies play episodes that had no part in choosing them.
    """
    saved, env = open_run(folder, env, trust_code, best, env_options, network, greedy)
    plan = saved.history.plan.changed(eval_episodes=episodes)
    evaluator = evaluator_for(plan, env, saved.policy, saved.params, len(plan.members))
    with contextlib.closing(evaluator):
        seeds, acting = (member.seed for member in plan.members), cast(str, saved.acting)
        played = evaluator.play(saved.params, seeds, stream_of(saved), acting=acting)
    scores = member_scores(saved.history, played, saved.diverged, env.spec.metrics)
    warn_of_unscored(plan.members, scores)
    for score, steps in zip(scores, saved.best_steps, strict=False):
        score["env_steps"] = steps
    evaluation = Evaluation(saved.history.env_steps, scores)
    evaluation.greedy = saved.greedy
    return evaluation


class _Played(NamedTuple):
    steps: int
    episode_return: float


class Episode(_Played):
    """It unpacks as `steps, episode_return`."""

    greedy: bool


def render(
    folder: Path | str,
    out: Path | str,
    *,
    seed: int | None = None,
    sweep: Mapping[str, float | str] | None = None,
    episode: int = 0,
    greedy: bool | None = None,
    env: EnvSource = None,
    env_options: Mapping[str, object] | None = None,
    trust_code: bool = False,
    best: bool = False,
    network: NetworkSource = None,
) -> Episode:
    """Write a GIF of one episode. A long one shows only every so many steps."""
    name = env
    saved, env = open_run(folder, env, trust_code, best, env_options, network, greedy)
    if not offers(env, Drawable):
        name = env_name(name) if name else saved.history.plan.env
        raise UsageError(f"{name} cannot be drawn. SMAX, MPE, MaBrax and the large teams can.")
    index = saved.find(seed, sweep or {})
    key = jax.random.fold_in(evaluation_key(saved.history.plan.members[index].seed), episode)
    states, played = _play(cast(Env, env), saved.member(index), key)
    stride = -(-played.steps // MAX_FRAMES)
    shown = [*states[:-1:stride], states[-1]]
    frames = env.draw(
        jax.tree.map(lambda *leaves: np.stack(leaves), *map(without_typed_keys, shown))
    )
    _write_gif(frames, Path(out), frame_ms=120 if saved.policy.spec.max_steps <= MAX_FRAMES else 50)
    return played


def _play(env: Env, policy: TrainedPolicy, key: Array) -> tuple[list[EnvState], Episode]:
    @jax.jit
    def step(key: Array, state: EnvState, memory: Array) -> tuple[Array, EnvState, Array, Outcome]:
        key, act_key, env_key = jax.random.split(key, 3)
        obs = env.observe(state)
        named = cast(HasNeighbours, env).neighbours(state) if env.spec.neighbours else None
        seen = {"action_mask": obs.action_mask, "alive": obs.alive, "neighbours": named}
        actions, memory = policy.act(obs.agents, memory, key=act_key, greedy=policy.greedy, **seen)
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
    episode = Episode(len(states) - 1, total)
    episode.greedy = policy.greedy
    return states, episode


def _write_gif(frames: Sequence[np.ndarray], path: Path, frame_ms: int) -> None:
    """From uint8 `frames` [height, width, 3]. It loops, and pauses on the last."""
    images = [Image.fromarray(frame).quantize(method=Image.Quantize.FASTOCTREE) for frame in frames]
    durations = [frame_ms] * (len(images) - 1) + [_LAST_FRAME_MS]
    gif = io.BytesIO()
    images[0].save(gif, "GIF", save_all=True, append_images=images[1:], duration=durations, loop=0)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, gif.getvalue())
