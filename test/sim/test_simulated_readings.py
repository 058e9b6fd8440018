"""The simulator of rigs of readings does what its model says."""

import math
from collections import Counter

import numpy as np
import pytest
from made_rigs import ROBOT, TRIO, saved

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.readings.models.measurement import measured
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.sim.lasting import LastingErrors
from permfusion_ros.sim.readings import Conditions, SimulatedRig, simulate_readings, true_values

SEEING = """
period: 0.1
motion: {type: planar, noise: {vx: 0.3, vy: 0.1, vyaw: 0.3}}
sensors:
  - {name: all, measures: [x, y, yaw, vx, vy, vyaw], std: 1, mount: [0.4, -0.2, 0.7]}
  - name: camera
    measures: [bearing, range]
    std: 1
    mount: [-0.3, 0.5, -2]
    beacons: {a: [4, 5, 2]}
"""
FLOATING = """
period: 0.1
packets: readings
motion: {type: constant_velocity, dimensions: 2, noise: 0.3}
sensors: [{name: radio, measures: [range], std: 0.1, beacons: {a: [50, 50], b: [70, 66]}}]
"""


@pytest.fixture
def load(tmp_path):
    return lambda text: saved(text, tmp_path / "rig.yaml")


def readings_of(model, steps, **conditions):
    periods = simulate_readings(model, steps, 0, Conditions(**conditions))
    return [reading for period in periods for reading in period.readings]


def test_its_geometry_and_the_filters_agree(load):
    model = load(SEEING)
    for state in np.random.default_rng(0).uniform(-2, 2, (5, 6)):
        for sender in model.senders:
            gaps = true_values(model, sender.sensor, sender.beacon, state)
            gaps -= measured(model, sender, state)
            assert [math.remainder(gap, math.tau) for gap in gaps] == pytest.approx(0 * gaps)


@pytest.mark.parametrize(
    ("text", "low", "high"),
    [(ROBOT, (-6, -4), (9, 12)), (FLOATING, (50, 50), (70, 66))],
    ids=["planar", "linear"],
)
def test_the_robot_stays_among_its_beacons_with_the_models_noise(load, text, low, high):
    model = load(text)
    truths = np.array([period.truth for period in simulate_readings(model, 3000, 1)])
    places = truths[:, :2]
    assert ((places > low) & (places < high)).all(axis=1).mean() > 0.85
    assert (np.ptp(places, axis=0) > 5).all()
    drift = np.diff(truths[:, model.states.index("vx")]).std() / math.sqrt(model.period)
    assert drift == pytest.approx(0.3, rel=0.06)


def test_readings_scatter_about_the_true_gain_at_their_own_rates(load):
    model = load(ROBOT)
    rig, residuals = SimulatedRig(model, 2, Conditions(rates={"radio": 50})), []
    senders = {sender.name: sender for sender in model.senders}
    first = next(each for each in rig.advance(20_000_000) if each.sensor == "radio")
    for stamp in range(first.stamp + 20_000_000, 20 * 10**9, 20_000_000):
        reading = rig.advance(stamp)[-1]
        _, _, sensor, beacon = senders[reading.tag]
        assert (reading.stamp, reading.label) == (stamp, beacon.name)
        exact = rig.gains["radio"] * true_values(model, sensor, beacon, rig.state)
        residuals.append(reading.values - exact)
    assert rig.gains["radio"] != 1 and (rig.gains["wheels"] == 1).all()
    assert (np.mean(residuals), np.std(residuals)) == pytest.approx((0, 0.05), abs=0.005)


def test_polling_strangers_loss_and_swaps(load):
    model = load(ROBOT)

    def radio(steps=6, **conditions):
        return [each for each in readings_of(model, steps, **conditions) if each.sensor == "radio"]

    assert "".join(each.tag for each in radio()) == "abcabc"
    assert Counter(Counter(each.stamp for each in radio(polling="together")).values()) == {3: 6}
    swapped = radio(3, swapped={"a": "b", "b": "a"})
    assert [each.label + each.tag for each in swapped] == ["ab", "ba", "cc"]
    tags = Counter(each.tag for each in radio(600, strangers=0.25, loss=0.5))
    assert (tags.total(), tags["nobody"]) == pytest.approx((300, 75), abs=25)


def test_feeds_of_one_topic_are_read_together(load):
    model = load(TRIO.replace("topic: b", "topic: a").replace("point.x", "point.z", 1))
    stamps = {name: [] for name in model.names}
    for reading in readings_of(model, 30, loss=0.3, rates={"b": 7}):
        stamps[reading.sensor].append(reading.stamp)
    assert stamps["a"] == stamps["b"] != stamps["c"]


@pytest.mark.parametrize(
    ("conditions", "problem"),
    [
        ({"rates": {"gyro": 5}}, "no sensor 'gyro'"),
        ({"rates": {"radio": 1e9}}, "at most 10000"),
        ({"polling": "often"}, "turns or random or together"),
        ({"swapped": {"a": "z"}}, "no sensor or beacon 'z'"),
    ],
)
def test_bad_conditions_are_refused(load, conditions, problem):
    with pytest.raises(PermfusionError, match=problem):
        readings_of(load(ROBOT), 1, **conditions)


def test_a_detector_sends_what_is_near_with_misses_and_clutter():
    model = load_model("poles")
    places = {sender.name: sender.beacon for sender in model.senders}
    counts = Counter()
    for period in simulate_readings(model, 100, 0, Conditions(reach=30, missed=0.25, clutter=0.4)):
        seen = [each for each in period.readings if each.sensor == "lidar"]
        named = [each.tag for each in seen if each.tag != "nobody"]
        assert len({each.stamp for each in seen}) == 1
        assert len(set(named)) == len(named)
        assert max(math.hypot(*each.values) for each in seen) < 33
        near = [b for b in places.values() if b and math.dist(b[1:3], period.truth[:2]) < 30]
        counts.update(near=len(near), named=len(named), seen=len(seen))
    assert counts["named"] / counts["near"] == pytest.approx(0.75, abs=0.06)
    assert 1 - counts["named"] / counts["seen"] == pytest.approx(0.4, abs=0.15)


def test_a_correlated_error_lasts_for_its_time_and_each_beacon_has_its_own(load):
    model = load(FLOATING.replace("std: 0.1", "std: 0.1, correlated: {std: 2, time: 3}"))
    lasting = LastingErrors(np.random.default_rng(0))
    errors = [[lasting.of(each, k * 10**9)[0] for each in model.senders] for k in range(4000)]
    a, b = np.transpose(errors)
    assert a.std() == pytest.approx(2, rel=0.15)
    assert np.corrcoef(a[3:], a[:-3])[0, 1] == pytest.approx(1 / math.e, abs=0.1)
    assert abs(np.corrcoef(a, b)[0, 1]) < 0.15
    plain, erring = (readings_of(each, 1)[0].values for each in (load(FLOATING), model))
    assert plain != erring
