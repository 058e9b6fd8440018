"""DDS settings, as environment variables: a domain of one's own, and Fast DDS's profiles."""

from __future__ import annotations

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.nodes.compat import LOCALHOST_ONLY, PROFILE_VARIABLE, PROFILE_VARIABLES
from permfusion_ros.resources import data_folder

QUICK_DISCOVERY = {PROFILE_VARIABLE: str(Path(__file__).with_name("quick_discovery.xml"))}
# A process that is killed can leave its shared-memory port such that its successor hears nothing.
NO_SHARED_MEMORY = {PROFILE_VARIABLE: str(data_folder() / "config/no_shared_memory.xml")}

# Above the numbers that people tend to pick, and with DDS ports below Linux's ephemeral range.
_DOMAINS = range(50, 101)


def has_own_profile() -> bool:
    """Whether the user has given Fast DDS a profile, which ours must then not replace."""
    in_folder = ("DEFAULT_FASTRTPS_PROFILES.xml", "DEFAULT_FASTDDS_PROFILES.xml")
    return any(map(os.environ.get, PROFILE_VARIABLES)) or any(map(os.path.isfile, in_folder))


@contextmanager
def private_domain() -> Iterator[dict[str, str]]:
    """Reserves a domain on this machine alone, which no other demo or test is using."""
    first = os.getpid() % len(_DOMAINS)
    for domain in (*_DOMAINS[first:], *_DOMAINS[:first]):
        # An abstract socket's name is a lock that goes with its process, however that ends.
        with socket.socket(socket.AF_UNIX) as lock:
            try:
                lock.bind(f"\0permfusion_ros/domain/{domain}")
            except OSError:
                continue
            yield {
                "ROS_DOMAIN_ID": str(domain),
                **LOCALHOST_ONLY,
                "ROS_STATIC_PEERS": "",
                "ROS_DISCOVERY_SERVER": "",
            }
            return
    raise PermfusionError(f"ROS domains {_DOMAINS[0]} to {_DOMAINS[-1]} are all in use")
