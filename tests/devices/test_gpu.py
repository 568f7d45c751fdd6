"""With a stand-in for nvidia-smi. No test here has run on a GPU."""

import os
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import pytest
from jaxlib import xla_client

from cora_envs.errors import UsageError
from cora_jax.devices import gpu, memory
from tests.tiny import ROOT


@pytest.fixture
def smi(tmp_path, monkeypatch):
    def answer(line, status=0):
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{line}'\nexit {status}")
        (tmp_path / "nvidia-smi").chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.delenv("MAKEFLAGS", raising=False)
    return answer


def extras_to_install(venv, *targets, holding=()):
    for name in ("bin/python", *holding):
        (venv / name).parent.mkdir(parents=True, exist_ok=True)
        (venv / name).touch()
    command = ["make", "--dry-run", f"VENV={venv}", *targets]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    return done.stderr if done.returncode else re.findall(r"'\.\[(.*)\]'", done.stdout)


def package(name):
    return f"lib/python3.11/site-packages/{name}-1.dist-info"


@pytest.mark.parametrize(
    ("card", "extras"),
    [
        ("No devices were found", []),
        ("580.65.06, 8.9", ["cuda"]),
        ("550.54.14, 8.9", ["cuda12"]),
        ("580.65.06, 7.0", ["cuda12"]),
    ],
)
def test_an_environment_from_a_login_node_gains_the_gpus_cuda(smi, tmp_path, card, extras):
    smi(card)
    assert extras_to_install(tmp_path, "run", holding=[".wandb"]) == extras
    assert extras_to_install(tmp_path, "cuda") == (extras or ["cuda"])
    assert extras_to_install(tmp_path, "run", holding=[".cuda", ".cuda12"]) == []


def test_make_never_mixes_two_cudas(smi, tmp_path):
    smi("580.65.06, 8.9")
    assert sorted(extras_to_install(tmp_path / "new", "vmas")) == ["cuda", "vmas"]
    old = [package("jax_cuda12_plugin")]
    assert "cuda" not in extras_to_install(tmp_path / "old", "run", holding=old)
    assert "cannot share" in extras_to_install(tmp_path / "old", "vmas")
    assert "vmas" in extras_to_install(tmp_path / "old", "vmas", holding=[package("torch")])
    torch = [package("nvidia_cudnn_cu13")]
    assert "cannot share" in extras_to_install(tmp_path, "cuda", "CUDA=12", holding=torch)


def test_a_gpu_that_jax_cannot_use_is_named_unless_the_cpu_was_chosen(smi, monkeypatch, capsys):
    def said(platforms):
        before = jax.config.values["jax_platforms"]
        jax.config.update("jax_platforms", platforms)
        try:
            gpu.warn_of_an_unusable_gpu()
        finally:
            jax.config.update("jax_platforms", before)
        return capsys.readouterr().err

    if jax.default_backend() != "cpu":
        pytest.skip("JAX can use this machine's GPU")
    monkeypatch.setattr(gpu, "_CUDNN", ("numpy", "not-installed"))
    smi("No devices were found", status=6)
    assert not said("")
    smi("NVIDIA GeForce RTX 4090")
    assert re.search("RTX 4090.*make cuda", said("")) and not said("cpu")
    monkeypatch.setattr(gpu, "_CUDNN", ("numpy", "jax"))
    assert "are both installed" in said("")


def budget(stats, memory_gb=None):
    card = SimpleNamespace(platform="gpu", device_kind="RTX 4090", memory_stats=lambda: stats)
    return memory.device_budget(SimpleNamespace(local_devices=[card]), memory_gb)


def test_the_budget_stays_within_what_xla_hands_out():
    stats = {"bytes_limit": 20e9}
    assert [budget(stats, gb) for gb in (None, 5, 19, 60)] == [18e9, 5e9, 19e9, 20e9]


@pytest.mark.parametrize("stats", [None, {"bytes_limit": 0}])
def test_an_allocator_with_no_limit_gets_a_budget_from_the_smallest_card(smi, stats):
    smi("81559\n24564")
    assert 18e9 < budget(stats) < budget(stats, 60) < 24564 * 2**20
    smi("[N/A]")
    assert budget(stats, 5) == 5e9
    with pytest.raises(UsageError, match="RTX 4090: give memory_gb"):
        budget(stats)


@pytest.mark.parametrize(
    ("variables", "cap"),
    [
        ({}, 0.9),
        ({"XLA_CLIENT_MEM_FRACTION": ".5"}, 0.5),
        ({"XLA_PYTHON_CLIENT_MEM_FRACTION": ".5"}, 0.5),
        ({"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}, None),
    ],
)
def test_xlas_cap_is_raised_unless_it_is_given_or_would_be_taken_at_once(
    variables, cap, monkeypatch
):
    monkeypatch.setattr(os, "environ", dict(variables))
    gpu.allocate_on_demand()
    assert xla_client.generate_pjrt_gpu_plugin_options().get("memory_fraction") == cap


def started(platforms, before="", after=""):
    code = f"import jax\n{before}\nfrom cora_jax.devices import hosts\nhosts.start_jax()\n{after}"
    variables = {k: v for k, v in os.environ.items() if k != "XLA_PYTHON_CLIENT_PREALLOCATE"}
    variables |= {"JAX_PLATFORMS": platforms, "CUDA_VISIBLE_DEVICES": ""}
    return subprocess.run([sys.executable, "-c", code], env=variables, capture_output=True)


@pytest.mark.slow
def test_asking_for_a_gpu_alone_keeps_a_cpu_device_and_takes_memory_as_needed():
    """A second CPU client stands in for the GPU."""
    before = """
from jax._src import xla_bridge
from jaxlib import xla_client
jax.default_backend = lambda: "card"
xla_bridge.register_backend_factory("card", xla_client.make_cpu_client)
"""
    after = """
assert jax.local_devices(backend="cpu")
assert xla_client.generate_pjrt_gpu_plugin_options()["preallocate"] is False
"""
    done = started("card", before, after)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_asking_for_a_missing_gpu_never_trains_on_the_cpu():
    assert b"UsageError: JAX_PLATFORMS asks for cuda" in started("cuda").stderr
