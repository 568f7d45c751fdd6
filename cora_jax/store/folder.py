"""The run folder: claiming a new one, and opening an old one. Loads no JAX."""

import contextlib
import itertools
import re
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import filelock

from cora_envs.entities import Entities
from cora_envs.errors import UsageError, warn
from cora_envs.protocol import EnvSpec
from cora_jax.config.file import config_text, read_config
from cora_jax.config.plan import Plan
from cora_jax.store import files, migrations

Identities = dict[str, str]
"""A digest for each of "env", "algo" and "network" that a run was given as a Python object."""


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.config, self.facts = path / "config.yaml", path / "run.json"
        self.metrics, self.summary = path / "metrics.csv", path / "summary.json"
        self.curves, self.checkpoints = path / "curves.png", path / "checkpoints"
        self.evaluations, self.times = path / "evaluations.csv", path / "times.csv"
        self.tensorboard = path / "tensorboard"
        # These mark a folder that holds run folders, in place of a run.
        self.sweep, self.study = path / "sweep.json", path / "study.json"
        self.trials = path / "tuning"

    @classmethod
    def existing(cls, path: Path | str) -> Self:
        folder = cls(Path(path).expanduser())
        if not folder.holds_run:
            if kind := folder.parent_kind:
                runs = sorted(each.parent for each in folder.path.glob(f"*/{folder.facts.name}"))
                example = f", such as {runs[0]}" if runs else ""
                raise UsageError(f"{folder.path} holds a {kind}: name one of its runs{example}.")
            reason = f"it has no {folder.facts.name}" if folder.path.is_dir() else "no such folder"
            raise UsageError(f"{folder.path} is not a run folder: {reason}.")
        if cut_short := folder._cut_short():
            raise files.CutShortError(cut_short[0])
        files.read_json(folder.facts)
        return folder

    @classmethod
    def repaired(cls, path: Path | str) -> Self:
        """Like `existing`, but it first restores a config.yaml or run.json that is cut short."""
        for file in cls(Path(path).expanduser())._cut_short():
            warn(f"{file} is cut short, so it is restored from its copy.")
            files.write_atomically(file, _copy_of(file).read_bytes())
        return cls.existing(path)

    @classmethod
    def is_marked(cls, path: Path) -> bool:
        """Whether a run is there, finished or not."""
        folder = cls(path)
        # wandb keeps a config.yaml of its own, so that name alone does not mark a run.
        return folder.config.exists() and (folder.summary.exists() or folder.facts.exists())

    @classmethod
    def named_for(cls, plan: Plan, stamp: str | None) -> Self:
        """Under runs/, named for the task, the method, and the `stamp` or else the time."""
        words = re.findall(r"\w+", f"{plan.env} {plan.algo}")
        return cls(Path("runs") / "-".join([*words, stamp or time.strftime("%Y%m%d-%H%M%S")]))

    @classmethod
    def numbered(cls, plan: Plan, stamp: str | None) -> Self:
        """Make a new folder of that name, with a number if it is taken."""
        name = cls.named_for(plan, stamp).path.name
        for suffix in itertools.chain([""], (f"-{i}" for i in itertools.count(2))):
            with contextlib.suppress(FileExistsError):
                (path := Path("runs") / (name + suffix)).mkdir(parents=True)
                break
        return cls(path)

    @property
    def holds_run(self) -> bool:
        return self.facts.is_file() and self.config.is_file()

    @property
    def parent_kind(self) -> str | None:
        """Either "sweep" or "study", if the folder holds the run folders of one."""
        return next((mark.stem for mark in (self.sweep, self.study) if mark.is_file()), None)

    def require_unused(self) -> None:
        if kind := "run" if self.holds_run else self.parent_kind:
            raise UsageError(
                f"{self.path} already holds a {kind}. Continue it with `cora resume`, "
                "or choose another folder."
            )
        if self.path.exists() and not self.path.is_dir():
            raise UsageError(f"{self.path} is a file, not a folder.")
        tables = (self.metrics, self.evaluations, self.times)
        for path in (self.config, *tables, self.summary, self.curves, self.checkpoints):
            if path.exists():
                raise UsageError(f"{path} would be overwritten: choose another folder.")

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """The system frees the lock however its holder ends."""
        lock = filelock.FileLock(self.path / ".lock", timeout=0)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except filelock.Timeout:
            raise UsageError(f"Another process is training in {self.path}.") from None
        except OSError as error:
            raise UsageError(f"Cannot write to {self.path}: {error.strerror}.") from error
        try:
            yield
        finally:
            lock.release()

    def create(
        self,
        plan: Plan,
        spec: EnvSpec,
        versions: dict[str, str] | None = None,
        given: Sequence[str] = (),
        identities: Identities | None = None,
    ) -> None:
        """`versions` are the simulator's, and `given` names the settings that were no defaults."""
        self.require_unused()
        facts = {"format_version": files.FORMAT_VERSION, "id": uuid.uuid4().hex[:12]}
        facts |= {"versions": versions or {}, "given": sorted(given)}
        facts |= {"identities": identities or {}}
        files.write_json(self.facts, facts | {"release": version("cora-jax"), "spec": asdict(spec)})
        files.write_atomically(_copy_of(self.facts), self.facts.read_bytes())
        self.write_plan(plan)

    def abandon(self) -> None:
        """Take back `create`, so that a corrected command can use the same folder."""
        for file in (self.config, self.facts):
            file.unlink()
            _copy_of(file).unlink(missing_ok=True)

    def write_plan(self, plan: Plan) -> None:
        for file in (self.config, _copy_of(self.config)):
            files.write_atomically(file, config_text(plan))

    def read_plan(self) -> Plan:
        return Plan.from_flat(migrations.upgraded_stored_config(read_config(self.config)))

    def read_id(self) -> str:
        return self._read_facts()["id"]

    def read_release(self) -> str:
        """The version that began the run."""
        return self._read_facts()["release"]

    def read_given(self) -> list[str]:
        """The names of the settings that the run was given when it began."""
        return self._read_facts()["given"]

    def read_identities(self) -> Identities:
        """The digests of the objects that the run began with, if it recorded any."""
        return self._read_facts()["identities"]

    def read_versions(self) -> dict[str, str]:
        """Of the simulator as the run began, where that is no Python package."""
        return self._read_facts()["versions"]

    def read_spec(self) -> EnvSpec:
        stored = self._read_facts()["spec"]
        sizes = {name: tuple(value) for name, value in stored.items() if isinstance(value, list)}
        entities = stored.get("entities") and Entities.from_json(stored["entities"])
        return EnvSpec(**stored | sizes | {"entities": entities})

    def read_spec_fields(self) -> list[str]:
        """The fields of the spec that run.json has."""
        return list(self._read_facts()["spec"])

    def finished_summary(self, plan: Plan) -> dict[str, Any] | None:
        """The summary, if the run has done all that `plan` asks."""
        if not self.summary.exists():
            return None
        summary = files.read_json(self.summary)
        return summary if Plan.from_flat(summary["config"]).updates == plan.updates else None

    def _cut_short(self) -> list[Path]:
        """Half of a config.yaml is still valid YAML, so only a copy can show what it lacks."""
        return [
            file
            for file in (self.config, self.facts)
            if file.is_file()
            and _copy_of(file).is_file()
            and files.is_cut_short(file, _copy_of(file).read_bytes().rstrip(b"\n"))
        ]

    def _read_facts(self) -> dict[str, Any]:
        return migrations.upgraded_facts(files.read_json(self.facts))


def _copy_of(file: Path) -> Path:
    return file.with_name(f".{file.name}.copy")
