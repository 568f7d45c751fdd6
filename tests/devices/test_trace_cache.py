import importlib
import os
import sys
import time
import types

import jax
import numpy as np
import pytest

from cora_jax import Config
from cora_jax.config.resolve import resolve
from cora_jax.devices import compile_cache
from cora_jax.run import process

X = np.float32([1, 2])


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """Each call stands for a new process, which has imported the files as they are now."""
    monkeypatch.setattr(compile_cache, "_process_start", lambda: time.time() + 1)
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.jit(lambda: 0)()  # XLA's own cache stays where it is first used.
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    times(0, identity="what the first trace imports")
    yield tmp_path / "traces"
    jax.config.update("jax_compilation_cache_dir", before)


def times(factor, identity="", x=X, imports="os"):
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype)]

    def multiply(x):
        importlib.import_module(imports)
        return factor * x

    return compile_cache.traced(multiply, shapes, identity)(x)[0]


def test_a_trace_is_reused_until_anything_that_it_depends_on_changes(cache, monkeypatch):
    source = cache.with_name("rules.py")
    source.write_text("a = 1")
    monkeypatch.setitem(sys.modules, "rules", types.SimpleNamespace(__file__=str(source)))
    assert [times(2), times(3)] == [2, 2]
    assert times(4, identity="other settings") == 4
    assert times(5, x=X[:1]) == 5
    with jax.default_matmul_precision("bfloat16"):
        assert times(6) == 6
    source.write_text("a = 10")
    assert times(7) == 7


def test_old_code_is_not_stored_for_a_file_that_was_edited_after_its_import(cache, monkeypatch):
    source = cache.with_name("rules.py")
    source.write_text("a = 1")
    monkeypatch.setitem(sys.modules, "rules", types.SimpleNamespace(__file__=str(source)))
    with monkeypatch.context() as earlier_process:
        earlier_process.setattr(compile_cache, "_process_start", lambda: source.stat().st_ctime)
        os.utime(source, (0, 0))  # As when an older version is moved into place.
        assert times(2) == 2
    assert [times(3), times(4)] == [3, 3]


def test_a_module_that_is_imported_only_while_tracing_counts_too(cache, monkeypatch):
    source = cache.with_name("imported_late.py")
    source.write_text("a = 1")
    monkeypatch.syspath_prepend(source.parent)

    def in_a_new_process(factor):
        result = times(factor, imports="imported_late")
        sys.modules.pop("imported_late", None)
        return result

    assert [in_a_new_process(2), in_a_new_process(3)] == [2, 2]
    source.write_text("a = 10")
    assert in_a_new_process(4) == 4


def test_a_damaged_trace_is_made_again(cache):
    times(2)
    for file in cache.iterdir():
        file.write_bytes(file.read_bytes()[:-9])
    assert [times(3), times(4)] == [3, 3]


def test_only_the_commands_own_tasks_and_methods_are_cached(monkeypatch):
    def identity(**given):
        return process.trainer_identity(resolve(Config(**given)).plan)

    assert identity() is None
    monkeypatch.setattr(process, "_owned", True)
    changes = ({"env": "smax/3m"}, {"algo": "coma"}, {"env_options": {"tuned": False}})
    found = [identity(**x) for x in ({}, *changes, {"settings": {"epochs": 9}})]
    assert all(found) and len(set(found)) == len(found)
    others = ({"env": "mabrax"}, {"env": "mine:Env"}, {"algo": "examples.own_rule:by_surprise"})
    assert not any(identity(**x) for x in others)
