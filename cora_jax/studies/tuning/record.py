"""study.json: all that a study needs to go on, written before its first trial."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from cora_envs.errors import UsageError
from cora_jax.config.methods import declared_options
from cora_jax.config.plan import in_one_spelling, source_name
from cora_jax.config.request import SOURCES, AlgoSource, Config, algo_name
from cora_jax.run.identities import identified
from cora_jax.run.train import ADJUSTABLE
from cora_jax.store.files import FORMAT_VERSION, DamagedFileError, Json, read_json, write_json
from cora_jax.store.folder import Identities, RunFolder
from cora_jax.studies.parent import child
from cora_jax.studies.tuning.design import Design, Search
from cora_jax.studies.tuning.request import Tuning
from cora_jax.studies.tuning.space import Space, read_space, space_as_json

FREE = tuple(name for name in ADJUSTABLE if name != "steps")
"""What may change when a study is resumed."""


def request_of(
    config: Config, algos: Sequence[AlgoSource], space: Space | None, tuning: Tuning
) -> Json:
    """What was asked, in one spelling, so that the same command is known again."""
    flat = {k: x for k, x in in_one_spelling(_named(config)).items() if k not in FREE}
    named = {"algo": [algo_name(algo) for algo in algos], "space": space and space_as_json(space)}
    return flat | named | asdict(tuning)


def write_study(folder: RunFolder, request: Json, design: Design) -> None:
    methods = [
        search._asdict()
        | {"config": _named(search.config), "space": space_as_json(search.space)}
        | {"identities": _identities(search.config)}
        for search in design.searches
    ]
    content = {"request": request, "tuning": asdict(design.tuning), "methods": methods}
    write_json(folder.study, {"format_version": FORMAT_VERSION, **content})


def stored_configs(folder: RunFolder) -> list[Json]:
    """Each method's keys, with its env, algo and network as names."""
    return [method["config"] for method in _read(folder)["methods"]]


def require_same_request(folder: RunFolder, request: Json) -> None:
    old = _read(folder)["request"]
    defaults = _named(Config()) | asdict(Tuning())  # For the keys that are newer than the study.
    differing = [
        f"{name} is {old.get(name, 'not given')} there and {request.get(name, 'not given')} here"
        for name in old | request
        if old.get(name, defaults.get(name)) != request.get(name)
    ]
    if differing:
        raise UsageError(f"{folder.path} holds another study: {'; '.join(differing)}.")


def read_design(folder: RunFolder, changes: Sequence[Mapping[str, Any]]) -> Design:
    """`changes` has, for each method, its `SOURCES` to build and what else is to differ."""
    record, searches = _read(folder), []
    for method, own in zip(record["methods"], changes, strict=True):
        config = Config.from_flat({**method["config"], **own})
        now = _identities(config)
        for kind, digest in method["identities"].items():
            if now.get(kind, digest) != digest:
                raise UsageError(
                    f"{folder.path} holds another study: its {kind} was an object with other "
                    "contents."
                )
        options = declared_options(config.algo)
        space = read_space(method["space"], options) if method["space"] else {}
        counts = method["first"], method["trials"], method["batch"]
        searches.append(Search(method["name"], config, space, *counts))
    return Design(Tuning(**record["tuning"]), searches, [])


def _read(folder: RunFolder) -> Json:
    record = read_json(folder.study)
    try:
        Tuning(**record["tuning"])
        dict(record["request"])
        for method in record["methods"]:
            child(folder, method["name"])
            if missing := {*Search._fields, "identities"} - method.keys():
                raise KeyError(*missing)
    except (KeyError, TypeError, AttributeError) as error:
        raise DamagedFileError(f"{folder.study} is damaged: {error!r}.") from error
    return record


def _named(config: Config) -> Json:
    return config.flat() | {kind: source_name(kind, getattr(config, kind)) for kind in SOURCES}


def _identities(config: Config) -> Identities:
    with identified(config.env, config.algo, config.network) as identities:
        return identities
