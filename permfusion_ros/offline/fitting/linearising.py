"""Turns a run of readings into a linear model of the errors about a path."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.measurement import Measurement, place_of
from permfusion_ros.core.readings.models.motion import LinearMotion, PlanarMotion
from permfusion_ros.core.rig.model import Model
from permfusion_ros.offline.fitting.unknowns import Kind, Unknowns


class Moves(NamedTuple):
    """For each reading, the motion since the one before."""

    points: Array  # where the path would have gone with no noise
    F: Array
    Q: Array  # with a last axis for the noises: what each adds, at the model's value


class Views(NamedTuple):
    """For each reading, and each of its values, what the points look like to its sender."""

    expected: Array
    H: Array


class Linearising:
    """The models of `core.readings`, for many readings at once, with each noise kept apart."""

    def __init__(self, unknowns: Unknowns) -> None:
        rig = unknowns.filtered
        self.layout = layout = Layout(rig)
        self.noises = unknowns.of(Kind.NOISE, Kind.DRIFT)
        self.sensor_of = np.array([rig.sensors.index(sender.sensor) for sender in rig.senders])
        self._places = np.array([place_of(sender) for sender in rig.senders])
        self._measurements = [Measurement(layout, sensor) for sensor in rig.sensors]
        self._width = max(len(sensor.C) for sensor in rig.sensors)
        self._motions: list[PlanarMotion | LinearMotion | _Steps] = []
        for number in [*self.noises] or [-1]:
            alone = Layout(rig)
            alone.density = layout.density * np.outer(*[self._moved_by(unknowns, number)] * 2)
            kind = PlanarMotion if rig.planar else LinearMotion
            self._motions.append(_Steps(alone) if unknowns.stepwise else kind(alone))

    def _moved_by(self, unknowns: Unknowns, number: int) -> Array:
        moved = np.zeros(self.layout.size)
        if self.noises:
            item = unknowns.items[number]
            if item.sensor is None:
                moved[list(item.places)] = 1
            else:
                slots = self.layout.slots[unknowns.filtered.sensors[item.sensor]]
                moved[[slots.bias[place] or 0 for place in item.places]] = 1
        return moved

    def moves(self, origins: Array, seconds: Array) -> Moves:
        """From each of `origins`, over its own length of time."""
        noises = np.empty((*origins.shape, self.layout.size, len(self._motions)))
        for column, motion in enumerate(self._motions):
            if isinstance(motion, PlanarMotion):
                points, Ft, Wt = motion.transition(origins, seconds)
                F, noises[..., column] = Ft.swapaxes(1, 2), Wt.swapaxes(1, 2) @ Wt
            else:
                F, noises[..., column] = motion.transitions(seconds)
                points = (F @ origins[:, :, None])[:, :, 0]
        return Moves(points, np.ascontiguousarray(F), noises[..., : len(self.noises)])

    def views(self, points: Array, senders: Array) -> Views:
        """Each of `points`, as seen by its own sender."""
        size = self.layout.size
        expected = np.zeros((len(points), self._width))
        H = np.zeros((len(points), self._width, size))
        sensors = self.sensor_of[senders]
        for number in np.unique(sensors):
            own = np.flatnonzero(sensors == number)
            rows = self._measurements[number].rows(
                np, points[own].T, np.zeros((size, size)), self._places[senders[own]].T
            )
            for place, (value, slopes, _) in enumerate(rows):
                expected[own, place] = value
                for state, slope in slopes:
                    H[own, place, state] = slope
        return Views(expected, H)


class _Steps:
    """A plant that is known only by one step's A and Q. Its readings lie on the steps."""

    def __init__(self, layout: Layout) -> None:
        self._model: Model = replace(layout.model, Q=layout.density)
        self._over = lru_cache(maxsize=None)(self._compose)

    def transitions(self, seconds: Array) -> tuple[Array, Array]:
        counts, which = np.unique(np.rint(seconds / self._model.period), return_inverse=True)
        pairs = np.array([self._over(int(count)) for count in counts])[which]
        return pairs[:, 0], pairs[:, 1]

    def _compose(self, count: int) -> tuple[Array, Array]:
        A = self._model.A
        F, Q = np.eye(len(A)), np.zeros_like(A)
        for _ in range(count):
            F, Q = A @ F, A @ Q @ A.T + self._model.Q
        return F, Q
