"""What a sensor leaves out, what it follows, and what it says of either."""

import numpy as np
import pytest
import rigs
from hypothesis import given, settings
from hypothesis import strategies as st
from sensor_faults import MODEL, PERIOD, START, TICK, drive, log, robot, sent

from permfusion_ros.api import LocalFilter, SensorFilter

BEST = MODEL.sensors[0]
TRUTH = drive(0)


def run(readings, model=MODEL):
    local = SensorFilter(model, model.sensors[0])
    return sent(local, readings), local


def assert_as_if_left_out(readings, rows):
    packets, local = run(readings)
    readings.values[rows] = np.nan
    expected, _ = run(readings)
    assert [stamp for _, stamp, _ in packets] == [stamp for _, stamp, _ in expected]
    np.testing.assert_allclose([p[2] for p in packets], [p[2] for p in expected], atol=1e-9)
    return local


@pytest.mark.parametrize("sensor", MODEL.sensors, ids=MODEL.names)
def test_healthy_readings_give_the_plain_local_filter_and_no_warning(sensor):
    readings = log(TRUTH, sensor, 1)
    local, plain = SensorFilter(MODEL, sensor), LocalFilter(MODEL, sensor)
    expected = [x for values in readings.values if (x := plain.step(values)) is not None]
    np.testing.assert_allclose([p[2] for p in sent(local, readings)], expected, atol=1e-5)
    assert (local.alerts(), local.findings()) == ({}, [])


@pytest.mark.parametrize("rows", [[5], [100], [100, 101, 102], [50, 52, 54, 200]])
@pytest.mark.parametrize("size", [1.0, 1e6])
def test_outliers_are_left_out(rows, size):
    readings = log(TRUTH, BEST, 0)
    readings.values[rows, 0] += size
    local = assert_as_if_left_out(readings, rows)
    assert local.counts["refuted"] == len(rows)
    (finding,) = local.findings()
    assert finding.startswith(f"{len(rows)} reading(s) of a were left out")
    assert not local.alerts()


@pytest.mark.parametrize("row", [0, 1, 2])
def test_an_outlier_among_the_first_readings_is_never_sent(row):
    readings = log(TRUTH, BEST, 0, count=40)
    readings.values[row] += 15
    packets, _ = run(readings)
    assert len(packets) >= 30
    assert max(np.abs(x - TRUTH[time // TICK])[:2].max() for time, _, x in packets) < 0.15


def test_a_fast_sensors_next_reading_stands_in_for_an_outlier():
    readings = log(TRUTH, BEST, 0, count=500, interval=PERIOD / 10)
    readings.values[299] += 15
    local = assert_as_if_left_out(readings, [299])
    assert (local.counts["refuted"], local.counts["missed_steps"]) == (1, 0)


def test_a_frozen_sensor_is_silent_until_it_thaws():
    readings = log(TRUTH, BEST, 0)
    readings.values[100:200] = readings.values[99]
    _, frozen = run(readings._make(column[:150] for column in readings))
    assert "frozen" in frozen.alerts()["frozen"]
    assert assert_as_if_left_out(readings, slice(100, 200)).counts["frozen"] == 100


def test_a_driver_that_sends_everything_twice_can_freeze_too():
    readings = log(TRUTH, BEST, 0, count=130)
    readings.values[100:] = readings.values[99]
    packets, local = run(readings._make(np.repeat(column, 2, axis=0) for column in readings))
    assert packets[-1][1] == START + readings.times[99]
    assert "frozen" in local.alerts()


@pytest.mark.parametrize("quantum", [0.0, 1.0], ids=["noiseless", "quantised"])
def test_a_robot_that_stops_is_not_frozen(quantum):
    model, readings = robot([0.3]), log(TRUTH, BEST, 0)
    readings.values[:] = TRUTH[np.minimum(readings.times, 100 * PERIOD) // TICK, :2]
    if quantum:
        readings.values[:] = readings.values.round()
    packets, local = run(readings, model)
    assert local.counts["frozen"] == 0
    assert packets[-1][2] == pytest.approx([*readings.values[-1], 0, 0], abs=1e-3)


@pytest.mark.parametrize("deviation", [0.001, 0.03, 0.3, 3.0])
@pytest.mark.parametrize("size", [10, 1000], ids=["small", "large"])
def test_a_jump_that_lasts_is_followed_within_a_second_with_no_overshoot(deviation, size):
    model = robot([deviation])
    jump = np.array([size * np.sqrt(model.steady.S[0][0, 0]), 0, 0, 0])
    readings = log(TRUTH, model.sensors[0], 1, count=150)
    readings.values[100:] += jump[:2]
    packets, local = run(readings, model)
    after = [(time, x) for time, _, x in packets if time >= readings.times[100]]
    assert after[0][0] - readings.times[100] < 10**9
    errors = np.array([x - TRUTH[time // TICK] - jump for time, x in after])
    assert (np.abs(errors) < 4 * np.sqrt(model.steady.P[0].diagonal())).all()
    assert (local.counts["jumps"], local.counts["refuted"]) == (1, 0)


@pytest.mark.parametrize("interval", [PERIOD / 10, PERIOD / 2.5, PERIOD / 1.01])
@pytest.mark.parametrize("size", [0.5, 40])
def test_a_faster_sensor_follows_a_jump_alike(interval, size):
    readings = log(TRUTH, BEST, 1, count=round(70 * PERIOD / interval), interval=interval)
    readings.values[readings.times > 50 * PERIOD, 0] += size
    after = [(stamp - START, x) for time, stamp, x in run(readings)[0] if time > 50 * PERIOD]
    assert after[0][0] <= 55 * PERIOD
    assert max(abs(x[0] - TRUTH[time // TICK, 0] - size) for time, x in after) < 0.1


def test_a_jump_may_change_the_velocity_too():
    readings = log(TRUTH, BEST, 0, count=130)
    readings.values[100:] -= TRUTH[readings.times[100:] // TICK, :2]  # put down, at rest
    after = [(time, x) for time, _, x in run(readings)[0] if time >= readings.times[100]]
    assert after[0][0] - readings.times[100] < 10**9
    assert (np.abs([x for _, x in after]) < [0.12, 0.12, 0.6, 0.6]).all()


def test_a_reset_leaves_no_trace_of_a_move_too_small_to_refute():
    readings = log(TRUTH, BEST, 0, count=130)
    readings.values[100:] += 0.1
    before, after = (readings._make(c[s] for c in readings) for s in (np.s_[:100], np.s_[100:]))
    _, local = run(before)
    local.reset()
    np.testing.assert_array_equal([p[2] for p in sent(local, after)], [p[2] for p in run(after)[0]])


def test_a_poor_fix_that_says_so_is_left_out():
    readings = log(TRUTH, BEST, 0)
    readings.variances[:] = 0.03**2
    readings.variances[100:200] = 1.5**2
    readings.values[100:200] += 1.5 * np.random.default_rng(0).standard_normal((100, 2))
    (finding,) = assert_as_if_left_out(readings, slice(100, 200)).findings()
    assert "100 reading(s) of a" in finding and "1.5, where its `std` is 0.03" in finding


@pytest.mark.parametrize(
    ("std", "noise", "said"),
    [
        (0.003, 0.3, "more"),
        (0.01, 0.3, "more"),
        (0.3, 0.3, "less"),
        (0.3, 3, "less"),
        (0.02, 0.3, None),
        (0.05, 0.3, None),
        (0.03, 0.03, None),
        (0.03, 3, None),
    ],
)
def test_a_wrong_std_is_named_but_a_wrong_motion_is_not_put_down_to_it(std, noise, said):
    packets, local = run(log(TRUTH, BEST, 1), robot([std], noise))
    assert len(packets) > 280
    named = [text for text in local.findings() if "scatter" in text]
    assert len(named) == bool(said) == ("scatter" in local.alerts())
    assert all(f"of a scatter much {said}" in text for text in named)


def test_noise_with_heavy_spells_loses_nothing():
    """Its deviation swells to six times the modelled one and back, as on a rough road."""
    readings = log(TRUTH, BEST, 0)
    clean = TRUTH[readings.times // TICK, :2]
    swell = 1 + 5 * np.sin(np.arange(300) * np.pi / 100)[:, None] ** 4
    readings.values[:] = clean + swell * (readings.values - clean)
    packets, _ = run(readings)
    assert [stamp for _, stamp, _ in packets] == list(START + readings.times[4:])


RIGS = [MODEL, rigs.aircraft(), rigs.unstable(), rigs.whole_state(), rigs.rig(-2.0, 1.0, [(1, 1)])]
GAPS = st.sampled_from([1] * 6 + [0, 0.1, 0.6, 1.4, 3, 30, 900, -0.5, -50, 1e7])
VALUES = st.sampled_from([None] * 6 + [0.0, 0.0, 50.0, -1e6, 1e80, np.inf, np.nan])
FATES = "sent unsettled unused not_finite bad_stamp stuck_stamp disowned refuted frozen"


@pytest.mark.filterwarnings("error")
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(RIGS), st.lists(st.tuples(GAPS, VALUES, st.integers(1, 6)), max_size=25))
def test_every_reading_is_counted_once_and_no_packet_is_unfit(model, events):
    sensor, random, stamp = model.sensors[0], np.random.default_rng(0), START
    local = SensorFilter(model, sensor)
    for gap, value, repeats in events:
        for _ in range(repeats):
            stamp += round(gap * model.period * 1e9)
            values = (
                random.normal(0, 0.03, len(sensor.C)) if value is None else [value] * len(sensor.C)
            )
            packet = local.read(stamp, values)
            assert packet is None or np.isfinite(packet[1]).all()
    assert min(local.counts.values(), default=0) >= 0
    assert sum(local.counts[fate] for fate in FATES.split()) == local.counts["readings"]
    assert all(local.findings()) and all(local.alerts().values())
