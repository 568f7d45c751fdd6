"""The public surface as plain data: names with their signatures, flags, and array names."""

import contextlib
import dataclasses
import inspect
import io
import pkgutil
import re
import runpy
import sys
import typing
from unittest import mock

import jax

import cora_envs
import cora_jax
from cora_envs.batch import open_batch
from cora_envs.registry import _module, task_names
from cora_jax.cli import run_command
from cora_jax.config.methods import METHODS
from cora_jax.credit import Experience
from cora_jax.ppo.trainer import Trainer
from cora_jax.settings import RANGES, Settings

OTHER_NAMES = (
    *("cora_jax.settings:Settings", "cora_jax.settings:Hyper", "cora_envs.errors:UsageError"),
    *("cora_jax.credit:Method", "cora_jax.credit:CreditRule", "cora_jax.credit:Experience"),
)
STATEFUL_TASKS = (
    ("smax/smacv2_5_units", {}),
    ("smax/2s_vs_1sc", {"tuned": False}),
    ("mpe/simple_speaker_listener", {}),
    ("mabrax/hopper_3x1", {}),
    ("differential", {}),
)


def public_objects():
    names = [f"{each.__name__}:{name}" for each in (cora_jax, cora_envs) for name in each.__all__]
    objects = {name: pkgutil.resolve_name(name) for name in (*names, *OTHER_NAMES)}
    # What users are handed, though they never import it.
    objects["result of train"] = typing.get_type_hints(cora_jax.train)["return"]
    objects["result of load_policy"] = typing.get_type_hints(cora_jax.load_policy)["return"]
    fields = typing.get_type_hints(Experience)
    objects["Experience.return_moments"] = fields["return_moments"]
    for kind in typing.get_args(fields["policy"]):
        objects[f"Experience.policy {kind.__name__}"] = kind
    return objects


def parameters(function):
    """[name, kind, default], with None for no default."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def signatures():
    found = {}
    for name, thing in public_objects().items():
        if not inspect.isclass(thing):
            found[name] = parameters(thing)
            continue
        if dataclasses.is_dataclass(thing) or issubclass(thing, tuple):
            found[name] = parameters(thing)
        found[f"{name} is a {thing.__mro__[1].__name__}"] = []
        for member, value in vars(thing).items():
            if not member.startswith("_") and (callable(value) or isinstance(value, property)):
                found[f"{name}.{member}"] = parameters(value) if callable(value) else []
    for family in task_names():
        found[f"options of {family}"] = parameters(_module(family).make)[1:]
    return found


def help_text(run):
    with contextlib.redirect_stdout(io.StringIO()) as shown, contextlib.suppress(SystemExit):
        run()
    return shown.getvalue()


def flags_in(text):
    return sorted(set(re.findall(r"(?:^  |, )(--[\w-]+)", text, re.MULTILINE)))


def command_flags(command):
    return flags_in(help_text(lambda: run_command([*command.split()[1:], "--help"])))


def script_help(module):
    with mock.patch.object(sys, "argv", [module, "--help"]):
        return help_text(lambda: runpy.run_module(module, run_name="__main__"))


def choices():
    benchmarks = script_help("experiments.benchmarks").partition("default:")[2]
    return {
        "tasks": [name for names in task_names().values() for name in names],
        "methods": list(METHODS),
        "benchmarks": benchmarks.partition("options:")[0].split(),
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
        rule = Trainer(envs, algo, Settings(hidden_size=2, share_parameters=False)).rule
        found[algo] = described(jax.eval_shape(rule.init, key))
    return found
