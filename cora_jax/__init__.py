"""Cooperative multi-agent PPO with coalition-level credit (CORA), compiled end to end in JAX.

Names load on first use, so that importing the package loads neither JAX nor a simulator.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cora_jax.config.request import Config
    from cora_jax.core import (
        Allocation,
        all_coalitions,
        allocate,
        anchored_coalitions,
        banzhaf,
        cis,
        sample_coalitions,
        shapley,
        solidarity,
        value_coalitions,
    )
    from cora_jax.credit.pair import coalition_credit
    from cora_jax.policies.cross_play import cross_play
    from cora_jax.policies.explain import explain
    from cora_jax.policies.onnx_export import export
    from cora_jax.policies.playing import evaluate, render
    from cora_jax.policies.saved_policy import load_policy
    from cora_jax.report.publish import compare
    from cora_jax.run.result import Progress, Run
    from cora_jax.studies.train import resume, train
    from cora_jax.studies.tuning.tune import tune

__version__ = "0.4.0"

__all__ = [
    "Allocation",
    "Config",
    "Progress",
    "Run",
    "all_coalitions",
    "allocate",
    "anchored_coalitions",
    "banzhaf",
    "cis",
    "coalition_credit",
    "compare",
    "cross_play",
    "evaluate",
    "explain",
    "export",
    "load_policy",
    "render",
    "resume",
    "sample_coalitions",
    "shapley",
    "solidarity",
    "train",
    "tune",
    "value_coalitions",
]

_HOMES = dict.fromkeys(__all__, "core") | {
    "Config": "config.request",
    "Progress": "run.result",
    "Run": "run.result",
    "coalition_credit": "credit.pair",
    "compare": "report.publish",
    "cross_play": "policies.cross_play",
    "evaluate": "policies.playing",
    "explain": "policies.explain",
    "export": "policies.onnx_export",
    "render": "policies.playing",
    "load_policy": "policies.saved_policy",
    "resume": "studies.train",
    "train": "studies.train",
    "tune": "studies.tuning.tune",
}

if not TYPE_CHECKING:  # So that type checkers still catch a misspelt name.

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
