"""VMAS, through its own batching. The team reward is the mean of the agents' rewards.

Each seed has a world of its own. VMAS tests for collisions across a whole batch at once, so seeds
that shared one would change each other's rewards.
"""

import contextlib
import pkgutil
import random
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from cora_envs.adapters.bridged import bridged, random_chunks
from cora_envs.errors import UsageError, unknown_name
from cora_envs.imports import search_working_folder
from cora_envs.options import Options
from cora_envs.protocol import HostEnv, team_reward_of
from cora_envs.reading import Reading, probe
from cora_envs.reading.info import InfoReader
from cora_envs.reading.options import AdapterOptions, taken_options
from cora_envs.reading.survey import Survey
from cora_envs.spaces import Nested, nested, space_like
from cora_envs.spaces.actions import action_fields, read_actions
from cora_envs.spaces.images import observation_fields
from cora_envs.workers.simulator import Result, Simulator, View, real_entries

Scenario: TypeAlias = str | Callable[[], object]
"""A built-in scenario's name, `module:Scenario`, or what builds one in a worker."""
VmasEnv: TypeAlias = Any

TASKS = ("navigation", "give_way", "multi_give_way")
OPEN_ENDED = True
OPTIONS = taken_options("workers", "timeout")
PLAIN_ARGUMENTS = {
    *("continuous_actions", "n_agents", "n_packages", "n_passages", "n_targets", "n_obstacles"),
    *("n_food", "agents_per_target", "shared_rew", "shared_reward", "share_reward", "obs_noise"),
    *("collisions", "agent_collision_penalty", "observe_all_goals", "lidar_range"),
    *("n_blue_agents", "n_red_agents", "ai_red_agents", "dense_reward", "package_mass"),
}
# Those of the pinned release. They are listed here so that a wrong name is refused without torch.
SCENARIOS = (
    *TASKS,
    *("asym_joint", "balance", "ball_passage", "ball_trajectory", "buzz_wire", "circle_trajectory"),
    *("diff_drive", "discovery", "dispersion", "drone", "dropout", "flocking", "football", "goal"),
    *("het_mass", "joint_passage", "joint_passage_size", "kinematic_bicycle", "line_trajectory"),
    *("passage", "pollock", "reverse_transport", "road_traffic", "sampling", "simple"),
    *("simple_adversary", "simple_crypto", "simple_push", "simple_reference"),
    *("simple_speaker_listener", "simple_spread", "simple_tag", "simple_world_comm", "transport"),
    *("vel_control", "waterfall", "wheel", "wind_flocking"),
)
# VMAS sets no step limits. These are BenchMARL's.
_USUAL_STEPS = 100
_MAX_STEPS = {"multi_give_way": 200} | dict.fromkeys(
    ("football", "passage", "ball_passage", "joint_passage", "joint_passage_size"), 500
)
# With their default options. Collision penalties are each agent's own, and give_way sets none.
# A trial would miss those of multi_give_way, whose agents never meet by chance.
_HAS_AGENT_REWARDS = {"navigation": True, "give_way": False, "multi_give_way": True}
# Many copies play at once, since often only a rare collision sets the rewards apart.
_TRIAL_COPIES, _TRIAL_STEPS = 32, 100
_OURS_TO_SET = (
    *("scenario", "num_envs", "device", "wrapper", "wrapper_kwargs", "seed", "dict_spaces"),
    *("multidiscrete_actions", "clamp_actions", "grad_enabled", "terminated_truncated"),
)
_INSTALL = "Install it with `make vmas` in a checkout, or with:\n  pip install vmas==1.5.2"


def make(task: str, options: AdapterOptions, /, **arguments: Any) -> HostEnv:
    """`task` is any of VMAS's scenarios, or `module:Scenario`. It gets `arguments`."""
    if ":" in task:
        search_working_folder()
    elif not task.isidentifier():
        raise UsageError(f"A vmas task is a scenario's name or module:Scenario, not {task!r}.")
    else:
        task = task.lower()
        if task not in SCENARIOS:
            raise unknown_name("vmas task", task, SCENARIOS)
    options = replace(options, max_steps=options.max_steps or _MAX_STEPS.get(task))
    return adapt(f"vmas/{task}", task, options, **arguments)


def normalized_options(task: str, options: Options) -> Options:
    return options | {"max_steps": options["max_steps"] or _MAX_STEPS.get(task, _USUAL_STEPS)}


def adapt(name: str, scenario: Scenario, options: AdapterOptions, /, **arguments: Any) -> HostEnv:
    """Bridge a scenario, by its name or by what builds it in the workers."""
    if taken := [option for option in arguments if option in _OURS_TO_SET]:
        raise UsageError(f"The bridge itself sets VMAS's {' and '.join(taken)}.")
    options = replace(options, max_steps=options.max_steps or _USUAL_STEPS)
    return bridged(name, partial(Vmas, scenario, arguments), options, _INSTALL, batched=True)


class Vmas(Simulator):
    def __init__(
        self, scenario: Scenario, arguments: Options, copies: int, options: AdapterOptions
    ) -> None:
        import torch

        self._torch, self._options = torch, options
        self._scenario, self._arguments = scenario, arguments
        self._env = env = _world(scenario, options.max_steps, copies, arguments)
        self._generators = list(env.vmas_random_state)
        if not env.agents:
            raise UsageError("Every agent of this scenario is scripted, so none can learn.")
        red = getattr(env.scenario, "red_agents", ())  # Football's, unless its AI plays them.
        opponents = (agent.name for agent in env.agents if agent.adversary or agent in red)
        probe.require_one_side(
            probe.against_the_rest(opponents, len(env.agents)), options, self.say
        )
        names = [agent.name for agent in env.agents]
        self._decoders = read_actions(
            dict(zip(names, env.action_space, strict=True)), None, self.say
        )
        with self._running():
            views = [space_like(obs, batch_axes=1) for obs in self._observations()]
        fields = observation_fields(dict(zip(names, views, strict=True)), None, self.say)
        self.spec = probe.draft_spec(options, **fields, **action_fields(self._decoders))
        self.reading = Reading(
            agents=tuple(names),
            observations=tuple(views),
            actions=tuple(decoder.space for decoder in self._decoders),
            team_reward=options.draft_rule,
            state="all observations, joined",
        )
        self._all_views, self._infos = nested(views), InfoReader(names, self.say, (copies,))
        self._real_obs = real_entries(self.spec.obs_sizes)
        self._real_actions = real_entries(self.spec.action_sizes)
        self._state = np.zeros((copies, self.spec.state_size), np.float32)
        self._ended = np.ones(copies, bool)

    def probe(self, heartbeat: Callable[[], None]) -> None:
        self.reading = self._options.reading or self._read(heartbeat)
        self.spec = self.reading.completed(self.spec)

    def reset(self, seed: int) -> View:
        self._ended[:] = True
        return self.next_episode(seed)

    def next_episode(self, seed: int) -> View:
        with self._running():
            self._env.seed(seed)
            # One at a time: `reset` would give every copy of give_way the same start.
            for index in np.flatnonzero(self._ended).tolist():
                self._env.reset_at(index, return_observations=False)
            fresh = self._joined(self._observations())
        # The other copies keep what their step showed: observing again would redraw any noise.
        return self._view(np.where(self._ended[:, None], fresh, self._state))

    def step(self, actions: np.ndarray) -> tuple[View, Result]:
        own = [decoder.decode(actions[:, i]) for i, decoder in enumerate(self._decoders)]
        with self._running():
            stepped = self._env.step([self._torch.from_numpy(action) for action in own])
        obs, rewards, terminated, truncated, infos = stepped
        terminated, truncated = terminated.numpy().ravel(), truncated.numpy()
        self._ended = terminated | truncated
        # Transposed last, so that the team's reward is summed in the agents' order.
        rewards = np.stack([reward.numpy().ravel() for reward in rewards]).T
        reward = team_reward_of(rewards, self.reading.team_reward)
        result = Result(reward, terminated, truncated, agent_rewards=rewards)
        view = self._view(self._joined(obs))
        if not self.reading.max_steps:  # It is still a draft.
            self._infos.note(infos)
            return view, result
        won = self._ended & self._infos.won(infos, self.reading.win_key)
        return view, result._replace(won=won, metrics=self._infos.table(infos, self.spec.metrics))

    def close(self) -> None:
        """VMAS holds only memory."""

    def _read(self, heartbeat: Callable[[], None]) -> Reading:
        """One step tells what the infos of a scenario that we know hold."""
        options, is_plain = self._options, isinstance(self._scenario, str) and not self._arguments
        known = _HAS_AGENT_REWARDS.get(str(self._scenario)) if is_plain else None
        seeks_layout = probe.seeks_layout(self.spec, options.entities)
        is_played = seeks_layout or known is None
        steps = _TRIAL_STEPS if is_played else 1
        world = Vmas(self._scenario, self._arguments, _TRIAL_COPIES, options)
        found = Survey(world.spec, self.reading.agents, _TRIAL_COPIES, _TRIAL_COPIES)
        for chunk in islice(random_chunks(world, _TRIAL_COPIES, heartbeat, 1), steps):
            found.add(chunk)
            # VMAS's own scenarios report the same numbers at every step.
            is_settled = found.rewards_differ and self._scenario in SCENARIOS
            if found.faults or (is_settled and not seeks_layout):
                break
        declared = probe.Declared(agent_rewards=known)
        played = found if is_played else None
        reading = probe.conclude(
            self.spec, self.reading, options, declared, played, world._infos, self.say
        )
        self.notices += world.notices
        return reading

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        """With this world's own generators, where VMAS has one set for the whole process."""
        shared = self._env.vmas_random_state
        shared[:] = self._generators
        with self._torch.inference_mode():  # Spares every small operation autograd's bookkeeping.
            yield
        self._generators = list(shared)

    def _observations(self) -> list[Nested]:
        return self._env.get_from_scenario(
            get_observations=True, get_rewards=False, get_infos=False, get_dones=False
        )[0]

    def _joined(self, obs: list[Nested]) -> np.ndarray:
        """float32 [copy, state_size]."""
        arrays = [x.numpy().reshape(len(self._ended), -1) for _, x in self._all_views.leaves(obs)]
        return np.concatenate(arrays, axis=1, dtype=np.float32)

    def _view(self, state: np.ndarray) -> View:
        self._state = state
        agents = np.zeros((len(state), *self._real_obs.shape), np.float32)
        agents[:, self._real_obs] = state
        return View(agents, state, self._real_actions)


def _world(scenario: Scenario, max_steps: int | None, copies: int, arguments: Options) -> VmasEnv:
    import torch
    import vmas
    from vmas.simulator.environment import Environment

    if isinstance(scenario, str) and ":" in scenario:
        scenario = pkgutil.resolve_name(scenario)
    # VMAS applies its `seed` only after `make_world`. A scenario that draws its world there must
    # draw the same one in every worker.
    torch.manual_seed(0)
    np.random.seed(0)
    random.seed(0)
    Environment.vmas_random_state[:] = (
        torch.get_rng_state(),
        np.random.get_state(),
        random.getstate(),
    )
    with warnings.catch_warnings():
        # VMAS only warns of a misspelt option.
        warnings.filterwarnings("error", "Scenario kwargs")
        try:
            return vmas.make_env(
                scenario() if callable(scenario) else scenario,
                num_envs=copies,
                max_steps=max_steps,
                seed=0,
                clamp_actions=True,
                terminated_truncated=True,
                **arguments,
            )
        except (UserWarning, AssertionError) as error:
            reason = str(error).partition(" This will turn")[0]
            raise UsageError(f"VMAS does not take the options {arguments}: {reason}") from None
