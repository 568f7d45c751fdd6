"""Exports a policy as an ONNX model, which runs without this package and without JAX."""

import json
import logging
from collections import OrderedDict
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.extend.core import jaxpr_as_fun

from cora_envs.errors import UsageError
from cora_envs.protocol import EnvSpec
from cora_jax.config.request import NetworkSource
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
) -> Path:
    """Write one seed's policy to `out`, by default policy.onnx in the run folder.

    Nothing is written unless the model, run in onnxruntime, acts as the saved policy does.
    """
    run_folder = RunFolder.existing(folder)
    saved = SavedPolicies.load(run_folder, best, network, trust_code)
    index = saved.find(seed, sweep or {})
    trained = saved.member(index)
    model = to_onnx_model(saved.policy, trained.params)
    plan, spec = saved.history.plan, saved.policy.spec
    metadata: dict[str, object] = {
        "env": plan.env,
        "seed": plan.members[index].seed,
        "continuous": spec.continuous,
        "obs_sizes": spec.obs_sizes,
        "action_sizes": spec.action_sizes,
    }
    if spec.obs_shape:
        metadata["obs_shape"] = spec.obs_shape
    if bounds := _action_bounds(spec):
        metadata |= {"action_low": bounds[0].tolist(), "action_high": bounds[1].tolist()}
    for name, value in metadata.items():
        model.metadata_props.add(key=name, value=json.dumps(value))
    content = model.SerializeToString()
    _require_same_actions(content, saved.policy, trained)
    path = Path(out).expanduser() if out else run_folder.path / "policy.onnx"
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content)
    return path


def to_onnx_model(policy: Policy, params: PolicyParams) -> "ModelProto":
    """One seed's policy step, whose inputs and outputs have a leading batch axis of any size."""
    for name in ("jax2onnx", "onnx_ir"):  # Their warnings are about their own internals.
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        import onnxruntime  # noqa: F401
        from jax2onnx import to_onnx
    except ImportError as error:
        raise UsageError(f"Exporting needs jax2onnx ({error}). {_HOW_TO_INSTALL}") from None

    inputs = _input_shapes(policy)
    # jax2onnx converts a nested `jit` through a private name that JAX 0.12 has removed.
    # With `jit` disabled, those calls are traced inline.
    with jax.disable_jit():
        # jax2onnx replaces Flax's and jax.numpy's functions while it traces, and some of its
        # versions fail on our networks. Tracing first leaves it only JAX's primitives.
        trace = jax.make_jaxpr(partial(_greedy_step, policy, params), return_shape=True)
        jaxpr, outputs = trace(*inputs.values())
        return to_onnx(
            jax.vmap(jaxpr_as_fun(jaxpr)),
            [ShapeDtypeStruct(("batch", *x.shape), x.dtype) for x in inputs.values()],
            model_name="policy",
            opset=_OPSET,
            input_names=list(inputs),
            output_names=list(outputs),
        )


def _input_shapes(policy: Policy) -> dict[str, ShapeDtypeStruct]:
    """The model's inputs without their batch axis. Each is [agent, size]."""
    spec = policy.spec
    inputs = {
        "obs": ShapeDtypeStruct((spec.num_agents, spec.obs_size), np.float32),
        "action_mask": ShapeDtypeStruct((spec.num_agents, spec.action_size), np.bool_),
    }
    if policy.settings.recurrent:
        inputs["memory"] = jax.eval_shape(lambda: policy.initial_memory(()))
    return inputs


def _greedy_step(
    policy: Policy, params: PolicyParams, obs: Array, mask: Array, memory: Array | None = None
) -> dict[str, Array]:
    """The model's outputs by name, from `obs`, `mask` and `memory`, each [agent, size].

    `actions` is [agent] if they are discrete. Every other output is [agent, size].
    """
    spec = policy.spec
    mask &= np.arange(spec.action_size) < np.array(spec.action_sizes)[:, None]
    if memory is None:
        memory = obs[..., :0]
    next_memory, distribution = policy.step(params, memory, obs, mask)
    if isinstance(distribution, Categorical):
        outputs = {"actions": distribution.logits.argmax(-1), "logits": distribution.logits}
    else:
        actions = jnp.where(mask, jnp.clip(distribution.mean, -1, 1), 0)
        outputs = {"actions": actions, "mean": distribution.mean, "std": distribution.std}
    if policy.settings.recurrent:
        outputs["next_memory"] = next_memory
    # Users may take the outputs by position, so the newer one comes last.
    if bounds := _action_bounds(spec):
        low, high = (bound.astype(np.float32) for bound in bounds)
        rescaled = (high / 2 + low / 2) + (high / 2 - low / 2) * outputs["actions"]
        outputs["env_actions"] = jnp.minimum(jnp.maximum(rescaled, low), high)
    return OrderedDict(outputs)  # JAX would sort a dict.


def _action_bounds(spec: EnvSpec) -> tuple[np.ndarray, np.ndarray] | None:
    """What actions of -1 and 1 mean to the simulator, each [agent, size], if the run knows it."""
    if not spec.action_low:
        return None
    shape = (spec.num_agents, spec.action_size)
    return np.reshape(spec.action_low, shape), np.reshape(spec.action_high, shape)


def _require_same_actions(model: bytes, policy: Policy, trained: TrainedPolicy) -> None:
    """Compare the two on random inputs, since a new JAX could be converted wrongly in silence."""
    import onnxruntime

    rng = np.random.default_rng(0)
    inputs = {
        name: rng.normal(size=(_CHECK_BATCH_SIZE, *x.shape)).astype(x.dtype)
        for name, x in _input_shapes(policy).items()
    }
    inputs["obs"] = np.asarray(trained.params.obs_moments.denormalize(jnp.asarray(inputs["obs"])))
    memory = jnp.asarray(inputs["memory"]) if "memory" in inputs else None
    session = onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"])
    (actions,) = session.run(["actions"], inputs)
    with jax.default_matmul_precision("highest"):
        expected, _ = trained.act(inputs["obs"], memory)
    if np.isclose(actions, expected, atol=1e-3).mean() < _MIN_AGREEMENT:
        raise RuntimeError(
            "The converted model does not act as the policy does; it is not written."
        )
