"""The folder of a run, a sweep or a study, and a run's config.yaml and run.json. Loads no JAX."""

import contextlib
import itertools
import re
import shlex
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

import filelock

from cora_envs.errors import UsageError, warn
from cora_envs.protocol import EnvSpec
from cora_envs.reading import Reading
from cora_jax import __version__
from cora_jax.config.file import config_text, read_config
from cora_jax.config.plan import Plan
from cora_jax.store import checkpoints, files, migrations
from cora_jax.store.files import DamagedFileError, Json

Kind = Literal["run", "sweep", "study"]
Identities = dict[str, str]
"""A digest for each of "env", "algo" and "network" that a run was given as a Python object."""


@dataclass(frozen=True, kw_only=True)
class Facts:
    """run.json: how a run began."""

    id: str
    release: str
    versions: dict[str, str]
    """Of the simulator, where that is no Python package."""
    given: list[str]
    """The names of the settings that were no defaults."""
    identities: Identities
    spec: Json
    reading: Reading | None = None
    """What was concluded about the task, so that it is never guessed again."""
    config: str = ""
    """config.yaml as it was last written. Half of it is still valid YAML: this shows a cut."""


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
        self.trials, self._lock = path / "tuning", path / ".lock"

    @classmethod
    def existing(cls, path: Path | str) -> Self:
        folder = cls(Path(path).expanduser())
        folder._require_run()
        if folder._lost_config():
            raise files.CutShortError(folder.config)
        return folder

    @classmethod
    def repaired(cls, path: Path | str) -> Self:
        """Like `existing`, but it first restores a run.json or a config.yaml that is cut short."""
        folder = cls(Path(path).expanduser())
        if not folder.facts.is_file():
            folder._require_run()
        try:
            files.read_json(folder.facts)
        except DamagedFileError:
            facts = checkpoints.newest_notes(folder.checkpoints).get("run")
            if not (facts := facts or migrations.copied_facts(folder.path)):
                raise
            warn(f"{folder.facts} is damaged, so it is written again.")
            files.write_json(folder.facts, facts)
        if text := folder._lost_config():
            warn(f"{folder.config} is missing or cut short, so it is written again.")
            files.write_atomically(folder.config, text)
        folder._require_run()
        return folder

    @classmethod
    def is_marked(cls, path: Path) -> bool:
        """Whether a run is there, finished or not."""
        folder = cls(path)
        # wandb keeps a config.yaml of its own, so that name alone does not mark a run.
        return folder.config.exists() and (folder.summary.exists() or folder.facts.exists())

    @classmethod
    def numbered(cls, path: Path) -> Self:
        """Make a new folder there, with a number after its name if that is taken."""
        _make(path.parent)
        for suffix in itertools.chain([""], (f"-{i}" for i in itertools.count(2))):
            with contextlib.suppress(FileExistsError):
                (new := path.with_name(path.name + suffix)).mkdir()
                break
        return cls(new)

    @property
    def kind(self) -> Kind | None:
        """What the folder holds."""
        if self.facts.is_file() and self.config.is_file():
            return "run"
        return "sweep" if self.sweep.is_file() else "study" if self.study.is_file() else None

    @property
    def advice_to_repeat(self) -> str:
        """For a folder whose command ended while it was making it."""
        flags = shlex.join(["--out", str(self.path), "--resume"])
        return f"If its command ended before it began to train, repeat that with: {flags}"

    def child(self, name: str) -> Self:
        """The run folder that a sweep's or a study's record names, which cannot lie elsewhere."""
        if not re.fullmatch(r"[\w,=+-][\w.,=+-]*", name):
            raise DamagedFileError(
                f"The record in {self.path} names no folder of its own: {name!r}."
            )
        return type(self)(self.path / name)

    def require_unused(self) -> None:
        if self.kind:
            raise UsageError(
                f"{self.path} already holds a {self.kind}. Continue it with `cora resume`, "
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
        _make(self.path)
        lock = filelock.FileLock(self._lock, timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise UsageError(f"Another process is training in {self.path}.") from None
        except OSError as error:
            raise UsageError(f"Cannot write to {self.path}: {error.strerror}.") from error
        try:
            yield
        finally:
            lock.release()

    def create(self, plan: Plan, facts: Json) -> None:
        """Begin a run. `facts` has the fields of `Facts` that its task and its config decide."""
        stamps = {"id": uuid.uuid4().hex[:12], "release": __version__}
        self.write_plan(plan, {"format_version": files.FORMAT_VERSION, **stamps, **facts})

    def write_plan(self, plan: Plan, facts: Json | None = None) -> None:
        """run.json comes first, since config.yaml can be written again from it."""
        text = config_text(plan)
        files.write_json(self.facts, (facts or files.read_json(self.facts)) | {"config": text})
        files.write_atomically(self.config, text)

    def save(self, checkpoint: checkpoints.Checkpoint) -> None:
        """Add a checkpoint, from which run.json can be restored too."""
        if self.facts.exists():
            checkpoint.notes["run"] = files.read_json(self.facts)
        checkpoints.save(self.checkpoints, checkpoint.notes["env_steps"], checkpoint)

    def read_plan(self) -> Plan:
        return Plan.from_flat(migrations.upgraded_stored_config(read_config(self.config)))

    def read_facts(self) -> Facts:
        facts = migrations.upgraded_facts(files.read_json(self.facts), self.path)
        return files.validated(self.facts, Facts, facts)

    def read_identities(self) -> Identities:
        """The digests that an object can be checked against."""
        return migrations.comparable(self.read_facts().identities)

    def read_spec(self) -> EnvSpec:
        return files.validated(self.facts, EnvSpec, self.read_facts().spec)

    def read_summary(self) -> Json:
        return migrations.upgraded_summary(files.read_json(self.summary))

    def finished_summary(self, plan: Plan) -> Json | None:
        """The summary, if the run has done all that `plan` asks."""
        if not self.summary.exists():
            return None
        summary = self.read_summary()
        return summary if Plan.from_flat(summary["config"]).updates == plan.updates else None

    def _require_run(self) -> None:
        if self.kind in ("sweep", "study"):
            runs = sorted(each.parent for each in self.path.glob(f"*/{self.facts.name}"))
            example = f", such as {runs[0]}" if runs else ""
            raise UsageError(f"{self.path} holds a {self.kind}: name one of its runs{example}.")
        if not self.path.is_dir():
            raise UsageError(f"{self.path} is not a run folder: no such folder.")
        if not self.kind:
            missing = self.config if self.facts.exists() else self.facts
            was_begun = self._lock.exists() and not self.metrics.exists()
            advice = f" {self.advice_to_repeat}" if was_begun else ""
            raise UsageError(f"{self.path} is not a run folder: it has no {missing.name}.{advice}")

    def _lost_config(self) -> str | None:
        """The whole text of a config.yaml that is missing or cut short."""
        text = self.read_facts().config
        if self.config.exists() and not files.is_cut_short(self.config, text.rstrip("\n").encode()):
            return None
        return text


def _make(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        reason, at = error.strerror, Path(error.filename)
        if at.is_symlink():
            reason = f"{at} is a link to {at.readlink()}, which is no folder"
        raise UsageError(f"Cannot write to {path}: {reason}.") from error
