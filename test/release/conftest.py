import shutil

import pytest
from release_surface import READINGS, STORED


@pytest.fixture
def in_stored(tmp_path, monkeypatch):
    """Works in a copy of the stored files."""
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


@pytest.fixture
def in_readings(tmp_path, monkeypatch):
    """Works in a copy of the stored files of rigs of readings."""
    monkeypatch.chdir(shutil.copytree(READINGS, tmp_path / "readings"))
