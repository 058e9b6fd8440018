"""Short cuts through serialised messages, in a fraction of the time that rclpy takes."""

from __future__ import annotations

import struct
from collections.abc import Sequence

from permfusion_ros.core.linalg import Array


def read_packet(data: bytes) -> tuple[int, int, Sequence[float]]:
    """A LocalEstimate's stamp in nanoseconds, model_id and state. Damaged bytes give no state."""
    try:
        # Four bytes name the encoding. Offsets count from their end, and each number is aligned.
        encoding, body = data[1], data[4:]
        order = "<" if encoding & 1 else ">"
        seconds, nanoseconds, frame_length = struct.unpack_from(order + "iII", body)
        offset = 12 + frame_length + -frame_length % 4
        model_id, count = struct.unpack_from(order + "II", body, offset)
        offset += 8
        if encoding < 2:  # the later XCDR2 aligns nothing to more than four
            offset += offset % 8
        state = struct.unpack_from(f"{order}{count}d", body, offset) if count else ()
    except (IndexError, struct.error):
        return 0, 0, ()
    return seconds * 1_000_000_000 + nanoseconds, model_id, state


def restamped(data: bytes, stamp: int) -> bytes:
    """A message that starts with a header, with another stamp."""
    time = struct.pack("<iI" if data[1] & 1 else ">iI", *divmod(stamp, 1_000_000_000))
    return data[:4] + time + data[12:]


class OdometryWriter:
    """Serialises nav_msgs/Odometry between two frames."""

    def __init__(self, frame: str, child: str) -> None:
        names = b""
        for name in (frame.encode(), child.encode()):
            names += bytes(-len(names) % 4) + struct.pack("<I", len(name) + 1) + name + b"\0"
        self._names = names + bytes(-len(names) % 8)

    def write(self, stamp: int, numbers: Array) -> bytes:
        """`numbers` are all that follows the names, as an `OdometryFiller` gives them."""
        start = b"\0\1\0\0" + struct.pack("<iI", *divmod(stamp, 1_000_000_000))
        return start + self._names + numbers.astype("<f8", copy=False).tobytes()
