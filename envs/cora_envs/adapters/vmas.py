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
from typing import Any, TypeAlias

import numpy as np

from cora_envs.adapters.spaces.actions import action_bounds, read_actions
from cora_envs.adapters.spaces.observations import Nested, arrays_in, described
from cora_envs.common import images
from cora_envs.common.importing import search_working_folder
from cora_envs.common.info import InfoReader
from cora_envs.common.rewards import RewardTrial, reward_text, team_reward_of
from cora_envs.common.wins import win_reports, win_text
from cora_envs.errors import UsageError, opponents_refused, unknown_name
from cora_envs.options import Options, require_positive
from cora_envs.protocol import EnvSpec, HostEnv, TeamReward
from cora_envs.reading.description import Description
from cora_envs.workers.config import WorkerConfig
from cora_envs.workers.simulator import Result, Simulator, View, random_actions, real_entries
from cora_envs.workers.task import BridgedTask

Scenario: TypeAlias = str | Callable[[], object]
"""A built-in scenario's name, `module:Scenario`, or what builds one in a worker."""
VmasEnv: TypeAlias = Any

TASKS = ("navigation", "give_way", "multi_give_way")
OPEN_ENDED = True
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
_TRIAL_COPIES, _TRIAL_STEPS = 32, 100
_OURS_TO_SET = (
    *("scenario", "num_envs", "device", "wrapper", "wrapper_kwargs", "seed", "dict_spaces"),
    *("multidiscrete_actions", "clamp_actions", "grad_enabled", "terminated_truncated"),
)
_INSTALL = "Install it with `make vmas` in a checkout, or with:\n  pip install vmas==1.5.2"


def make(
    task: str,
    /,
    *,
    max_steps: int | None = None,
    team_reward: TeamReward = "mean",
    one_team: bool = False,
    agent_rewards: bool | None = None,
    win_key: str | None = None,
    workers: int | None = None,
    timeout: float = 60.0,
    **arguments: Any,
) -> HostEnv:
    """`task` is any of VMAS's scenarios, or `module:Scenario`. It gets `arguments`."""
    if ":" in task:
        search_working_folder()
    elif not task.isidentifier():
        raise UsageError(f"A vmas task is a scenario's name or module:Scenario, not {task!r}.")
    else:
        task = task.lower()
        if task not in SCENARIOS:
            raise unknown_name("vmas task", task, SCENARIOS)
    return adapt(
        f"vmas/{task}",
        task,
        max_steps=_MAX_STEPS.get(task) if max_steps is None else max_steps,
        team_reward=team_reward,
        one_team=one_team,
        agent_rewards=agent_rewards,
        win_key=win_key,
        workers=workers,
        timeout=timeout,
        **arguments,
    )


def normalized_options(task: str, options: Options) -> Options:
    return options | {"max_steps": options["max_steps"] or _MAX_STEPS.get(task, _USUAL_STEPS)}


def adapt(
    name: str,
    scenario: Scenario,
    /,
    *,
    max_steps: int | None = None,
    team_reward: TeamReward = "mean",
    one_team: bool = False,
    agent_rewards: bool | None = None,
    win_key: str | None = None,
    workers: int | None = None,
    timeout: float = 60.0,
    **arguments: Any,
) -> HostEnv:
    """Bridge a scenario, by its name or by what builds it in the workers."""
    require_positive(max_steps=max_steps)
    if taken := [option for option in arguments if option in _OURS_TO_SET]:
        raise UsageError(f"The bridge itself sets VMAS's {' and '.join(taken)}.")
    factory = partial(
        Vmas,
        scenario,
        max_steps or _USUAL_STEPS,
        arguments=arguments,
        team_reward=team_reward,
        one_team=one_team,
        agent_rewards=agent_rewards,
        win_key=win_key,
    )
    return BridgedTask(WorkerConfig(name, factory, _INSTALL, workers, timeout, batched=True))


class Vmas(Simulator):
    def __init__(
        self,
        scenario: Scenario,
        max_steps: int,
        copies: int,
        arguments: Options | None = None,
        team_reward: TeamReward = "mean",
        one_team: bool = False,
        agent_rewards: bool | None = None,
        win_key: str | None = None,
    ) -> None:
        import torch

        self._torch = torch
        self._env = env = _world(scenario, max_steps, copies, arguments or {})
        self._generators = list(env.vmas_random_state)
        if not env.agents:
            raise UsageError("Every agent of this scenario is scripted, so none can learn.")
        if not one_team:
            _require_one_side(env)
        self._with_copies = partial(
            Vmas, scenario, max_steps, arguments=arguments, one_team=one_team, win_key=win_key
        )
        if agent_rewards is None and isinstance(scenario, str) and not arguments:
            agent_rewards = _HAS_AGENT_REWARDS.get(scenario)
        self._team_reward, self._agent_rewards = team_reward, agent_rewards
        self._is_built_in, self._win_key = scenario in SCENARIOS, win_key
        names = [agent.name for agent in env.agents]
        continuous, self._decoders = read_actions(dict(enumerate(env.action_space)), None)
        self._ended = np.ones(copies, bool)
        self._info, self._is_trial = InfoReader(names, self.say, (copies,)), False
        with self._running():
            shapes = [[tuple(x.shape[1:]) for x in arrays_in(obs)] for obs in self._observations()]
        obs_sizes = tuple(sum(int(np.prod(shape)) for shape in own) for own in shapes)
        action_sizes = tuple(decoder.size for decoder in self._decoders)
        self._real_obs, self._real_actions = real_entries(obs_sizes), real_entries(action_sizes)
        self._state = np.zeros((copies, sum(obs_sizes)), np.float32)
        low, high = action_bounds(self._decoders)
        self.spec = EnvSpec(
            obs_sizes=obs_sizes,
            action_sizes=action_sizes,
            state_size=sum(obs_sizes),
            max_steps=max_steps,
            continuous=continuous,
            action_low=low,
            action_high=high,
        )
        self.description = Description(
            agents=tuple(names),
            observations=tuple(map(described, shapes)),
            actions=tuple(map(str, self._decoders)),
            state="all observations, joined",
        )
        self.spec = images.with_shapes(self.spec, shapes, None)
        self.notices = images.flattening_notices(self.spec, dict(zip(names, shapes, strict=True)))

    def probe(self, heartbeat: Callable[[], None]) -> None:
        """Many copies play at once, since often only a rare collision sets the rewards apart."""
        per_agent = self._agent_rewards
        world, rewards = self._with_copies(_TRIAL_COPIES), RewardTrial()
        rng, spec = np.random.default_rng(0), self.spec
        mask = np.broadcast_to(self._real_actions, (_TRIAL_COPIES, *self._real_actions.shape))
        world._is_trial, world.notices = True, ()
        world.reset(0)
        for step in range(1, _TRIAL_STEPS + 1):
            heartbeat()
            result = world.step(random_actions(rng, spec, mask))[1]
            rewards.add(np.asarray(result.agent_rewards), np.ones(spec.num_agents, bool))
            # VMAS's own scenarios report the same numbers at every step.
            if self._is_built_in and (rewards.differ or per_agent is not None):
                break
            if world._ended.any():
                world.next_episode(step)
        self._win_key, metrics = world._win_key, world._info.names()
        self.notices += world.notices
        if per_agent is None:
            per_agent = rewards.are_per_agent and spec.num_agents > 1
        self.spec = replace(
            self.spec,
            agent_rewards=self._team_reward if per_agent else None,
            has_wins=self._win_key is not None,
            metrics=metrics,
        )
        reward = reward_text(self._team_reward, per_agent)
        self.description = replace(self.description, reward=reward, wins=win_text(self._win_key))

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
        reward, won = team_reward_of(rewards, self._team_reward), self._ended & self._won(infos)
        result = Result(reward, terminated, truncated, won, agent_rewards=rewards)
        if self._is_trial:
            self._info.note(infos)
        else:
            result = result._replace(metrics=self._info.table(infos, self.spec.metrics))
        return self._view(self._joined(obs)), result

    def close(self) -> None:
        """VMAS holds only memory."""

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
        arrays = [x.numpy().reshape(len(self._ended), -1) for x in arrays_in(obs)]
        return np.concatenate(arrays, axis=1, dtype=np.float32)

    def _view(self, state: np.ndarray) -> View:
        self._state = state
        agents = np.zeros((len(state), *self._real_obs.shape), np.float32)
        agents[:, self._real_obs] = state
        return View(agents, state, self._real_actions)

    def _won(self, infos: list[dict]) -> np.ndarray | np.bool_:
        if (reports := win_reports(infos, self._win_key)) is None:
            if self._win_key:
                raise UsageError(f"win_key is {self._win_key!r}, but no agent's info has it.")
            return np.False_
        self._win_key = reports.key
        flags = np.hstack(
            [flag.numpy().reshape(len(self._ended), -1) > 0 for flag in reports.flags]
        )
        return flags.all(1) if reports.needs_all else flags.any(1)


def _world(scenario: Scenario, max_steps: int, copies: int, arguments: Options) -> VmasEnv:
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


def _require_one_side(env: VmasEnv) -> None:
    red = getattr(env.scenario, "red_agents", ())  # Football's, unless its AI plays them.
    against = [agent.name for agent in env.agents if agent.adversary or agent in red]
    if 0 < len(against) < len(env.agents):
        raise opponents_refused(f"{', '.join(against)} play against the rest")
