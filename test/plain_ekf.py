"""The yardstick for faults: an extended Kalman filter with a gate, which is told every sender."""

import math

import numpy as np

from permfusion_ros.core import kalman
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.measurement import Measurement
from permfusion_ros.core.readings.models.motion import motion_of
from permfusion_ros.core.readings.models.spaces import wrapped

THREE_SIGMA = 0.0027


def plain_ekf(model, readings, stamps, gate=THREE_SIGMA):
    """The positions and their covariances at `stamps`."""
    layout = Layout(model)
    motion, x, P = motion_of(layout), layout.mean[None], np.diag(layout.variance)[None]
    senders = {
        (sensor.name, beacon and beacon.name): (Measurement(layout, sensor), number)
        for sensor in model.sensors
        for number, beacon in enumerate(sensor.beacons or [None])
    }
    events = [(each.stamp, 0, each) for each in readings] + [(stamp, 1, None) for stamp in stamps]
    now, places, spreads = readings[0].stamp, [], []
    for stamp, _, reading in sorted(events, key=lambda event: event[:2]):
        if stamp > now:
            (x, P), now = motion.predict(x, P, (stamp - now) / 1e9), stamp
        if reading is None:
            places.append(x[0, :2])
            spreads.append(P[0, :2, :2])
            continue
        measurement, number = senders[reading.sensor, reading.label]
        rows = measurement.rows(math, x[0], P[0], measurement.places[number], number)
        H, misses = np.zeros((len(rows), layout.size)), np.zeros(len(rows))
        for i, (value, slopes, _) in enumerate(rows):
            miss = reading.values[i] - value
            misses[i] = wrapped(miss) if measurement.wraps[i] else miss
            for place, slope in slopes:
                H[i, place] = slope
        R = measurement.R if reading.variances is None else np.diag(reading.variances)
        fit = kalman.innovation(P[0], H, misses, R)
        if fit.nis < kalman.gate(len(rows), gate):
            correction, updated = kalman.update(P[0], fit)
            x, P = x + correction, updated[None]
    return np.array(places), np.array(spreads)
