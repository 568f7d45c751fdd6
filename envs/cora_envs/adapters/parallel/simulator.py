"""An environment with PettingZoo's parallel API as a `Simulator`."""

import contextlib
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cora_envs.adapters.parallel import trial
from cora_envs.adapters.parallel.building import LIMIT_NAMES, ForeignEnv, layers_of
from cora_envs.adapters.parallel.from_gym import GymToParallel
from cora_envs.adapters.parallel.generators import CopyGenerators, generator_states
from cora_envs.adapters.parallel.global_state import GlobalState
from cora_envs.adapters.parallel.neighbours import NeighbourReader
from cora_envs.adapters.spaces.actions import action_bounds, read_actions, unused_scale_notices
from cora_envs.adapters.spaces.observations import Space, mask_in
from cora_envs.adapters.spaces.readers import ObservationReader
from cora_envs.common import images, limits
from cora_envs.common.info import InfoReader
from cora_envs.common.rewards import reward_text
from cora_envs.common.wins import win_reports, win_text
from cora_envs.errors import UsageError
from cora_envs.options import require_positive
from cora_envs.protocol import EnvSpec, TeamReward
from cora_envs.reading.description import Description
from cora_envs.workers.simulator import Result, Simulator, View, real_entries

Agent = Hashable
# The most steps of the first trial episode, where its length is not needed.
_SHORT_TRIAL_STEPS = 1_000


@dataclass(frozen=True)
class ParallelOptions:
    """What the user may choose. docs/bridges.md explains each; None leaves it to the trial."""

    max_steps: int | None = None
    action_scale: float | None = None
    team_reward: TeamReward = "mean"
    agent_rewards: bool | None = None
    win_key: str | None = None
    neighbour_slots: int | None = None
    info_keys: str = ""

    def __post_init__(self) -> None:
        require_positive(max_steps=self.max_steps, action_scale=self.action_scale)
        if (self.neighbour_slots or 0) < 0:
            raise UsageError(f"neighbour_slots cannot be negative: {self.neighbour_slots}.")


class ParallelSimulator(Simulator):
    """An agent is alive while it is in `env.agents` and its last flags are clear.

    Any other sees zeros, and the episode ends when none is alive.
    """

    def __init__(self, env: ForeignEnv, options: ParallelOptions) -> None:
        self._env, self._options = env, options
        self._generators, self._said = CopyGenerators(), set[str]()
        self._restart(0)  # Some make their agents, spaces and generators only now.
        self._generators.find_in(env)
        self._names = names = list(getattr(env, "possible_agents", None) or env.agents)
        if not names:
            raise UsageError("The environment has no agents.")
        action_spaces = {name: _space_of(env, "action", name) for name in names}
        continuous, self._decoders = read_actions(action_spaces, options.action_scale)
        obs_spaces = {name: _space_of(env, "observation", name) for name in names}
        self._readers = ObservationReader.of_team(obs_spaces)
        obs_sizes = tuple(reader.size for reader in self._readers)
        action_sizes = tuple(decoder.size for decoder in self._decoders)
        self._real_actions = real_entries(action_sizes)
        self._unpadded = [_unpadded_actions(env, name, action_spaces[name]) for name in names]
        self._state = GlobalState(env, obs_sizes, self._say)
        self._neighbours = self._neighbour_reader()
        self._info = InfoReader(names, self._say, has_option=True)
        self._declared_limit = limits.declared_limit(layers_of(env), LIMIT_NAMES)
        smac_limit = env.smac_limit if isinstance(env, GymToParallel) else None
        self._known_limit = options.max_steps or smac_limit
        self._is_probing, self._win_key = False, options.win_key
        self._saw_win_key = False
        self._too_short = 0  # The length of the first episode that ended before `max_steps`.
        low, high = action_bounds(self._decoders)
        self.spec = EnvSpec(
            obs_sizes=obs_sizes,
            action_sizes=action_sizes,
            state_size=self._state.size,
            max_steps=self._known_limit or limits.TRIAL_STEPS + 1,
            continuous=continuous,
            action_low=low,
            action_high=high,
        )
        self.description = Description(
            agents=tuple(map(str, names)),
            observations=tuple(map(str, self._readers)),
            actions=tuple(map(str, self._decoders)),
            state=str(self._state),
        )
        shapes = {name: reader.shapes for name, reader in zip(names, self._readers, strict=True)}
        self.spec = images.with_shapes(self.spec, list(shapes.values()), self._state.shapes or None)
        self.notices += images.flattening_notices(self.spec, shapes)
        self.notices += unused_scale_notices(self._decoders, options.action_scale)
        if len({"adversary" in str(name) for name in names}) > 1:
            self._say(_not_cooperative("Some agents are called adversaries"))

    def probe(self, heartbeat: Callable[[], None]) -> None:
        """Random play finds the episodes' length, the kind of rewards, and what infos hold."""
        options, declared = self._options, self._declared_limit
        finds_limit = not self._known_limit and limits.needs_trial(declared)
        self._is_probing = True
        most = limits.TRIAL_STEPS if finds_limit else _SHORT_TRIAL_STEPS
        found = trial.play(self, most, heartbeat)
        self.notices += trial.seed_notices(self, self._generator_states, heartbeat)
        self._is_probing = False
        limit = self._known_limit or limits.episode_limit(
            declared, found.length if finds_limit else declared
        )
        if finds_limit and found.length is None:
            self._say(limits.endless_notice(limit))
        if options.win_key and not self._saw_win_key:
            self._say(
                f'Random play never showed "{options.win_key}" in its info. Is win_key right?'
            )
        known = self._env.has_agent_rewards if isinstance(self._env, GymToParallel) else None
        choices = options.agent_rewards, known, found.rewards.are_per_agent and len(self._names) > 1
        per_agent = next(choice for choice in choices if choice is not None)
        slots = (options.neighbour_slots or self._neighbours.most) if self._neighbours else 0
        self.spec = replace(
            self.spec,
            max_steps=limit,
            has_wins=self._win_key is not None,
            agent_rewards=options.team_reward if per_agent else None,
            neighbours=slots,
            metrics=self._info.names(filter(None, map(str.strip, options.info_keys.split(",")))),
        )
        obs_are_bytes = all(reader.gave_only_bytes for reader in self._readers)
        self.spec = images.with_bytes(
            self.spec, obs_are_bytes, self._state.gave_only_bytes(obs_are_bytes)
        )
        reward = reward_text(options.team_reward, per_agent)
        if known is False and not per_agent:
            reward = "only the team's"
        self.description = replace(self.description, reward=reward, wins=win_text(self._win_key))

    def reset(self, seed: int) -> View:
        obs, infos = self._restart(seed)
        self._steps = 0
        self._last_obs = np.zeros((len(self._names), self.spec.obs_size), self.spec.obs_dtype)
        self._last_obs_masks: dict[Agent, tuple[np.ndarray, Any]] = {}
        self._flagged: dict[Agent, bool] = {}
        self._someone_paid = self._team_paid = False
        self._alive = self._living()
        if not self._alive:
            raise UsageError("After `reset`, env.agents is empty.")
        return self._view(obs, infos)

    def step(self, actions: np.ndarray) -> tuple[View, Result]:
        self._generators.activate()
        stepped = self._env.step(self._by_name(actions))
        if len(stepped) != 5:
            raise _old_api("`step` must return observations, rewards, terminations, truncations")
        obs, rewards, terminations, truncations, infos = stepped
        self._steps += 1
        for name in self._names:
            if name in terminations or name in truncations:
                self._flagged[name] = bool(terminations.get(name) or truncations.get(name))
        before, living = self._alive, self._living()
        all_over = terminations.get("__all__") or truncations.get("__all__")
        self._alive = set() if all_over else living
        terminated = truncated = False
        if not self._alive:
            truncated = self._ran_out_of_time(before, terminations, truncations)
            terminated = not truncated
            self._warn_of_early_end(truncated)
            # The last state has value as it would have gone on: with those who were only cut short.
            shown = {name for name in before if terminated or not terminations.get(name)}
            view = self._last_view(obs, shown, terminated)
        elif truncated := self._steps >= self.spec.max_steps:
            self._warn_of_cut()
            view = self._last_view(obs, living, terminated)
        else:
            view = self._view(obs, infos)
        ended = terminated or truncated
        reward, agent_rewards = self._rewards(rewards, ended)
        # The probe looks at every step's info, since its episodes may never end.
        won = self._won(infos) if ended or self._is_probing else False
        result = Result(reward, terminated, truncated, won, agent_rewards=agent_rewards)
        if self._is_probing:
            self._info.note(infos)
            return view, result
        return view, result._replace(metrics=self._info.table(infos, self.spec.metrics))

    def close(self) -> None:
        if hasattr(self._env, "close"):
            self._env.close()

    def _say(self, notice: str) -> None:
        if notice not in self._said:
            self._said.add(notice)
            self.notices += (notice,)

    def _restart(self, seed: int) -> tuple[Mapping, Mapping | None]:
        self._generators.seed(seed)
        started = self._env.reset(seed=seed)
        if not isinstance(started, tuple | list) or len(started) != 2:
            raise _old_api("`reset` must return observations")
        return started[0], started[1]

    def _generator_states(self) -> set[str]:
        return generator_states(self._env)

    def _neighbour_reader(self) -> NeighbourReader | None:
        inner, *layers = layers_of(self._env)
        methods = (getattr(layer, "neighbours", None) for layer in (*layers, inner))
        method: Callable | None = next(filter(callable, methods), None)
        slots = self._options.neighbour_slots
        if slots and method is None:
            raise UsageError("neighbour_slots is set, but the env has no method `neighbours`.")
        if slots == 0 or method is None:
            return None
        reader = NeighbourReader(method, self._names)
        try:
            reader.read(0)
        except (TypeError, UsageError) as error:
            if slots:
                raise UsageError(f"The env's `neighbours()` cannot be read: {error}") from None
            # It may be a helper of the environment's own that only shares the name.
            self._say(f"Its method `neighbours` is not used: {error}")
            return None
        return reader

    def _living(self) -> set[Agent]:
        self._present = present = set(self._env.agents)
        if strangers := present.difference(self._names):
            raise UsageError(
                f"The agent {min(strangers, key=str)} is not in `possible_agents`. The networks "
                "are sized beforehand, so that must list every agent that can appear."
            )
        return {name for name in present if not self._flagged.get(name)}

    def _ran_out_of_time(
        self, last: set[Agent], terminations: Mapping, truncations: Mapping
    ) -> bool:
        """Whether an episode that the agents `last` have just left was truncated."""
        if any(truncations.get(name) and not terminations.get(name) for name in last):
            return True
        if any(terminations.get(name) for name in last) and not truncations.get("__all__"):
            return False
        if truncations.get("__all__"):
            return not all(terminations.get(name) for name in last)
        at_limit = self._steps >= (self._declared_limit or math.inf)
        return at_limit and not terminations.get("__all__")

    def _warn_of_early_end(self, truncated: bool) -> None:
        asked, own = self._options.max_steps or 0, self._declared_limit
        at_own_limit = own is not None and own <= self._steps <= own + 1
        if self._steps < asked and (at_own_limit or (truncated and self._is_probing)):
            self._too_short = self._too_short or self._steps
            self._say(limits.too_short_notice(self._too_short, asked))

    def _warn_of_cut(self) -> None:
        if not self._known_limit:
            self._say(
                f"An episode that had not ended was cut at {self.spec.max_steps:,} steps. "
                "Choose the length with the option max_steps."
            )

    def _rewards(self, rewards: Mapping, ended: bool) -> tuple[float, list[float]]:
        """The team's, and each agent's: 0 for one that the environment leaves out."""
        paid = [_number(rewards[name]) if name in rewards else 0.0 for name in self._names]
        total = sum(paid)
        if not math.isfinite(total):
            faulty = (
                name for name, x in zip(self._names, paid, strict=True) if not math.isfinite(x)
            )
            self._say(f"The reward of {next(faulty, 'the team')} is not finite.")
        self._team_paid |= total != 0
        self._someone_paid |= any(paid)
        if ended and self._someone_paid and not self._team_paid:
            self._say(_not_cooperative("The agents' rewards cancelled at every step of an episode"))
        return total * (1 / len(paid) if self._options.team_reward == "mean" else 1), paid

    def _won(self, infos: Mapping | None) -> bool:
        reports = win_reports(infos, self._win_key)
        if reports is None:
            return False
        if not (self._is_probing or self.spec.has_wins):
            self._say(
                f'Its info holds "{reports.key}", which random play did not show. To have wins '
                f"counted, set the option win_key={reports.key}."
            )
            return False
        self._win_key, self._saw_win_key = reports.key, True
        flags = np.concatenate([np.ravel(flag) > 0 for flag in reports.flags])
        return bool(flags.all() if reports.needs_all else flags.any())

    def _by_name(self, actions: np.ndarray) -> dict[Agent, Any]:
        """For all of `env.agents`: an environment that lists the dead reads their actions."""
        rows = actions if self.spec.continuous else actions.tolist()
        return {
            name: decoder.decode(row, self._choice_masks.get(name))
            for name, decoder, row in zip(self._names, self._decoders, rows, strict=True)
            if name in self._present
        }

    def _view(self, obs: Mapping, infos: Mapping | None) -> View:
        agents, masks = self._observations(obs, self._alive), self._real_actions.copy()
        self._choice_masks: dict[Agent, Any] = {}
        for i, name in enumerate(self._names):
            if name not in self._present:
                continue
            try:
                found = self._mask_of(i, obs.get(name), infos.get(name) if infos else None)
            except UsageError:
                if name in self._alive:
                    raise
                continue
            if found is not None:
                masks[i, : self._decoders[i].size], self._choice_masks[name] = found
        state = self._checked(self._state.read(agents, all_shown=len(self._alive) == len(agents)))
        alive = [name in self._alive for name in self._names]
        return View(agents, state, masks, alive, self._read_neighbours())

    def _last_view(self, obs: Mapping | None, shown: set[Agent], terminated: bool) -> View:
        """Nothing acts on it, so it needs neither masks nor neighbours."""
        obs = obs or {}
        try:
            agents = self._observations(obs, shown)
        except UsageError:
            if not terminated:  # A time-out bootstraps from them, so they must be right.
                raise
            agents = self._observations({}, shown)
        state = self._checked(self._state.read_last(agents, len(shown) == len(agents), terminated))
        return View(agents, state, self._real_actions, [x in self._alive for x in self._names])

    def _checked(self, state: np.ndarray) -> np.ndarray:
        if self.spec.state_dtype == "uint8":
            images.require_bytes(state, "state()")
        return state

    def _observations(self, obs: Mapping, shown: set[Agent]) -> np.ndarray:
        """[agent, obs_size]. An agent that is told nothing keeps its last observation."""
        rows = []
        for i, name in enumerate(self._names):
            if name in shown:
                rows.append(i)
                if (own := obs.get(name)) is not None:
                    values = self._readers[i].read(own)
                    if self.spec.obs_dtype == "uint8":
                        images.require_bytes(values, f"The observation of {name}")
                    self._last_obs[i, : len(values)] = values
        if len(rows) == len(self._names):
            return self._last_obs.copy()
        agents = np.zeros_like(self._last_obs)
        agents[rows] = self._last_obs[rows]
        return agents

    def _mask_of(self, index: int, obs: object, info: object) -> tuple[np.ndarray, Any] | None:
        """What `ActionDecoder.masks` makes of an agent's mask, from its observation or its info."""
        name = self._names[index]
        if obs is not None:
            self._last_obs_masks.pop(name, None)
            if (mask := mask_in(obs)) is not None:
                self._last_obs_masks[name] = self._decoded_mask(index, mask)
        if name in self._last_obs_masks:
            return self._last_obs_masks[name]
        return None if (mask := mask_in(info)) is None else self._decoded_mask(index, mask)

    def _decoded_mask(self, index: int, mask: Any) -> tuple[np.ndarray, Any]:
        """Wrappers that pad the action spaces to one size leave the masks as they were."""
        decoder, (offset, own_size) = self._decoders[index], self._unpadded[index]
        if decoder.is_one_choice and not isinstance(mask, Mapping) and 0 < len(mask) < decoder.size:
            if len(mask) != own_size:
                offset = 0
                self._say(
                    f"The action mask of {self._names[index]} has {len(mask)} entries for "
                    f"{decoder.size} actions. The actions beyond it count as unavailable."
                )
            mask = np.pad(mask, (offset, decoder.size - len(mask) - offset))
        return decoder.masks(mask)

    def _read_neighbours(self) -> np.ndarray | int:
        if self._neighbours is None:
            return -1
        slots = self.spec.neighbours
        table = self._neighbours.read(slots)
        if self._neighbours.most > slots and not (
            self._is_probing or self._options.neighbour_slots
        ):
            self._say(
                f"An agent has more neighbours than the {slots} that random play showed, and only "
                f"the first {slots} count. Set the option neighbour_slots for more."
            )
        return table


def _space_of(env: ForeignEnv, kind: str, agent: Agent) -> Space:
    """From the method `action_space(agent)`, or else the mapping `action_spaces`."""
    if callable(method := getattr(env, f"{kind}_space", None)):
        return method(agent)
    with contextlib.suppress(TypeError, LookupError):
        return (getattr(env, f"{kind}_spaces", None) or method)[agent]  # type: ignore[index]
    raise UsageError(
        f"A {type(env).__name__} is not a PettingZoo environment: it has no {kind} space for "
        f"{agent}."
    )


def _unpadded_actions(env: ForeignEnv, agent: Agent, space: Space) -> tuple[int, int | None]:
    """Where in `space` the agent's own Discrete space under the wrappers starts, and its size."""
    try:
        own = layers_of(env)[0].action_space(agent)
        offset = int(own.start - space.start)
        return (offset, int(own.n)) if 0 <= offset <= space.n - own.n else (0, None)
    except Exception:  # Not Discrete, or a wrapper has renamed the agents.
        return 0, None


def _number(reward: Any) -> float:
    return reward.item() if hasattr(reward, "item") else float(reward)


def _not_cooperative(sign: str) -> str:
    return f"{sign}, but all train as one team on one reward. Is the task cooperative?"


def _old_api(rule: str) -> UsageError:
    return UsageError(f"The environment follows an older API: {rule} and infos.")
