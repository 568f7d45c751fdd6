import contextlib

import numpy as np
import pytest

from cora_envs import make
from cora_envs.adapters.sumo import Signals
from cora_envs.errors import SimulatorError, UsageError
from cora_envs.reading.random_play import play_randomly
from experiments.common.sumo import max_pressure, measure, pressure
from tests.extras import needs

needs("sumo_rl", "sumo")
pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _environment(monkeypatch):
    """A simulation in this process sets these."""
    for name in ("SUMO_HOME", "LIBSUMO_AS_TRACI"):
        monkeypatch.setenv(name, "")


def test_the_grids_neighbours_are_the_next_junctions():
    with contextlib.closing(Signals("grid4x4", 5)) as signals:
        neighbours, names = signals.reset(0).neighbours, signals.names
    assert signals.spec.obs_sizes == (33,) * 16 and signals.spec.action_sizes == (8,) * 16

    def blocks(a, b):
        """A junction's name is its column's letter and its row's digit."""
        return sum(abs(ord(x) - ord(y)) for x, y in zip(a, b, strict=True))

    for name, row in zip(names, neighbours, strict=True):
        assert {names[i] for i in row if i >= 0} == {x for x in names if blocks(name, x) == 1}


def test_rewards_count_halted_vehicles_and_masks_allow_what_takes_effect():
    rng, halted, forced = np.random.default_rng(0), 0, 0
    with contextlib.closing(Signals("cologne8", 200)) as signals:
        view, sumo, spec = signals.reset(0), signals.env.sumo, signals.spec
        assert len(set(spec.action_sizes)) > 1 and len(set(spec.obs_sizes)) > 1
        for step in range(40):
            actions = rng.integers(spec.action_sizes)
            allowed = view.action_mask[np.arange(8), actions]
            view, result = signals.step(actions)
            phases = [signals.env.traffic_signals[name].green_phase for name in signals.names]
            assert ((phases == actions) == allowed).all()
            vehicles = sumo.vehicle.getIDList()
            lanes = [sumo.vehicle.getLaneID(x) for x in vehicles if sumo.vehicle.getSpeed(x) < 0.1]
            controlled = map(sumo.trafficlight.getControlledLanes, signals.names)
            queues = np.array([sum(lane in each for lane in lanes) for each in controlled])
            np.testing.assert_allclose(result.agent_rewards, -queues / 40)
            assert not result.terminated and result.truncated == (step == 39)
            halted, forced = halted + queues.sum(), forced + (~allowed).sum()
    assert halted and forced


def test_copies_run_side_by_side_and_follow_their_seeds():
    env = make("sumo/cologne3", seconds=150)
    first, again = (play_randomly(env, copies=3, steps=32) for _ in range(2))
    np.testing.assert_array_equal(first.agent_rewards, again.agent_rewards)
    np.testing.assert_allclose(first.agent_rewards.mean(2), first.outcome.reward, rtol=1e-5)
    assert first.outcome.truncated[29].all() and first.outcome.truncated.sum() == 3
    assert (first.neighbours >= 0).any(3).all()


def test_the_seed_changes_the_traffic_and_max_pressure_beats_fixed_times():
    fixed, again, other = (measure("grid4x4", None, seed, 300) for seed in (0, 0, 1))
    assert fixed == again != other
    adaptive = measure("grid4x4", max_pressure, 0, 300)
    assert adaptive.queue < fixed.queue and adaptive.delay < fixed.delay


def test_vehicles_that_never_arrive_count_in_the_delay():
    def stuck(signals, view):
        return np.zeros(signals.spec.num_agents, int)

    assert measure("cologne3", stuck, 0, 600).delay > 2 * measure("cologne3", None, 0, 600).delay


@pytest.mark.parametrize("phase", [None, 0])
def test_the_metrics_are_the_queue_and_the_delay_that_sumos_file_of_trips_gives(phase):
    """One phase for good leaves vehicles stuck, and others waiting to depart."""
    actions = np.zeros(3, int)
    expected = measure("cologne3", None if phase is None else lambda *_: actions, 0, 300)
    with contextlib.closing(Signals("cologne3", 300, fixed_time=phase is None)) as signals:
        signals.reset(0)
        delays, queues = np.stack([signals.step(actions)[1].metrics for _ in range(60)], 1)
    assert signals.spec.metrics == ("delay", "queue") and np.isnan(delays[:-1]).all()
    assert queues.mean() == pytest.approx(expected.queue)
    # The file may also count a trip that is due in the very last second: one in 300 here.
    assert delays[-1, 0] == pytest.approx(expected.delay, rel=4e-3)


def test_what_cannot_run_is_named():
    with pytest.raises(UsageError, match="multiple of 5 up to 3,600"):
        make("sumo", seconds=7)
    with contextlib.closing(Signals("cologne3", 5)), pytest.raises(SimulatorError, match="one sim"):
        Signals("cologne3", 5)


def test_a_lanes_pressure_is_shared_between_its_turns():
    links = [[("a", "x", "")], [("a", "y", "")], [("b", "x", "")]]
    queue = {"a": 7, "b": 2, "x": 1, "y": 4}.get
    assert [pressure(lights, links, queue) for lights in ("Ggr", "rrG", "GrG")] == [4.5, 1, 4]
