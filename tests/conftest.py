import os
import shutil
from importlib import metadata
from pathlib import Path

import pytest

import cora_jax
from cora_jax.run import process
from tests.tiny import UPDATE, tiny

# Set before JAX loads, and inherited by the processes that tests start.
os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path.home() / ".cache/cora-jax/tests"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
# Compiling takes most of the tests' time, and these save most of that.
_QUICKLY = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if metadata.version("jaxlib").startswith("0.10."):
    _QUICKLY += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICKLY)


@pytest.fixture(autouse=True)
def _as_a_library(monkeypatch):
    """A test that runs a script takes the process for the command, which must not outlast it."""
    monkeypatch.setattr(process, "_owned", False)


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """A finished run, never to be changed."""
    return cora_jax.train(tiny(tmp_path_factory.mktemp("runs") / "é unbroken"), quiet=True).folder


@pytest.fixture(scope="session")
def _short(tmp_path_factory):
    return cora_jax.train(
        tiny(tmp_path_factory.mktemp("runs"), steps=12 * UPDATE), quiet=True
    ).folder


@pytest.fixture
def short(_short, tmp_path):
    """A copy of the same run, ended after 12 updates: between log points, at an evaluation."""
    return shutil.copytree(_short, tmp_path / "short")
