"""The space that a kind of motion keeps its states in: their plus and minus, and their geometry.

Every formula serves floats (`xp` is math) and arrays (`xp` is NumPy). Vectors are triples.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import WORLD_VELOCITY, Sensor

X, Y, YAW, VX, VY, VYAW = range(6)  # of planar motion

Vector = Sequence[Any]
Slopes = list[tuple[Any, Any]]  # derivatives, each after its place in the filtered vector
Formula = Callable[[Any, Any], tuple[Any, Slopes]]  # from `xp` and the filtered vector
# From those and the values that were read; it gives a value and its slopes by their number.
Joint = Callable[[Any, Any, Sequence[float]], dict[int, tuple[Any, Slopes]]]
Curvature = Callable[[Any, Any, Any], Any]  # from `xp`, the vector and its covariance

# Deviations that stand for "unknown", yet are small enough to compute with. Planar motion is
# linearised, so its rates get no more than a fast vehicle has.
_PLANAR_VAGUENESS = (1e3, 1e3, math.pi / math.sqrt(3), 30.0, 30.0, 2.0)
_OVER_BEST, _OVER_WORST = 1e4, 1e2  # times a sensor's deviation, in a linear plant


class VectorSpace:
    """The model's own states, of which some may be angles."""

    steers = False  # whether the heading turns the speeds, so that it must be roughly known
    adds = True  # whether `plus` is addition
    manoeuvres = True  # whether a rate may jump between readings
    # What else the motion estimates: each one's deviation about zero, and its drift in a second.
    parameters: Mapping[str, Sequence[tuple[float, float]]] = {}

    def __init__(self, model: Model) -> None:
        assert model.continuous is not None
        self.model = model
        self.angles = list(model.angles)
        self.position = [model.states.index(name) for name in "xyz" if name in model.states]
        self.heading = model.states.index("yaw") if "yaw" in model.states else None
        self.moves = model.continuous.A != 0  # entry (i, j): state j is part of state i's rate

    def plus(self, x: Array, step: Array) -> Array:
        """Filtered vectors after a small step."""
        return x + step

    def minus(self, x: Array, origin: Array) -> Array:
        """The step from `origin` to `x`, with each angle the short way round."""
        gaps = x - origin
        for angle in self.angles:
            gaps[..., angle] = wrapped(gaps[..., angle])
        return gaps

    def published(self, x: Array, P: Array) -> tuple[Array, Array]:
        """The model's states and their covariance, as new arrays, from one filtered vector's."""
        n = len(self.model.states)
        state, covariance = x[:n].copy(), P[:n, :n]
        for angle in self.angles:
            state[angle] = math.remainder(state.item(angle), math.tau)
        return state, (covariance + covariance.T) * 0.5

    def filtered(self, x: Array, P: Array) -> tuple[Array, Array]:
        """The reverse of `published`, for a vector that may go on after the model's states."""
        return x, P

    def assigned(
        self, x: Array, P: Array, states: list[int], values: Array, covariance: Array
    ) -> tuple[Array, Array]:
        """One filtered vector and its covariance, with some of the model's states replaced."""
        x, P = x.copy(), P.copy()
        x[states] = values
        P[states] = P[:, states] = 0
        P[np.ix_(states, states)] = covariance
        return x, P

    def headings(self, x: Array) -> Array:
        """Those of stacked filtered vectors."""
        return x[:, self.heading]

    def turn(self, x: Array, P: Array, angles: Array) -> None:
        """Turn stacked filtered vectors about the vertical where they stand, in place."""
        x[:, self.heading] += angles

    def vagueness(self) -> Array:
        """For each state, the deviation that stands for "unknown"."""
        deviations = np.sqrt(np.concatenate([each.R.diagonal() for each in self.model.sensors]))
        vague = max(_OVER_BEST * deviations.min(), _OVER_WORST * deviations.max())
        return np.full(len(self.model.states), vague)

    def reads(self, name: str, row: Array) -> list[int]:
        """The states that a value is there to measure. `row` is its row of C."""
        return list(np.flatnonzero(row).tolist())

    def formula(self, sensor: Sensor, name: str, row: Array) -> Formula:
        """What a sensor reads of the states."""
        slopes = [(int(place), float(row[place])) for place in np.flatnonzero(row)]
        if len(slopes) == 1:
            ((place, slope),) = slopes
            return lambda _xp, x: (x[place] * slope, slopes)
        return lambda _xp, x: (sum(x[i] * c for i, c in slopes), slopes)

    def curvature(self, sensor: Sensor, name: str, variance: float) -> Curvature | None:
        """The variance that linearising a `formula` leaves out, where that matters."""
        return None

    def joint(self, sensor: Sensor) -> Joint | None:
        """For values that are best compared with a reading together, and not each by itself."""
        return None

    def frame_of(self, sensor: Sensor) -> tuple[Vector, list[Vector]]:
        """A sensor's place on the robot, and its forward, left and up axes there."""
        ahead, left, turn = sensor.mount
        c, s = math.cos(turn), math.sin(turn)
        return (ahead, left, 0.0), [(c, s, 0.0), (-s, c, 0.0), (0.0, 0.0, 1.0)]

    def attitude(self, xp: Any, x: Any) -> Any:
        """What `to_world` needs."""
        return xp.cos(x[self.heading]), xp.sin(x[self.heading])

    def to_world(self, attitude: Any, vector: Vector) -> Vector:
        """A vector of the robot's frame, in the world's axes."""
        (c, s), (ahead, left, up) = attitude, vector
        return c * ahead - s * left, s * ahead + c * left, up

    def turn_slopes(self, gradient: Vector, arm: Vector) -> Slopes:
        """Those of `gradient` · `arm`, where the arm turns with the robot."""
        return [(self.heading, gradient[1] * arm[0] - gradient[0] * arm[1])]


class PlanarSpace(VectorSpace):
    """x, y and yaw in the world, and their rates in the robot's own frame."""

    steers = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.moves[X:YAW, VX:VYAW] = self.moves[X:YAW, YAW] = self.moves[YAW, VYAW] = True

    def vagueness(self) -> Array:
        """For each state, the deviation that stands for "unknown"."""
        return np.array(_PLANAR_VAGUENESS)

    def reads(self, name: str, row: Array) -> list[int]:
        """The states that a value is there to measure. `row` is its row of C."""
        return [VX, VY] if name in WORLD_VELOCITY else super().reads(name, row)

    def formula(self, sensor: Sensor, name: str, row: Array) -> Formula:
        """The sensor's own pose in the world, or its own speed along its or the world's axes."""
        ahead, left, turn = sensor.mount
        if name in WORLD_VELOCITY:
            return lambda xp, x: self._world_velocity(xp, x, ahead, left, name == "vel_north")
        if not any(sensor.mount) or name == "vyaw":
            return super().formula(sensor, name, row)
        if name == "yaw":
            return lambda _xp, x: (x[YAW] + turn, [(YAW, 1.0)])
        if name in ("x", "y"):
            return lambda xp, x: self._place(xp, x, ahead, left, name == "y")
        direction = turn + math.pi / 2 * (name == "vy")
        c, s = math.cos(direction), math.sin(direction)
        lever = s * ahead - c * left
        slopes = [(VX, c), (VY, s), (VYAW, lever)]
        return lambda _xp, x: (c * x[VX] + s * x[VY] + lever * x[VYAW], slopes)

    def _place(self, xp: Any, x: Any, ahead: float, left: float, north: bool) -> tuple[Any, Slopes]:
        dx, dy, _ = self.to_world(self.attitude(xp, x), (ahead, left, 0.0))
        return (x[Y] + dy, [(Y, 1.0), (YAW, dx)]) if north else (x[X] + dx, [(X, 1.0), (YAW, -dy)])

    def _world_velocity(
        self, xp: Any, x: Any, ahead: float, left: float, north: bool
    ) -> tuple[Any, Slopes]:
        c, s = self.attitude(xp, x)
        c, s = (s, -c) if north else (c, s)  # north is east, seen with the heading less 90°
        u, v = x[VX] - left * x[VYAW], x[VY] + ahead * x[VYAW]
        slopes = [(VX, c), (VY, -s), (VYAW, -c * left - s * ahead), (YAW, -s * u - c * v)]
        return c * u - s * v, slopes


def wrapped(angle: Array) -> Array:
    """The same direction, from -π to π."""
    return (angle + math.pi) % math.tau - math.pi
