"""A user's script, for tests that signal it: `python -m ...parent FOLDER ACTION`."""

import signal
import sys
from pathlib import Path

import jax
import numpy as np

from tests.envs.bridges.toys import toy_task

folder, action = Path(sys.argv[1]), int(sys.argv[2])
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts without it.
batch = toy_task(folder, workers=1).open(1)
key = jax.random.key(0)
step = jax.jit(batch.step)
actions = np.full((1, 2), action, np.int32)
try:
    try:
        state, seen = batch.reset(key)
        assert not seen.state[0, 4], "the worker has imported this script, and JAX with it"
        state, _ = jax.block_until_ready(step(key, state, actions))
        print("waiting", flush=True)
        sys.stdin.read()
    except KeyboardInterrupt:
        _, after = step(key, state, actions)
        print("stepped to", int(after.reached_state[0, 2]))
    finally:
        batch.close()
except RuntimeError as error:
    sys.exit(f"{type(error).__name__}: {error}")
