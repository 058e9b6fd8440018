"""Nothing half-written appears, and nothing is lost."""

import os

import pytest

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.output import atomic_output


def write(path, force=False):
    with atomic_output(path, force) as temporary:
        temporary.write_text("new")


def test_a_file_appears_only_at_the_end(tmp_path):
    with atomic_output(tmp_path / "out", False) as temporary:
        temporary.write_text("new")
        assert not (tmp_path / "out").exists()
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out", "new")]


def test_an_interrupt_leaves_the_old_file(tmp_path):
    (tmp_path / "out").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_output(tmp_path / "out", True) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_file_that_appears_meanwhile_needs_force(tmp_path):
    path = tmp_path / "out"
    with pytest.raises(PermfusionError, match="--force"), atomic_output(path, False) as temporary:
        temporary.write_text("new")
        path.write_text("another's")
    assert path.read_text() == "another's"
    write(path, force=True)
    assert path.read_text() == "new"


def test_force_replaces_a_bag_and_no_other_folder(tmp_path):
    bag = tmp_path / "bag"
    bag.mkdir()
    (bag / "old_0.mcap").touch()
    with atomic_output(bag, True) as temporary:
        temporary.mkdir()
        (temporary / "new_0.mcap").touch()
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["bag", "new_0.mcap"]
    (bag / "notes.txt").touch()
    with pytest.raises(PermfusionError, match="holds more than a bag"):
        write(bag, force=True)
    assert (bag / "notes.txt").exists()


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    write(tmp_path / "link")
    assert (tmp_path / "real").read_text() == "new"


def test_impossible_places(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(PermfusionError, match="is a device or a pipe"):
        write(tmp_path / "pipe", force=True)
    with pytest.raises(PermfusionError, match="there is no folder"):
        write(tmp_path / "none" / "out")
    with pytest.raises(PermfusionError, match="cannot be written: File name too long"):
        write(tmp_path / ("x" * 300))
