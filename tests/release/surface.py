"""What the user docs show, as plain data: names with their parameters, flags, and array names."""

import contextlib
import inspect
import io
import pkgutil
import re

import jax

import cora_envs
from cora_envs.batch import open_batch
from cora_envs.registry import task_names
from cora_jax.cli import run_command
from cora_jax.config.methods import METHODS
from cora_jax.ppo.trainer import Trainer
from cora_jax.settings import RANGES, Settings

DOCUMENTED = {
    "cora_jax": "Config train resume tune load_policy evaluate render explain export compare "
    "Progress.policy Progress.stop allocate Allocation all_coalitions sample_coalitions "
    "anchored_coalitions value_coalitions shapley banzhaf cis solidarity",
    "cora_envs": "make check_env Env.reset Env.step Env.observe EnvSpec Observation Outcome "
    "Entities Group Link",
    "cora_jax.credit": "Method CreditRule Option",
}
COMMANDS = "train tune resume eval render explain export compare check list"
STATEFUL_TASKS = (
    ("smax/smacv2_5_units", {}),
    ("smax/2s_vs_1sc", {"tuned": False}),
    ("mpe/simple_speaker_listener", {}),
    ("mabrax/hopper_3x1", {}),
    ("differential", {}),
)


def parameters(function):
    """[name, kind, default], with None for no default."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def signatures():
    paths = [f"{module}:{name}" for module, names in DOCUMENTED.items() for name in names.split()]
    return {path: parameters(pkgutil.resolve_name(path)) for path in paths}


def command_flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as shown, contextlib.suppress(SystemExit):
        run_command([*command.split()[1:], "--help"])
    return sorted(set(re.findall(r"(?:^  |, )(--[\w-]+)", shown.getvalue(), re.MULTILINE)))


def choices():
    return {
        "tasks": [name for names in task_names().values() for name in names],
        "methods": list(METHODS),
    }


def ranges():
    return {name: list(limits) for name, limits in RANGES.items()}


def described(tree):
    return {
        ".".join(re.findall(r"\w+", jax.tree_util.keystr(path))): f"{leaf.dtype}{list(leaf.shape)}"
        for path, leaf in jax.tree_util.tree_leaves_with_path(tree)
    }


def array_names():
    """The parts of a checkpoint that depend on the task or the method."""
    key, found = jax.random.PRNGKey(0), {}
    for task, options in STATEFUL_TASKS:
        found[task] = described(jax.eval_shape(cora_envs.make(task, **options).reset, key))
    envs = open_batch(cora_envs.make("matrix"), 2)
    for algo in ("cora-qc", "shapley", "happo"):
        settings = Settings(hidden_size=2, share_parameters=False, unit_free=False)
        rule = Trainer(envs, algo, settings).rule
        found[algo] = described(jax.eval_shape(rule.init, key))
    return found
