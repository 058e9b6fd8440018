"""Two short cuts through serialised messages, in a fraction of the time that rclpy takes."""

from __future__ import annotations

import struct
from collections.abc import Sequence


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
