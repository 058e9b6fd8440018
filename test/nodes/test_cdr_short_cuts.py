"""The short cuts through serialised messages, against the middleware's own serialiser."""

import struct
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message, serialize_message
from ros_nodes import packet

from permfusion_ros.formats.bags.reader import BagReader
from permfusion_ros.formats.bags.writer import BagWriter
from permfusion_ros.formats.messages import ARRANGEMENT_POSTERIOR
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.formats.odometry import OdometryFiller
from permfusion_ros.msg import Arrangement, ArrangementPosterior
from permfusion_ros.nodes.cdr import OdometryWriter, read_packet, restamped
from permfusion_ros.nodes.topics import set_stamp


@settings(derandomize=True, deadline=None, database=None)
@given(
    stamp=st.integers(-(2**31) * 10**9, 2**31 * 10**9 - 1),
    frame=st.text("ab/é", max_size=17),
    model_id=st.integers(0, 2**32 - 1),
    state=st.lists(st.floats(allow_nan=False), max_size=9),
)
def test_reads_what_was_written(stamp, frame, model_id, state):
    message = packet(stamp, np.array(state), model_id)
    message.header.frame_id = frame
    assert read_packet(serialize_message(message)) == (stamp, model_id, tuple(state))
    assert read_packet(restamped(serialize_message(message), 7)) == (7, model_id, tuple(state))


def test_reads_a_big_endian_sender():
    data = bytes(4) + struct.pack(">iII4sIId", 3, 5, 4, b"map", 7, 1, 2.5)
    assert read_packet(data) == (3_000_000_005, 7, (2.5,))


def test_bytes_cut_short_give_no_state():
    data = serialize_message(packet(10**9, np.ones(4)))
    whole = data.rindex(struct.pack("<d", 1)) + 8
    assert {read_packet(data[:length]) for length in range(whole)} == {(0, 0, ())}


@settings(derandomize=True, deadline=None, database=None)
@given(frame=st.text("ab/é", max_size=9), child=st.text("ab/é", max_size=9))
def test_writes_the_odometry_that_would_be_filled(frame, child):
    mapping = replace(load_model("ground_robot").odometry, frame_id=frame, child_frame_id=child)
    filler, message = OdometryFiller(mapping, 6), Odometry()
    state, *root = np.random.default_rng(1).normal(size=(7, 6))
    filler.fill(message, state, covariance := np.cov(root))
    set_stamp(message.header.stamp, 12_000_000_034)
    data = OdometryWriter(frame, child).write(12_000_000_034, filler.numbers(state, covariance))
    assert deserialize_message(data, Odometry) == message


def test_a_bag_of_what_ros_serialised_is_read_with_no_warning(tmp_path):
    """Its bytes go on beyond the message wherever a list of numbers is empty."""
    messages = [
        ArrangementPosterior(
            senders=["é" * length],
            arrangements=[Arrangement()] * orders,
            sender_probabilities=[0.5] * senders,
            prior_places=[0.25] * places,
        )
        for length, orders, senders, places in product(range(5), range(3), range(2), range(2))
    ]
    with BagWriter(tmp_path / "bag") as bag:
        bag.add_topic("/a", ARRANGEMENT_POSTERIOR)
        for time, message in enumerate(messages):
            bag.write_raw("/a", time, serialize_message(message))
    with BagReader(tmp_path / "bag", warn=pytest.fail) as bag:
        places = [list(message.prior_places) for _, _, message in bag.messages(["/a"])]
    assert places == [list(message.prior_places) for message in messages]
