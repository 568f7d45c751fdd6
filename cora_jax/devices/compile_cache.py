"""Programs on disk: JAX's cache of compiled ones, and ours of traced ones.

JAX's helps only once a program is traced. A trace is named for all that could change it, down to
each source file's size and time. Code that is patched in memory shows in none of that, so only the
`cora` command keeps traces.
"""

import contextlib
import functools
import hashlib
import json
import math
import os
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import psutil

import cora_envs
from cora_envs.errors import warn

Versions = dict[str, list[int]]
"""For each source file, its size and the time at which it was modified."""

_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


@functools.cache
def enable() -> None:
    """Turn the cache on, in the user's cache folder unless JAX has been given another."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(home / "cora-jax" / "xla"))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update(_LEAST_SECONDS, 0.2)
    if not (folder := _local_folder()):
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _remove_damaged_programs(folder)
    except OSError as error:
        warn(f"No compiled program can be kept in JAX_COMPILATION_CACHE_DIR: {error}.")
        jax.config.update("jax_enable_compilation_cache", os.path.isdir(folder))
        jax.config.update(_LEAST_SECONDS, math.inf)
        # On a GPU, XLA would fail to save its autotuning there, and the compilation with it.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")


@contextlib.contextmanager
def keeping_all() -> Iterator[None]:
    """Keep even the quickest programs, for code that compiles hundreds of them one by one."""
    enable()
    least = jax.config.values[_LEAST_SECONDS]
    jax.config.update(_LEAST_SECONDS, least if least == math.inf else 0)
    try:
        yield
    finally:
        jax.config.update(_LEAST_SECONDS, least)


def _local_folder() -> Path | None:
    """The cache's folder, or None if it is off or is not on a file system."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not folder or "://" in folder or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    return Path(folder)


def _remove_damaged_programs(folder: Path) -> None:
    """JAX never overwrites an entry, so one that a kill cut short would fail in every later run."""
    stamp = folder / "checked"
    checked = stamp.stat().st_mtime if stamp.exists() else 0
    stamp.touch()
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(FileNotFoundError):  # Another run may have removed it.
            if entry.stat().st_mtime >= checked and _unpacked(entry) is None:
                entry.unlink()
                warn(f"A compiled program in {folder} is damaged, so it is compiled again.")


def _unpacked(entry: Path) -> bytes | None:
    """None if the checksum fails. An entry in zstd, which only JAX may be able to read, passes."""
    content = entry.read_bytes()
    try:
        return content if content.startswith(_ZSTD_MAGIC) else zlib.decompress(content)
    except zlib.error:
        return None


def traced(function: Callable[..., Any], shapes: list[Any], identity: str) -> Callable[..., Any]:
    """`function` for arrays of these shapes. `identity` is all that it depends on beside code."""
    folder, sources = _local_folder(), _versions(_source_files())
    if folder is None or _changed_since_start(sources):
        return function
    config = sorted(jax.config.values.items())
    key = repr((identity, shapes, jax.default_backend(), config, sources))
    path = folder / "traces" / hashlib.sha256(key.encode()).hexdigest()
    if not (program := _read_trace(path)):
        program = bytes(jax.export.export(jax.jit(function))(*shapes).serialize())
        # A module that is imported only while tracing cannot be in the key.
        imported = _versions(_source_files() - set(sources))
        if not _changed_since_start([*sources, *imported]):
            with contextlib.suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(zlib.compress(json.dumps(imported).encode() + b"\n" + program, 1))
    return jax.export.deserialize(bytearray(program)).call


def _read_trace(path: Path) -> bytes | None:
    """None if it is missing, damaged or out of date."""
    if not os.access(path, os.R_OK) or not (content := _unpacked(path)):
        return None
    header, _, program = content.partition(b"\n")
    imported = json.loads(header)
    return program if _versions(imported) == imported else None


def _source_files() -> set[str]:
    """The files of every module that is loaded, and of ours that are not yet."""
    loaded = (
        getattr(module, "__dict__", {}).get("__file__") for module in list(sys.modules.values())
    )
    packages = Path(__file__).parents[1], Path(cora_envs.__file__).parent
    ours = (file for package in packages for file in package.rglob("*.py"))
    return {str(file) for file in (*loaded, *ours) if file}


def _versions(files: Iterable[str]) -> Versions:
    versions = {}
    for file in sorted(files):
        with contextlib.suppress(OSError):
            status = os.stat(file)
            versions[file] = [status.st_size, status.st_mtime_ns]
    return versions


def _changed_since_start(files: Iterable[str]) -> bool:
    """If so, the code in memory may not be the code on disk, and no key can describe it."""
    start = _process_start()
    # A file that is moved into place keeps its mtime, but gets a new ctime.
    return any(not os.path.exists(file) or os.path.getctime(file) >= start for file in files)


def _process_start() -> float:
    return psutil.Process().create_time() - 2  # Linux gives it only to within a second.
