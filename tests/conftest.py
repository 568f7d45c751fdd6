import gc
import os
import shutil
from importlib import metadata
from pathlib import Path
from unittest import mock

import pytest

import cora_jax
from cora_jax.run import process
from cora_jax.settings import Hyper
from tests.passed_log import PassedLog
from tests.tiny import TINY, UPDATE, tiny

# Set before JAX loads, and inherited by the processes that tests start.
os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path.home() / ".cache/cora-jax/tests"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
if os.environ["JAX_PLATFORMS"] != "cpu":  # A GPU's TF32 is coarser than the tests' tolerances.
    os.environ.setdefault("JAX_DEFAULT_MATMUL_PRECISION", "highest")
# Compiling takes most of the tests' time, and these save most of that.
_FAST_COMPILE = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if metadata.version("jaxlib").startswith("0.10."):
    _FAST_COMPILE.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_FAST_COMPILE))
# Importing and tracing make millions of objects that live on, so collecting often is futile.
gc.set_threshold(200_000)


def pytest_addoption(parser):
    parser.addoption(
        "--passed-log",
        type=Path,
        help="leave out the tests that this file lists, and add to it those that pass",
    )


def pytest_configure(config):
    if path := config.getoption("--passed-log"):
        config.pluginmanager.register(PassedLog(path, config))


@pytest.fixture(autouse=True)
def _as_a_library(monkeypatch):
    """A test that runs a script takes the process for the command, which must not outlast it."""
    monkeypatch.setattr(process, "_owned", False)


@pytest.fixture(scope="session", autouse=True)
def _trace_the_tiny_run_once():
    """Dozens of tests train the run of `tiny`. They share its compiled updates."""
    from cora_jax.run.programs import Programs

    compile_updates, compiled = Programs._compile, {}

    def compile_once(programs, effort):
        plan = programs.plan
        is_tiny = (plan.env, plan.algo) == (TINY["env"], TINY["algo"])
        if not is_tiny or plan.memory_gb or plan.network:
            return compile_updates(programs, effort)
        static = {k: v for k, v in vars(plan.settings).items() if k not in Hyper._fields}
        key = repr((plan.env_options, static, programs.placement))
        if key not in compiled:
            compiled[key] = compile_updates(programs, effort)
        return compiled[key]

    with mock.patch.object(Programs, "_compile", compile_once):
        yield


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """A finished run that was never interrupted. No test may change it."""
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
