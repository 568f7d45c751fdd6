"""An environment with PettingZoo's parallel API as a `Simulator`."""

import contextlib
import inspect
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from cora_envs.adapters.bridged import random_chunks, random_steps
from cora_envs.adapters.parallel import LIMIT_NAMES, ForeignEnv, layers_of, method_of
from cora_envs.adapters.parallel.generators import CopyGenerators, generator_states
from cora_envs.errors import UsageError
from cora_envs.neighbours import NeighbourReader
from cora_envs.protocol import Storage
from cora_envs.reading import Reading, probe
from cora_envs.reading.info import InfoReader
from cora_envs.reading.options import AdapterOptions
from cora_envs.spaces import ForeignSpace, Space, mask_in, read_space, space_like
from cora_envs.spaces.actions import action_fields, read_actions
from cora_envs.spaces.images import observation_fields, require_bytes
from cora_envs.workers.simulator import Result, Simulator, View, real_entries

Agent = Hashable
_REPLAYED_STEPS = 10


class ParallelSimulator(Simulator):
    """An agent is alive while it is in `env.agents` and its last flags are clear.

    Any other sees zeros, and the episode ends when none is alive.
    """

    def __init__(
        self,
        env: ForeignEnv,
        options: AdapterOptions,
        agent_rewards: bool | None = None,
        state_is_joined: bool = False,
    ) -> None:
        """The last two say what is known of the environment, for the probe and `GlobalState`."""
        self._env, self._options, self._generators = env, options, CopyGenerators()
        self._restart(0)  # Some make their agents, spaces and generators only now.
        self._generators.find_in(env)
        self._names = names = list(getattr(env, "possible_agents", None) or env.agents)
        if not names:
            raise UsageError("The environment has no agents.")
        action_spaces = {name: _space_of(env, "action", name) for name in names}
        self._decoders = read_actions(action_spaces, options.action_scale, self.say)
        self._unpadded = [_unpadded_actions(env, name, action_spaces[name]) for name in names]
        self._views, self._encoders = _observation_spaces(env, names)
        obs_sizes = tuple(view.size for view in self._views.values())
        self._state = GlobalState(env, obs_sizes, state_is_joined, self.say)
        self.spec = probe.draft_spec(
            options,
            **observation_fields(self._views, self._state.space, self.say),
            **action_fields(self._decoders),
        )
        self.reading = Reading(
            agents=tuple(map(str, names)),
            observations=tuple(self._views.values()),
            actions=tuple(decoder.space for decoder in self._decoders),
            team_reward=options.draft_rule,
            state=str(self._state),
        )
        self._real_actions = real_entries(self.spec.action_sizes)
        self._neighbours = self._neighbour_reader()
        self._infos = InfoReader(names, self.say, keys_vary=True)
        self._own_limit = probe.declared_limit(layers_of(env), LIMIT_NAMES)
        # Playing may correct these.
        self._declared = probe.Declared(self._own_limit, agent_rewards=agent_rewards)
        self._obs_dtype: Storage = "uint8"

    def probe(self, heartbeat: Callable[[], None]) -> None:
        self.reading = self._options.reading or self._read(heartbeat)
        self.spec = self.reading.completed(self.spec)

    def reset(self, seed: int) -> View:
        obs, infos = self._restart(seed)
        self._steps = 0
        self._last_obs = np.zeros((len(self._names), self.spec.obs_size), self.spec.obs_dtype)
        self._last_obs_masks: dict[Agent, tuple[np.ndarray, Any]] = {}
        self._win_reports = np.full(len(self._names), np.nan)
        self._flagged: dict[Agent, bool] = {}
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
            if truncated and self._options.max_steps:  # That may come too late for it.
                self._declared = self._declared._replace(limit=self._steps)
            # The last state has value as it would have gone on: with those who were only cut short.
            shown = {name for name in before if terminated or not terminations.get(name)}
            view = self._last_view(obs, shown, terminated)
        elif truncated := self._steps >= self.spec.max_steps:
            if not self._options.max_steps:
                self.say(
                    f"An episode that had not ended was cut at {self.spec.max_steps:,} steps. "
                    "Choose the length with the option max_steps."
                )
            view = self._last_view(obs, living, terminated)
        else:
            view = self._view(obs, infos)
        reward, agent_rewards = self._rewards(rewards)
        result = Result(reward, terminated, truncated, agent_rewards=agent_rewards)
        if not self.reading.was_played:
            self._infos.note(infos)
            return view, result
        key, won = self.reading.win_key, False
        if key:
            acted = np.array([name in before for name in self._names])
            self._win_reports = self._infos.kept_reports(infos, key, acted, self._win_reports)
        if terminated or truncated:
            won = bool(self._infos.won(infos, key, earlier=self._win_reports))
        return view, result._replace(won=won, metrics=self._infos.table(infos, self.spec.metrics))

    def close(self) -> None:
        if hasattr(self._env, "close"):
            self._env.close()

    def _read(self, heartbeat: Callable[[], None]) -> Reading:
        options, chunks = self._options, random_chunks(self, 1, heartbeat)
        found = probe.play(self.spec, self.reading, self._declared, 1, chunks)
        self._test_seeds(heartbeat)
        reading = probe.conclude(
            self.spec, self.reading, options, self._declared, found, self._infos, self.say
        )
        slots = (options.neighbour_slots or self._neighbours.slots) if self._neighbours else 0
        own_dtype: Storage = "uint8" if self._state.gave_only_bytes else "float32"
        state_dtype = own_dtype if self._state.space else self._obs_dtype
        return replace(reading, neighbours=slots).stored_as(self.spec, self._obs_dtype, state_dtype)

    def _test_seeds(self, heartbeat: Callable[[], None]) -> None:
        """Warn if the seed does not decide an episode, or if the environment overrides it."""

        def opening(seed: int) -> list[bytes]:
            steps = islice(random_steps(self, seed, heartbeat), _REPLAYED_STEPS)
            return [np.append(view.agents, x.agent_rewards).tobytes() for view, _, x in steps]

        def generators(seed: int) -> set[str]:
            self.reset(seed)
            return generator_states(self._env)

        first = opening(0)
        if opening(0) != first:
            self.say(
                "The same seed and actions gave two different episodes. If it draws from a source "
                "that the seed of `reset` does not reach, such as the clock, runs will not repeat."
            )
        elif opening(1) == first and generators(0) & generators(1):  # Else it draws nothing.
            self.say(
                "Its `reset` gives a generator a fixed seed in place of the seed that it is "
                "passed, so all copies and all seeds play the same episode."
            )

    def _restart(self, seed: int) -> tuple[Mapping, Mapping | None]:
        self._generators.seed(seed)
        started = self._env.reset(seed=seed)
        if not isinstance(started, tuple | list) or len(started) != 2:
            raise _old_api("`reset` must return observations")
        return started[0], started[1]

    def _neighbour_reader(self) -> NeighbourReader | None:
        method, slots = method_of(self._env, "neighbours"), self._options.neighbour_slots
        if slots and method is None:
            raise UsageError("neighbour_slots is set, but the env has no method `neighbours`.")
        if slots == 0 or method is None:
            return None
        try:
            inspect.signature(method).bind()
        except TypeError as error:  # A helper of the environment's own that only shares the name.
            if slots:
                raise UsageError(f"The env's `neighbours()` cannot be called: {error}") from None
            self.say(f"Its method `neighbours` is not used: {error}")
            return None
        reader = NeighbourReader(method, self._names)
        try:
            reader.read(0)
        except TypeError as error:
            raise UsageError(f"neighbours() must give a list for each agent: {error}") from None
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
        at_limit = self._steps >= (self._own_limit or math.inf)
        return at_limit and not terminations.get("__all__")

    def _rewards(self, rewards: Mapping | float) -> tuple[float, list[float]]:
        """The team's, and each agent's: 0 for one that the environment leaves out."""
        agents, is_mean = len(self._names), self.reading.team_reward == "mean"
        if not isinstance(rewards, Mapping):  # The team's alone.
            self._declared = self._declared._replace(agent_rewards=False)
            return rewards, [rewards if is_mean else rewards / agents] * agents
        paid = [as_number(rewards[name]) if name in rewards else 0.0 for name in self._names]
        return sum(paid) * (1 / agents if is_mean else 1), paid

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
            require_bytes(state, "state()")
        return state

    def _observations(self, obs: Mapping, shown: set[Agent]) -> np.ndarray:
        """[agent, obs_size]. An agent that is told nothing keeps its last observation."""
        rows = []
        for i, name in enumerate(self._names):
            if name in shown:
                rows.append(i)
                if (own := obs.get(name)) is not None:
                    own = self._encoders[name](own) if name in self._encoders else own
                    values = self._views[name].flattened(own, name)
                    if values.dtype != np.uint8:
                        self._obs_dtype = "float32"
                    if self.spec.obs_dtype == "uint8":
                        require_bytes(values, f"The observation of {name}")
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
                self.say(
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
        is_settled = self.reading.was_played and not self._options.neighbour_slots
        if is_settled and self._neighbours.most > slots:
            self.say(
                f"An agent has more neighbours than the {slots} that random play showed, and only "
                f"the first {slots} count. Set the option neighbour_slots for more."
            )
        return table


class GlobalState:
    """What the critics see: `env.state()` if there is one, or else all observations joined."""

    def __init__(
        self,
        env: ForeignEnv,
        obs_sizes: tuple[int, ...],
        is_joined: bool,
        say: Callable[[str], None],
    ) -> None:
        """If `state()` `is_joined` from the observations, it need not compute them all again."""
        self._env, self._is_joined, self._say = env, is_joined, say
        self._real = real_entries(obs_sizes)
        try:
            state = env.state()
        except (NotImplementedError, AttributeError, TypeError):  # `state` may also be data.
            state = None
        self.space = None if state is None else space_like(state)
        self.gave_only_bytes = True

    def read(self, agents: np.ndarray, all_shown: bool) -> np.ndarray:
        """[size], given the observations [agent, obs_size] and whether none is zeroed."""
        if not self.space or (self._is_joined and all_shown):
            state = agents[self._real]
        else:
            state = self.space.flattened(self._env.state(), "state()")
            self.gave_only_bytes &= state.dtype == np.uint8
            state = state.astype(np.uint8 if state.dtype == np.uint8 else np.float32)
        self._previous = state
        return state

    def read_last(self, agents: np.ndarray, all_shown: bool, terminated: bool) -> np.ndarray:
        """The API does not promise a state once the episode has ended. The one before stands in."""
        if self.space and terminated and not self._env.agents:
            return self._previous
        try:
            return self.read(agents, all_shown)
        except Exception as error:
            if not terminated:
                self._say(
                    f"state() fails once an episode has ended ({type(error).__name__}), so a "
                    "time-out bootstraps from the state one step earlier."
                )
            return self._previous

    def __str__(self) -> str:
        return f"state(): {self.space}" if self.space else "all observations, joined"


def _space_of(env: ForeignEnv, kind: str, agent: Agent) -> ForeignSpace:
    """From the method `action_space(agent)`, or else the mapping `action_spaces`."""
    if callable(method := getattr(env, f"{kind}_space", None)):
        return method(agent)
    with contextlib.suppress(TypeError, LookupError):
        return (getattr(env, f"{kind}_spaces", None) or method)[agent]  # type: ignore[index]
    raise UsageError(
        f"A {type(env).__name__} is not a PettingZoo environment: it has no {kind} space for "
        f"{agent}."
    )


def _observation_spaces(
    env: ForeignEnv, names: list[Agent]
) -> tuple[dict[Agent, Space], dict[Agent, Callable]]:
    """Also returns what encodes the observations that only Gymnasium can, such as a Text.

    A mask is an input too, except in PettingZoo's own form, beside `observation` alone.
    """
    from gymnasium import spaces

    def as_gymnasiums(space: object) -> ForeignSpace:
        """Its Dict decides the order of a plain dict's entries."""
        if isinstance(space, dict):
            return spaces.Dict({key: as_gymnasiums(each) for key, each in space.items()})
        return spaces.Tuple(map(as_gymnasiums, space)) if isinstance(space, tuple | list) else space

    def box(agent: Agent, space: ForeignSpace) -> Space:
        if isinstance(space, spaces.Box):
            return Space("box", space.shape)
        if not getattr(space, "is_np_flattenable", False):
            raise UsageError(
                f"The observations of {agent} must be Gymnasium's, of a fixed size, not {space}. "
                "Pad them into a Box."
            )
        encoders[agent] = partial(spaces.flatten, given[agent])
        return Space("box")

    given = {name: as_gymnasiums(_space_of(env, "observation", name)) for name in names}
    keys = (isinstance(space, spaces.Dict) and set(space.keys()) for space in given.values())
    if all(own == {"observation", "action_mask"} for own in keys):
        given = {name: spaces.Dict(observation=x["observation"]) for name, x in given.items()}
    encoders: dict[Agent, Callable] = {}
    views = {name: read_space(space, partial(box, name)) for name, space in given.items()}
    return views | {x: Space("box", (spaces.flatdim(given[x]),)) for x in encoders}, encoders


def _unpadded_actions(env: ForeignEnv, agent: Agent, space: ForeignSpace) -> tuple[int, int | None]:
    """Where in `space` the agent's own Discrete space under the wrappers starts, and its size."""
    try:
        own = layers_of(env)[0].action_space(agent)
        offset = int(own.start - space.start)
        return (offset, int(own.n)) if 0 <= offset <= space.n - own.n else (0, None)
    except Exception:  # Not Discrete, or a wrapper has renamed the agents.
        return 0, None


def as_number(reward: Any) -> float:
    return reward.item() if hasattr(reward, "item") else float(reward)


def _old_api(rule: str) -> UsageError:
    return UsageError(f"The environment follows an older API: {rule} and infos.")
