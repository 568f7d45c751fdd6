"""Config files: YAML or JSON with the flags' names as keys, however an editor saved them."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from cora_envs.errors import UsageError
from cora_envs.values import convert
from cora_jax.config.request import FLAT_TYPES, TABLES, Config
from cora_jax.config.syntax import parse

MAX_BYTES = 1 << 20


def read_config(path: Path) -> dict[str, Any]:
    """The keys that a file sets, checked, with their values still as text."""
    values = read_keys(path, "config")
    try:
        Config.from_flat(values)
        for name in ("env", "algo"):  # Only from Python may these be objects.
            convert(name, values.get(name, name), str)
        convert("network", values.get("network"), str | None)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from error
    return values


def read_keys(path: Path, kind: str) -> dict[str, Any]:
    """The keys of any file in the syntax of configs, with their values as text."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UsageError(f"Cannot read the {kind} {path}: {error.strerror}.") from error
    try:
        return parse(_decode(data))
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from error


def config_text(config: Config) -> str:
    """The config as YAML, which `read_config` reads back unchanged."""
    text = yaml.safe_dump(config.flat(), sort_keys=False, allow_unicode=True)
    if "\N{NO-BREAK SPACE}" in text:  # Reading takes it for a space, unless it is escaped.
        return yaml.safe_dump(config.flat(), sort_keys=False)
    return text


def merge(file: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """Flags override the file key by key. A flag for a value also ends the file's sweep of it."""
    merged, options = {**file, **flags}, flags.get("env_options", {})
    fixed = {*flags, *flags.get("algo_options", {}), *(f"env.{name}" for name in options)}
    fixed |= set(options) - set(FLAT_TYPES)
    for table in TABLES:
        kept = {k: v for k, v in file.get(table, {}).items() if table != "sweep" or k not in fixed}
        merged[table] = kept | flags.get(table, {})
    return merged


def _decode(data: bytes) -> str:
    if len(data) > MAX_BYTES:
        raise UsageError("Larger than 1 MB, so not a config file.")
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UsageError(f"Line {line} is not {error.encoding}; save the file as UTF-8.") from error
