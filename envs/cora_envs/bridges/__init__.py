"""Simulators that run outside JAX, behind the same protocol as the JAX environments.

One mechanism serves them all: `task` describes a task, `callback` reaches the host from compiled
code, `pool` spreads the copies over processes, `process` watches one of those and `worker` runs in
it. Each remaining module adapts one family to `simulator.Simulator`.
"""
