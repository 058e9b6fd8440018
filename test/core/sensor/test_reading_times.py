"""A reading counts at its own stamp, and each fault of time has its name."""

from dataclasses import replace

import numpy as np
import pytest
import rigs
from sensor_faults import MODEL, PERIOD, START, TICK, drive, log, robot, sent

from permfusion_ros.api import SensorFilter
from permfusion_ros.core.rig.dynamics import discretise
from permfusion_ros.core.rig.sensors import Input
from permfusion_ros.core.sensor.flow import Flow

TRUTH = drive(0)
SECOND = 10**9


def nees(model, packets):
    errors = np.array([x - TRUTH[(stamp - START) // TICK] for _, stamp, x in packets])
    return np.einsum("ki,ij,kj", errors, np.linalg.inv(model.steady.P[0]), errors) / errors.size


@pytest.mark.parametrize("deviation", [0.002, 0.03])
@pytest.mark.parametrize(
    "timing",
    [
        {"phase": 0.4 * PERIOD},
        {"phase": -0.4 * PERIOD},
        {"jitter": 0.2 * PERIOD},
        {"interval": PERIOD / 1.01},
        {"interval": PERIOD / 2.7, "count": 800},
    ],
    ids=str,
)
def test_readings_between_steps_give_honest_packets_that_move_through_the_gain(deviation, timing):
    model = robot([deviation])
    packets = sent(SensorFilter(model, model.sensors[0]), log(TRUTH, model.sensors[0], 1, **timing))
    assert set(np.diff([stamp for _, stamp, _ in packets])) == {PERIOD}
    assert len(packets) > 285
    assert nees(model, packets) < 1.8
    states = np.array([x for *_, x in packets])
    moves = states[1:] - states[:-1] @ model.A.T
    K = model.steady.K[0]
    np.testing.assert_allclose(moves @ (K @ np.linalg.pinv(K)).T, moves, atol=1e-9)


def test_a_plant_given_as_one_step_is_divided_as_the_continuous_one():
    flow = Flow(replace(MODEL, continuous=None))
    for steps in (0.3, 2.5):
        for found, exact in zip(
            flow.over(steps), discretise(*MODEL.continuous, steps / 10), strict=True
        ):
            np.testing.assert_allclose(found, exact, atol=1e-12)


def test_a_noise_that_no_white_one_gives_is_spread_evenly():
    model = replace(MODEL, continuous=None, Q=np.diag([0, 0, 1.0, 1.0]))
    A, Q = Flow(model).over(2.5)
    assert A[0, 2] == pytest.approx(0.25)
    assert Q[2, 2] == pytest.approx(2.5)


def fed(stamps, arrivals=None, model=MODEL, **options):
    local, random = SensorFilter(model, model.sensors[0], **options), np.random.default_rng(0)
    noise = np.sqrt(model.sensors[0].R.diagonal())
    for number, stamp in enumerate(stamps):
        arrival = None if arrivals is None else int(arrivals[number])
        local.read(int(stamp), noise * random.standard_normal(len(noise)), arrival=arrival)
    return local


TIMES = START + PERIOD * np.arange(150)


@pytest.mark.parametrize(
    ("stamps", "key", "words"),
    [
        (np.minimum(TIMES, TIMES[20]), "stuck_stamp", "stuck at 1700000002.000 s"),
        (TIMES - SECOND // 2, "delay", "a delay of 0.5 s"),
        (TIMES + SECOND, "ahead", "1 s ahead"),
        (TIMES - START + 900 * SECOND, "boot", "count from boot"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_fault_of_the_stamps_is_named_as_itself(stamps, key, words):
    local = fed(stamps, TIMES)
    assert list(local.alerts()) == [key]
    (finding,) = local.findings()
    assert words in finding
    assert local.counts["bad_stamp"] == 0


def test_a_stuck_stamp_shows_without_a_clock_and_is_over_when_it_moves():
    local = fed(np.where(TIMES[130] > TIMES, START, TIMES))
    assert not local.alerts()
    assert "stuck" in local.findings()[0]
    assert local.counts["stuck_stamp"] > 0 < local.counts["sent"]


def test_what_is_no_fault_of_time():
    assert not fed(TIMES, TIMES + SECOND // 2, timeout=1.0).findings()
    assert not fed(TIMES, TIMES + 10**8 * SECOND).findings()  # a bag that is played again
    assert not fed(
        TIMES, np.maximum(TIMES, TIMES[40] * (TIMES[20] < TIMES))
    ).findings()  # a backlog
    assert not fed(np.delete(TIMES, np.s_[50:90])).findings()  # an outage
    assert not fed(np.tile(TIMES[:75], 2), TIMES).findings()  # a loop


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("interval", [0.2, 2.0, 200.0])
def test_a_slow_sensor_is_named_and_has_no_bad_stamp(interval, timed):
    stamps = START + round(interval * SECOND) * np.arange(12)
    local = fed(stamps, stamps if timed else None)
    assert local.counts["bad_stamp"] == 0
    assert f"slower than `period`: it reads every {interval:g} s" in local.alerts()["slow"]
    assert local.findings() == [local.alerts()["slow"]]


def test_a_declared_delay_is_taken_off_the_stamp():
    sensor = replace(MODEL.sensors[0], input=Input("a", "", ("x", "y"), delay=0.13))
    model, readings = replace(MODEL, sensors=(sensor,)), log(TRUTH, sensor, 1)
    readings.times[:] += 130 * TICK
    assert nees(model, sent(SensorFilter(model, sensor), readings)) < 1.5


@pytest.mark.parametrize(
    ("A", "R", "words"), [(1.0, 0.01, "times worse than its `std`"), (-0.9, 1.0, "`continuous`")]
)
def test_it_says_where_the_time_between_steps_cannot_be_made_up_for(A, R, words):
    model = rigs.rig(A, 1.0, [(1, R)])
    stamps = START + PERIOD // 2 * np.arange(50)
    assert words in fed(stamps + PERIOD // 5, model=model).alerts()["off_step"]
    assert "off_step" not in fed(stamps, model=model).alerts()
