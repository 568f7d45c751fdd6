"""Simulators of the parallel API in the test's own process, probed as a worker would."""

import numpy as np

from cora_envs.adapters import pettingzoo
from cora_envs.reading.options import AdapterOptions

IDLE = np.zeros(2, int)


def probed(build, family=pettingzoo, **options):
    """`build` is an environment, or what makes one."""
    chosen = AdapterOptions(**family.OPTIONS | options)
    simulator = family.simulator(build if callable(build) else lambda: build, chosen)
    simulator.probe(lambda: None)
    return simulator


def episode(simulator, actions=IDLE, seed=0):
    """The views, the first included, and the results."""
    views, results = [simulator.reset(seed)], []
    while not results or not (results[-1].terminated or results[-1].truncated):
        view, result = simulator.step(np.asarray(actions))
        views.append(view)
        results.append(result)
    return views, results


def said(simulator):
    return " ".join(simulator.notices)
