import shutil

import pytest
from release_surface import STORED


@pytest.fixture
def in_stored(tmp_path, monkeypatch):
    """Works in a copy of the stored files."""
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))
