"""`replay --from-sensors`, on made-up bags and on real ones."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from offline_tools import AIRCRAFT, PERIOD, read_csv, refusal, result, run
from rosbags.typesys import Stores, get_typestore
from sensor_faults import MODEL as ROBOT
from sensor_faults import START, TICK, drive, log

from permfusion_ros.api import load_model
from permfusion_ros.formats.bags.reader import BagReader
from permfusion_ros.formats.bags.writer import BagWriter
from permfusion_ros.formats.messages import stamp_ns
from permfusion_ros.offline.arrivals import Arrival, Stream
from permfusion_ros.offline.sensor_source import shuffled
from permfusion_ros.sim.channel import Channel
from permfusion_ros.sim.plant import Plant

FLOAT = "std_msgs/msg/Float64"
MODEL = """
period: 0.05
motion: {type: constant_velocity, dimensions: 1, noise: 1}
reference: {measures: [x], std: 0.5, input: {topic: c, type: std_msgs/Float64, fields: [data]}}
sensors:
  - {name: a, measures: [x], std: 0.1, input: {topic: a, type: std_msgs/Float64, fields: [data]}}
  - {name: b, measures: [x], std: 0.3, input: {topic: b, type: std_msgs/Float64, fields: [data]}}
"""


@pytest.fixture
def readings():
    """A model, and a bag of its sensors' readings with no headers, in a namespace."""
    Path("rig.yaml").write_text(MODEL)
    plant, store = Plant(load_model("rig.yaml"), seed=0), get_typestore(Stores.ROS2_JAZZY)
    with BagWriter("run.mcap") as bag:
        for name in "abc":
            bag.add_topic(f"/r1/{name}", FLOAT)
        for k in range(1, 301):
            for name, (value,) in zip("abc", plant.step()[1], strict=True):
                message = store.types[FLOAT](np.nan if (name, k) == ("a", 150) else value)
                bag.write_raw(f"/r1/{name}", k * PERIOD + 1000, store.serialize_cdr(message, FLOAT))
    return "replay", "rig.yaml", "run.mcap", "--from-sensors", "--namespace", "r1"


def test_the_seed_and_the_loss(readings):
    outcomes = {
        name: result(*readings, *options, "--out", f"{name}.csv")
        for name, options in {"a": [], "b": [], "c": ["--seed=1"], "d": ["--loss=0.5"]}.items()
    }
    assert read_csv("a.csv") == read_csv("b.csv") != read_csv("c.csv")
    outcome, sensors = outcomes["a"], outcomes["a"]["sensors"]
    assert outcome["identified"] > 0.99
    assert outcome["fused"] == sum(counts["sent"] for counts in sensors.values()) > 800
    assert [sensors["a"][key] for key in ("readings", "not_finite", "missed_steps")] == [300, 1, 1]
    anonymous = sensors["a"]["sent"] + sensors["b"]["sent"]
    assert 0.4 < (outcome["fused"] - outcomes["d"]["fused"]) / anonymous < 0.6
    distance = outcome["distance_from_known"]["states"]["x"]
    assert distance["rms"] < 0.1 * distance["std"]
    one_step = result(*readings, "--method", "bayes")
    assert one_step["identified"] < 0.9
    assert one_step["distance_from_known"]["states"]["x"]["rms"] > 5 * distance["rms"]


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("topic: a", "topic: z", "no topic /r1/z; the bag has /r1/a"),
        ("a, type: std_msgs/Float64", "a, type: std_msgs/Float32", "`input` of a says"),
        ("[data]}}\n  -", "[dat]}}\n  -", "there is no dat"),
        (", input: {topic: b, type: std_msgs/Float64, fields: [data]}", "", "b has none"),
        ("period: 0.05", "period: 0.01", "is `period` shorter"),
    ],
)
def test_a_model_that_does_not_suit_the_bag(readings, old, new, problem):
    Path("rig.yaml").write_text(MODEL.replace(old, new))
    assert problem in refusal(*readings, "--out", "f.csv")
    assert not Path("f.csv").exists()


def test_a_folder_of_csv_files_with_a_spike_and_readings_between_the_steps():
    truth, rig = (
        drive(0),
        ["period: 0.1", "motion: {type: constant_velocity, dimensions: 2, noise: 0.3}", "sensors:"],
    )
    Path("logs").mkdir()

    def save(path, times, values):
        rows = [f"{(START + t) / 1e9:.3f},{x},{y}" for t, (x, y) in zip(times, values, strict=True)]
        Path(path).write_text("\n".join(["stamp,x,y", *rows]))

    for sensor in ROBOT.sensors:
        times, values, _ = log(truth, sensor, 0, count=100, phase=40 * TICK)
        values[50] += 15 * (sensor.name == "a")
        save(f"logs/{sensor.name}.csv", times, values)
        source = f"input: {{topic: {sensor.name}, fields: [x, y]}}"
        rig.append(
            f"- {{name: {sensor.name}, measures: [x, y], std: {sensor.R[0, 0] ** 0.5}, {source}}}"
        )
    save("truth.csv", times - 40 * TICK, truth[times // TICK - 40, :2])
    Path("rig.yaml").write_text("\n".join(rig))
    outcome = result("replay", "rig.yaml", "logs", "--from-sensors", "--truth", "truth.csv")
    assert outcome["steps"] > 90 and outcome["identified"] > 0.98
    assert outcome["position_rms"] < 0.04
    assert outcome["nees"] < 1.5 * outcome["honest_nees"]
    (warning,) = outcome["warnings"]
    assert warning.startswith("1 reading(s) of a were left out")


def test_a_topic_with_no_header_is_fused_beside_stamps_in_simulated_time():
    kind, store = "sensor_msgs/msg/Temperature", get_typestore(Stores.ROS2_JAZZY)
    rig = MODEL.replace(
        "a, type: std_msgs/Float64, fields: [data]", f"a, type: {kind}, fields: [temperature]"
    )
    Path("rig.yaml").write_text(rig)
    Header, Time = store.types["std_msgs/msg/Header"], store.types["builtin_interfaces/msg/Time"]
    plant = Plant(load_model("rig.yaml"), seed=0)
    with BagWriter("run.mcap") as bag:
        for name in "abc":
            bag.add_topic(f"/{name}", kind if name == "a" else FLOAT)
        for k in range(100):
            header = Header(Time(*divmod(900 * 10**9 + k * PERIOD, 10**9)), "")
            for name, (value,) in reversed(list(zip("abc", plant.step()[1], strict=True))):
                made = (
                    store.types[kind](header, value, 0.0)
                    if name == "a"
                    else store.types[FLOAT](value)
                )
                bag.write_raw(
                    f"/{name}", START + k * PERIOD, store.serialize_cdr(made, made.__msgtype__)
                )
    outcome = result("replay", "rig.yaml", "run.mcap", "--from-sensors")
    assert outcome["fused"] == outcome["received"] > 250
    assert any("b has no stamps" in warning for warning in outcome["warnings"])
    assert sum("count from boot" in warning for warning in outcome["warnings"]) == 1


def test_shuffling_keeps_the_times_and_hides_the_order():
    """Sensors 0, 1 and 2 come in that order, each a step later than the one before."""
    arrivals = [
        Arrival(Stream.PACKETS, k * PERIOD, np.full(4, 1.0 * s), (k + s) * PERIOD + s, sender=s)
        for k in range(1, 3001)
        for s in range(3)
    ]
    arrivals.sort(key=lambda arrival: arrival.time)

    def orders(timeout):
        output = list(shuffled(arrivals, Channel(AIRCRAFT, seed=0), timeout))
        assert [(a.time, a.stamp) for a in output] == [(a.time, a.stamp) for a in arrivals]
        assert all(arrival.values[0] == arrival.sender for arrival in output)
        output.sort(key=lambda arrival: arrival.stamp)
        names = [AIRCRAFT.names[arrival.sender] for arrival in output]
        return Counter(zip(names[::3], names[1::3], names[2::3], strict=True))

    counts = orders(timeout=0.15)
    for order, probability in AIRCRAFT.arrangements:
        assert counts[order] / 3000 == pytest.approx(probability, abs=0.025)
    assert {order[2] for order in orders(timeout=0.07)} == {"pitch"}  # too late to swap


@pytest.mark.short_recording
def test_the_rover(recordings):
    bag = recordings / "rover" / "rover.bag"
    outcome = result("replay", "rover", bag, "--from-sensors", "--out", "fused.csv")
    # On a rough stretch the readings miss the model by 5 deviations, and the fault filter runs.
    assert outcome["identified"] >= 0.99 and sum(outcome["left_out"].values()) < 12
    assert all("left out" in warning for warning in outcome["warnings"])
    assert outcome["steps"] > 1200 and outcome["fused"] > 0.97 * 3 * outcome["steps"]
    distance = outcome["distance_from_known"]["states"]["yaw_rate"]
    assert distance["rms"] < distance["std"]
    rows = read_csv("fused.csv")
    with BagReader(bag) as reader:
        imu = [
            (stamp_ns(m.header.stamp) / 1e9, -m.angular_velocity.z)
            for _, _, m in reader.messages(["/xsens/imu_data"])
        ]
    stamps, rates = ([float(row[key]) for row in rows] for key in ("stamp", "yaw_rate"))
    assert np.corrcoef(rates, np.interp(stamps, *np.transpose(imu)))[0, 1] > 0.995


@pytest.mark.short_recording
def test_the_turtlebots(recordings):
    replay = "replay", "turtlebots", recordings / "turtlebots"
    assert "use --from-sensors" in refusal(*replay)
    status, out, err = run(*replay, "--from-sensors", "--out", "fused")
    assert (status, err) == (0, "")
    assert float(out.split("true sender: ")[1].split("%")[0]) >= 99
    with BagReader("fused") as bag:
        twists = [m.twist.twist for _, _, m in bag.messages(["odometry/filtered"])]
    assert len(twists) > 440
    # The robot drives ahead at a steady speed, turning right: a circle in about 21 s.
    assert np.median([twist.linear.x for twist in twists]) == pytest.approx(0.26, abs=0.02)
    assert np.median([twist.angular.z for twist in twists]) == pytest.approx(-0.293, abs=0.01)
