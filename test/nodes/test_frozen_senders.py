"""The port of a process that died handling a message, on a copy of one that Fast DDS made."""

import fcntl
import re
from pathlib import Path

import psutil
import pytest

from permfusion_ros.nodes.frozen_senders import free_frozen_senders

WAITING, HANDLING = 0b011, 0b101  # with the flag that the listener is in use


@pytest.fixture
def port(bench, tmp_path):
    """The copy, and the bytes that the port held while its owner was waiting."""
    locks = [file.path for file in psutil.Process().open_files()]
    ports = [Path(path[:-3]) for path in locks if re.fullmatch(r"/dev/shm/.*_port\d+_el", path)]
    if not ports:
        pytest.skip("the middleware has no shared-memory ports of Fast DDS's")
    row = ports[0].read_bytes().index(ports[0].name.split("_")[0].encode() + b"\0") - 1024 * 20
    waiting = bench.wait(lambda: (data := ports[0].read_bytes())[row] & 0b111 == WAITING and data)
    copy, handling = tmp_path / ports[0].name, bytearray(waiting)
    handling[row] ^= WAITING ^ HANDLING
    copy.write_bytes(handling)
    return copy, waiting


@pytest.mark.parametrize("lock_is_left", [True, False])
def test_a_dead_owner_is_recorded_as_waiting(port, lock_is_left):
    path, waiting = port
    if lock_is_left:
        Path(f"{path}_el").touch()
    free_frozen_senders(path.parent)
    assert path.read_bytes() == waiting


@pytest.mark.parametrize("suffix", ["_el", "_sl"])
def test_a_live_owners_port_and_other_files_are_left_alone(port, suffix):
    path, _ = port
    path.with_name("fastrtps_port1").write_bytes(b"\5fastrtps\0")
    with open(f"{path}{suffix}", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        before = {each: each.read_bytes() for each in path.parent.iterdir()}
        free_frozen_senders(path.parent)
    assert {each: each.read_bytes() for each in path.parent.iterdir()} == before
