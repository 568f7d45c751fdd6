"""The hyperparameters that a rule declares."""

import jax.numpy as jnp
import pytest

from cora_envs.errors import UsageError
from cora_jax import Config, compare, explain, resume, train
from cora_jax.config.file import read_config
from cora_jax.credit import Method, Option
from cora_jax.credit.baselines import shared_advantage
from cora_jax.credit.centred import plain_effects
from tests.tiny import UPDATE, tiny


def reporting(spec, settings):
    """It logs its options, and gives the first agent's share the value of one."""
    inner = plain_effects(spec, settings)

    def assign(key, state, batch, hyper):
        state, credits, metrics = inner.assign(key, state, batch, hyper)
        return state, credits, metrics | {f"seen_{k}": x for k, x in hyper.options.items()}

    def account(key, state, batch, hyper):
        found = inner.account(key, state, batch, hyper)
        return found._replace(shares=jnp.full_like(found.shares, hyper.options["power"]))

    return inner._replace(assign=assign, account=account)


METHOD = Method("reports", reporting, options={"power": Option(1, 0, 4), "shift": 0.5})


@pytest.mark.slow
def test_options_are_swept_stored_resumed_compared_and_explained(tmp_path):
    values = {"algo_options": {"Shift": "0.25"}, "sweep": {"power": "2,3"}, "eval_every": 0}
    run = train(tiny(tmp_path, algo=METHOD, seeds=1, steps=5 * UPDATE, **values), quiet=True)
    stored = Config.from_flat(read_config(tmp_path / "config.yaml"))
    assert (stored.algo_options, stored.sweep) == ({"power": 1, "shift": 0.25}, {"power": [2, 3]})

    curves = resume(run.folder, steps=10 * UPDATE, algo=METHOD, quiet=True).curves
    assert list(curves["seen_power"]) == list(curves["sweep_power"]) == [2, 2, 3, 3]
    assert list(curves["seen_shift"]) == [0.25] * 4
    names = [row.method for row in compare(tmp_path).rows]
    assert names == ["<reporting> power=2.0", "<reporting> power=3.0"]
    assert (explain(tmp_path, sweep={"power": 3}, algo=METHOD).credits == 3).all()
    with pytest.raises(UsageError, match="holds another run: algo_options"):
        values["algo_options"] = {}
        train(tiny(tmp_path, algo=METHOD, seeds=1, **values), resume=True)


@pytest.mark.parametrize(
    ("declared", "values", "message"),
    [
        (METHOD.options, {"algo_options": {"powr": 1}}, "Did you mean power"),
        (METHOD.options, {"algo_options": {"power": 5}}, "power must lie between 0 and 4"),
        (METHOD.options, {"sweep": {"power": [1, -1]}}, "power must lie between 0 and 4"),
        (METHOD.options, {"sweep": {"power": "1,x"}}, "power must be a number"),
        ({}, {"algo_options": {"power": 1}}, "declares no options"),
        ({"gamma": 1}, {}, "name of one of cora's own"),
        ({"Power": 1}, {}, "lower-case"),
        ({"power": "high"}, {}, "must be a number"),
        ({"power": Option(9, 0, 1)}, {}, "default outside"),
        ({"power": Option(1, 0, 2, log=True)}, {}, "above 0"),
    ],
)
def test_mistakes_are_refused(declared, values, message, tmp_path):
    method = Method("any", shared_advantage, options=declared)
    with pytest.raises(UsageError, match=message):
        train(tiny(tmp_path / "run", algo=method, **values))
    assert not list(tmp_path.iterdir())
