from pathlib import Path

import jax
import numpy as np
import pytest
from jax._src import compiler
from jax.experimental.compilation_cache import compilation_cache

from cora_jax.devices import compile_cache

pytestmark = pytest.mark.filterwarnings("error:Error .* persistent compilation cache")
MIN_SECONDS = "jax_persistent_cache_min_compile_time_secs"


@pytest.fixture
def start_in():
    """Each call stands for the start of a process with its cache in that folder."""
    compile_cache.enable()
    before = {name: value for name, value in jax.config.values.items() if "_cache" in name}

    def use(values):
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    def start(folder):
        use({"jax_compilation_cache_dir": str(folder), MIN_SECONDS: 0})
        compile_cache.enable.__wrapped__()

    yield start
    use(before)


def compute():
    assert jax.jit(lambda x: 3 * x + 1)(np.float32(2)) == 7


@pytest.mark.parametrize("share_left", [0, 0.5])
def test_a_program_that_is_cut_short_is_replaced(start_in, tmp_path, share_left, capsys):
    def run():
        start_in(tmp_path)
        compute()
        return capsys.readouterr().err

    assert not run()
    (entry,) = tmp_path.glob("*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[: int(share_left * entry.stat().st_size)])
    assert "is damaged" in run()
    assert entry.exists() and not run()


@pytest.mark.parametrize("exists", [False, True])
def test_nothing_is_written_to_a_cache_that_is_not_writable(
    start_in, tmp_path, exists, monkeypatch, capsys
):
    def refuse(path):
        raise PermissionError(13, "Read-only file system", str(path))

    (tmp_path / "file").touch()
    monkeypatch.setattr(Path, "touch", refuse)  # A folder's mode would not stop root.
    start_in(tmp_path if exists else tmp_path / "file" / "cache")
    compute()
    assert capsys.readouterr().err.count("No compiled program can be kept") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
    options = compiler.get_compile_options(1, 1)  # Its parts are freed with it, so it is held.
    assert not options.executable_build_options.debug_options.xla_gpu_per_fusion_autotune_cache_dir
    assert jax.config.values["jax_enable_compilation_cache"] == exists
