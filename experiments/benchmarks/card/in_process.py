"""The measurements that call JAX themselves: `python -m ... NAME ARGUMENTS` prints one as JSON."""

import json
import os
import platform
import sys
from functools import partial

import jax
import numpy as np

from cora_jax import allocate, sample_coalitions
from cora_jax.core import Solver
from experiments import ROOT
from experiments.benchmarks.timing import timed

CASES = ROOT / "tests/core/allocation_cases.jsonl"


def machine() -> dict[str, object]:
    device = jax.devices()[0]
    return {
        "platform": device.platform,
        "device": device.device_kind,
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "jax": jax.__version__,
    }


def reference_cases(count: str) -> dict[str, float]:
    """The worst error of the default solver, relative to its game's largest input.

    A case with reg = 0 has many solutions, so only its ε counts.
    """
    errors = []
    for case in map(json.loads, CASES.read_text("utf-8").splitlines()[: int(count)]):
        coalitions = np.array([[bit == "1" for bit in row] for row in case["coalitions"]])
        worth, grand = np.float32(case["coalition_advantages"]), np.float32(case["grand_advantage"])
        alive = np.array(case["alive"] or [1] * coalitions.shape[1], bool)
        found = allocate(worth, grand, coalitions, case["reg"], alive, solver="osqp")
        misses = [float(found.epsilon) - case["epsilon"]]
        if case["credits"] is not None:
            misses += list(np.asarray(found.credits) - case["credits"])
        scale = max(np.abs(worth).max(initial=0), abs(grand)) or 1
        errors.append(np.abs(misses).max() / scale if found.converged else np.inf)
    return {"cases": len(errors), "worst_error": float(np.max(errors))}


def allocation_rate(batch: str) -> dict[str, float]:
    """Standard normal games of 5 agents, with half of all coalitions."""
    coalitions = np.asarray(sample_coalitions(jax.random.PRNGKey(0), 5))
    games = jax.random.normal(jax.random.PRNGKey(1), (int(batch), len(coalitions) + 1))

    def rate(solver: Solver) -> float:
        solve = jax.jit(partial(allocate, coalitions=coalitions, solver=solver))
        return len(games) / timed(solve, games[:, 1:], games[:, 0], repeats=5)[1].wall

    return {"games_a_second": rate("auto"), "with_active_set": rate("active_set")}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
