"""Small simulators for testing the mechanism. Workers import this module, so it has no JAX."""

import ctypes
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

from cora_envs.protocol import EnvSpec
from cora_envs.workers import BridgedTask
from cora_envs.workers.process import WorkerConfig
from cora_envs.workers.simulator import Result, Simulator, View

WAIT, WIN, RAISE, EXIT, CRASH, HANG, DAWDLE = range(7)


class Toy(Simulator):
    """Its state is [high and low half of the seed, steps, pid, whether JAX is loaded]."""

    spec = EnvSpec((1, 1), (7, 7), state_size=5, max_steps=3, has_wins=True)

    def __init__(self, folder):
        self.folder = folder and Path(folder)

    def reset(self, seed):
        if self.folder:
            game = subprocess.Popen(["sleep", "120"])
            for pid in (os.getpid(), game.pid):
                (self.folder / f"{pid}.pid").touch()
        self.seed, self.steps = seed, 0
        return self.view()

    def step(self, actions):
        if actions[0] == RAISE:
            raise ValueError("the ball is square")
        if actions[0] == EXIT:
            print("out of licences", file=sys.stderr)
            os._exit(3)
        if actions[0] == CRASH:
            ctypes.string_at(0)
        if actions[0] == HANG:
            self.hang_holding_the_gil()
        if actions[0] == DAWDLE:
            time.sleep(0.25)
        self.steps += 1
        won = actions[0] == WIN
        return self.view(), Result(actions[1], won, self.steps == 3, won)

    def hang_holding_the_gil(self):
        (self.folder / "hanging").touch()
        for _ in range(120):
            ctypes.PyDLL(None).sleep(1)

    def view(self):
        state = [*divmod(self.seed, 2**16), self.steps, os.getpid(), "jax" in sys.modules]
        return View(self.steps, state)

    def close(self):
        if self.folder:
            (self.folder / "closed").touch()


class Echo(Simulator):
    """Shows its actions, which are too many for a socket's buffer or a synchronous transfer."""

    spec = EnvSpec((40_000,) * 2, (40_000,) * 2, state_size=1, max_steps=9, continuous=True)

    def reset(self, seed):
        return View(0, 0)

    def step(self, actions):
        return View(actions, 0), Result(0, False, False)

    def close(self):
        pass


def toy_task(folder=None, workers=2, timeout=60.0):
    return BridgedTask(WorkerConfig("toy", partial(Toy, folder), "", workers, timeout))


def seeds_in(state):
    return state[..., 0].astype(np.int64) * 2**16 + state[..., 1].astype(np.int64)


def recorded_pids(folder):
    return [int(file.stem) for file in Path(folder).glob("*.pid")]
