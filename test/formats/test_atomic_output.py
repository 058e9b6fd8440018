"""Nothing half-written appears, and nothing is lost."""

import os

import pytest

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.output import atomic_output
from permfusion_ros.offline.paths import check_outputs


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


METADATA = "rosbag2_bagfile_information: {relative_file_paths: [old/a.db3], message_count: 1}"
ONE_BAG = {"metadata.yaml": METADATA, "a.db3.zstd": "", "a.db3-wal": ""}


def make_folder(folder, files):
    folder.mkdir()
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    return sorted(folder.rglob("*"))


def write_bag(path):
    with atomic_output(path, True, folder=True) as temporary:
        make_folder(temporary, {"new.mcap": ""})


@pytest.mark.parametrize("files", [ONE_BAG, {}])
def test_force_replaces_one_bag_by_a_bag_and_never_by_a_file(tmp_path, files):
    before = make_folder(tmp_path / "bag", files)
    with pytest.raises(PermfusionError, match="is a folder, which no file replaces"):
        write(tmp_path / "bag", force=True)
    assert sorted((tmp_path / "bag").rglob("*")) == before
    write_bag(tmp_path / "bag")
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["bag", "new.mcap"]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"monday.mcap": "", "tuesday.mcap": ""}, "has no metadata.yaml"),
        ({"monday.db3": ""}, "has no metadata.yaml"),
        ({"a.db3": "", "metadata.yaml": "site: quarry"}, "has no metadata.yaml"),
        (ONE_BAG | {"monday.db3": ""}, "does not list monday.db3"),
        (ONE_BAG | {"notes.txt": ""}, "does not list notes.txt"),
        (ONE_BAG | {"old_metadata.yaml": ""}, "does not list old_metadata.yaml"),
        ({"metadata.yaml": METADATA, "a.db3/monday.mcap": ""}, "does not list a.db3"),
    ],
)
def test_force_replaces_no_other_folder(tmp_path, files, message):
    before = make_folder(tmp_path / "bags", files)
    with pytest.raises(PermfusionError, match=message):
        write_bag(tmp_path / "bags")
    assert sorted((tmp_path / "bags").rglob("*")) == before


def test_a_recording_that_joins_the_folder_meanwhile_is_kept(tmp_path):
    bag = tmp_path / "bag"
    make_folder(bag, ONE_BAG)
    with (
        pytest.raises(PermfusionError, match="does not list"),
        atomic_output(bag, True, folder=True) as temporary,
    ):
        temporary.mkdir()
        (bag / "monday.mcap").touch()
    assert (bag / "monday.mcap").exists()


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


@pytest.mark.parametrize("name", ["bag", "bag.csv", "bag.mcap"])
def test_a_command_learns_before_it_runs_that_its_file_would_replace_a_bag(tmp_path, name):
    make_folder(path := tmp_path / name, ONE_BAG)
    with pytest.raises(PermfusionError, match="which no file replaces"):
        check_outputs([path], [], True, bag=path if path.suffix else None)
