import shutil

import pytest

from cora_jax import train
from tests.run.tiny import UPDATE, tiny


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """A finished run, never to be changed."""
    return train(tiny(tmp_path_factory.mktemp("runs") / "é unbroken"), quiet=True).folder


@pytest.fixture(scope="session")
def _short(tmp_path_factory):
    return train(tiny(tmp_path_factory.mktemp("runs"), steps=12 * UPDATE), quiet=True).folder


@pytest.fixture
def short(_short, tmp_path):
    """A copy of the same run, ended after 12 updates: between two log points."""
    return shutil.copytree(_short, tmp_path / "short")
