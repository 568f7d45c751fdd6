"""summary.json: how a finished run scored, and what it cost."""

import platform
from importlib import metadata
from typing import Any

import jax
import numpy as np

from cora_envs.protocol import EnvSpec
from cora_jax.report.files import FORMAT_VERSION, warn
from cora_jax.run.evaluation import Played
from cora_jax.run.history import History
from cora_jax.run.layout import Layout
from cora_jax.run.loop import Timing
from cora_jax.run.memory import peak_memory_gb
from cora_jax.run.plan import Member

_PACKAGES = ("cora-jax", "jax", "jaxlib", "flax", "optax", "jaxmarl", "brax", "numpy")


def member_scores(history: History, played: Played) -> list[dict[str, Any]]:
    """An entry for each member. Scores are None where they are undefined, never NaN."""
    diverged = history.diverged()
    return [
        _score(member, Played(*(x[index] for x in played)), history.spec, diverged.get(index))
        for index, member in enumerate(history.plan.members)
    ]


def _score(member: Member, played: Played, spec: EnvSpec, diverged: int | None) -> dict[str, Any]:
    returns, won = played.returns[played.counted].astype(float), played.won[played.counted]
    valid = diverged is None and len(returns) > 0 and bool(np.isfinite(returns).all())
    if not valid and diverged is None:
        warn(f"{member.name} gave no finite score in evaluation, and is left out of the means.")
    score: dict[str, Any] = {
        "seed": member.seed,
        "episode_return": float(returns.mean()) if valid else None,
        "win_rate": float(won.mean()) if valid and spec.has_wins else None,
        "episodes": len(returns) if valid else 0,
        "return_std": float(returns.std(ddof=1)) if valid and len(returns) > 1 else None,
        "diverged_at": diverged,
        "sweep": member.point,
    }
    if spec.optimum is not None and spec.optimum > 0:
        score["share_of_optimum"] = score["episode_return"] / spec.optimum if valid else None
    return score


def summarize(
    history: History, scores: list[dict[str, Any]], timing: Timing, layout: Layout
) -> dict[str, Any]:
    plan, env_steps = history.plan, history.env_steps
    return {
        "format_version": FORMAT_VERSION,
        "env": plan.config.env,
        "algo": plan.config.algo,
        "env_steps": env_steps,
        "optimum": history.spec.optimum,
        "compile_seconds": timing.compile_seconds,
        "train_seconds": timing.train_seconds,
        "steps_per_second": env_steps * len(plan.members) / timing.train_seconds,
        "peak_memory_gb": peak_memory_gb(layout),
        "hardware": {
            "device": layout.devices[0].device_kind,
            "devices": len(layout.devices),
            "hosts": jax.process_count(),
            "groups": layout.groups,
        },
        "versions": {"python": platform.python_version()} | {p: _version(p) for p in _PACKAGES},
        "seeds": scores,
        "config": plan.config.flat(),
    }


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
