"""FilterPy: as the unit of time, and as a peer that is told who sent each packet."""

import time

import numpy as np
from filterpy.kalman import KalmanFilter
from scipy.linalg import block_diag


def filterpy_seconds(steps=2000):
    """The unit of time: CPU seconds for a predict + update, with 4 states and 4 readings."""
    plain = KalmanFilter(dim_x=4, dim_z=4)
    plain.H = np.eye(4)
    readings = np.random.default_rng(0).standard_normal((steps, 4))
    began = time.process_time()
    for reading in readings:
        plain.predict()
        plain.update(reading)
    return (time.process_time() - began) / steps


class KnownSenders:
    """One Kalman filter on the state and all the local estimates, which is FilterPy at its best.

    A smaller filter that takes each packet for a reading of the state is faster, but counts the
    packets' shared errors again at every step.
    """

    def __init__(self, model):
        steady, n = model.steady, len(model.states)
        blocks = len(model.all_sensors) + 1
        through = np.vstack((np.eye(n), *steady.KC))
        self.filter = KalmanFilter(dim_x=blocks * n, dim_z=n)
        self.filter.F = block_diag(model.A, *steady.F)
        self.filter.F[:, :n] = through @ model.A
        self.filter.Q = through @ model.Q @ through.T + block_diag(np.zeros((n, n)), *steady.KRK)
        self.filter.P = np.tile(np.diag(steady.vagueness), (blocks, blocks))
        self.filter.P[n:, n:] += steady.joint
        self.rows = np.eye(blocks * n).reshape(blocks, n, -1)[1:]
        self.noise = steady.packet_noise(model.resolution) + 1e-8 * steady.scale
        self.n = n

    def step(self, step):
        for _ in range(step.elapsed):
            self.filter.predict()
        estimates, senders = list(step.packets), list(step.senders)
        if step.reference is not None:
            estimates, senders = [*estimates, step.reference], [*senders, -1]
        if senders:
            R = np.diag(np.tile(self.noise, len(senders)))
            self.filter.update(np.concatenate(estimates)[:, None], R, np.vstack(self.rows[senders]))
        return self.filter.x[: self.n, 0], self.filter.P[: self.n, : self.n], None

    start = step
