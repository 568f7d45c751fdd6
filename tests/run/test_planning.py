"""What a run makes of a config, and what it says about it."""

import jax
import pytest
from jax.interpreters import partial_eval

from cora_envs import EnvSpec, make
from cora_envs.batch import open_batch
from cora_envs.errors import UsageError
from cora_jax import Config, train
from cora_jax.cli import run_command
from cora_jax.config.methods import METHODS
from cora_jax.config.resolve import resolve
from cora_jax.credit import Method
from cora_jax.credit.baselines import shared_advantage
from cora_jax.ppo.trainer import Trainer, unread_settings
from cora_jax.run.planning import plan_run, unread_notes
from cora_jax.settings import GROUPS, Hyper, Settings, std_floor
from tests.credit.ring import Ring
from tests.defaults import default_settings
from tests.ppo.toy import SMALL, Relay
from tests.tiny import tiny

OWN_REPLAY = Method(
    "a user's", lambda spec, settings: shared_advantage(spec, settings), replay=True
)


def planned(built, **values):
    """The plan of a config whose task is built as `built`."""
    config = Config.from_flat(values)
    return plan_run(config, built)


def test_help_lists_each_setting_under_its_group(capsys):
    with pytest.raises(SystemExit):
        run_command(["train", "--help"])
    sections = capsys.readouterr().out.split("\nsettings: ")[1:]
    for (group, names), section in zip(GROUPS.items(), sections, strict=True):
        assert section.startswith(group.value)
        assert all(f"\n  --{name.replace('_', '-')}" in section for name in names)


@pytest.mark.parametrize(
    ("values", "batch", "said"),
    [
        ({"env": "smax/8m", "recurrent": True, "num_envs": 10}, (10, 16, 2), "is 2 instead of 4"),
        ({"env": "smax/8m", "recurrent": True, "minibatches": 5}, (35, 16, 5), "num_envs is 35"),
        ({"env": "mpe", "algo": "cora-replay", "minibatches": 3}, (16, 9, 3), "rollout_steps is 9"),
        ({"env": "smax/8m", "rollout_steps": 7, "minibatches": 3}, (33, 7, 3), "num_envs is 33"),
    ],
)
def test_a_batch_that_gives_way_is_said(values, batch, said):
    plan, changes, _ = planned(Relay(), **values)
    assert (plan.settings.num_envs, plan.settings.rollout_steps, plan.settings.minibatches) == batch
    assert len(changes) == 1 and said in changes[0]


def test_only_sizes_that_were_all_given_are_refused():
    sizes = {"num_envs": 2, "rollout_steps": 16, "minibatches": 3}
    with pytest.raises(UsageError, match=r"rollout_steps \(32\)"):
        plan_run(Config(env=Ring(64), settings=sizes))


def test_a_task_made_by_name_keeps_its_defaults():
    env = make("matrix/peaks_5")
    plan = planned(make(env), env=env).plan
    assert (plan.settings, plan.steps) == (
        default_settings("matrix", "cora", spec=env.spec),
        48_000,
    )


@pytest.mark.parametrize(
    ("algo", "like"),
    [
        (METHODS["cora-replay"], "cora-replay"),
        (OWN_REPLAY, "cora-replay"),
        (f"{__name__}:OWN_REPLAY", "cora-replay"),
        (METHODS["happo"], "happo"),
        (METHODS["cora-qc"], "cora-qc"),
    ],
)
def test_a_method_gets_its_defaults_however_it_is_passed(algo, like):
    plan = planned(Relay(), env="mabrax/ant_4x2", algo=algo).plan
    assert plan.settings == default_settings("mabrax/ant_4x2", like, spec=Relay().spec)


@pytest.mark.parametrize(
    ("agents", "steps", "ids"), [(3, 512, True), (16, 32, True), (200, 32, False)]
)
def test_an_unknown_tasks_batch_follows_its_teams_size(agents, steps, ids):
    plan = planned(make(Ring(agents)), env=Ring(agents)).plan
    assert (plan.update_steps, plan.settings.agent_ids) == (steps, ids)
    assert plan.settings.local_games


@pytest.mark.parametrize(
    ("given", "floor", "said"),
    [
        ({"min_std": 0.4}, 0.4, "initial_std is 0.8 instead of 0.45"),
        ({"initial_std": 0.2}, 0.1, "is 0.1, not 0.2"),
        ({"min_std": 0.4, "initial_std": 0.5}, 0.25, "is 0.25, not 0.4"),
    ],
)
def test_min_std_is_honoured_or_said(given, floor, said):
    plan, changes, _ = resolve(Config(settings=given), EnvSpec((1,), (2,), 1, 1_000, True))
    assert std_floor(plan.settings) == floor
    assert len(changes) == 1 and said in changes[0]


def notes(env, algo, **values):
    plan, _, chosen = planned(env, env=env, algo=algo, **values)
    trainer = Trainer(open_batch(env, plan.settings.num_envs), algo, plan.settings)
    return " ".join(unread_notes(chosen, unread_settings(trainer)))


@pytest.mark.parametrize(
    ("algo", "values", "named"),
    [
        ("cora-replay", {"critic_lr": 0.1, "credit_lr": 0.1}, "critic_lr:"),
        ("cora-replay", {"normalize_values": False}, "normalize_values:"),
        ("cora-replay", {"sweep": {"optimism": [0, 1], "reg": [0, 1]}}, "optimism:"),
        ("mappo", {"reg": 1, "solver": "osqp", "clip": 0.1}, "reg or solver:"),
        ("cora", {"buffer_size": 99, "reg": 1}, "buffer_size:"),
        ("cora", {"min_std": 0.1}, "min_std: the task's actions are discrete"),
        ("cora", {"local_games": True}, "local_games: the task has only a team reward"),
        ("cora-no-std", {"reg": 1, "mc_samples": 2}, "reg:"),
        (OWN_REPLAY, {"critic_lr": 0.1}, "critic_lr:"),
    ],
)
def test_a_setting_that_is_not_read_is_named(algo, values, named):
    text = notes(Relay(), algo, **values)
    assert text.startswith(f"This run does not read {named}") and text.count("This run") == 1


def test_a_stored_config_names_only_what_is_unusual():
    assert not notes(Relay(), "mappo", **vars(Settings()))
    assert "read reg:" in notes(Relay(), "mappo", **vars(Settings(reg=3)))


def test_the_run_says_it(tmp_path, capsys):
    train(tiny(tmp_path, steps=32, reg=0.5), quiet=True)
    assert "Warning: This run does not read reg" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("algo", METHODS)
def test_a_traced_setting_is_called_unread_just_if_the_update_does_not_depend_on_it(algo):
    settings = Settings(**SMALL, share_parameters=False, local_games=True)
    env = make(Ring(3)) if algo in ("cora", "ippo") else Relay()
    trainer = Trainer(open_batch(env, settings.num_envs), algo, settings)
    state = jax.eval_shape(trainer.init, jax.random.PRNGKey(0), settings.hyper)

    def update(hyper, state):
        return trainer.update(state._replace(hyper=hyper), 0.5)[0]._replace(hyper=None)

    traced = jax.make_jaxpr(update)(state.hyper, state).jaxpr
    used = partial_eval.dce_jaxpr(traced, [True] * len(traced.outvars))[1]
    unused = {name for name, is_used in zip(Hyper._fields[:-1], used, strict=False) if not is_used}
    assert unused == set(Hyper._fields) & set(unread_settings(trainer))
