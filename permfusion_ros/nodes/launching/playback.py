"""What a replay must know of its bag, and how `ros2 bag play` is given it."""

from __future__ import annotations

import atexit
import os
import shutil
import tempfile
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import yaml

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bag_kind import METADATA, STORAGES, kind_of
from permfusion_ros.formats.bag_metadata import read_metadata
from permfusion_ros.nodes.compat import NEWEST_BAG_METADATA, ROSBAG2_DELAYS_EVERY_LAP

_ROSBAG2_DELAY = 8.0  # seconds for the nodes to start: `ros2 bag play` cannot wait for them
_ACKNOWLEDGED_WITHIN = 5000  # milliseconds
# A publisher of Fast DDS whose history is full asks for an acknowledgement with each message. Any
# other asks every 3 s, and /clock would run on for that long after the bag's end.
_ACKNOWLEDGED = {
    "reliability": "reliable",
    "durability": "volatile",
    "history": "keep_last",
    "depth": 1,
}
_LATCHED = _ACKNOWLEDGED | {"durability": "transient_local", "depth": 100}
_PLUGINS = "share/ament_index/resource_index/rosbag2_storage__pluginlib__plugin/*"
_MCAP_PLUGIN = "rosbag2_storage_mcap"


def has_rosbag2() -> bool:
    """Whether `ros2 bag play` is installed."""
    return bool(find_spec("ros2bag") and shutil.which("ros2"))


def _missing_plugin(storage: object) -> str | None:
    """Humble's rosbag2 comes without the plugin for MCAP, which is what our own bags are."""
    prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
    plugins = {path.name for prefix in prefixes for path in Path(prefix).glob(_PLUGINS)}
    if storage == "mcap" and plugins and _MCAP_PLUGIN not in plugins:
        return f"the ROS package {_MCAP_PLUGIN} is not installed"
    return None


def _scratch_folder() -> Path:
    """It goes when the launch ends."""
    folder = tempfile.mkdtemp(prefix="permfusion-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


class Recording:
    """A bag, as far as it can be known: our own reader's libraries may not be installed."""

    def __init__(self, path: str) -> None:
        given = Path(path).absolute()
        if not given.exists():
            raise PermfusionError(f"{path}: no such bag")
        self._name = path
        self._path = given.parent if given.name == METADATA else given
        self._information: dict[str, Any] = {}
        if read_metadata(self._path / METADATA):
            text = (self._path / METADATA).read_bytes()
            self._information = yaml.safe_load(text)["rosbag2_bagfile_information"]
        self._reader: Any = None
        self.unreadable: PermfusionError | None = None  # why `player_node` cannot play it
        try:
            from permfusion_ros.formats.bags.reader import BagReader

            self._reader = BagReader
        except PermfusionError as error:
            self.unreadable = error

    def types(self) -> dict[str, str] | None:
        """The type of each topic that has messages; None if that cannot be told."""
        if self._reader:
            with self._reader(self._name, warn=lambda _: None) as bag:  # the player will warn
                return {name: topic.type for name, topic in bag.topics.items() if topic.count}
        try:
            return {
                "/" + each["topic_metadata"]["name"].strip("/"): each["topic_metadata"]["type"]
                for each in self._information["topics_with_message_count"]
                if each["message_count"]
            }
        except (KeyError, TypeError, AttributeError):
            return None

    def rosbag2_obstacle(self) -> str | None:
        """Why rosbag2 cannot open it, if it cannot."""
        if not self._path.is_dir():
            if (storage := kind_of(self._path)) not in STORAGES:
                return "it is not a plain MCAP or sqlite3 file"
            return _missing_plugin(storage)
        if not self._information:
            return f"it has no {METADATA} that rosbag2 wrote"
        version = self._information.get("version")
        if isinstance(version, int) and version > NEWEST_BAG_METADATA:
            return f"its {METADATA} is of a later ROS release"
        names = [Path(name).name for name in self._information["relative_file_paths"]]
        missing = [name for name in names if not (self._path / name).is_file()]
        if missing:
            return f"{missing[0]} is missing"
        return _missing_plugin(self._information.get("storage_identifier"))

    def suits_rosbag2(self, topics: Sequence[str], loop: bool = False) -> bool:
        """Whether rosbag2 would play these as they are meant, and as well as `player_node`."""
        if self.rosbag2_obstacle():
            return False
        if not self._reader:
            return True
        if loop and ROSBAG2_DELAYS_EVERY_LAP:
            return False
        if not self._information or self._information.get("compression_mode"):
            return False
        complaints: list[str] = []  # of damage, or of a type that has changed since the recording
        with self._reader(self._name, warn=complaints.append) as bag:
            for topic in topics:
                next(bag.cdr([topic]), None)
            return not complaints and all(bag.topic(t).recorded_name == t for t in topics)

    def rosbag2_command(
        self, topics: Sequence[str], rate: float, clock_period: float, loop: bool
    ) -> list[str]:
        """`ros2 bag play`, with /clock. It stays until reliable subscribers have everything."""
        if obstacle := self.rosbag2_obstacle():
            raise PermfusionError(
                f"{self._name}: `ros2 bag play` cannot open this, since {obstacle}; "
                "use player:=player_node"
            )
        compressed = str(self._information.get("compression_mode")).lower() == "file"
        path = self._linked_copy() if compressed else self._path
        qos = _scratch_folder() / "qos.yaml"
        profiles = {
            t: dict(_LATCHED if t.endswith("/tf_static") else _ACKNOWLEDGED) for t in topics
        }
        qos.write_text(yaml.safe_dump(profiles))
        return [
            *("ros2", "bag", "play", str(path), "--disable-keyboard-controls"),
            *("--rate", str(rate), "--clock", str(rate / clock_period)),
            *("--qos-profile-overrides-path", str(qos)),
            *("--wait-for-all-acked", str(_ACKNOWLEDGED_WITHIN)),
            *("--delay", str(_ROSBAG2_DELAY), *["--loop"] * loop, "--topics", *topics),
        ]

    def _linked_copy(self) -> Path:
        """rosbag2 decompresses a file beside it, and leaves the result there."""
        copy = _scratch_folder() / self._path.name
        copy.mkdir()
        for name in (METADATA, *self._information["relative_file_paths"]):
            (copy / Path(name).name).symlink_to(self._path / Path(name).name)
        return copy
