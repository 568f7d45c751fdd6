"""Exports a policy as an ONNX model, which runs without this package and without JAX."""

import json
import logging
from collections import OrderedDict
from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.extend.core import jaxpr_as_fun

from cora_envs.errors import UsageError
from cora_envs.protocol import EnvSpec
from cora_jax.config.request import NetworkSource
from cora_jax.devices import compile_cache
from cora_jax.learning.distributions import Categorical
from cora_jax.policies.acting import TrainedPolicy
from cora_jax.policies.saved_policy import SavedPolicies
from cora_jax.ppo.policy import Policy, PolicyParams
from cora_jax.store.files import write_atomically
from cora_jax.store.folder import RunFolder

if TYPE_CHECKING:
    from onnx import ModelProto

_HOW_TO_INSTALL = """Install it with `make onnx` in a checkout, or with:
  pip install dm-pix einops equinox onnx onnx-ir onnxruntime
  pip install --no-deps jax2onnx==0.17.1"""
_OPSET = 21
_TINY = 1e-30
_CHECK_BATCH_SIZE = 37
_MIN_AGREEMENT = 0.97
"""The share of actions that must match in the check. A tie may be broken either way."""


def export(
    folder: Path | str,
    out: Path | str | None = None,
    *,
    seed: int | None = None,
    sweep: Mapping[str, float | str] | None = None,
    best: bool = False,
    network: NetworkSource = None,
    trust_code: bool = False,
    greedy: bool | None = None,
) -> Path:
    """Write one seed's policy to `out`, by default policy.onnx in the run folder.

    The model also samples if the run was scored so, or if `greedy` is False.
    Nothing is written unless the model, run in onnxruntime, acts as the saved policy does.
    """
    run_folder = RunFolder.existing(folder)
    saved = SavedPolicies.load(run_folder, best, network, trust_code, greedy)
    index = saved.find(seed, sweep or {})
    trained = saved.member(index)
    model = to_onnx_model(saved.policy, trained.params, trained.greedy)
    plan, spec = saved.history.plan, saved.policy.spec
    metadata: dict[str, object] = {
        "env": plan.env,
        "seed": plan.members[index].seed,
        "greedy": trained.greedy,
        "continuous": spec.continuous,
        "obs_sizes": spec.obs_sizes,
        "action_sizes": spec.action_sizes,
    }
    if spec.obs_shape:
        metadata["obs_shape"] = spec.obs_shape
    if spec.action_low:
        metadata["action_low"], metadata["action_high"] = _action_bounds(spec).tolist()
    for name, value in metadata.items():
        model.metadata_props.add(key=name, value=json.dumps(value))
    content = model.SerializeToString()
    _require_same_actions(content, saved.policy, trained)
    path = Path(out).expanduser() if out else run_folder.path / "policy.onnx"
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content)
    return path


def to_onnx_model(policy: Policy, params: PolicyParams, greedy: bool = True) -> "ModelProto":
    """One seed's policy step, whose inputs and outputs have a leading batch axis of any size."""
    for name in ("jax2onnx", "onnx_ir"):  # Their warnings are about their own internals.
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        import onnxruntime  # noqa: F401
        from jax2onnx import to_onnx
    except ImportError as error:
        raise UsageError(f"Exporting needs jax2onnx ({error}). {_HOW_TO_INSTALL}") from None

    inputs = _input_shapes(policy)
    if not greedy:
        inputs["noise"] = ShapeDtypeStruct(inputs["action_mask"].shape, np.float32)
    # jax2onnx converts a nested `jit` through a private name that JAX 0.12 has removed.
    # With `jit` disabled, those calls are traced inline.
    with jax.disable_jit(), compile_cache.keeping_all():
        # jax2onnx replaces Flax's and jax.numpy's functions while it traces, and some of its
        # versions fail on our networks. Tracing first leaves it only JAX's primitives.
        # A cell's first carry takes a key, which ONNX lacks, so it is computed beforehand.
        with jax.ensure_compile_time_eval() if policy.torsos.has_cell else nullcontext():
            trace = jax.make_jaxpr(partial(_step, policy, params), return_shape=True)
            jaxpr, outputs = trace(inputs)
        try:
            model = to_onnx(
                jax.vmap(jaxpr_as_fun(jaxpr)),
                [ShapeDtypeStruct(("batch", *x.shape), x.dtype) for x in inputs.values()],
                model_name="policy",
                opset=_OPSET,
                input_names=list(inputs),
                output_names=list(outputs),
            )
        except NotImplementedError as error:
            raise UsageError(f"jax2onnx lacks an operation of this network: {error}") from error
    if not greedy:
        _draw_noise_inside(model, policy.spec.continuous)
    return model


def _draw_noise_inside(model: "ModelProto", continuous: bool) -> None:
    """Put ONNX's own random numbers in place of the last input, since JAX's do not convert."""
    from onnx import TensorProto, helper

    kind = "RandomNormalLike" if continuous else "RandomUniformLike"
    noise = model.graph.input.pop().name
    draw = helper.make_node(kind, ["action_mask"], [noise], dtype=TensorProto.FLOAT)
    model.graph.node.insert(0, draw)


def _input_shapes(policy: Policy) -> dict[str, ShapeDtypeStruct]:
    """The model's inputs without their batch axis."""
    spec = policy.spec
    inputs = OrderedDict(  # JAX would sort a dict.
        obs=ShapeDtypeStruct((spec.num_agents, spec.obs_size), np.float32),
        action_mask=ShapeDtypeStruct((spec.num_agents, spec.action_size), np.bool_),
    )
    if policy.settings.recurrent:
        inputs["memory"] = jax.eval_shape(lambda: policy.initial_memory(()))
    if policy.communicates:
        inputs["alive"] = ShapeDtypeStruct((spec.num_agents,), np.bool_)
    if policy.communicates and spec.neighbours:
        inputs["neighbours"] = ShapeDtypeStruct((spec.num_agents, spec.neighbours), np.int32)
    return inputs


def _step(policy: Policy, params: PolicyParams, inputs: dict[str, Array]) -> dict[str, Array]:
    """The model's outputs by name. Discrete actions are [agent], and all else is [agent, size]."""
    spec, obs = policy.spec, inputs["obs"]
    mask = inputs["action_mask"] & (np.arange(spec.action_size) < np.c_[list(spec.action_sizes)])
    memory, team = inputs.get("memory", obs[..., :0]), map(inputs.get, ("alive", "neighbours"))
    memory, distribution = policy.step(params, memory, obs, mask, *team)

    def actions(noise: Array | None = None) -> Array:
        if isinstance(distribution, Categorical):
            gumbel = 0 if noise is None else -jnp.log(-jnp.log(noise + _TINY))
            return (distribution.logits + gumbel).argmax(-1)
        spread = 0 if noise is None else distribution.std * noise
        return jnp.where(mask, jnp.clip(distribution.mean + spread, -1, 1), 0)

    # Users may take the outputs by position, so their order is fixed.
    outputs = OrderedDict(actions=actions(), **distribution._asdict())
    outputs.pop("used", None)
    if "memory" in inputs:
        outputs["next_memory"] = memory
    if spec.action_low:
        outputs["env_actions"] = _within_bounds(spec, outputs["actions"])
    if "noise" in inputs:
        outputs["sampled_actions"] = sampled = actions(inputs["noise"])
        if spec.action_low:
            outputs["sampled_env_actions"] = _within_bounds(spec, sampled)
    return outputs


def _within_bounds(spec: EnvSpec, actions: Array) -> Array:
    low, high = _action_bounds(spec).astype(np.float32)
    rescaled = (high / 2 + low / 2) + (high / 2 - low / 2) * actions
    return jnp.minimum(jnp.maximum(rescaled, low), high)


def _action_bounds(spec: EnvSpec) -> np.ndarray:
    """[2, agent, size]: what actions of -1 and 1 mean to the simulator."""
    return np.reshape([spec.action_low, spec.action_high], (2, spec.num_agents, spec.action_size))


def _require_same_actions(model: bytes, policy: Policy, trained: TrainedPolicy) -> None:
    """Compare the two on random inputs, since a new JAX could be converted wrongly in silence."""
    import onnxruntime

    rng = np.random.default_rng(0)
    inputs: dict[str, Any] = {
        name: rng.normal(size=(_CHECK_BATCH_SIZE, *x.shape)).astype(x.dtype)
        for name, x in _input_shapes(policy).items()
    }
    inputs["obs"] = np.asarray(trained.params.obs_moments.denormalize(jnp.asarray(inputs["obs"])))
    if "alive" in inputs:
        inputs["alive"] = rng.random(inputs["alive"].shape) < 0.8
    if "neighbours" in inputs:
        shape = inputs["neighbours"].shape
        inputs["neighbours"] = rng.integers(-1, policy.spec.num_agents, shape, np.int32)
    session = onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"])
    (actions,) = session.run(["actions"], inputs)
    with jax.default_matmul_precision("highest"):
        expected, _ = trained.act(**inputs, greedy=True)
    if np.isclose(actions, expected, atol=1e-3).mean() < _MIN_AGREEMENT:
        raise RuntimeError(
            "The converted model does not act as the policy does; it is not written."
        )
