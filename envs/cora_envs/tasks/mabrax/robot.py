"""One Brax robot driven by several agents."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.protocol import EnvSpec, EnvState, Observation, Outcome
from cora_envs.tasks.canvas import Canvas

if TYPE_CHECKING:
    from brax.envs import PipelineEnv as BraxEnv

_MAX_STEPS = 1000
# By default a GPU multiplies in TF32, whose 10 bits would make the robot another task there.
_PRECISION = "highest"
_AGENT_COLOURS = ("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b")


class RobotState(NamedTuple):
    inner: EnvState
    """Brax's own."""
    steps: Array


class Robot:
    """An agent sees the torso, its own joints, and the angles of the joints next to them."""

    def __init__(self, robot: "BraxEnv", joints: Sequence[Sequence[str]]) -> None:
        """`joints` names the joints that each agent drives."""
        self.robot = robot
        self._model = model = robot.sys.mj_model
        self._joints = [[model.joint(name).id for name in names] for names in joints]
        driven = model.actuator_trnid[:, 0].tolist()
        assigned = [joint for own in self._joints for joint in own]
        self._motor_order = np.array([assigned.index(joint) for joint in driven])
        start = jax.eval_shape(robot.reset, jax.random.PRNGKey(0))
        state_size, metrics = start.obs.size, tuple(sorted(start.metrics))
        obs_indices = [self._observed_entries(own, driven, state_size) for own in self._joints]
        sizes = tuple(map(len, obs_indices))
        # The entry past the state's end is the padding.
        self._obs_indices = np.array(
            [row + [state_size] * (max(sizes) - len(row)) for row in obs_indices]
        )
        self.spec = EnvSpec(
            sizes, tuple(map(len, joints)), state_size, _MAX_STEPS, continuous=True, metrics=metrics
        )

    def reset(self, key: Array) -> RobotState:
        with jax.default_matmul_precision(_PRECISION):
            return RobotState(self.robot.reset(key), jnp.int32(0))

    def step(self, key: Array, state: RobotState, actions: Array) -> tuple[RobotState, Outcome]:
        # Brax's `step` writes into the dictionary of metrics that it is given.
        inner = state.inner.replace(metrics=dict(state.inner.metrics))
        with jax.default_matmul_precision(_PRECISION):
            inner = self.robot.step(inner, actions.ravel()[self._motor_order])
        inner = inner.replace(done=jnp.asarray(inner.done, state.inner.done.dtype))
        # A simulation that blows up ends its episode instead of poisoning the networks.
        is_finite = jnp.isfinite(inner.obs).all() & jnp.isfinite(inner.reward)
        reward = jnp.where(is_finite, inner.reward, 0).astype(jnp.float32)
        fell = (inner.done > 0) | ~is_finite
        timed_out = state.steps + 1 >= _MAX_STEPS
        inner = inner.replace(obs=jnp.where(is_finite, inner.obs, 0))
        outcome = Outcome(reward, fell, timed_out & ~fell, jnp.array(False))
        return RobotState(inner, state.steps + 1), outcome

    def observe(self, state: RobotState) -> Observation:
        obs, n = state.inner.obs.astype(jnp.float32), self.spec.num_agents
        mask = jnp.ones((n, self.spec.action_size), bool)
        return Observation(jnp.pad(obs, (0, 1))[self._obs_indices], obs, mask, jnp.ones(n, bool))

    def step_metrics(
        self, state: RobotState, actions: Array, next_state: RobotState
    ) -> dict[str, Array]:
        """Brax's own: the parts of the reward, and the robot's position and speed."""
        return dict(next_state.inner.metrics)

    def draw(self, states: RobotState) -> list[np.ndarray]:
        """From the side, each limb in the colour of the agent that drives it."""
        import mujoco

        model, data = self._model, mujoco.MjData(self._model)
        colours = {
            model.jnt_bodyid[joint]: colour
            for own, colour in zip(self._joints, _AGENT_COLOURS, strict=False)
            for joint in own
        }
        frames = []
        for step, pose in zip(states.steps, states.inner.pipeline_state.q, strict=True):
            data.qpos[:] = pose - np.asarray(self.robot.sys.init_q) + model.qpos0
            mujoco.mj_kinematics(model, data)
            x = data.xpos[1, 0]
            canvas = Canvas((x, 1.0), 1.4)
            canvas.line((x - 2, 0), (x + 2, 0), 0.01, "black")
            for mark in np.arange(np.floor(x) - 2, x + 2, 0.5):
                canvas.line((mark, 0), (mark - 0.1, -0.1), 0.01, "black")
            for geom in np.flatnonzero(model.geom_bodyid):
                radius, half_length, _ = model.geom_size[geom]
                centre, axis = data.geom_xpos[geom, ::2], data.geom_xmat[geom, [2, 8]]
                ends = centre - half_length * axis, centre + half_length * axis
                colour = colours.get(model.geom_bodyid[geom], "grey")
                canvas.line(*ends, 2 * radius, colour)
                for end in ends:
                    canvas.disc(end, radius, colour)
            frames.append(canvas.finish(f"step {step}   {x:.1f} m"))
        return frames

    def _observed_entries(self, own: list[int], driven: list[int], state_size: int) -> list[int]:
        """Brax observes the positions without the torso's horizontal ones, then the velocities."""
        model = self._model
        hidden = model.nq + model.nv - state_size
        angle = {joint: int(model.jnt_qposadr[joint]) - hidden for joint in driven}
        speed = {joint: int(model.jnt_dofadr[joint]) + model.nq - hidden for joint in driven}
        torso = sorted(set(range(state_size)) - {*angle.values(), *speed.values()})
        touched = set().union(*map(self._links, own))
        near = [j for j in sorted(driven) if j not in own and touched & self._links(j)]
        return [
            *torso,
            *(angle[j] for j in own),
            *(speed[j] for j in own),
            *(angle[j] for j in near),
        ]

    def _links(self, joint: int) -> set[int]:
        """The two rigid parts that a joint connects."""
        model, body = self._model, self._model.jnt_bodyid[joint]
        return {model.body_weldid[body], model.body_weldid[model.body_parentid[body]]}
