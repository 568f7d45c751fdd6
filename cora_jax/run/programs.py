"""A run's compiled programs, and its state on the way between the devices and the host."""

from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct

from cora_envs.batch import open_batch
from cora_envs.errors import warn
from cora_envs.protocol import Env, HostEnv
from cora_jax.config.methods import Method
from cora_jax.config.plan import Plan
from cora_jax.devices import memory
from cora_jax.devices.compiled_evaluation import FINAL_STREAM, Evaluator, periodic_stream
from cora_jax.devices.compiled_updates import CompiledUpdates, Effort, stack_hypers
from cora_jax.learning.networks.torsos import Torsos
from cora_jax.policies.transfer import WarmStart
from cora_jax.ppo.policy import PolicyParams
from cora_jax.ppo.trainer import Trainer, TrainState
from cora_jax.run.process import trainer_identity
from cora_jax.run.result import Display
from cora_jax.store import train_state
from cora_jax.store.checkpoints import Checkpoint
from cora_jax.store.evaluations import better_way, evaluation_point
from cora_jax.store.history import History
from cora_jax.store.metrics_csv import LogPoint
from cora_jax.store.summary import MemberScore, member_scores
from cora_jax.store.train_state import STATE, SlicedArray, is_large

SHORT_RUN = 5_000_000
"""Up to about so many agent-steps, a CPU ends sooner with a program that is quick to compile."""


class Programs:
    """Building it refuses what cannot work, and compiles nothing. Close it when done."""

    def __init__(
        self,
        plan: Plan,
        env: Env | HostEnv,
        method: Method,
        display: Display,
        torsos: Torsos | None = None,
    ) -> None:
        self.plan, self.env, self.display = plan, env, display
        self.bridged = isinstance(env, HostEnv)
        self.placement, self._budget = memory.choose_placement(plan, env, method)
        self._compiled: CompiledUpdates | None = None
        self._envs = open_batch(env, plan.settings.num_envs)
        try:
            self.trainer = Trainer(self._envs, method, plan.settings, torsos)
        except BaseException:
            self.close()
            raise

    def end_training(self) -> None:
        """Training's simulators make way for evaluation's."""
        self._envs.close()

    def close(self) -> None:
        try:
            self.end_training()
        finally:
            if "evaluator" in vars(self):
                self.evaluator.close()

    def compile_for(self, plan: Plan, is_only: bool) -> None:
        """Compile once. A later plan may have other traced settings, and other or fewer seeds."""
        work = plan.env_steps * len(plan.members) * self.env.spec.num_agents
        is_short = is_only and work <= SHORT_RUN and not self.trainer.method.replay
        self._compiled = self._compiled or self._compile("low" if is_short else "full")
        whole, self.updates = self._compiled.placement, copy(self._compiled)
        self.placement = replace(whole, members=len(plan.members), room=whole.members)
        self.updates.placement = self.placement
        if plan is not self.plan:
            self.plan = plan
            vars(self).pop("warm_start", None)

    def _compile(self, effort: Effort) -> CompiledUpdates:
        placement = self.placement
        with self.display.busy("Compiling; later runs of the same shapes start sooner..."):
            while True:
                identity = trainer_identity(self.plan)
                program = CompiledUpdates(self.trainer, placement, identity, self._budget, effort)
                sizes = memory.compiled_bytes(program)
                placement = memory.fitted(placement, sizes, self._budget, not self.bridged)
                if placement == program.placement:
                    break
        if placement.groups > 1:
            self.display.say(f"Each device trains its seeds in turn, {placement.width} at a time.")
        return program

    @cached_property
    def warm_start(self) -> WarmStart | None:
        """Reading it refuses weights that do not fit."""
        return WarmStart(self.plan, self.trainer.policy) if self.plan.init_from else None

    def first_state(self) -> TrainState:
        members, placement = self.plan.members, self.placement
        fresh = self.updates.init((each.seed for each in members), [each.hyper for each in members])
        if not self.warm_start:
            return fresh
        # Only the saved weights visit the host. The rest, such as a buffer, stays on the devices.
        shapes = jax.tree.map(
            lambda x: ShapeDtypeStruct((len(members), *x.shape[1:]), x.dtype), fresh
        )
        return jax.tree.map(
            lambda new, kept: kept if isinstance(new, ShapeDtypeStruct) else placement.put(new),
            self.warm_start.applied(shapes),
            fresh,
        )

    def saved_state(self, state: TrainState) -> train_state.Arrays:
        """The state as a checkpoint holds it. A large array is fetched only as it is read."""

        def fetch(array: Array) -> np.ndarray | SlicedArray:
            shape = (self.placement.members, *array.shape[1:])
            if not is_large(shape, array.dtype):
                return np.asarray(self.placement.get(array))
            read = partial(self.placement.get_slice, array)
            return SlicedArray.along_longest_axis(shape, array.dtype, read)

        return train_state.name_arrays(STATE, jax.tree.map(fetch, _without_hyper(state)))

    def restored_state(self, checkpoint: Checkpoint) -> TrainState:
        """It empties the checkpoint, or the host would hold a copy of the state throughout."""
        members, arrays = self.plan.members, checkpoint.arrays
        if tuple(checkpoint.notes.get("env_metrics", ())) != self.env.spec.metrics:
            for name in list(filter(train_state.of_env_metrics, arrays)):
                del arrays[name]
        shapes = _without_hyper(self.updates.state_shapes)
        state = train_state.fill_tree(STATE, shapes, arrays, len(members))
        state = state._replace(hyper=stack_hypers([member.hyper for member in members]))
        state = jax.tree.map(self._put, state)
        arrays.clear()
        self.display.say(f"Resuming from {checkpoint.notes['env_steps']:,} steps.")
        if not self.bridged:
            return state
        warn("A checkpoint cannot hold this simulator's state, so its episodes start afresh.")
        restart = self.placement.lower(jax.vmap(self.trainer.restart_episodes), state, donate=True)
        return restart.compile()(state)

    def _put(self, array: np.ndarray | SlicedArray) -> Array:
        if isinstance(array, np.ndarray):
            if not is_large(array.shape, array.dtype):
                return cast(Array, self.placement.put(array))
            array = SlicedArray.along_longest_axis(array.shape, array.dtype, partial(_slice, array))
        return self.placement.put_slices(array.shape, array.dtype, array.axis, array.slices())

    @cached_property
    def evaluator(self) -> Evaluator:
        """One program plays every evaluation. It reads the policies and changes no training."""
        shapes = self.updates.state_shapes.policy
        return Evaluator.of_run(self.plan, self.env, self.trainer.policy, self.placement, shapes)

    def compare_ways(
        self, history: History, params: PolicyParams, episodes: int
    ) -> dict[str, LogPoint]:
        """Each way's scores from the same starts, which are new at each update."""
        stream = periodic_stream(history.updates)
        scores = {
            way: self.scores(history, params, way, episodes, stream) for way in history.evaluations
        }
        return {way: evaluation_point(history.env_steps, each) for way, each in scores.items()}

    def chosen_ways(self, history: History, params: PolicyParams, together: int) -> list[str]:
        """For each member, its better way. So many members in a row choose `together`.

        The episodes that decide are not those of the final scores, which the choice would flatter.
        """
        members = range(len(self.plan.members))
        if self.plan.acting:
            return [self.plan.acting for _ in members]
        points = self.compare_ways(history, params, self.few_episodes)
        ways = [better_way(points, slice(i, i + together)) for i in members[::together]]
        return [ways[member // together] for member in members]

    @property
    def few_episodes(self) -> int:
        """A quarter of the final evaluation, but one in each of its environments."""
        return max(self.evaluator.width, self.evaluator.episodes // 4)

    def scores(
        self,
        history: History,
        params: PolicyParams,
        acting: str | list[str],
        episodes: int | None = None,
        stream: int = FINAL_STREAM,
    ) -> list[MemberScore]:
        self.evaluator.placement = self.placement
        seeds = [member.seed for member in self.plan.members]
        played = self.evaluator.play(params, seeds, stream, episodes, acting)
        # A policy that has gone NaN since the last log point still picks some action.
        finite = [np.isfinite(x).all(tuple(range(1, x.ndim))) for x in jax.tree.leaves(params)]
        played = played._replace(counted=played.counted & np.all(finite, axis=0)[:, None])
        return member_scores(history, played, history.diverged(), self.env.spec.metrics)


def _without_hyper(state: TrainState) -> TrainState:
    """Hyperparameters come from the config, so that a new one does not outdate checkpoints."""
    return state._replace(hyper=None)  # type: ignore[arg-type]


def _slice(array: np.ndarray, axis: int, start: int, length: int) -> np.ndarray:
    return array[(slice(None),) * axis + (slice(start, start + length),)]
