"""A message with an array of detections gives a reading for each, from a bag or from a table."""

import math
from types import SimpleNamespace as Part

import numpy as np
import pytest
from reading_rigs import MOTION, SECOND, START, model_of

from permfusion_ros.api import Conditions, PermfusionError, make_centre, simulate_readings
from permfusion_ros.formats.inputs import Inputs
from permfusion_ros.formats.readings_folder import ReadingsFolder
from permfusion_ros.offline.readings_bag import blank_message, write_readings_bag
from permfusion_ros.offline.readings_folder import write_readings_folder
from permfusion_ros.offline.recording import open_recording

POSES = "fields: ['poses[*].position.x', 'poses[*].position.y']"
POLAR = POSES.replace(".x", ".range").replace(".y", ".bearing")
CLOUD = "fields: ['points[*].x', 'points[*].y']"
RANGES = "fields: ['data[*]'], id: index, scale: 0.001, valid: [0.1, 50]"


def rig(source):
    measures = "range" if "data[*]" in source or "ranges" in source else "forward, left"
    measures = "range, bearing" if "bearing" in source else measures
    return model_of(
        MOTION + START + "sensors:\n",
        f"  - {{name: eye, measures: [{measures}], std: 0.1, beacons: {{1: [4, 0], 2: [0, 4]}},"
        f" input: {{topic: seen, {source}}}}}\n",
    )


def told(readings):
    return [(getattr(r.values, "cause", r.values), r.label) for r in readings]


def read(source, message):
    return Inputs(rig(source)).read("seen", message, 9 * SECOND)


def header(seconds=5, frame="laser"):
    return Part(stamp=Part(sec=seconds, nanosec=0), frame_id=frame)


def pose(x, y, z=0.0):
    return Part(position=Part(x=x, y=y, z=z), orientation=Part(x=0, y=0, z=0, w=1))


def test_each_pose_is_a_reading_with_the_messages_stamp():
    readings = read(POSES, Part(header=header(), poses=[pose(1, 2), pose(math.nan, 0), pose(3, 4)]))
    assert told(readings) == [([1, 2], None), ("not_finite", None), ([3, 4], None)]
    assert {reading.stamp for reading in readings} == {5 * SECOND}


@pytest.mark.parametrize(("count", "received", "refused"), [(0, 0, 0), (256, 256, 0), (257, 1, 1)])
def test_an_empty_set_is_a_sign_of_life_and_too_large_a_one_is_counted(count, received, refused):
    centre = make_centre(rig(RANGES))
    for reading in read(
        RANGES.replace("id: index,", ""), Part(header=header(), data=range(200, 200 + count))
    ):
        centre.receive(reading)
    assert (centre.counts.received, centre.counts.dropped["too_many"]) == (received, refused)
    assert sum(centre.counts.dropped.values()) == refused
    assert count or centre.last_heard == {"eye": 5 * SECOND}


def test_a_point_has_a_range_and_a_bearing():
    readings = read(POLAR, Part(header=header(), poses=[pose(0, 3, 4), pose(2, 0)]))
    assert [each.values for each in readings] == [[5, math.pi / 2], [2, 0]]


def test_markers_give_the_stamp_and_a_deletion_is_no_detection():
    markers = [
        Part(header=header(0), action=3, lifetime=0, id=0, pose=pose(0, 0)),
        Part(header=header(6), action=0, lifetime=0, id=2, pose=pose(1, 2)),
    ]
    source = POSES.replace("poses[*]", "markers[*].pose") + ", id: 'markers[*].id'"
    (reading,) = read(source, Part(markers=markers))
    assert reading[1:4] == (6 * SECOND, [1, 2], "2")


def test_a_detection_has_its_own_id_and_covariance_behind_an_inner_array():
    place = "detections[*].results[0].pose.pose.position"
    source = f"fields: ['{place}.z', '{place}.x'], scale: [1, -1], id: 'detections[*].id[0]'"
    results = [Part(pose=Part(pose=pose(1, 0, 4), covariance=np.arange(36.0) + 1))]
    found = [Part(results=results, id=[2]), Part(results=[], id=[1]), Part(results=results, id=[])]
    readings = read(source, Part(header=header(), detections=found))
    assert told(readings) == [([4, -1], "2"), ("not_finite", None), ([4, -1], None)]
    assert readings[0].variances == [15, 1]


def test_an_index_names_the_beacons_in_their_order():
    readings = read(RANGES, Part(data=np.array([0, 2500, 3000], "f4")))
    assert told(readings) == [("out_of_range", "1"), ([2.5], "2"), ([3.0], "element 2")]


def test_arrays_run_in_parallel():
    message = Part(ranges=[1.0, 2.0], ids=["2", "1"])
    assert told(read("fields: ['ranges[*]'], id: 'ids[*]'", message)) == [([1], "2"), ([2], "1")]


def cloud(order="<", cut=0):
    points = np.zeros((2, 3), {"names": [*"xy"], "formats": [order + "f4", order + "f8"]})
    points["x"], points["y"] = [[1, 2, 0], [3, 4, 0]], 0.5
    message = blank_message("sensor_msgs/msg/PointCloud2")
    message.fields = [Part(name="y", offset=4, datatype=8), Part(name="x", offset=0, datatype=7)]
    message.height, message.width, message.point_step, message.row_step = 2, 2, 12, 36
    message.is_bigendian, message.data = order == ">", np.frombuffer(points.tobytes(), "u1")[cut:]
    return message


@pytest.mark.parametrize("order", "<>")
def test_a_cloud_is_read_by_its_own_layout(order):
    assert [each.values for each in read(CLOUD, cloud(order))] == [[x, 0.5] for x in (1, 2, 3, 4)]


@pytest.mark.parametrize(
    ("source", "message", "mend"),
    [
        (CLOUD, cloud(cut=30), "42 bytes do not hold its 4 points"),
        (CLOUD.replace(".y", ".yy"), cloud(), r"points\[\*\].yy: there is no yy; did you mean 'y'"),
        (POSES, Part(pose=[]), "there is no poses; did you mean 'pose'"),
        (POSES, Part(poses=pose(0, 0)), "follows no array"),
    ],
)
def test_a_mistake_names_its_mend(source, message, mend):
    with pytest.raises(PermfusionError, match=mend):
        read(source, message)


def test_an_optical_frame_that_is_read_as_a_level_one_is_named():
    inputs = Inputs(rig(POSES))
    inputs.read("seen", Part(header=header(frame="camera_optical"), poses=[]), 5 * SECOND)
    assert "where z is forward" in inputs.alerts()["eye: optical"]


def from_table(tmp_path, source, text):
    (tmp_path / "seen.csv").write_text(text)
    return list(ReadingsFolder(tmp_path, rig(source), pytest.fail))


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ("fields: [x, y]", "stamp,x,y\n1,1,2\n1,3,4\n1.1,,\n1.2,5,6\n"),
        (POSES, "stamp,x,y\n1,1,2\n1,3,4\n1.1,,\n1.2,5,6\n"),
        (POSES, "stamp;poses[*].position.x;poses[*].position.y\n1;1;2\n1;3;4\n1,1;;\n1,2;5;6\n"),
        (
            POSES,
            "stamp,"
            + ",".join(f"field.poses{i}.position.{axis}" for i in range(2) for axis in "xy")
            + "\n1,1,2,3,4\n1.1\n1.2,5,6,,\n",
        ),
    ],
)
def test_a_table_has_a_set_in_the_rows_of_one_stamp_or_in_one_wide_row(tmp_path, source, text):
    readings = from_table(tmp_path, source, text)
    assert [values for values, _ in told(readings)] == [[1, 2], [3, 4], "empty", [5, 6]]
    assert [each.stamp // 10**8 for each in readings] == [10, 10, 11, 12]


@pytest.mark.parametrize(
    "text",
    [
        "stamp,data\n1,0\n1,2500\n",
        "stamp,index,data\n1,1,2500\n1,0,0\n",
        "t,data_0,data_1\n1,0,2500",
    ],
)
def test_a_tables_index_is_a_column_or_the_place_in_the_set(tmp_path, text):
    found = {label: values for values, label in told(from_table(tmp_path, RANGES, text))}
    assert found == {"1": "out_of_range", "2": [2.5]}


def test_too_many_rows_of_one_stamp_are_one_refused_set(tmp_path):
    rows = "".join(f"1.05,{i},1\n" for i in range(400))
    readings = from_table(tmp_path, POSES, f"stamp,x,y\n{rows}1.15,5,6\n")
    assert [values for values, _ in told(readings)] == ["too_many", [5, 6]]


MARKERS = POSES.replace("poses[*]", "markers[*].pose")


@pytest.mark.parametrize("folder", [False, True])
@pytest.mark.parametrize(
    "source",
    [
        f"type: geometry_msgs/PoseArray, {POSES}",
        f"type: visualization_msgs/MarkerArray, {MARKERS}, id: 'markers[*].id'",
        f"type: sensor_msgs/PointCloud2, {CLOUD}, scale: [1, -1]",
        f"type: geometry_msgs/PoseArray, {POLAR}",
        f"type: std_msgs/Float32MultiArray, {RANGES}",
    ],
)
def test_simulated_sets_come_back_from_a_bag_and_from_a_folder(tmp_path, source, folder):
    model = rig(source)
    periods = list(simulate_readings(model, 30, 0, Conditions(missed=0.6)))
    if folder:
        (tmp_path / "run").mkdir()
        write_readings_folder(model, periods, tmp_path / "run", False)
    else:
        write_readings_bag(model, periods, tmp_path / "run", None, False)
    with open_recording(model, tmp_path / "run", pytest.fail) as recording:
        read = [each.reading for each in recording.readings()]

    def rows(readings):
        kept = (r for r in readings if r.is_empty_set or not math.isnan(r.values[0]))
        return sorted((r.stamp, float(r.label or 0), *np.nan_to_num(r.values)) for r in kept)

    assert any(each.is_empty_set for each in read)
    sent = rows(reading for period in periods for reading in period.readings)
    np.testing.assert_allclose(rows(read), sent, 0, 1e-5)
