"""Fields read straight from CDR bytes, against rclpy's own deserialisation."""

import importlib
import random
import struct

import numpy as np
import pytest
from geometry_msgs.msg import Point, Pose, PoseArray, PoseStamped
from nav_msgs.msg import Odometry, Path
from rclpy.serialization import deserialize_message, serialize_message
from rosidl_parser import definition as idl
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.sensors import Input
from permfusion_ros.formats.sets import SetMapper
from permfusion_ros.nodes.message_view import OVERSIZED, MessageView
from permfusion_ros.nodes.topics import message_type

PACKAGES = ["std_msgs", "sensor_msgs", "nav_msgs", "geometry_msgs", "rcl_interfaces"]


def random_value(slot, rng):
    if isinstance(slot, idl.AbstractNestedType):
        most = min(4, getattr(slot, "maximum_size", 4))
        count = slot.size if isinstance(slot, idl.Array) else rng.randint(0, most)
        return [random_value(slot.value_type, rng) for _ in range(count)]
    if isinstance(slot, idl.NamespacedType):
        return random_message(message_type("/".join(slot.namespaced_name())), rng)
    if isinstance(slot, idl.AbstractString):
        return "".join(rng.choices("ab/é", k=rng.randint(0, 9)))
    others = {"boolean": rng.random() < 0.5, "octet": rng.randbytes(1)}
    others |= dict.fromkeys(("float", "double"), rng.gauss(0, 100))
    return others.get(slot.typename, rng.randint(-99 * slot.typename.startswith("int"), 127))


def random_message(kind, rng):
    slots = zip(kind.get_fields_and_field_types(), kind.SLOT_TYPES, strict=True)
    return kind(**{name: random_value(slot, rng) for name, slot in slots})


def plain(value):
    if hasattr(value, "get_fields_and_field_types"):
        return {name: plain(getattr(value, name)) for name in value.get_fields_and_field_types()}
    if isinstance(value, bytes):
        return value[0]
    return [*map(plain, value)] if hasattr(value, "__len__") and type(value) is not str else value


@pytest.mark.parametrize("package", PACKAGES)
def test_every_field_of_every_type_is_what_rclpy_reads(package):
    rng, module = random.Random(1), importlib.import_module(f"{package}.msg")
    for kind in (each for each in vars(module).values() if hasattr(each, "SLOT_TYPES")):
        view = MessageView(kind)
        messages = [serialize_message(random_message(kind, rng)) for _ in range(6)]
        for data in messages * 2:  # the second time, from a known layout
            read = view.read(data)
            assert not isinstance(read, kind)
            assert plain(read) == plain(deserialize_message(data, kind)), kind


def test_bytes_cut_short_are_no_message():
    message = JointState(name=["left", "right"], effort=[1.0, 2.5])
    data, view = serialize_message(message), MessageView(JointState)
    whole = data.rindex(struct.pack("<d", 2.5)) + 8
    for _ in range(2):
        assert [view.read(data[:length]) for length in range(4, whole)] == [None] * (whole - 4)
        assert view.read(data[:whole]).effort[1] == 2.5


def test_a_length_beyond_the_bytes_is_no_message():
    data = serialize_message(Odometry())
    assert MessageView(Odometry).read(data[:12] + b"\xff" * 4 + data[16:]) is None


def test_other_encodings_and_long_lists_are_left_to_rclpy():
    assert MessageView(Float64).read(bytes(4) + struct.pack(">d", 2.5)).data == 2.5
    path = Path(poses=[PoseStamped() for _ in range(300)])
    assert MessageView(Path).read(serialize_message(path)) == path


def test_ever_new_lengths_fill_no_memory():
    view = MessageView(JointState)
    for count in range(1500):
        data = serialize_message(JointState(position=np.arange(count + 1.0).tolist()))
        assert view.read(data).position[count] == count
    assert len(view._known) < 2500


def test_a_long_array_of_poses_is_read_where_it_lies_and_too_long_a_set_is_refused():
    poses = [Pose(position=Point(x=float(number))) for number in range(1000)]
    data = serialize_message(PoseArray(poses=poses))
    read = MessageView(PoseArray).read(data)
    assert not isinstance(read, PoseArray)
    assert [pose.position.x for pose in read.poses] == list(range(1000))
    assert MessageView(PoseArray, ["poses"]).read(data) is OVERSIZED


def test_a_misspelt_field_of_an_element_is_refused_before_any_comes():
    source = Input("seen", "geometry_msgs/msg/PoseArray", ("poses[*].positon.x",))
    with pytest.raises(PermfusionError, match="did you mean 'position'"):
        SetMapper(source).check(PoseArray())
