"""The paper's matrix team games: a random payoff table for each of an episode's steps."""

import numpy as np

from cora_envs.errors import UsageError
from cora_envs.protocol import Env
from cora_envs.values import require_between

_PEAKS = {"": 0, "peaks_5": 5, "peaks_10": 10, "peaks_15": 15}
TASKS = tuple(_PEAKS)
_MAX_PAYOFFS = 10**7


def make(
    task: str, *, agents: int = 4, actions: int = 5, steps: int = 10, seed: int = 0, games: int = 1
) -> Env:
    """`seed` draws the game. With several `games`, each seed of a run plays one of them."""
    require_between("agents", agents, 1, 20)
    require_between("actions", actions, 2, 1_000)
    require_between("steps", steps, 1, 1_000)
    require_between("seed", seed, 0, 2**32)
    require_between("games", games, 1, 4_096)
    joint_actions = actions**agents
    require_between("steps × actions^agents", steps * joint_actions, 1, _MAX_PAYOFFS)
    require_between(
        "games × steps × actions^agents", games * steps * joint_actions, 1, _MAX_PAYOFFS
    )
    peaks = _PEAKS[task]
    if peaks > joint_actions:
        raise UsageError(f"{joint_actions} joint actions cannot hold {peaks} peaks.")
    from cora_envs.tasks.games import MatrixGame, one_or_each

    def drawn(rng: np.random.Generator) -> MatrixGame:
        if peaks:
            payoffs = np.stack([_peaked(rng, joint_actions, peaks) for _ in range(steps)])
        else:
            payoffs = rng.uniform(-10, 20, (steps, joint_actions))
        return MatrixGame(payoffs.reshape(steps, *[actions] * agents).astype(np.float32))

    return one_or_each([drawn(np.random.default_rng(seed + k)) for k in range(games)])


def _peaked(rng: np.random.Generator, size: int, peaks: int) -> np.ndarray:
    """Payoffs [size] that are all negative, but for one of 20 and `peaks` - 1 in [5, 15]."""
    payoffs = rng.uniform(-10, 0, size)
    payoffs[rng.choice(size, peaks, replace=False)] = [20, *rng.uniform(5, 15, peaks - 1)]
    return payoffs
