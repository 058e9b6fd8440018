"""A reading that is put into a message is read back from it."""

import numpy as np
import pytest

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.readings.reading import Reading
from permfusion_ros.core.rig.sensors import Datum, Input
from permfusion_ros.formats.filling import MessageFiller
from permfusion_ros.formats.readings import ReadingMapper
from permfusion_ros.offline.readings_bag import blank_message

POSE = "pose.pose.position.x", "pose.pose.orientation.yaw", "pose.pose.orientation.roll"
FIX = "sensor_msgs/msg/NavSatFix"


def filled(source, values, label=None, labels=()):
    message = blank_message(source.type)
    MessageFiller(source, "base", labels).fill(message, Reading("s", 5 * 10**9, values, label))
    return message


@pytest.mark.parametrize(
    ("source", "values"),
    [
        (Input("t", "nav_msgs/msg/Odometry", POSE, (2.0,), (0.5,)), [7.0, -2.5, 0.9]),
        (Input("t", "std_msgs/msg/Float64MultiArray", ("data[2]", "data[0]")), [1.5, -2.0]),
        (Input("t", FIX, ("east", "north"), datum=Datum(-61, 170, 30)), [-4321.0, 987.0]),
        (Input("t", FIX, ("up", "east"), datum=Datum(5, -179.99)), [12.0, -3000.0]),
    ],
)
def test_values_come_back(source, values):
    np.testing.assert_allclose(ReadingMapper(source).read(filled(source, values)), values, 0, 1e-6)


@pytest.mark.parametrize(
    ("field", "label", "read"),
    [
        ("header.frame_id", "gate", "gate"),
        ("radiation_type", "1", "1"),
        ("radiation_type", "stranger", "2"),
    ],
)
def test_the_id_and_the_delay(field, label, read):
    source = Input("t", "sensor_msgs/msg/Range", ("range",), id=field, delay=0.25)
    message = filled(source, [3.5], label, ("0", "1"))
    mapper = ReadingMapper(source)
    assert (mapper.label(message), mapper.stamp(message)) == (read, 5_250_000_000)


def test_a_field_that_the_type_lacks_is_named():
    with pytest.raises(PermfusionError, match="the field rnage cannot be filled"):
        filled(Input("t", "sensor_msgs/msg/Range", ("rnage",)), [1.0])
