"""A made-up robot, and bags of what its sensors would send."""

import math
from types import SimpleNamespace

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

START = 1_700_000_000
METRES_A_DEGREE = 110_574.3, 111_319.5  # north and east, at the equator
TF = "tf2_msgs/msg/TFMessage"
LEVEL = Rotation.identity()
STORES = {".bag": get_typestore(Stores.ROS1_NOETIC), "": get_typestore(Stores.ROS2_JAZZY)}
STORES[".bag"].register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TF))


class Drive:
    """A path on which speed and turn swing about. Vectors in the plane are complex numbers."""

    def __init__(self, speed=1.0, turn=0.4, sideways=0.0, phase=0.0, origin=0j, seconds=30):
        self.seconds = seconds
        self._t = t = np.arange(0, seconds + 1, 0.01)
        speed, turn = (each(t) if callable(each) else each for each in (speed, turn))
        self._velocity = speed * (1 + 0.4 * np.sin(0.7 * t + phase)) + 1j * sideways * np.sin(t / 2)
        self._turn = turn * (np.sin(0.45 * t + 2 * phase) + 0.5 * np.sin(1.1 * t) + 0.2)
        self._yaw = 0.7 + 0.01 * np.cumsum(self._turn)
        self._place = origin + 0.01 * np.cumsum(self._velocity * np.exp(1j * self._yaw))

    def at(self, t):
        names = ("place", "yaw", "velocity", "turn")
        return SimpleNamespace(**{n: np.interp(t, self._t, getattr(self, f"_{n}")) for n in names})


def xyz(path, values, axes="xyz"):
    return {f"{path}.{axis}".lstrip("."): value for axis, value in zip(axes, values, strict=False)}


def pose_fields(path, place, yaw):
    quaternion = 0, 0, math.sin(yaw / 2), math.cos(yaw / 2)
    position = xyz(f"{path}.position", (place.real, place.imag))
    return position | xyz(f"{path}.orientation", quaternion, "xyzw")


class RobotBag:
    """Each method adds a topic, and returns its rows of time and fields, for a test to spoil."""

    def __init__(self, drive=None, seed=0):
        self.drive = drive or Drive()
        self.topics = {}
        self._random = np.random.default_rng(seed)

    def noise(self, std, size=None):
        return self._random.normal(0, std, size)

    def add(self, topic, kind, rows):
        self.topics[topic] = kind if kind.count("/") == 2 else f"geometry_msgs/msg/{kind}", rows
        return rows

    def sample(self, topic, kind, rate, fields, drive=None, frame=""):
        times = np.arange(self._random.random() / rate, self.drive.seconds, 1 / rate)
        states = map((drive or self.drive).at, times)
        rows = [{"header.frame_id": frame, **fields(state)} for state in states]
        return self.add(topic, kind, list(zip(times, rows, strict=True)))

    def wheels(self, topic="/odom", gains=(1, 1), drive=None, frame="odom", child="base_link"):
        def fields(state):
            velocity = gains[0] * state.velocity + self.noise(0.02)
            return {
                "child_frame_id": child,
                **pose_fields("pose.pose", state.place, state.yaw),
                **xyz("twist.twist.linear", (velocity.real, velocity.imag)),
                "twist.twist.angular.z": gains[1] * state.turn + self.noise(0.03),
            }

        return self.sample(topic, "nav_msgs/msg/Odometry", 10, fields, drive, frame)

    def twist(self, topic, kind="TwistStamped", path="twist", mounting=LEVEL, gain=1, **options):
        def fields(state):
            linear = mounting.apply([state.velocity.real, state.velocity.imag, 0], inverse=True)
            angular = mounting.apply([0, 0, state.turn], inverse=True)
            linear = xyz(f"{path}.linear", gain * (linear + self.noise(0.02, 3)))
            return linear | xyz(f"{path}.angular", angular + self.noise(0.02, 3))

        return self.sample(topic, kind, 10, fields, **options)

    def imu(
        self, topic="/imu", mounting=LEVEL, gravity=9.8, unit=1, bias=0, frame="imu", drive=None
    ):
        up = mounting.apply([0, 0, 1], inverse=True)

        def fields(state):
            rates = unit * (up * (state.turn + bias) + self.noise(0.005, 3))
            return xyz("angular_velocity", rates) | xyz("linear_acceleration", gravity * up)

        return self.sample(topic, "sensor_msgs/msg/Imu", 20, fields, drive, frame)

    def pose(self, topic, kind="PoseStamped", path="pose", arm=0j, skew=0, turned=0, **options):
        def fields(state):
            place = state.place + arm * np.exp(1j * state.yaw) + complex(*self.noise(0.01, 2))
            yaw = state.yaw + skew + turned + self.noise(0.005)
            return pose_fields(path, place * np.exp(1j * turned), yaw)

        return self.sample(topic, kind, 10, fields, **{"frame": "map", **options})

    def fix(self, topic="/fix", std=0.5, rate=5, drive=None):
        def fields(state):
            place = state.place + complex(*self.noise(std, 2))
            north, east = place.imag / METRES_A_DEGREE[0], place.real / METRES_A_DEGREE[1]
            return {"latitude": north, "longitude": 30 + east, "altitude": 5.0}

        return self.sample(topic, "sensor_msgs/msg/NavSatFix", rate, fields, drive, "gps")

    def ranges(self, topic, beacons):
        times = np.arange(0, self.drive.seconds, 0.1)
        polled = [list(beacons)[number % len(beacons)] for number in range(len(times))]
        distances = np.abs(self.drive.at(times).place - [beacons[name] for name in polled])
        rows = [
            (time, {"header.frame_id": name, "range": distance + self.noise(0.05)})
            for time, name, distance in zip(times, polled, distances, strict=True)
        ]
        return self.add(topic, "sensor_msgs/msg/Range", rows)

    def transforms(self, *links, topic="/tf_static"):
        """Each link is a parent, a child, a place and a rotation."""
        transforms = [
            {"header.frame_id": parent, "child_frame_id": child}
            | xyz("transform.translation", place)
            | xyz("transform.rotation", rotation.as_quat(), "xyzw")
            for parent, child, place, rotation in links
        ]
        rows = self.topics.get(topic, (TF, []))[1]
        return self.add(topic, TF, [*rows, (len(rows), {"transforms": transforms})])

    def write(self, path):
        """A ROS 1 bag if the name ends in .bag, and else a ROS 2 one."""
        store, ros1 = STORES[path.suffix], path.suffix == ".bag"
        serialize = store.serialize_ros1 if ros1 else store.serialize_cdr
        mcap = {"version": 8, "storage_plugin": rosbag2.StoragePlugin.MCAP}
        with rosbag1.Writer(path) if ros1 else rosbag2.Writer(path, **mcap) as writer:
            messages = []
            for topic, (kind, rows) in self.topics.items():
                connection = writer.add_connection(topic, kind, typestore=store)
                for time, fields in rows:
                    stamp = START * 10**9 + round(time * 1e9)
                    seconds, nanoseconds = divmod(stamp, 10**9)
                    stamped = {"header.stamp.sec": seconds, "header.stamp.nanosec": nanoseconds}
                    data = serialize(_message(store, kind, stamped | fields), kind)
                    messages.append((connection, stamp + 10**6, data))
            for message in sorted(messages, key=lambda each: each[1]):
                writer.write(*message)
        return path


def _message(store, kind, fields, path=""):
    """A message of zeros, but for `fields`."""
    values = {}
    for name, (node, detail) in store.fielddefs[kind][1]:
        given = fields.get(path + name)
        if node == Nodetype.NAME:
            values[name] = _message(store, detail, fields, f"{path}{name}.")
        elif node == Nodetype.BASE:
            values[name] = given or ("" if detail[0] == "string" else 0)
        elif node == Nodetype.ARRAY:
            values[name] = np.zeros(detail[1]) if given is None else np.ravel(given).astype(float)
        elif detail[0][0] == Nodetype.BASE:
            values[name] = np.array(given or (), detail[0][1][0])
        else:
            values[name] = [_message(store, detail[0][1], each) for each in given or ()]
    return store.types[kind](**values)
