"""The bags that we write, as other readers see them."""

import re
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import yaml
from mcap.reader import make_reader
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bags.reader import BagReader
from permfusion_ros.formats.bags.writer import BagWriter
from permfusion_ros.formats.messages import LOCAL_ESTIMATE, doubles

STAMP = 1_700_000_000_050_000_000


def write(path, storage=None, force=False, stamp=STAMP):
    with BagWriter(path, storage, force) as bag:
        bag.add_topic("/estimates", LOCAL_ESTIMATE)
        bag.add_topic("/unused", "nav_msgs/msg/Odometry")
        for k in range(3):
            fields = {"model_id": 7, "state": doubles(np.array([k, 0.1]))}
            bag.write("/estimates", STAMP + k, stamp, "odom", fields)
    return path


def test_mcap_is_the_default_and_the_mcap_library_reads_it(tmp_path):
    with (write(tmp_path / "run") / "run.mcap").open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        assert reader.get_header().profile == "ros2"
        assert reader.get_summary().statistics.message_count == 3
        records = list(reader.iter_messages())
    for k, (schema, channel, record) in enumerate(records):
        assert (schema.name, schema.encoding) == (LOCAL_ESTIMATE, "ros2msg")
        assert (channel.topic, channel.message_encoding) == ("/estimates", "cdr")
        assert record.log_time == STAMP + k
        store = get_typestore(Stores.EMPTY)  # the bag's own definition must be enough
        store.register(get_types_from_msg(schema.data.decode(), schema.name))
        message = store.deserialize_cdr(record.data, schema.name)
        assert (message.header.stamp.sec, message.header.stamp.nanosec) == divmod(STAMP, 10**9)
        assert (message.header.frame_id, message.model_id) == ("odom", 7)
        assert message.state.tolist() == [k, 0.1]
    assert len(records) == 3


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_metadata_has_all_that_rosbag2_decodes(tmp_path, storage):
    """The keys and types are those that rosbag2_storage/yaml.hpp (Jazzy) asks of version 8."""
    folder = write(tmp_path / "run", storage)
    metadata = yaml.safe_load((folder / "metadata.yaml").read_text())["rosbag2_bagfile_information"]
    (name,) = metadata["relative_file_paths"]
    assert sorted(path.name for path in folder.iterdir()) == ["metadata.yaml", name]
    span = {
        "starting_time": {"nanoseconds_since_epoch": STAMP},
        "duration": {"nanoseconds": 2},
        "message_count": 3,
    }
    expected = {"version": 8, "storage_identifier": storage, "files": [{"path": name, **span}]}
    expected |= {**span, "compression_format": "", "compression_mode": "", "custom_data": None}
    assert {key: metadata[key] for key in expected} == expected
    assert isinstance(metadata["ros_distro"], str)
    topics = metadata["topics_with_message_count"]
    assert [topic["message_count"] for topic in topics] == [3, 0]
    topic = dict(topics[0]["topic_metadata"])
    assert re.fullmatch("RIHS01_[0-9a-f]{64}", topic.pop("type_description_hash"))
    assert topic == {
        "name": "/estimates",
        "type": LOCAL_ESTIMATE,
        "serialization_format": "cdr",
        "offered_qos_profiles": "",  # played with the default: reliable and volatile
    }
    with AnyReader([folder]) as reader:
        states = [reader.deserialize(data, c.msgtype).state[0] for c, _, data in reader.messages()]
    assert states == [0, 1, 2]


def test_sqlite_carries_definitions_and_its_own_metadata(tmp_path):
    with closing(sqlite3.connect(write(tmp_path / "run.db3"))) as database:
        query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
        assert "MSG: std_msgs/Header" in dict(database.execute(query))[LOCAL_ESTIMATE]
        ((text,),) = database.execute("SELECT metadata FROM metadata")
    assert yaml.safe_load(text)["relative_file_paths"] == ["run.db3"]


@pytest.mark.parametrize(("name", "storage"), [("run.mcap", "mcap"), ("run.1.db3", "sqlite3")])
def test_a_suffix_asks_for_one_file(tmp_path, name, storage):
    assert write(tmp_path / name).is_file()
    assert [path.name for path in tmp_path.iterdir()] == [name]
    with BagReader(tmp_path / name, pytest.fail) as bag:
        assert (bag.storage, bag.topic("estimates").count) == (storage, 3)


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_a_failed_run_leaves_what_was_there(tmp_path, storage):
    folder = write(tmp_path / "run", storage)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(PermfusionError, match="--force"):
        write(folder, storage)
    with pytest.raises(PermfusionError, match="does not fit in a ROS message"):
        write(folder, storage, force=True, stamp=2**31 * 10**9)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


@pytest.mark.parametrize(
    ("name", "storage", "problem"),
    [("x.mcap", "sqlite3", "name says"), ("x", "csv", "unknown"), ("x#1", "sqlite3", "use MCAP")],
)
def test_what_cannot_be_written(tmp_path, name, storage, problem):
    with pytest.raises(PermfusionError, match=problem):
        write(tmp_path / name, storage)
    assert not list(tmp_path.iterdir())
