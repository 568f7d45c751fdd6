"""From the text of a YAML or JSON config to its keys and their values."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from typing import Any

import yaml

from cora_envs.errors import UsageError
from cora_envs.values import NUMBER_HINT, clean_name, require_plain_commas, whole_characters
from cora_jax.config.flags import assignments, table_key
from cora_jax.config.request import FLAT_TYPES, TABLES

MAX_DEPTH = 12
MAX_NODES = 100_000
"""This counts the nodes with aliases expanded, which can be far more than the file shows."""
_FOREIGN_SECTIONS = ("system", "arch", "network", "actor_network", "critic_network", "logger")
"""Sections of the configs of JaxMARL and Mava, whose keys get hints."""
_NULLS = ("null", "~", "")
_WORDS: dict[str, object] = {"true": True, "false": False, "yes": True, "no": False}
_WORDS |= dict.fromkeys(_NULLS) | {".inf": float("inf"), "-.inf": -float("inf")}


def parse(text: str) -> dict[str, Any]:
    """The keys that a config sets. Values stay text, for `Config` to convert and check."""
    # YAML refuses tabs, and reads the no-break spaces of text pasted from a page as letters.
    text = text.replace("\t", "  ").replace("\N{NO-BREAK SPACE}", " ")
    try:
        # Nodes hold text alone: no tag can build an object, and 1e6 or `no` keep their spelling.
        root = yaml.compose(text, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f"Line {mark.line + 1}" if mark else "The file"
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise UsageError(f"{where} is not YAML or JSON: {problem}.") from error
    if not isinstance(root, yaml.MappingNode):
        raise UsageError("Expected lines of the form `key: value`, such as `env: smax`.")
    _require_sound(root, 0, itertools.count())
    values: dict[str, Any] = {}
    for name, key, node in _entries(root):
        if name in values:
            raise UsageError(f"Line {key.start_mark.line + 1} sets {name} a second time.")
        if name in TABLES:
            values[name] = _table(node, name)
        else:
            values[name] = None if name == "label" and _is_null(node) else _text(node)
    return values


def _is_null(node: yaml.Node) -> bool:
    """Whether it is YAML's null, as opposed to a text such as `none` or a quoted "null"."""
    return isinstance(node, yaml.ScalarNode) and not node.style and node.value.lower() in _NULLS


def _require_sound(node: yaml.Node, depth: int, counter: Iterator[int]) -> None:
    """Refuse, at any depth, what YAML would read otherwise than its writer meant."""
    line = f"Line {node.start_mark.line + 1}"
    if depth > MAX_DEPTH or next(counter) > MAX_NODES:
        raise UsageError(f"{line} is nested too deeply.")
    if isinstance(node, yaml.ScalarNode):
        return
    is_mapping = isinstance(node, yaml.MappingNode)
    parts = list(itertools.chain(*node.value)) if is_mapping else node.value
    for part in parts:
        _require_sound(part, depth + 1, counter)
    # Quoted text and what is nested are no numbers.
    words = [x.value if isinstance(x, yaml.ScalarNode) and not x.style else "" for x in parts]
    is_tight = [b.start_mark.index == a.end_mark.index + 1 for a, b in itertools.pairwise(parts)]
    if not is_mapping:
        return require_plain_commas(line, words, is_tight)
    seen = set()
    for place, (key, value) in enumerate(node.value):
        line, name = f"Line {key.start_mark.line + 1}", _key(key)
        if name in seen:
            raise UsageError(f"{line} sets {name} a second time.")
        seen.add(name)
        if place and is_tight[2 * place - 1] and name[:1].isdigit() and not value.value:
            raise UsageError(f"{line}: {words[2 * place - 1]},{name} is no number. {NUMBER_HINT}")


def _entries(section: yaml.Node, prefix: str = "") -> Iterator[tuple[str, yaml.Node, yaml.Node]]:
    """Yields (name, key, value), with our keys cleaned and any other as it was typed.

    A section `settings` only groups some keys, so it is flattened.
    """
    for key, node in section.value:
        typed = _key(key)
        name, is_section = clean_name(typed), isinstance(node, yaml.MappingNode)
        if name in FLAT_TYPES and not prefix:
            yield name, key, node
        elif is_section and not prefix and name == "settings":
            yield from _entries(node)
        elif is_section and name in _FOREIGN_SECTIONS:
            yield from _entries(node, f"{prefix}{typed}.")
        else:
            yield prefix + typed, key, node


def _table(node: yaml.Node, name: str) -> object:
    """Reads a mapping, or NAME=VALUE words as the flag takes them, or a list of either."""
    table: dict[str, object] = {}
    for item in node.value if isinstance(node, yaml.SequenceNode) else [node]:
        if isinstance(item, yaml.MappingNode):
            read = _swept if name == "sweep" else _option
            pairs = [(_key(key), read(value)) for key, value in item.value]
        elif isinstance(item, yaml.ScalarNode) and ("=" in item.value or not item.value):
            words = re.split(r"\s+(?=[\w-]+=)", _text(item)) if item.value else []
            pairs = list(assignments(name, words).items())
        else:
            return _text(node)  # `Config` refuses it.
        for key, value in pairs:
            if (key := table_key(name, key)) in table:
                raise UsageError(f"Line {item.start_mark.line + 1} sets {key} a second time.")
            table[key] = value
    return table


def _key(node: yaml.Node) -> str:
    return str(_text(node)).strip()


def _text(node: yaml.Node) -> Any:
    """The node as text, or as lists and mappings of text."""
    if isinstance(node, yaml.ScalarNode):
        return whole_characters(f"Line {node.start_mark.line + 1}", node.value)
    if isinstance(node, yaml.SequenceNode):
        return [_text(item) for item in node.value]
    return {_key(key): _text(value) for key, value in node.value}


def _option(node: yaml.Node) -> object:
    """A scalar stays text for the task to convert. What is nested in an option is typed here."""
    return _text(node) if isinstance(node, yaml.ScalarNode) else _typed(node)


def _swept(node: yaml.Node) -> object:
    """A sweep's values, each of which may be a task's option."""
    is_list = isinstance(node, yaml.SequenceNode)
    return [_option(item) for item in node.value] if is_list else _text(node)


def _typed(node: yaml.Node) -> object:
    """The node with its unquoted numbers, booleans and nulls converted."""
    if isinstance(node, yaml.SequenceNode):
        return [_typed(item) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        keys = [_typed(k) if isinstance(k, yaml.ScalarNode) else _key(k) for k, _ in node.value]
        if len(set(keys)) < len(keys):
            raise UsageError(f"Line {node.start_mark.line + 1} sets a name a second time.")
        return dict(zip(keys, (_typed(value) for _, value in node.value), strict=True))
    text = _text(node)
    if node.style:  # type: ignore[attr-defined]
        return text
    if re.match(r"[-+]?\.?\d", text):
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return kind(text)
    return _WORDS.get(text.lower(), text)
