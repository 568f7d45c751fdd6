"""Large arrays are saved and restored in slices. Here the limits are lowered to a few bytes."""

import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest

from cora_jax import load_policy, resume, train
from cora_jax.store import checkpoints, train_state
from cora_jax.store.train_state import SlicedArray
from tests.tiny import ROOT, TINY, UPDATE, arrays, assert_identical, tiny


@pytest.fixture
def sliced(short, monkeypatch):
    """The run after 15 updates. It has read whole arrays, and has saved the largest in slices."""
    limit = sorted({x.nbytes for k, x in arrays(short).items() if k.startswith("state.")})[-2]
    monkeypatch.setattr(train_state, "LARGE_BYTES", limit)
    monkeypatch.setattr(train_state, "SLICE_BYTES", limit // 2)
    return resume(short, steps=15 * UPDATE, quiet=True).folder


def test_a_run_saved_in_slices_ends_as_one_saved_whole(sliced, unbroken):
    large = [
        x
        for x in checkpoints.load_newest(sliced / "checkpoints").arrays.values()
        if isinstance(x, SlicedArray)
    ]
    sizes = [[values.nbytes for values in array.slices()] for array in large]
    assert sizes and all(len(x) > 1 and max(x) <= train_state.SLICE_BYTES for x in sizes)
    resume(sliced, steps=TINY["steps"], quiet=True)
    assert_identical(sliced, unbroken)


def test_resume_notices_a_damaged_slice(sliced, capsys):
    for file in sliced.glob(f"checkpoints/{15 * UPDATE}/slices/*/1/**/d/*"):
        os.truncate(file, file.stat().st_size // 2)
    resume(sliced, quiet=True)
    assert "is damaged" in capsys.readouterr().err
    assert (sliced / f"checkpoints/damaged-{15 * UPDATE}").is_dir()


def test_loading_a_policy_or_starting_from_it_reads_no_buffer(short, tmp_path):
    checkpoint = checkpoints.load_newest(short / "checkpoints")
    checkpoint.arrays["state.value.buffer.experience"] = SlicedArray.along_longest_axis(
        (3, 5), np.dtype("f4"), lambda *_: np.ones((3, 5), "f4")
    )
    checkpoints.save(short / "checkpoints", 999, checkpoint)
    with mock.patch.object(checkpoints, "read_arrays", wraps=checkpoints.read_arrays) as read:
        load_policy(short)
        train(tiny(tmp_path / "warm", steps=UPDATE, init_from=short), quiet=True)
    assert [call.args[0].name for call in read.call_args_list] == ["arrays", "arrays"]


@pytest.mark.slow
def test_slices_cross_devices_that_hold_unequal_numbers_of_members():
    code = """
import numpy as np
from cora_jax.devices.placement import Placement
placement, whole = Placement.over_devices(3), np.arange(42, dtype="f4").reshape(3, 2, 7)
array = placement.put_slices(whole.shape, whole.dtype, 2, np.split(whole, [3, 6], 2))
assert len(array.devices()) == 2 and (placement.get(array) == whole).all()
assert (placement.get_slice(array, 2, 3, 3) == whole[..., 3:6]).all()
"""
    variables = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=variables, check=True)
