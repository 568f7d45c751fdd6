import codecs
import json
import math
from dataclasses import fields

import pytest

from cora_envs.errors import UsageError
from cora_envs.options import typed_options
from cora_jax.cli.commands import config_from
from cora_jax.cli.parser import parse
from cora_jax.config.file import config_text, read_config
from cora_jax.config.request import Config
from cora_jax.config.resolve import resolve
from cora_jax.settings import DEFAULTS, Settings
from tests.defaults import default_settings

CLEAN = """\
env: mpe/simple_spread
env_options:
  agents: 6
label: café
steps: 1000000
actor_lr: 0.001
recurrent: true
solver: active_set
sweep:
  clip: [0.1, 0.2]
"""
EXPECTED = Config(
    env="mpe/simple_spread",
    env_options={"agents": 6},
    label="café",
    steps=1_000_000,
    sweep={"clip": [0.1, 0.2]},
    settings={"actor_lr": 0.001, "recurrent": True, "solver": "active_set"},
)


@pytest.fixture
def load(tmp_path):
    def load(content, *flags):
        path = tmp_path / "mes réglages.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return config_from(parse(["train", "--config", str(path), *flags]))

    return load


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("  ", "\t"),
        CLEAN.replace(" ", "\N{NO-BREAK SPACE}"),
        CLEAN.replace("1000000", "1e6").replace("0.001", "1E-3"),
        CLEAN.replace("1000000", "'1_000_000'  # a million"),
        CLEAN.replace("actor_lr", "Actor-LR").replace("true", "YES").replace("clip", "CLIP"),
        CLEAN.replace("active_set", "Active-Set").replace("[0.1, 0.2]", "0.1,0.2"),
        json.dumps(EXPECTED.flat(), indent="\t"),
        CLEAN.replace("  agents: 6", "  - agents=6").replace("  clip:", "  - clip:"),
        CLEAN.replace("actor_lr", "settings:\n  actor_lr"),
    ],
    ids=range(16),
)
def test_files_as_people_save_them(load, content):
    assert load(content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "Line 4 .* save the file as UTF-8"),
        ("actor_rl: 1", "Did you mean actor_lr"),
        (
            "LR: 1\nNUM_STEPS: 2",
            "'LR': Ours is actor_lr and critic_lr. 'NUM_STEPS': Ours is rollout",
        ),
        ("system: {ppo_epochs: 2, gamma: 1}", "ppo_epochs': Ours is epochs. .*Ours is gamma"),
        ('label: "\\ud83d"', "half of a character"),
        ("seeds: 1\nSeeds: 2", "Line 2 sets seeds a second time"),
        ("steps: 1,000", "steps must be a number"),
        ("steps: 500.000", "ambiguous"),
        ("sweep: {num_envs: [1,024, 2,048]}", "1,024 may be one number or two"),
        ("sweep: {num_envs: [64, 1,500]}", "1,500 may be one number or two"),
        ("sweep: {entropy: [0,01]}", "0,01 may be one number or two"),
        ("sweep:\n  gamma: 0,9, 0,95", "0,9 may be one number or two"),
        ("sweep: steps=100,000", "100,000 may be one number or two"),
        ("env_options: {agents: 1,024}", "1,024 is no number"),
        ("env_options: {world: {sizes: [2, 1,5]}}", "1,5 may be one number or two"),
        ("env_options:\n  world: {a: 1,\n    a: 2}", "Line 3 sets a a second time"),
        ("clip: 0,5", "a point for decimals"),
        ("seeds: 2.5", "whole number"),
        ("seeds: [1, 2]", "seeds must be a number"),
        ("seeds:", "seeds must be a number"),
        ("gamma: nan", "finite"),
        ("recurrent: maybe", "true or false"),
        ("seeds = 3", "key: value"),
        ("", "key: value"),
        ("seeds: [1\nsteps: 2", "Line 2 is not YAML"),
        ("sweep: &a {clip: *a}", "nested too deeply"),
        ("sweep: [clip]", "sweep must map names to values"),
        ("env: [smax]", "env must be some text"),
        ("env: !!python/object/apply:os.getcwd []", "env must be some text"),
        (b"\x89PNG\r\n\x1a\n", "UTF-8"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(load, content, message):
    with pytest.raises(UsageError, match=f"mes réglages.yaml: .*{message}"):
        load(content)


@pytest.mark.parametrize("text", ["[0,16,128]", "[0, 16, 128]", "0,16,128", "0, 16, 128"])
def test_commas_that_are_used_alike_part_numbers(load, text):
    assert load(f"sweep:\n  entity_size: {text}").sweep == {"entity_size": [0, 16, 128]}


def test_an_option_with_a_decimal_comma_is_not_taken_for_a_pair():
    with pytest.raises(UsageError, match="0,5 may be one number or several"):
        resolve(Config(env="jaxmarl/MPE_simple_spread_v3", env_options={"local_ratio": "0,5"}))


def test_a_stored_config_keeps_the_pair_that_it_trained_with():
    stored = Config(env="jaxmarl/hanabi", env_options={"sizes": "1,2"}, settings=DEFAULTS)
    assert resolve(stored).plan.env_options == {"sizes": "1,2"}


def test_either_way_of_acting_has_a_flag(load):
    assert load("acting: greedy", "--sampled").acting == "sampled"
    assert load("seeds: 1", "--greedy").acting == "greedy"


def test_an_escaped_emoji_is_whole(load):
    rocket = "trial \N{ROCKET}"
    config = load(json.dumps({"label": rocket, "env_options": {"names": [rocket]}}))
    assert (config.label, config.env_options) == (rocket, {"names": repr([rocket])})


def test_nested_options_reach_a_factory_as_written_and_survive_the_run_folder(load):
    def factory(goals: list[int], world=None, name: str = ""): ...

    text = (
        "env_options:\n  goals: [1, 2]\n  name: 7\n  world:\n    1: {size: 1e3, id: '5', far: .inf}"
    )
    config = load(f"{text}\n    walls:\n      - true\n      - null\n      - tall one\n")
    world = {1: {"size": 1e3, "id": "5", "far": math.inf}, "walls": [True, None, "tall one"]}
    expected = {"goals": [1, 2], "name": "7", "world": world}
    assert typed_options("", factory, dict(config.env_options), 0) == expected
    assert load(config_text(config)) == config == Config(env_options=expected)


def test_flags_beat_the_file_which_beats_the_defaults(load):
    config = load(CLEAN, "--steps", "5", "--steps=7e3", "--no-recurrent", "--clip", "0.3")
    settings = resolve(config).plan.settings
    assert (config.steps, config.sweep) == (7_000, {})
    assert (settings.recurrent, settings.clip, settings.actor_lr) == (False, 0.3, 0.001)
    assert settings.epochs == default_settings("mpe/simple_spread", "cora", None).epochs


def test_flags_add_to_the_tables_of_the_file(load):
    config = load(CLEAN, "--env-options", "continuous=True", "--sweep", "actor-lr=1e-3,1e-2")
    assert config.env_options == {"agents": "6", "continuous": "true"}
    assert config.sweep == {"actor_lr": [1e-3, 1e-2], "clip": [0.1, 0.2]}


@pytest.mark.parametrize("label", [None, "none of them", "no", "1e3", "a: b # c"])
def test_a_stored_config_is_complete_and_reads_back_the_same(tmp_path, label):
    plan = resolve(Config(env="smax", label=label, sweep={"reg": [0, 1e-7]})).plan
    (path := tmp_path / "config.yaml").write_text(config_text(plan))
    values = read_config(path)
    assert {each.name for each in fields(Settings)} <= set(values)
    assert values["env"] == "smax/2s3z"
    assert resolve(Config.from_flat(values)).plan == plan


def test_steps_round_up_to_whole_updates_with_50_to_100_log_points():
    for updates in (50, 100, 101, 199, 12_345):
        settings = {"num_envs": 4, "rollout_steps": 8}
        plan = resolve(Config(env="matrix", steps=32 * updates - 5, settings=settings)).plan
        assert plan.env_steps == 32 * updates
        assert 50 <= updates / plan.log_updates <= 100


def test_members_are_every_seed_at_every_point():
    plan = resolve(Config(seed=5, seeds=2, sweep={"reg": [1, 2], "clip": [0.1, 0.3]})).plan
    found = [(member.seed, member.hyper.clip, member.hyper.reg) for member in plan.members]
    assert found == [(s, c, r) for c in (0.1, 0.3) for r in (1, 2) for s in (5, 6)]
