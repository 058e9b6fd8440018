"""Ordinary faults of a planar robot, beside a plain gated EKF; and the user's last word."""

import numpy as np
import pytest
from faulty_rigs import FIXES, RANGES, WANDERING, Fault, Noise, Scene, trial

SHORT = {"seconds": 16.0}


@pytest.mark.parametrize(
    ("sensors", "fault", "limit"),
    [
        (RANGES, Fault("b", "shift", 8, 16), 0.1),
        (RANGES, Fault("wheels", "shift", 12, 16, 33, 0), 0.2),
        (RANGES, Fault("wheels", "dead", 8, 16), 0.25),
        (RANGES, Fault("gyro", "shift", 8, 16, 30), 0.1),
        (RANGES, Fault("gyro", "frozen", 6, 16), 0.1),
        (RANGES, Fault("a", "noisy", 8, 16, 50), 0.1),
        ((*RANGES, "compass"), Fault("compass", "shift", 0, 16, 33), 0.1),
    ],
    ids=lambda each: f"{each.who} {each.kind}" if isinstance(each, Fault) else "",
)
def test_the_faulty_sender_is_named_and_costs_little(sensors, fault, limit):
    done = trial(Scene(sensors, (fault,), **SHORT), 0)
    assert done.ours.rms < limit
    assert done.ours.nees < 3
    assert done.centre.counts.left_out.most_common(1)[0][0] == fault.who


def test_the_offset_is_estimated():
    faults = trial(Scene(RANGES, (Fault("b", "shift", 8, 16),), **SHORT), 1).centre.faults()
    assert faults["b"].probability > 0.95
    assert faults["b"].offset == pytest.approx([1.0], abs=0.15)
    assert faults["a"].probability < 0.2


@pytest.mark.parametrize(
    "scene",
    [
        Scene(RANGES, **SHORT),
        Scene(FIXES, (Fault("gnss", "frozen", 4, 14),), parked=(4, 14), **SHORT),
        Scene(FIXES, noises=(("gnss", WANDERING),), **SHORT),
    ],
    ids=["healthy", "parked", "lasting errors"],
)
def test_a_sound_rig_raises_no_alert(scene):
    done = trial(scene, 2)
    assert not done.alerts
    assert done.ours.rms < 1.3 * done.plain.rms
    assert done.ours.nees < 4


def test_the_only_receiver_jumps_and_the_covariance_covers_both_places():
    done = trial(Scene(FIXES, (Fault("gnss", "shift", 10, 16, 15),), **SHORT), 3)
    assert done.ours.rms < 0.6
    assert "disputed" in done.alerts


def test_with_no_fault_detection_nothing_is_blamed():
    scene = Scene(
        RANGES, (Fault("b", "shift", 8, 16, 20),), more="fault_detection: false\n", **SHORT
    )
    done = trial(scene, 4)
    assert not done.centre.counts.left_out
    assert done.centre.counts.dropped["nobody"] == pytest.approx(20, abs=2)
    assert done.ours.rms < 0.1


@pytest.mark.parametrize(("trusted", "blamed"), [("rtk", "slam"), ("slam", "rtk")])
def test_whoever_disagrees_with_a_trusted_sensor_is_wrong(trusted, blamed):
    fault, keys = Fault("rtk", "shift", 5, 16, 100), ((trusted, "trusted: true"),)
    done = trial(Scene(("wheels", "rtk", "slam"), (fault,), keys=keys, **SHORT), 5)
    assert set(done.centre.counts.left_out) == {blamed}


def test_a_stated_lasting_error_gives_an_honest_covariance():
    noises = (("gnss", Noise(scale=np.sqrt(10), lasting=0.9, time=30)),)
    keys = (("gnss", "correlated: {std: 3, time: 30}"),)
    done = trial(Scene(FIXES, noises=noises, keys=keys, more="fault_detection: false\n"), 6)
    assert done.ours.nees < 4
    assert done.centre.counts.dropped["nobody"] == 0
