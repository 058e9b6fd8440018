"""Which bags `ros2 bag play` is given, and where a replay's nodes listen."""

import os
import shutil
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import yaml
import zstandard
from ros_nodes import stamps

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bags.writer import BagWriter
from permfusion_ros.formats.messages import LOCAL_ESTIMATE, doubles
from permfusion_ros.msg import FusedEstimate
from permfusion_ros.nodes.launching.playback import Recording
from permfusion_ros.nodes.launching.processes import Command
from permfusion_ros.nodes.launching.replay import Replay

MODEL = f"""
period: 0.05
states: [x]
A: [[1]]
Q: 1
sensors:
  - name: a
    measures: [x]
    std: 0.1
    input: {{topic: a, type: {LOCAL_ESTIMATE}, fields: ['state[0]']}}
  - name: b
    measures: [x]
    std: 0.3
    input: {{topic: /b, fields: ['state[0]']}}
"""
START, PERIOD, STEPS = 1_700_000_000 * 10**9, 50_000_000, 30
PLUGINS = "share/ament_index/resource_index/rosbag2_storage__pluginlib__plugin"


def record(path, topics=("/a", "/b")):
    with BagWriter(path) as bag:
        for topic in topics:
            bag.add_topic(topic, LOCAL_ESTIMATE)
        for stamp in range(START, START + STEPS * PERIOD, PERIOD):
            for topic in topics:
                bag.write(
                    topic, stamp, stamp, "", {"model_id": 0, "state": doubles(np.array([2.0]))}
                )
    return path


@pytest.fixture
def bag(tmp_path):
    return record(tmp_path / "bag")


@pytest.fixture
def replay(tmp_path, monkeypatch):
    """The processes of a replay, as where rosbag2 is installed with its plugin for MCAP."""
    (tmp_path / PLUGINS).mkdir(parents=True)
    (tmp_path / PLUGINS / "rosbag2_storage_mcap").touch()
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr("permfusion_ros.nodes.launching.replay.has_rosbag2", lambda: True)
    (tmp_path / "rig.yaml").write_text(MODEL)
    model = str(tmp_path / "rig.yaml")
    return lambda bag, **options: Replay(model=model, bag=str(bag), **options).processes()


def without_metadata(bag):
    (bag / "metadata.yaml").unlink()
    return bag


def with_a_file_unlisted(bag):
    shutil.copy(bag / "bag.mcap", bag / "bag_1.mcap")
    return bag


def compressed(bag):
    (bag / "bag.mcap.zstd").write_bytes(zstandard.compress((bag / "bag.mcap").read_bytes()))
    (bag / "bag.mcap").unlink()
    metadata = yaml.safe_load((bag / "metadata.yaml").read_text())
    metadata["rosbag2_bagfile_information"] |= {
        "compression_format": "zstd",
        "compression_mode": "FILE",
        "relative_file_paths": ["bag.mcap.zstd"],
    }
    (bag / "metadata.yaml").write_text(yaml.safe_dump(metadata))
    return bag


def compressed_file(bag):
    return compressed(bag) / "bag.mcap.zstd"


@pytest.mark.parametrize("name", ["", "metadata.yaml"])
def test_rosbag2_gets_a_whole_bags_folder(replay, bag, name):
    assert replay(bag / name)[-1].words[:4] == ["ros2", "bag", "play", str(bag)]


@pytest.mark.parametrize(
    "change", [without_metadata, with_a_file_unlisted, compressed, compressed_file]
)
def test_player_node_gets_any_other(replay, bag, change):
    assert replay(change(bag))[-1].executable == "player_node"


def test_rosbag2_gets_mcap_only_where_it_has_the_plugin(replay, bag, tmp_path, monkeypatch):
    plugins = tmp_path / PLUGINS
    (plugins / "rosbag2_storage_mcap").rename(plugins / "rosbag2_storage_default_plugins")
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    assert replay(bag)[-1].executable == "player_node"
    for path in (bag, bag / "bag.mcap"):
        with pytest.raises(PermfusionError, match="rosbag2_storage_mcap is not installed"):
            replay(path, player="rosbag2")


def test_humbles_rosbag2_gets_no_loop_and_no_bag_of_jazzys(replay, bag):
    is_humble = version("rclpy").startswith("3.")
    assert isinstance(replay(bag, loop=True)[-1], Command) != is_humble
    metadata = bag / "metadata.yaml"
    metadata.write_text(metadata.read_text().replace("version: 8", "version: 9"))
    assert isinstance(replay(bag)[-1], Command) != is_humble


def test_a_folder_of_ros_1_bags_is_not_for_rosbag2(tmp_path):
    (tmp_path / "run.bag").write_bytes(b"#ROSBAG V2.0\n")
    assert not Recording(str(tmp_path)).suits_rosbag2(["/a"])


@pytest.mark.parametrize("change", [without_metadata, compressed_file])
def test_rosbag2_is_refused_what_it_cannot_open(replay, bag, change):
    with pytest.raises(PermfusionError, match="use player:=player_node"):
        replay(change(bag), player="rosbag2")


def test_rosbag2_stays_until_the_nodes_have_acknowledged_its_last_messages(replay, bag):
    *nodes, player = replay(bag)
    assert "--wait-for-all-acked" in player.words
    offered = Path(player.words[player.words.index("--qos-profile-overrides-path") + 1])
    for topic, sensor in zip(("/a", "/b"), nodes[1:], strict=True):
        assert yaml.safe_load(offered.read_text())[topic]["reliability"] == "reliable"
        assert sensor.parameters[f"qos_overrides.{topic}.subscription.reliability"] == "reliable"


def test_rosbag2_decompresses_outside_the_bag(replay, bag):
    player = replay(compressed(bag), player="rosbag2")[-1]
    assert isinstance(player, Command)
    given = Path(player.words[3])
    assert not given.resolve().is_relative_to(bag)
    assert {path.resolve() for path in given.iterdir()} == set(bag.iterdir())


def test_a_relative_input_may_have_been_recorded_in_the_namespace(replay, tmp_path):
    bag = record(tmp_path / "two_robots", ("/a", "/left/a", "/b"))
    _, sensor, _, player = replay(bag, namespace="left")
    assert sensor.remappings == {"a": "/left/a"}
    assert player.words[-3:] == ["--topics", "/left/a", "/b"]


def test_in_a_namespace_the_sensors_hear_the_bag(replay, bag, bench, start):
    fused = bench.listen(FusedEstimate, "fused")
    start(replay(bag, namespace=bench.namespace, player="player_node"))
    bench.wait(lambda: START + (STEPS - 1) * PERIOD in stamps(fused), "the last step")
    assert max(each.packet_count for each in fused) == 2
    assert fused[-1].state[0] == pytest.approx(2.0)
