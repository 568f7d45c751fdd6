"""Finding the folder of a run, a sweep or a study, telling whose it is, and holding it."""

import contextlib
import os
import re
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from cora_envs.errors import UsageError
from cora_envs.identity import identity_of
from cora_jax.config.file import config_text
from cora_jax.config.plan import Plan
from cora_jax.config.request import SOURCES, Config
from cora_jax.run.process import Interrupted
from cora_jax.store.folder import Identities, Kind, RunFolder
from cora_jax.store.studies import abandon_if_untrained

_BEFORE_TRAINING: dict[str, str] = {}
"""For each digest that a run has left an object with, the digest that the object came with."""


@dataclass
class Claim:
    """Finding it writes nothing, and loads no JAX."""

    folder: RunFolder
    continues: bool = True
    """Whether the work has already begun there."""
    needs_number: bool = False
    """Whether nobody named the folder, so that it gives way to another of its name."""

    @classmethod
    def find(cls, kind: Kind, out: Path | str | None, resume: bool, plan: Plan, marks: str) -> Self:
        """`plan`, which is that of its first run, and `marks` tell it from a Slurm job's others."""
        if resume and not out:
            raise UsageError(f"To resume, name the {kind}'s folder with `out`.")
        folder = RunFolder(Path(out) if out else default_path(kind, plan, marks))
        is_requeued = os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
        if (resume or is_requeued) and folder.kind == kind:
            return cls(folder)
        if not (out or is_requeued):
            return cls(folder, continues=False, needs_number=True)
        folder.require_unused()
        return cls(folder, continues=False)

    def require_same(self, there: Mapping[str, object], here: Mapping[str, object]) -> None:
        """Refuses to continue other work than was asked, and names each difference."""
        differing = [
            f"{name} is {there.get(name, 'not given')} there and {here.get(name, 'not given')} here"
            for name in {**there, **here}
            if there.get(name) != here.get(name)
        ]
        if differing:
            raise self.holds_another("; ".join(differing))

    def require_same_objects(self, there: Identities, here: Identities) -> None:
        for name, digest in there.items():
            if here.get(name, digest) != digest:
                raise self.holds_another(
                    f"its {name} was an object with other contents. Use another folder, with "
                    "init_from to start from saved weights. If the difference does not matter, "
                    f'delete "identities" from its {self.folder.kind}.json'
                )

    def holds_another(self, difference: str) -> UsageError:
        return UsageError(f"{self.folder.path} holds another {self.folder.kind}: {difference}.")

    @contextlib.contextmanager
    def held(self, create: Callable[[RunFolder], None] | None = None) -> Iterator[RunFolder]:
        """The folder on every host. The leader locks it, and first calls `create` on it."""
        from cora_jax.devices import hosts

        hosts.start_jax()
        leader, folder = hosts.is_leader(), self.folder
        if leader and self.needs_number:
            folder = RunFolder.numbered(folder.path)
        with folder.locked() if leader else contextlib.nullcontext():
            if is_new := leader and not self.continues:
                folder.require_unused()  # Another process may have been quicker.
            try:
                if leader and create:
                    create(folder)
                folder = RunFolder(Path(hosts.leaders_text(str(folder.path))))
                yield folder
            except Interrupted as interrupt:
                interrupt.folder = folder.path  # Of a sweep and its run, the sweep comes last.
                raise
            except Exception as error:
                if is_new:
                    abandon_if_untrained(folder)
                if isinstance(error, OSError) and not hasattr(error, "__notes__"):
                    error.add_note(f"Checkpoints in {folder.path} are intact for `cora resume`.")
                raise


def default_path(kind: Kind, plan: Plan, marks: str = "") -> Path:
    """Named for the time or, so that a requeued job finds it again, for the job and the config."""
    words = re.findall(r"\w+", f"{plan.env} {plan.algo if kind == 'run' else kind}")
    stamp = time.strftime("%Y%m%d-%H%M%S")
    if (job := os.environ.get("SLURM_JOB_ID", "")).isdecimal():
        stamp = f"job{job}-{zlib.crc32((config_text(plan) + marks).encode()):08x}"
    return Path("runs") / "-".join([*words, stamp])


def identities_of(config: Config) -> Identities:
    """A name tells one task or method from another. An object's class does not; its digest does."""
    sources = {kind: getattr(config, kind) for kind in SOURCES}
    digests = {k: identity_of(x) for k, x in sources.items() if not isinstance(x, str | None)}
    return {kind: _BEFORE_TRAINING.get(digest, digest) for kind, digest in digests.items()}


def keep_identities(config: Config, identities: Identities) -> None:
    """What a run has done to an object, such as filling a cache, does not make it another one."""
    for kind, digest in identities.items():
        _BEFORE_TRAINING[identity_of(getattr(config, kind))] = digest
