"""Spaces, and the trials that are proposed in them. Nothing here trains."""

import itertools
import math

import numpy as np
import pytest

from cora_envs.errors import UsageError
from cora_jax import Config
from cora_jax.credit import Option
from cora_jax.store.studies import Trial, best, ranks
from cora_jax.studies.tuning.design import design
from cora_jax.studies.tuning.request import Tuning
from cora_jax.studies.tuning.sampler import propose
from cora_jax.studies.tuning.space import DEFAULT_SPACE, Range, read_space, space_as_json
from tests.defaults import default_settings
from tests.tiny import ROOT

OWN = "examples.own_rule:by_surprise"


def searched(space, score, trials, batch, seed=0):
    done = []
    for index in itertools.count():
        if len(done) == trials:
            return done
        for values in propose(space, done, min(batch, trials - len(done)), False, None, seed):
            done.append(Trial(len(done), index, values, [score(values)]))


def test_a_range_is_even_on_its_scale():
    space = {
        "actor_lr": {"low": 1e-4, "high": 1e-2, "log": True},
        "clip": {"low": 0.1, "high": 0.3},
    }
    space = read_space(space | {"gamma": {"low": 0.9, "high": 0.999, "log": True}}, {})
    drawn = propose(space, [], 400, False, None, 0)
    for (name, entry), middle in zip(space.items(), (1e-3, 0.2, 0.99), strict=True):
        values = np.array([point[name] for point in drawn])
        assert entry.low <= values.min() and values.max() <= entry.high
        assert np.mean(values < middle) == pytest.approx(0.5, abs=0.08)
        assert max(len(f"{value:.12f}".strip("0.")) for value in values) <= 6
    assert read_space(space_as_json(space), {}) == space


def test_the_docs_space_is_the_examples(tmp_path):
    page = (ROOT / "docs/tuning.md").read_text("utf-8")
    (tmp_path / "space.yaml").write_text(page.split("```yaml")[1].split("```")[0])
    space = read_space(ROOT / "examples/space.yaml", {})
    assert space == read_space(tmp_path / "space.yaml", {})
    assert space["actor_lr"] == Range(3e-4, 3e-2, log=True) and space["num_envs"] == [8, 32]


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({}, "must map names"),
        ({"actor_rl": [1]}, "Did you mean actor_lr"),
        ({"steps": [1, 2]}, "same for all trials"),
        ({"num_envs": {"low": 8, "high": 64}}, "list its values"),
        ({"clip": {"min": 0.1, "max": 0.2}}, "takes low, high and log"),
        ({"clip": {"low": 0.2, "high": 0.2}}, "low below its high"),
        ({"entropy": {"low": 0, "high": 1, "log": True}}, "above 0"),
        ({"gamma": {"low": 0.9, "high": 1, "log": True}}, "below 1"),
        ({"gamma": [0.9, 1.5]}, "between 0 and 1"),
        ({"power": {"low": 1, "high": 5}}, "between 0 and 4"),
        ({"clip": (0.1, 0.3)}, "a range or choices"),
        ({"clip": 0.1}, "needs a list"),
        ({"clip": [0.1, "0.10"]}, "each once"),
    ],
)
def test_a_mistaken_space_is_refused(space, message):
    with pytest.raises(UsageError, match=message):
        read_space(space, {"power": Option(1, 0, 4)})


def test_later_batches_close_in_on_the_optimum_and_keep_away_from_nans():
    def score(values):
        return None if values["clip"] > 0.6 else -abs(math.log10(values["actor_lr"]) + 2)

    space = {"actor_lr": Range(1e-6, 1, log=True), "clip": Range(0, 1)}
    trials = searched(space, score, 64, 16)
    distance = [abs(math.log10(trial.values["actor_lr"]) + 2) for trial in trials]
    assert np.median(distance[48:]) < 0.75  # Uniform draws have a median of 1.5.
    assert sum(trial.score is None for trial in trials[32:]) <= 6  # They would have 13.


def test_a_batch_has_one_shape_and_every_static_value_gets_its_turn():
    space = {"actor_lr": Range(0, 1), "hidden_size": [8, 16, 32, 64], "recurrent": [False, True]}
    trials = searched(space, lambda values: -values["hidden_size"], 24, 4)
    shapes = {(x.batch, x.values["hidden_size"], x.values["recurrent"]) for x in trials}
    assert len(shapes) == 6
    assert {size for batch, size, _ in shapes if batch < 4} == {8, 16, 32, 64}


def test_a_finite_space_is_covered_with_no_point_twice():
    space = {"clip": [0.1, 0.2, 0.3, 0.4, 0.5], "entropy": [0.0, 1.0], "epochs": [1, 2, 3]}
    trials = searched(space, lambda values: values["clip"], 30, 4)
    assert sorted(tuple(x.values.values()) for x in trials) == [*itertools.product(*space.values())]


def test_an_untuned_value_outside_its_range_is_tried_as_it_is():
    first = {"gamma": 1.0, "entropy": 0.0}
    space = {name: DEFAULT_SPACE[name] for name in first}
    assert propose(space, [], 2, False, first, 0)[0] == first
    assert len(propose(space, [Trial(0, 0, first, [1.0])], 2, False, None, 0)) == 2


def test_ties_go_to_the_return_and_one_nan_seed_loses_the_trial():
    scores = [([1, None], 9), ([0.5, 0.5], 1), ([0, 1], 2), ([1, 0], 2), ([0.25, 0.25], 7)]
    trials = [Trial(i, 0, {}, *each) for i, each in enumerate(scores)]
    assert ranks(trials, minimize=False) == [5, 3, 1, 1, 4]
    assert (best(trials, False).number, best(trials, True).number) == (2, 4)
    assert best(trials[:1], False) is None


def test_each_method_searches_what_it_reads_and_was_not_given_for_equally_long():
    config = Config(env="matrix", settings={"gamma": 0.9})
    searches = design(
        config, ["mappo", "cora", "cora-replay", OWN], None, Tuning(trials=20)
    ).searches
    common = {"actor_lr", "gae_lambda", "clip", "entropy"}
    assert {x.name: x.space.keys() - common for x in searches} == {
        "mappo": {"critic_lr"},
        "cora": {"critic_lr", "credit_lr", "reg", "optimism"},
        "cora-replay": {"credit_lr", "reg"},
        "by_surprise": {"critic_lr", "temperature"},
    }
    assert {(x.trials, x.batch, x.config.steps) for x in searches} == {(20, 10, 48_000)}
    assert searches[0].first["actor_lr"] == default_settings("matrix", "mappo").actor_lr
    assert searches[3].first["temperature"] == 1


def test_what_is_not_as_asked_is_said():
    space = read_space({"reg": [0.1, 1], "clip": [0.1, 0.3]}, {})
    _, searches, notes = design(Config(env="matrix"), ["cora", "mappo"], space, Tuning(trials=4))
    assert [(x.trials, x.first) for x in searches] == [(4, None), (2, None)]
    assert "mappo does not read reg" in notes[0] and "mappo gets 2 trials" in notes[1]
