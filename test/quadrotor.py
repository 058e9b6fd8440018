"""The recorded quadrotor's four IMUs, through their local filters."""

import numpy as np

from permfusion_ros.api import SensorFilter


def sent_estimates(model, folder, rows=None):
    """(stamp, sender, estimate) for everything that the sensors would send, sensor by sensor."""
    for sender, sensor in enumerate(model.sensors):
        table = np.genfromtxt(folder / f"quadrotor/IMU_{sender + 1}.csv", delimiter=",", names=True)
        local = SensorFilter(model, sensor)
        for time, rate in zip(table["time"][:rows], table["Gyr_X"][:rows], strict=True):
            if sent := local.read(round(time * 1e9), rate):
                yield sent[0], sender, sent[1]
