"""Simulators in worker processes.

`task` is the `HostEnv`, and `config` says how to start its simulators. `callback` reaches the host
from compiled code, `pool` spreads the copies over processes, `process` watches one of those, and
`worker` runs in it.
"""
