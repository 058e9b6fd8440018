"""A folder of CSV files gives the readings that its messages would, however it was saved."""

import gzip
import math

import pytest

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.formats.readings_files import is_readings_folder
from permfusion_ros.formats.readings_folder import ReadingsFolder
from permfusion_ros.offline.paths import check_outputs

WHEELS = "{name: wheels, measures: [vx], std: 0.1, input: {topic: /left/odom, fields: [speed]}}"
RADIO = """{name: radio, measures: [range], std: 0.5,
    beacons: {6: [0, 1], '007': [2, 0], gate: [4, 4]},
    input: {topic: radio, fields: [range], id: beacon, scale: 2}}"""
SPEEDS = "stamp,speed\n0,1\n0.2,2\n"
MS = 10**6


@pytest.fixture
def read(tmp_path):
    """Gives (sensor, milliseconds, values or None, label) for each reading, and the warnings."""

    def read(sensors, files, top="", namespace="", whole=False):
        model = tmp_path / "model.yaml"
        motion = "motion: {type: planar, noise: {vx: 1, vyaw: 1}}"
        model.write_text(f"period: 0.1\n{motion}\n{top}\nsensors: [{', '.join(sensors)}]\n")
        for name, text in files.items():
            path = tmp_path / "run" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(gzip.compress(text.encode()) if ".gz" in name else text.encode())
        warnings = []
        folder = ReadingsFolder(tmp_path / "run", load_model(model), warnings.append, namespace)
        readings = list(folder)
        assert len(readings) == folder.count
        assert str(list(folder)) == str(readings)
        rows = [
            (r.sensor, r.stamp / MS, None if math.isnan(r.values[0]) else list(r.values), r.label)
            for r in readings
        ]
        return (readings if whole else rows), warnings

    return read


def test_rows_merge_by_stamp_and_those_of_one_stamp_keep_their_order(read):
    ranges = "stamp,beacon,range\n0.1,gate,3\n0.1,6,1\n0.3,gate,2\n"
    assert read([WHEELS, RADIO], {"left/odom.csv": SPEEDS, "radio.csv": ranges}) == (
        [
            ("wheels", 0, [1], None),
            ("radio", 100, [6], "gate"),
            ("radio", 100, [2], "6"),
            ("wheels", 200, [2], None),
            ("radio", 300, [4], "gate"),
        ],
        [],
    )


def test_an_id_is_text_that_programs_may_have_taken_for_a_number(read):
    cells = ["6.0", "0x06", "7", " GATE ", "6.5", "north", "", "NaN"]
    ranges = "t;beacon;range\n" + "".join(f"1,{k};{cell};1\n" for k, cell in enumerate(cells))
    rows, _ = read([RADIO], {"radio.csv": ranges})
    assert [row[3] for row in rows] == ["6", "6", "007", "gate", "6.5", "north", None, None]


def test_a_damaged_row_is_no_reading(read):
    speeds = "stamp,speed,note\n1.0,,a\n1.1,NaN\n1.2,NA\n1.3\n1.4,inf\n1.5,1,a,b\n1.6,7\n"
    rows, _ = read([WHEELS], {"left/odom.csv": speeds})
    assert [row[2] for row in rows] == [None] * 6 + [[7]]


@pytest.mark.parametrize(
    "name",
    ["left_odom.csv", "left-odom.CSV", "_slash_left_slash_odom.csv", "Left/odom.csv.gz"],
)
def test_a_topics_slashes_may_be_written_otherwise(read, tmp_path, name):
    rows, _ = read([WHEELS], {name: SPEEDS, "odom.csv": "other"})
    assert [row[2] for row in rows] == [[1], [2]]
    assert is_readings_folder(tmp_path / "run")


def test_a_namespace_holds_the_relative_topics(read):
    files = {
        f"{robot}/radio.csv": f"stamp,beacon,range\n1,6,{robot[1]}\n" for robot in ("r1", "r2")
    }
    assert read([RADIO], files, namespace="/r2")[0] == [("radio", 1000, [4], "6")]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"odom.csv": SPEEDS}, "has no file left/odom.csv for the topic /left/odom; it has odom"),
        ({"left_odom.csv": SPEEDS, "left-odom.csv": SPEEDS}, "could each be the topic"),
        ({"left_odom.csv": "stamp,speed [km/h]\n"}, "lacks speed (it has 'stamp', 'speed [km/h]')"),
        ({"left_odom.csv": "stamp,speed\n" + "1.70E+09,1\n" * 30}, "seem to have been rounded"),
    ],
)
def test_an_unclear_folder_names_the_cause(read, files, message):
    with pytest.raises(PermfusionError) as caught:
        read([WHEELS], files)
    assert message in str(caught.value)


@pytest.mark.parametrize(("wheels", "radio"), [(1e3, 1e3), (1, 1e3), (1e6, 1), (1e9, 1e6)])
def test_each_file_has_its_own_unit_of_time(read, wheels, radio):
    files = {
        "left/odom.csv": "stamp,speed\n"
        + "".join(f"{(50 + k / 50) * wheels:.2f},1\n" for k in range(500)),
        "radio.csv": "stamp,beacon,range\n" + "".join(f"{k * radio},6,1\n" for k in (52, 57)),
    }
    rows, warnings = read([WHEELS, RADIO], files)
    assert (rows[0][1], rows[-1][1]) == (50_000, 59_980)
    assert [row[1] for row in rows if row[0] == "radio"] == [52_000, 57_000]
    assert len(warnings) == (wheels > 1) + (radio > 1)


def test_a_slow_sensor_keeps_its_seconds(read):
    files = {
        "left/odom.csv": "stamp,speed\n" + "".join(f"{k / 2},1\n" for k in range(600)),
        "radio.csv": "stamp,beacon,range\n" + "".join(f"{60 * k},6,1\n" for k in range(1, 6)),
    }
    rows, warnings = read([WHEELS, RADIO], files)
    assert (rows[-1][:2], warnings) == (("radio", 300_000), [])


def test_rows_out_of_order_are_sorted_and_other_clocks_are_named(read):
    files = {
        "left/odom.csv": "stamp,speed\n0.1,1\n0.3,3\nstamp,speed\n0.2,2\n",
        "radio.csv": "stamp,beacon,range\n1700000000,6,1\n",
    }
    rows, warnings = read([WHEELS, RADIO], files)
    assert [row[2] for row in rows[:3]] == [[1], [2], [3]]
    assert ["share no time" in warnings[0], "were sorted" in warnings[1]] == [True, True]


POSE = """{name: mocap, measures: [x, yaw], std: 0.1, input: {topic: /pose,
    type: geometry_msgs/msg/PoseStamped, fields: [pose.position.x, pose.orientation.yaw]}}"""
LEAVES = [f"pose.position.{a}" for a in "xyz"] + [f"pose.orientation.{a}" for a in "xyzw"]
SEEN, HIDDEN = "3,0,0,0,0,0.6,0.8", "0,0,0,0,0,0,0"
EXPORTS = {
    "rostopic": "%time,field.header.seq,field.header.stamp,field.header.frame_id,"
    + ",".join(f"field.{leaf}" for leaf in LEAVES)
    + f"\n9000000000,1,5100000000,map,{SEEN}\n9100000000,2,5200000000,map,{HIDDEN}\n",
    "ros2 topic echo": f"5,100000000,map,{SEEN}\n5,200000000,map,{HIDDEN}\n",
    "PlotJuggler": "__time,/other/header/stamp,/other/pose/position/x,/pose/header/stamp,"
    + ",".join(f"/pose/{leaf.replace('.', '/')}" for leaf in LEAVES)
    + f"\n9,,,5.1,{SEEN}\n9.05,7,7,,,,,,,,\n9.1,,,5.2,{HIDDEN}\n",
    "bagpy": f"Time,header.stamp.secs,header.stamp.nsecs,{','.join(LEAVES)}\n"
    f"9,5,100000000,{SEEN}\n5.2,0,0,{HIDDEN}\n",
}


@pytest.mark.parametrize("text", EXPORTS.values(), ids=EXPORTS)
def test_an_exported_topic_is_read_as_its_messages(read, text):
    yaw = pytest.approx(2 * math.atan2(0.6, 0.8))
    assert read([POSE], {"pose.csv": text}) == (
        [("mocap", 5100, [3, yaw], None), ("mocap", 5200, None, None)],
        [],
    )


def test_fixes_become_metres_with_their_own_variances(read):
    gps = """{name: gps, measures: [x, y], std: 1,
        input: {topic: fix, fields: [east, north], covariance: true}}"""
    fixes = "time,Lat,Lon,status.status,position_covariance[0],position_covariance[4]\n"
    fixes += "1,0.001,10,0,4,9\n2,0.001,10,-1,4,9\n"
    top = "datum: {latitude: 0, longitude: 10}"
    (fix, none), _ = read([gps], {"fix.csv": fixes}, top, whole=True)
    assert fix.values == pytest.approx([0, 110.574], abs=1e-3)
    assert list(fix.variances) == [4, 9]
    assert math.isnan(none.values[0])
    rows, warnings = read([gps], {"fix.csv": "time,east,north,lat,lon\n1,2,3,0.001,10\n"}, top)
    assert rows == [("gps", 1000, [2, 3], None)]
    assert "`std` is used" in warnings[0]


def test_force_never_overwrites_a_file_of_readings(tmp_path):
    (tmp_path / "radio.csv").write_text(SPEEDS)
    (tmp_path / "fused.csv").write_text("stamp,x,cov_x_x,senders\n")
    check_outputs([tmp_path / "fused.csv"], [tmp_path], True)
    with pytest.raises(PermfusionError, match="would change the input"):
        check_outputs([tmp_path / "radio.csv"], [tmp_path], True)
