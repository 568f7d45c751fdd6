from unittest import mock

import numpy as np

from cora_envs.protocol import EnvSpec
from cora_jax.config.resolve import resolve
from cora_jax.store.history import History
from cora_jax.store.metrics_csv import csv_text
from tests.tiny import UPDATE, tiny

SPEC = EnvSpec((1,), (2,), 1, 10, has_wins=True)
PLAN = resolve(tiny(None, seeds=2, steps=5 * UPDATE, log_every=2 * UPDATE)).plan
METRICS = {
    "episodes": [[1, 3, 0, 0, 2], [1, 1, 1, 1, 1]],
    "return_sum": [[10, 2, 0, 0, 5], [1, 1, 1, 1, 1]],
    "win_sum": [[1, 0, 0, 0, 2], [0, 0, 0, 0, 0]],
    "loss": [[1, 2, 3, 5, 7], [1, 1, 1, 1, 1]],
    "finite": [[1, 1, 1, 1, 1], [1, 1, 1, 0, 0]],
}


def test_rates_are_over_finished_episodes_and_losses_over_updates():
    history = History(PLAN, SPEC)
    for part in (slice(0, 3), slice(3, 5)):
        history.add({name: np.float32(values)[:, part] for name, values in METRICS.items()})
        history = History.restored(PLAN, SPEC, history.saved())
    assert csv_text(PLAN, history.points(), header=True).split() == [
        "seed,env_steps,episode_return,win_rate,episodes,loss",
        "0,64,3,0.25,4,1.5",
        "1,64,1,0,2,1",
        "0,128,,,0,4",
        "1,128,,,,",
        "0,160,2.5,1,2,7",
        "1,160,,,,",
    ]
    assert history.diverged() == {1: 128}


def test_after_a_late_nan_a_log_point_does_not_search_the_log_again():
    history = History(resolve(tiny(None, seeds=2, steps=999 * UPDATE, log_every=UPDATE)).plan, SPEC)
    history.add({"finite": np.float32([[1] * 500, [1] * 499 + [0]])})
    assert history.diverged() == {1: 500 * UPDATE}
    history.add({"finite": np.float32([[1], [0]])})
    with mock.patch.object(history, "_finite", wraps=history._finite) as rows_read:
        assert history.diverged() == {1: 500 * UPDATE}
    assert rows_read.call_count == 1
