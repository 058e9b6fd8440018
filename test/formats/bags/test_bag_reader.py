"""Whole bags, of every kind and layout."""

import shutil
import tracemalloc

import pytest
import yaml
from bag_makers import (
    MAKERS,
    ROS1,
    ROS2,
    STRING,
    cdr,
    chatter,
    read_rows,
    snapshot,
    write_bare_sqlite,
    write_mcap,
    write_sqlite,
)
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1
from rosbags.convert.converter import default_message
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bags.reader import BagReader

RANGE = "sensor_msgs/msg/Range"
FORMAT_COUNTS = {
    "sqlite3_v1_dashing": 7,
    "sqlite3_v3": 7,
    "mcap_v6": 5,
    "sqlite3_empty": 0,
    "file_compression_foxy": 0,
    "file_compression": 775,
    "message_compression": 1127,
} | {
    f"{storage}_{name}": count
    for storage in ("sqlite3", "mcap")
    for name, count in {
        "cdr_v7": 7,
        "services_v8": 10,
        "talker": 20,
        "no_metadata": 3177,
        "v5": 150,
        "split": 6074,
    }.items()
}


@pytest.mark.parametrize("name", FORMAT_COUNTS)
@pytest.mark.short_recording
def test_rosbag2s_own_test_bags(recordings, tmp_path, name):
    folder = shutil.copytree(recordings / "rosbag2_formats" / name, tmp_path / name)
    before = snapshot(folder)
    with BagReader(folder, pytest.fail) as bag:
        times = [time for _, time, _ in bag.cdr()]
        assert sum(topic.count for topic in bag.listing) == len(times) == FORMAT_COUNTS[name]
        assert times == sorted(times)
        strings = [topic for topic in bag.listing if topic.type == STRING]
        texts = [message.data for _, _, message in bag.messages(t.name for t in strings)]
        assert len(texts) == sum(topic.count for topic in strings)
    in_bare_files = 0
    for path in folder.iterdir():
        if path.name != "metadata.yaml":
            with BagReader(path, pytest.fail) as bag:
                in_bare_files += len(list(bag.cdr()))
    assert in_bare_files == FORMAT_COUNTS[name]
    assert snapshot(folder) == before


@pytest.mark.parametrize("kind", MAKERS)
def test_every_kind_as_a_file_and_as_a_folder(tmp_path, kind):
    rows = chatter(200)
    path = MAKERS[kind](tmp_path, rows)
    before = snapshot(tmp_path)
    assert read_rows(path) == read_rows(tmp_path) == (rows, [])
    assert read_rows(path, ["b"]) == (rows[1::2], [])
    with BagReader(path) as bag:
        assert [(t.name, t.type, t.count) for t in bag.listing] == [
            ("/a", STRING, 100),
            ("/b", STRING, 100),
        ]
        assert (bag.start, bag.end) == (rows[0][1], rows[-1][1])
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("kind", ["mcap", "mcap-unchunked", "sqlite3", "ros1"])
def test_order_is_by_recording_time_then_as_written(tmp_path, kind):
    rows = [(name, time // 70, text) for name, time, text in chatter(300)]
    by_topic = rows[1::2] + rows[::2]
    assert read_rows(MAKERS[kind](tmp_path, by_topic))[0] == sorted(by_topic, key=lambda r: r[1])


def test_split_files_of_equal_times_come_in_natural_order(tmp_path):
    rows = [("/a", 5, str(k)) for k in range(12)]
    for k, row in enumerate(rows):
        write_mcap(tmp_path / f"run_{k}.mcap", [row])
    assert read_rows(tmp_path) == (rows, [])


def test_metadata_that_disagrees_with_the_folder(tmp_path):
    rows = chatter(30)
    write_sqlite(tmp_path / "run_0.db3", rows[:10])
    write_sqlite(tmp_path / "stray.db3", rows[20:])
    information = {"relative_file_paths": ["old/run_0.db3", "run_1.db3"], "message_count": 20}
    metadata = tmp_path / "metadata.yaml"
    metadata.write_text(yaml.dump({"rosbag2_bagfile_information": information}))
    found, warnings = read_rows(metadata)
    assert found == rows[:10]
    expected = ["run_1.db3: listed", "stray.db3: not listed", "promises 20 messages"]
    assert all(part in warning for part, warning in zip(expected, warnings, strict=True))

    metadata.write_text("rosbag2_bagfile_information: [")
    found, (warning,) = read_rows(tmp_path)
    assert found == rows[:10] + rows[20:]
    assert "cannot be understood" in warning


def test_a_path_with_characters_that_uris_reserve(tmp_path):
    path = write_sqlite(tmp_path / "x.db3", chatter(4)).rename(tmp_path / "run #1 100%?.db3")
    assert read_rows(path) == (chatter(4), [])


def test_a_missing_topic_lists_the_others(tmp_path):
    with pytest.raises(PermfusionError, match=rf"no topic /c; the bag has /a \({STRING}\), /b"):
        read_rows(write_mcap(tmp_path / "x.mcap", chatter(4)), ["c"])


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        (b"", "is empty"),
        (b"stamp,x\n", "not a bag"),
        (b"#ROSBAG V1.2\n", "older"),
        (None, "no such"),
    ],
)
def test_what_is_not_a_bag(tmp_path, content, problem):
    if content is not None:
        (tmp_path / "x.bag").write_bytes(content)
    with pytest.raises(PermfusionError, match=rf"x\.bag: .*{problem}"):
        BagReader(tmp_path / "x.bag")


def test_unknown_types_matter_only_on_topics_that_are_read(tmp_path):
    with (tmp_path / "x.mcap").open("wb") as file:
        writer = McapWriter(file)
        writer.start()
        for name, encoding, type_name, definition in [
            ("/a", "cdr", STRING, b"string data"),
            ("/odd", "cdr", "odd_msgs/msg/Odd", b"%%%"),
            ("/json", "json", "Pose", b"{}"),
        ]:
            schema = writer.register_schema(type_name, "ros2msg", definition)
            writer.add_message(writer.register_channel(name, encoding, schema), 1, cdr("hi"), 1)
        writer.finish()
    assert read_rows(tmp_path, ["/a"]) == ([("/a", 1, "hi")], [])
    with pytest.raises(PermfusionError, match="/odd: no definition of odd_msgs/msg/Odd"):
        read_rows(tmp_path, ["/odd"])
    with pytest.raises(PermfusionError, match="/json: its messages are json"):
        read_rows(tmp_path, ["/json"])


@pytest.mark.parametrize("release", [Stores.ROS2_HUMBLE, Stores.ROS2_JAZZY])
def test_with_no_definitions_a_type_is_read_as_any_release_has_it(tmp_path, release):
    store = get_typestore(release)
    message = default_message(store, RANGE)
    message.range = 2.5
    write_bare_sqlite(tmp_path / "x.db3", RANGE, [store.serialize_cdr(message, RANGE)])
    with BagReader(tmp_path, pytest.fail) as bag:
        assert [m.range for _, _, m in bag.messages(["/a"])] == [2.5]


def test_with_no_definitions_a_sourced_workspace_supplies_them(tmp_path, monkeypatch):
    definitions = {"Wheel": "float64 speed", "Wheels": "Wheel[] wheels"}
    folder = tmp_path / "install" / "share" / "own_msgs" / "msg"
    folder.mkdir(parents=True)
    store = get_typestore(Stores.EMPTY)
    for name, text in definitions.items():
        (folder / f"{name}.msg").write_text(text)
        store.register(get_types_from_msg(text, f"own_msgs/msg/{name}"))
    wheel, wheels = (store.types[f"own_msgs/msg/{name}"] for name in definitions)
    data = store.serialize_cdr(wheels([wheel(3.0)]), "own_msgs/msg/Wheels")
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path / "install"))
    with BagReader(write_bare_sqlite(tmp_path / "x.db3", "own_msgs/msg/Wheels", [data])) as bag:
        assert [m.wheels[0].speed for _, _, m in bag.messages(["/a"])] == [3.0]


def test_messages_that_cannot_be_decoded_are_counted_and_skipped(tmp_path):
    messages = [cdr("one"), b"junk", cdr("long enough to cut")[:12], cdr("two")]
    warnings = []
    with BagReader(write_bare_sqlite(tmp_path / "x.db3", STRING, messages), warnings.append) as bag:
        assert [m.data for _, _, m in bag.messages(["/a"])] == ["one", "two"]
        assert bag.unreadable == {"/a": 2}
    assert len(warnings) == 1


def test_spare_bytes_after_a_message_are_ignored(tmp_path):
    path = write_bare_sqlite(tmp_path / "x.db3", STRING, [cdr("one") + b"\xa5" * 9])
    assert read_rows(path) == ([("/a", 1, "one")], [])


def test_ros1_messages_are_converted_to_todays_types(tmp_path, monkeypatch):
    monkeypatch.delenv("AMENT_PREFIX_PATH", raising=False)  # a sourced release's types come first
    message = default_message(ROS1, RANGE)
    message.header.frame_id, message.header.stamp.sec, message.range = "sonar", 7, 2.5
    with rosbag1.Writer(tmp_path / "x.bag") as writer:
        connection = writer.add_connection("range", RANGE, typestore=ROS1)
        writer.write(connection, 1, ROS1.serialize_ros1(message, RANGE))
    with BagReader(tmp_path) as bag:
        ((topic, _, data),) = bag.cdr()
    converted = ROS2.deserialize_cdr(data, RANGE)
    assert (topic.name, topic.recorded_name) == ("/range", "range")
    assert (converted.header.frame_id, converted.header.stamp.sec) == ("sonar", 7)
    assert (converted.range, converted.variance) == (2.5, 0.0)


@pytest.mark.parametrize("kind", ["mcap-unchunked", "mcap-zstd", "sqlite3-file-zstd", "ros1"])
def test_memory_does_not_grow_with_the_bag(tmp_path, kind):
    peaks = []
    for count in (100, 1000):
        (folder := tmp_path / str(count)).mkdir()
        path = MAKERS[kind](folder, [(n, t, text * 5) for n, t, text in chatter(count, 2_000)])
        tracemalloc.start()
        with BagReader(path) as bag:
            assert sum(1 for _ in bag.cdr()) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 3e6  # the longer bag holds 10 MB
