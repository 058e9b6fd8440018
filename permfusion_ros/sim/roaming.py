"""The true motion of a rig of readings: the model's own, gently steered to stay among the beacons.

Left to its noise, a robot soon runs off at any speed. So the steering is as weak as the grounds
allow, and over the time between two readings the motion's noise is still the model's.
"""

from __future__ import annotations

import cmath
import math
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array, square_root
from permfusion_ros.core.rig.dynamics import discretise
from permfusion_ros.core.rig.model import Model
from permfusion_ros.sim.flight import Flight, airspace

OPEN_GROUND = 100.0  # metres from the middle to the edge, where there is no beacon
LONE_BEACON_GROUND = 5.0  # the same, where all beacons stand in one place
_NARROWEST = 0.4  # the grounds' width over their length, where the beacons stand in a line
_INSIDE = 0.7  # of the grounds, in which the waypoints lie
_LONGEST_STEP = 0.05  # seconds, over which a planar robot's path counts as an arc
_RESPONSE = (0.3, 10.0)  # seconds: the quickest and the slowest steering
_SWAY = 0.5  # radians by which the noise may move the heading before the steering answers
_TOP_SPEED, _TOP_TURN = 2.0, 1.0  # m/s and rad/s, that the steering asks for
_LARGEST_STATE = 1e15


class Grounds:
    """The rectangle that the beacons span, with places as complex numbers."""

    def __init__(self, model: Model) -> None:
        places = np.array([each.beacon[1:3] for each in model.senders if each.beacon])
        if len(places):
            middle, half = (places.max(0) + places.min(0)) / 2, np.ptp(places, axis=0) / 2
            half = np.maximum(half, _NARROWEST * half.max() or LONE_BEACON_GROUND)
        else:
            is_body = model.planar or model.inertial
            middle = model.start.mean[:2] if is_body and model.start else np.zeros(2)
            half = np.full(2, OPEN_GROUND)
        self.middle = complex(*middle)
        self.reach = float(half.min())
        self.half = half

    def anywhere(self, random: np.random.Generator, share: float = 1.0) -> complex:
        """A place within that share of the way to the edge."""
        return self.middle + complex(*random.uniform(-share, share, 2) * self.half)


class Motion(Protocol):
    """A true state, and its way through time."""

    state: Array

    def run(self, seconds: float) -> None: ...


def true_motion(
    model: Model, grounds: Grounds, random: np.random.Generator, steered: bool, loops: bool
) -> Motion:
    """From a draw of the model's `start`. What that leaves unknown is at rest on the grounds."""
    assert model.start is not None
    known = np.isfinite(model.start.deviation)
    noise = random.standard_normal(len(known))
    state = model.start.mean + np.where(known, model.start.deviation, 0.0) * noise
    guess = np.zeros(len(state))
    guess[list(model.angles)] = random.uniform(-math.pi, math.pi, len(model.angles))
    among_beacons = any(sender.beacon for sender in model.senders)
    if among_beacons:
        place = grounds.anywhere(random, _INSIDE)
        guess[_position(model)] = place.real, place.imag
    if model.inertial:
        guess[3:5] = 0  # it stands upright
    state = np.where(known, state, guess)
    if model.inertial:
        height, rise = airspace(model, state)
        middle = np.array([grounds.middle.real, grounds.middle.imag, height])
        half = np.append(grounds.half * _INSIDE, rise)
        if not steered:
            middle, half = state[:3], np.zeros(3)
        return Flight(model, state, middle, half, random, loops=loops)
    if model.planar:
        return _Driven(model, state, grounds, random, steered)
    return _Tethered(model, state, grounds, random, steered and among_beacons)


def _position(model: Model) -> list[int]:
    return [model.states.index("x"), model.states.index("y")]


class _Driven:
    """Planar motion from one waypoint to the next. A speed that has no noise is left as it is."""

    def __init__(
        self,
        model: Model,
        state: Array,
        grounds: Grounds,
        random: np.random.Generator,
        steered: bool,
    ) -> None:
        assert model.continuous is not None
        self.state = state
        self._grounds, self._random = grounds, random
        self._noise = np.sqrt(np.diagonal(model.continuous.Q))
        # A speed that drifts by s in a second moves its integral by about s t^1.5 in a time t.
        room = (grounds.reach / 4, grounds.reach / 8, _SWAY)
        self._pull = np.array(
            [
                1 / np.clip((far / drift) ** (2 / 3), *_RESPONSE) if drift and steered else 0.0
                for far, drift in zip(room, self._noise[3:], strict=True)
            ]
        )
        # The steering asks for no more than twice what the noise does within its response time.
        speed, _, turn = 2 * self._noise[3:] / np.sqrt(np.where(self._pull > 0, self._pull, 1.0))
        self._turn = min(turn, _TOP_TURN)
        self._speed = min(speed, _TOP_SPEED, self._turn * grounds.reach / 3 or _TOP_SPEED)
        if model.start and model.start.mean[3] > _TOP_SPEED:  # a car keeps the pace of its `start`
            self._speed = model.start.mean.item(3)
        self._waypoint = grounds.anywhere(random, _INSIDE)

    def run(self, seconds: float) -> None:
        parts = math.ceil(seconds / _LONGEST_STEP)
        for _ in range(parts):
            self._step(seconds / parts)

    def _step(self, dt: float) -> None:
        x, y, yaw = self.state[:3].tolist()
        speeds = self.state[3:]
        noise = self._random.standard_normal(9) * math.sqrt(dt)
        drift = self._noise * noise[:6]
        after = speeds + self._pull * dt * (self._wanted(complex(x, y), yaw) - speeds) + drift[3:]
        # The mean of a Brownian path between two known ends has a twelfth of the variance.
        vx, vy, vyaw = (speeds + after) / 2 + self._noise[3:] * noise[6:] / math.sqrt(12)
        way = complex(vx, vy) * cmath.rect(dt, yaw + vyaw * dt / 2)
        pose = drift[:3] + np.array([x + way.real, y + way.imag, yaw + vyaw * dt])
        self.state = np.concatenate([pose, after])

    def _wanted(self, place: complex, yaw: float) -> Array:
        """The speeds that lead to the waypoint, or to a new one once that is near."""
        if abs(self._waypoint - place) < self._grounds.reach / 3:
            self._waypoint = self._grounds.anywhere(self._random, _INSIDE)
        bearing = cmath.phase((self._waypoint - place) * cmath.rect(1, -yaw))
        turn = max(-self._turn, min(self._turn, bearing * self._pull[2] / 2))
        return np.array([self._speed * math.cos(bearing), 0.0, turn])


class _Tethered:
    """A linear plant, stepped exactly. Steering pulls its position towards the grounds' middle."""

    def __init__(
        self,
        model: Model,
        state: Array,
        grounds: Grounds,
        random: np.random.Generator,
        steered: bool,
    ) -> None:
        assert model.continuous is not None
        self.state = state
        self._random = random
        self._A, self._Q = model.continuous
        self._rest = np.zeros(len(state))
        if steered:
            self._rest[_position(model)] = grounds.middle.real, grounds.middle.imag
            self._A = _weakest_tether(self._A, self._Q, _position(model), grounds.reach / 2)
        self._exact_step = lru_cache(maxsize=1024)(self._discretised)

    def _discretised(self, seconds: float) -> tuple[Array, Array]:
        step, noise = discretise(self._A, self._Q, seconds)
        return step, square_root(noise)

    def run(self, seconds: float) -> None:
        step, noise = self._exact_step(seconds)
        away = step @ (self.state - self._rest) + noise @ self._random.standard_normal(len(step))
        self.state = self._rest + away
        if not np.abs(away).max() < _LARGEST_STATE:
            raise PermfusionError(
                "the plant is unstable: its state has grown so large that floating-point numbers "
                "cannot hold the noise; simulate fewer steps"
            )


def _weakest_tether(A: Array, Q: Array, position: list[int], spread: float) -> Array:
    """A, with the least feedback through the noise that holds `position` to that deviation."""
    identity, push = np.eye(len(A)), square_root(Q)
    leaky = A - 1e-4 * identity  # so that states which no noise moves have a steady state too
    cost = identity[position].T @ identity[position] / spread**2
    for weight in 2.0 ** np.arange(-30, 30):
        try:
            feedback = Q @ solve_continuous_are(leaky, push, weight * cost, identity)
        except (np.linalg.LinAlgError, ValueError):
            continue
        if np.diagonal(solve_continuous_lyapunov(leaky - feedback, -Q))[position].max() < spread**2:
            return A - feedback
    return A
