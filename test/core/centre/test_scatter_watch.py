"""The centre names a wrong `std` though the senders are plain filters, which say nothing."""

from dataclasses import replace

import faulty_senders
import numpy as np
import pytest
import rigs

from permfusion_ros.api import Centre, Fuser


def told(model, sensor, times, loss, motion=1.0):
    """The sentences on scatter now and overall, where one sensor has so many times its noise."""
    sensors = list(model.sensors)
    sensors[sensor] = replace(sensors[sensor], R=times**2 * sensors[sensor].R)
    real = replace(model, sensors=tuple(sensors), Q=motion**2 * model.Q)
    run = faulty_senders.sent(real, seed=faulty_senders.SEED, loss=loss, steps=260 if loss else 150)
    estimates, steady = np.tile(run[0].truth, (len(model.all_sensors), 1)), model.steady
    for number, step in enumerate(run):
        filters = zip(steady.F, steady.K, estimates, step.readings, strict=True)
        estimates = np.array([F @ x + K @ y for F, K, x, y in filters]) if number else estimates
        reference = None if model.reference is None else estimates[-1]
        run[number] = step._replace(packets=estimates[step.senders], reference=reference)
    centre = Centre(Fuser(model))
    faulty_senders.through_centre(model, run[50:], centre)
    lists = centre.alerts().values(), centre.findings()
    return [[text for text in texts if "scatter" in text] for texts in lists]


@pytest.mark.parametrize(
    ("model", "sensor", "times", "loss", "words"),
    [
        (faulty_senders.robot(), 0, 4, 0.0, "of s0 scatter much more"),
        (faulty_senders.robot(), 2, 3, 0.1, "of s2 scatter much more"),
        (faulty_senders.robot(), 2, 0.1, 0.1, "of s2 scatter much less"),
        (faulty_senders.robot([0.1] * 3), 1, 4, 0.0, "(or a sensor like it) scatter much more"),
        (rigs.aircraft(), 1, 8, 0.0, "of velocity scatter much more"),
    ],
)
def test_the_sensor_is_named(model, sensor, times, loss, words):
    (alert,), (finding,) = told(model, sensor, times, loss)
    assert words in alert
    assert words in finding


@pytest.mark.parametrize("motion", [0.3, 1, 2])
def test_a_right_std_is_not_reported_even_for_a_wrong_motion(motion):
    assert told(faulty_senders.robot(), 0, 1, 0.1, motion) == [[], []]
