"""A message is read by the definition that it was recorded with, or not at all."""

import struct

import pytest
from bag_makers import ROS2, chatter, write_bare_sqlite, write_mcap
from mcap.writer import Writer
from rosbags.convert.converter import default_message
from rosbags.typesys import Stores, get_typestore

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bags.reader import BagReader
from permfusion_ros.formats.bags.writer import BagWriter

RANGE = "sensor_msgs/msg/Range"
RULE = "=" * 80
IDL = f"""{RULE}
IDL: rig/msg/Depth
// generated
#include "rig/msg/Metres.idl"

module rig {{ module msg {{ struct Depth {{ rig::msg::Metres depth; }}; }}; }};
{RULE}
IDL: rig/msg/Metres
module rig {{ module msg {{ struct Metres {{ double value; }}; }}; }};
"""


def doubles(*values):
    return b"\0\1\0\0" + struct.pack(f"<{len(values)}d", *values)


def read(path, how="messages"):
    warnings = []
    with BagReader(path, warnings.append) as bag:
        return [message for _, _, message in getattr(bag, how)(["/a"])], warnings


def write_defined(path, type_name, encoding, definition, data):
    with path.open("wb") as file:
        writer = Writer(file)
        writer.start("ros2")
        schema = writer.register_schema(type_name, encoding, definition.encode())
        writer.add_message(writer.register_channel("/a", "cdr", schema), 1, data, 1)
        writer.finish()
    return path


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))

    def install(type_name, text):
        path = tmp_path / "share" / f"{type_name}.msg"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return type_name

    return install


def test_idl_with_includes(tmp_path):
    bag = write_defined(tmp_path / "x.mcap", "rig/msg/Depth", "ros2idl", IDL, doubles(2.5))
    (message,), warnings = read(bag)
    assert (message.depth.value, warnings) == (2.5, [])


def test_an_outdated_definition_in_a_workspace_is_refused(tmp_path, install):
    kind = install("rig/msg/Outdated", "float64 height")
    bag = write_bare_sqlite(tmp_path / "x.db3", kind, [doubles(2.1, 50.1)])
    with pytest.raises(PermfusionError, match=r"Outdated.msg leaves 8 of a message's 16 bytes"):
        read(bag)
    played, warnings = read(bag, "cdr")
    assert played == []
    assert "Outdated.msg leaves" in warnings[0]


def test_one_overlong_message_among_those_that_fit_is_skipped(tmp_path, install):
    kind = install("rig/msg/Current", "float64 height")
    rows = [doubles(1), doubles(4) + bytes(4), doubles(2, 3)]
    messages, warnings = read(write_bare_sqlite(tmp_path / "x.db3", kind, rows))
    assert [message.height for message in messages] == [1, 4]
    assert "skipping" in warnings[0]


def test_an_outdated_definition_in_the_bag_gets_a_warning(tmp_path):
    data = doubles(2.1, 50.1)
    _, warnings = read(
        write_defined(tmp_path / "x.mcap", "rig/msg/A", "ros2msg", "float64 a", data)
    )
    assert "a field may be read as another" in warnings[0]


@pytest.mark.parametrize(
    ("definition", "written", "reserved"),
    [
        ("float64[] a", bytes(4), 8),
        ("float64[] a\nint32 b\nfloat64 c", bytes(16), 24),
        ("float64[] a\nint32 b\nfloat64 c\nint64[] d", bytes(20), 32),
        ("string a\nuint8[3] b\nbool c\nfloat64[] d", b"\4\0\0\0abc" + bytes(9), 16),
    ],
)
def test_the_room_that_ros_reserves_for_empty_lists_is_no_sign_of_age(
    tmp_path, definition, written, reserved
):
    def warnings(size):
        data = doubles() + written.ljust(size, b"\xaa")
        return read(write_defined(tmp_path / "x.mcap", "rig/msg/A", "ros2msg", definition, data))[1]

    assert warnings(reserved) == []
    assert "may be outdated" in warnings(reserved + 4)[0]


def test_messages_are_played_as_the_installed_definition_has_them(tmp_path, install):
    install("builtin_interfaces/msg/Time", "int32 sec\nuint32 nanosec")
    install("std_msgs/msg/Header", "builtin_interfaces/Time stamp\nstring frame_id")
    floats = ("field_of_view", "min_range", "max_range", "range", "variance")
    fields = ["std_msgs/Header header", "uint8 radiation_type", *(f"float32 {f}" for f in floats)]
    install(RANGE, "\n".join(fields))
    humble = get_typestore(Stores.ROS2_HUMBLE)
    message = default_message(humble, RANGE)
    message.range = 2.5
    bag = write_bare_sqlite(tmp_path / "x.db3", RANGE, [humble.serialize_cdr(message, RANGE)])
    (data,), warnings = read(bag, "cdr")
    played = ROS2.deserialize_cdr(data, RANGE)
    assert (played.range, played.variance) == (2.5, 0)
    assert "another definition" in warnings[0]
    assert read(write_bare_sqlite(tmp_path / "y.db3", RANGE, [data]), "cdr") == ([data], [])


def test_a_recording_carries_the_definition_of_the_release_that_made_it(tmp_path, install):
    install(RANGE, "float64 height")
    with BagWriter(tmp_path / "x.mcap") as bag:
        bag.add_topic("/a", RANGE, as_installed=True)
        bag.write_raw("/a", 1, doubles(2.5))
    (message,), warnings = read(tmp_path / "x.mcap")
    assert (message.height, warnings) == (2.5, [])


def test_a_type_with_no_definition_is_played_as_it_is(tmp_path):
    bag = write_bare_sqlite(tmp_path / "x.db3", "rig/msg/Unknown", [doubles(1)])
    assert read(bag, "cdr") == ([doubles(1)], [])


def test_a_listed_file_is_missed_even_where_none_is_there(tmp_path):
    write_mcap(tmp_path / "other.mcap", chatter(2))
    (tmp_path / "metadata.yaml").write_text(
        "rosbag2_bagfile_information: {relative_file_paths: [run_0.mcap], message_count: 1}"
    )
    messages, warnings = read(tmp_path)
    assert len(messages) == 1
    assert "run_0.mcap: listed in metadata.yaml, but missing" in warnings[0]


def test_a_pointer_in_place_of_the_bag_is_named(tmp_path):
    (tmp_path / "x.mcap").write_text("version https://git-lfs.github.com/spec/v1\noid sha256:1\n")
    for path in (tmp_path, tmp_path / "x.mcap"):
        with pytest.raises(PermfusionError, match="is a Git LFS pointer"):
            read(path)
