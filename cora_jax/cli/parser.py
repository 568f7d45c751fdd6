"""The commands' flags."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from cora_envs.errors import UsageError, unknown_name
from cora_jax import __version__
from cora_jax.cli.commands import COMMANDS, REPORTED_SEEDS
from cora_jax.cli.compare import add_compare_flags
from cora_jax.cli.policies import add_policy_flags
from cora_jax.config.flags import add_flags, add_typed_flags
from cora_jax.config.keys import peers_name
from cora_jax.config.request import ADJUSTABLE, FLAT_TYPES, Config
from cora_jax.settings import GROUPS, Settings
from cora_jax.studies.tuning.request import Tuning


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message[:1].upper()}{message[1:]}. See `{self.prog} --help`.")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser("cora", description="Cooperative multi-agent PPO with coalition-level credit.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    commands = {}
    for command in COMMANDS:
        commands[command.__name__[1:]] = _add_command(subparsers, command)
    _add_options(commands)
    if argv and not argv[0].startswith("-") and argv[0] not in commands:
        raise unknown_name("command", argv[0], commands)
    arguments, unknown = parser.parse_known_args([*map(_dashed, argv)] or ["--help"])
    if unknown and unknown[0].startswith("-"):
        if argv[0] in ("train", "tune") and (ours := peers_name(flag := unknown[0].split("=")[0])):
            raise UsageError(f"Unknown flag {flag!r}. Ours is {_as_flags(ours)}.")
        flags = [flag for flag in commands[argv[0]]._option_string_actions if flag != "-h"]
        raise unknown_name("flag", unknown[0].split("=")[0], flags)
    if unknown:
        raise UsageError(f"Unexpected argument {unknown[0]!r}. See `cora {argv[0]} --help`.")
    return arguments


def _as_flags(names: str) -> str:
    return " and ".join("--" + name.replace("_", "-") for name in names.split(" and "))


def _dashed(word: str) -> str:
    """`--actor_lr`, as a config file spells it, means `--actor-lr`."""
    flag, equals, value = word.partition("=")
    return flag.lower().replace("_", "-") + equals + value if word.startswith("--") else word


def _add_command(
    subparsers: argparse._SubParsersAction, command: Callable[[argparse.Namespace], int | None]
) -> argparse.ArgumentParser:
    name, text = command.__name__[1:], command.__doc__ or ""
    parser = subparsers.add_parser(
        name, help=text.replace("%", "%%"), description=text, allow_abbrev=False
    )
    parser.set_defaults(command=command)
    return parser


def _add_settings(command: argparse.ArgumentParser, remark: str) -> None:
    for group, names in GROUPS.items():
        add_flags(
            command.add_argument_group(f"settings: {group.value} ({remark})"), Settings, names
        )


def _add_tune_options(command: argparse.ArgumentParser) -> None:
    command.usage = "cora tune [--env TASK] [--algo NAME ...] [--trials N] [--out DIR] [options]"
    add = command.add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "dest": "algos"}
    add("--algo", metavar="NAME", **several, help="The methods. Each gets the same budget.")
    add("--space", metavar="FILE", help="A YAML or JSON file of ranges and lists to search.")
    add_typed_flags(command, Tuning)
    unset: dict[str, Any] = {"default": argparse.SUPPRESS}
    add("--seeds", metavar="N", **unset, help=f"For each winner. Default: {REPORTED_SEEDS}.")
    add("--out", metavar="DIR", **unset, help="The study's folder; by default one under runs/.")
    add("--config", metavar="FILE", help="A config of `cora train`, for all trials and winners.")
    add("--resume", action="store_true", help="If --out holds this very study, continue it.")
    shared = FLAT_TYPES.keys() - {"algo", "seeds", "out", "sweep"}
    add_flags(command.add_argument_group("the runs"), Config, shared)
    _add_settings(command, "one that is given is not searched")


def _add_options(commands: dict[str, argparse.ArgumentParser]) -> None:
    commands["train"].usage = "cora train [--env TASK] [--algo NAME] [--seeds N] [options]"
    add = commands["train"].add_argument
    add("--config", metavar="FILE", help="A YAML or JSON file of these options. Flags win.")
    add("--resume", action="store_true", help="If --out holds this very run, continue it.")
    add_flags(commands["train"].add_argument_group("the run"), Config)
    _add_settings(commands["train"], "defaults depend on the task")
    _add_tune_options(commands["tune"])
    add_flags(commands["resume"], Config, ADJUSTABLE)

    add_policy_flags(commands)
    add_flags(commands["check"], Config, ("env", "env_options"))
    commands["check"].add_argument("--episodes", metavar="N", help="Default: 128, or 16 if slow.")
    add_compare_flags(commands["compare"])
