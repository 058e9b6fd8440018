"""The model file's keys for rigs of readings."""

import math

import pytest
from reading_rigs import FIXES, MOTION, START, THREE, WHEELS, model_of, radio

from permfusion_ros.api import PermfusionError

ESTIMATES = THREE.replace("packets: readings\n", "")
ROBOT = MOTION + START + WHEELS
MANY = str({f"b{number}": [number, 0] for number in range(33)})
IMU = "  - {name: imu, measures: [ax, ay, az, vroll, vpitch, vyaw], std: 0.1}\n"
DRONE = "period: 0.1\nmotion: {type: inertial, wheeled: 0.2}\nsensors:\n" + IMU
POINTS = """  - name: lidar
    measures: [forward, left]
    std: 0.3
    beacons: {a: [0, 0]}
    input: {topic: /poles, fields: ['p[*].x', 'p[*].y'], valid: [[0, 9], [-5, .inf]]}
"""


def test_every_key_is_read():
    more = ", mount: [0.2, 0], calibrate: {gain: 0.1, drift: 0.01}"
    model = model_of(ROBOT, radio(beacons="{7: [1, 2, 3], gate: [4, 5]}", more=more))
    assert model.of_readings
    assert model.states == ("x", "y", "yaw", "vx", "vy", "vyaw")
    assert model.continuous.Q.diagonal() ** 0.5 == pytest.approx([0.02, 0.02, 0.005, 0.2, 0, 0.2])
    assert model.start.deviation.tolist() == [0.1, 0.1, 0.05, 0.1, 0, math.inf]
    sensor = model.sensors[1]
    assert sensor.beacons == (("7", 1, 2, 3), ("gate", 4, 5, 0))
    assert (sensor.mount, sensor.input.id, sensor.input.type) == ((0.2, 0, 0), "beacon", "")
    assert [part.tolist() for part in sensor.calibrate] == [[0.1], [0], [0.01]]


def test_the_keys_for_faults_and_lasting_errors_are_read():
    lasting = radio(more=", trusted: true, survey: 0.5, correlated: {std: 0.2}")
    poses = FIXES.replace("}", ", differential: true, correlated: {std: [1, 2], time: 30}}")
    model = model_of(ROBOT, lasting, poses, "fault_detection: false")
    wheels, ranges, fixes = model.sensors
    assert not model.fault_detection
    assert (wheels.trusted, wheels.survey, wheels.correlated) == (False, 0, None)
    assert (ranges.trusted, ranges.survey, ranges.correlated.time) == (True, 0.5, math.inf)
    assert fixes.differential
    assert (fixes.correlated.std.tolist(), fixes.correlated.time) == ([1, 2], 30)


def test_inertial_motion_has_twelve_states_and_mounts_in_space():
    model = model_of(DRONE, radio(more=", mount: [1, 2, 3]"), POINTS)
    imu, ranges, lidar = model.sensors
    assert (model.inertial, model.planar, model.wheeled, model.imu) == (True, False, 0.2, 0)
    assert [model.states[state] for state in model.angles] == ["roll", "pitch", "yaw"]
    assert model.odometry.pose + model.odometry.twist == tuple(range(12))
    assert imu.C.sum(axis=1).tolist() == [0, 0, 0, 1, 1, 1]
    assert (imu.mount, ranges.mount) == ((0,) * 6, (1, 2, 3, 0, 0, 0))
    assert (ranges.places_beacons, lidar.places_beacons, lidar.C.any()) == (False, True, False)
    assert lidar.input.valid == ((0, 9), (-5, math.inf))


def test_only_a_rig_whose_pose_never_jumps_is_in_odom():
    fix = "type: sensor_msgs/NavSatFix, fields: [east, north]"
    fixes = FIXES.replace("}", f", input: {{topic: /fix, {fix}}}}}")
    assert model_of(ROBOT).odometry.frame_id == "odom"
    assert model_of(ROBOT, radio()).odometry.frame_id == "map"
    assert model_of(ROBOT, fixes, "datum: first_fix").odometry.frame_id == "map"
    assert model_of(ROBOT, radio(), "frame_id: hall").odometry.frame_id == "hall"


def test_two_tags_may_see_the_same_beacons():
    second = radio().replace("radio", "rear")
    model = model_of(ROBOT, radio(), second, "interchangeable: [[n, e]]")
    assert [sender.name for sender in model.senders[1::5]] == ["radio/n", "rear/n"]


def test_sensors_on_one_input_are_one_feed_of_readings_and_a_caution_for_estimates():
    shared = model_of(THREE.replace("/b", "/a"))
    assert [feed.senders for feed in shared.feeds] == [(0, 1), (2,)]
    assert not shared.cautions
    [caution] = model_of(ESTIMATES.replace("/b", "/a")).cautions
    assert "a and b read the same fields of /a" in caution


def test_the_model_id_covers_the_beacons():
    moved = model_of(ROBOT, radio().replace("[1, 14]", "[1, 15]"))
    assert moved.model_id != model_of(ROBOT, radio()).model_id


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ESTIMATES.replace("[x, y], std: 0.03", "[vx, vy], std: 1"), "`packets: readings`"),
        (ESTIMATES.replace("[x, y], std: 0.03", "[range], std: 1"), "`packets: readings`"),
        (ESTIMATES + "start: {x: [0, 1]}", "`packets: readings`"),
        (ESTIMATES + "datum: first_fix", "its own first fix"),
        (ESTIMATES + "angles: [vx]", "a whole turn of vx"),
        (ROBOT + "packets: estimates", "planar motion is not linear"),
        (ROBOT + "reference: {measures: x, std: 1}", "list it among the sensors"),
        (ROBOT.replace("period: 0.1", "period: 0.0001"), "at least 0.001"),
        (ROBOT.replace("x: [2, 0.1]", "x: 2"), "value and its standard deviation"),
        (ROBOT + "  - {name: r, measures: range, std: 1}", "beacons: is missing"),
        (ROBOT + FIXES.replace("}", ", beacons: {a: [0, 0]}}"), "range or bearing"),
        (ROBOT + radio(beacons="{a: [1]}"), r"write \[x, y\]"),
        (ROBOT + radio(beacons="{nobody: [1, 2]}"), "sender of outliers"),
        (ROBOT + radio(beacons=MANY, more=", survey: 1"), "the limit is 32"),
        (ROBOT + radio(beacons="absent.csv"), "there is no file .*absent.csv"),
        (ROBOT + radio(more=", differential: true"), "among x, y, z"),
        (ROBOT + radio(more=", correlated: {time: 3}"), "std: is missing"),
        (ROBOT + radio(more=", correlated: {std: 1, time: 0}"), "at least"),
        (ROBOT + FIXES.replace("}", ", survey: 1}"), "range or bearing"),
        (ROBOT + POINTS.replace("[0, 9]", "[9, 0]"), "write the least first"),
        (ROBOT + POINTS.replace("[0, 9]", "[0, 9], [0, 9]"), "has 3 pairs"),
        (ROBOT + POINTS.replace("p[*].x", "p[*].x[*]"), "twice"),
        (ROBOT + IMU, "type: inertial"),
        (DRONE + IMU.replace("imu", "other"), "exactly one sensor"),
        (DRONE.replace("ax, ay, az, ", ""), "exactly one sensor"),
        (DRONE.replace("ax, ay", "ay, ax"), "in the order"),
        (DRONE + radio(more=", mount: [1, 2]"), "roll, pitch, yaw"),
        (THREE + radio("[vel_east]"), "planar or inertial"),
        (THREE + radio("[bearing]"), "needs the states x, y"),
        (THREE.replace("std: 0.03", "std: 0.03, mount: [1, 0]"), "needs planar motion"),
        (THREE.replace("/b,", "/a, scale: 2,"), "must be the same in all else"),
        (ROBOT + radio() + "interchangeable: [[n, shed]]", "not a sensor or a beacon"),
        (ROBOT + radio() + "interchangeable: [[n, e], [e, s]]", "'e' is repeated"),
        (ROBOT + radio() + "interchangeable: [[n, wheels]]", "list sensors alone"),
        (ROBOT + radio() + "interchangeable: [[n]]", "from 2 to 8"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_mistakes_name_their_mend(text, message):
    with pytest.raises(PermfusionError, match=message):
        model_of(text)
