"""A whole rig of readings without ROS: the robot, its sensors and their faults.

The geometry is written apart from the filter's, so that a mistake in one shows against the other.
"""

from __future__ import annotations

import cmath
import heapq
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count, cycle
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array, square_root
from permfusion_ros.core.readings.reading import EMPTY, Missing, Reading
from permfusion_ros.core.rig.grid import StepGrid
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import IMU, INDEX, NOBODY, Beacon, Feed, Sender, Sensor
from permfusion_ros.sim.field_of_view import FieldOfView
from permfusion_ros.sim.flight import Flight, seen_in_space
from permfusion_ros.sim.lasting import LastingErrors
from permfusion_ros.sim.roaming import Grounds, true_motion

POLLINGS = ("turns", "random", "together")
CLUTTER_ID = "stranger"  # the id of clutter
MAX_RATE = 10_000.0  # Hz
MAX_CLUTTER = 0.95
IMU_RATE = 200.0  # Hz, of one that drives the motion and is given none
_OUTLIER_SPREAD = 100.0  # deviations of the noise, over which an outlier's value is spread


@dataclass(frozen=True)
class Conditions:
    """What a simulation needs beyond the model.

    A feed with several senders hears them in `turns`, at `random`, or all `together` at one stamp
    and shuffled. `swapped` gives, for each wrong label, whose readings it really carries.

    An input with `[*]` is a detector, which sends a set: each beacon within `reach` unless it is
    `missed`, and `clutter` if it has no `id`.
    """

    rates: Mapping[str, float] = field(default_factory=dict)  # Hz by sensor; else once a period
    polling: str = "turns"
    strangers: float = 0.0  # outliers' share of the readings of each feed with several senders
    loss: float = 0.0  # of each reading
    swapped: Mapping[str, str] = field(default_factory=dict)
    steered: bool = True  # or else the motion is the model's and nothing more
    reach: float | None = None  # metres; else as far as holds about 15 of the sensor's beacons
    missed: float = 0.1  # of each beacon within reach
    clutter: float = 0.3  # its mean share of a set
    loops: bool = False  # an inertial rig without wheels flies one every few seconds


class SimulatedPeriod(NamedTuple):
    """The truth at a step's time, and the readings since the step before."""

    stamp: int  # nanoseconds
    truth: Array
    readings: list[Reading]


class SimulatedRig:
    """A reading's `tag` is its true sender's name, and its `label` is set where it has an `id`.

    A detector that saw nothing gives one reading that `is_empty_set`.
    `gains` and `biases` are the sensors' true ones, by name, drawn as `calibrate` says.
    `conditions` may be replaced at any time, though the rates and the reach stay as they were.
    """

    def __init__(
        self, model: Model, seed: int, conditions: Conditions | None = None, stamp: int = 0
    ) -> None:
        self.model = model
        self.conditions = conditions or Conditions()
        self.stamp = stamp
        _check(model, seed, self.conditions)
        # Apart, so that faults leave the path as it was.
        motion, self._noise, self._faults = (np.random.default_rng([seed, i]) for i in range(3))
        self._grounds = Grounds(model)
        course = self.conditions.steered, self.conditions.loops
        self._motion = true_motion(model, self._grounds, motion, *course)
        self.gains: dict[str, Array] = {}
        self.biases: dict[str, Array] = {}
        for sensor in model.sensors:
            gain, bias, _ = sensor.calibrate or (0.0, 0.0, 0.0)
            errors = self._noise.standard_normal((2, len(sensor.C)))
            self.gains[sensor.name] = 1 + gain * errors[0]
            self.biases[sensor.name] = bias * errors[1]
        self._roots = {sensor: square_root(sensor.R) for sensor in model.sensors}
        self._errors = LastingErrors(np.random.default_rng([seed, 3]))
        self._views = {
            sensor: FieldOfView(model, sensor, self.conditions.reach)
            for sensor in model.sensors
            if sensor.beacons and (model.has_large_map or (sensor.input and sensor.input.is_set))
        }
        self._first_senders: dict[Sensor, int] = {}
        for number, sender in enumerate(model.senders):
            self._first_senders.setdefault(sender.sensor, number)
        self._last_read = dict.fromkeys(model.sensors, stamp)
        self._turns = {feed.name: cycle(feed.senders) for feed in model.feeds}
        # Feeds that read one topic are read together, as a message has all of its fields.
        topics: dict[object, list[Feed]] = {}
        for feed in model.feeds:
            topics.setdefault(feed.input.topic if feed.input else feed.sensors, []).append(feed)
        self._topics = list(topics.values())
        self._due = heapq.merge(*map(self._schedule, range(len(topics))))
        self._next = next(self._due)

    @property
    def state(self) -> Array:
        """The true state at `stamp`, with its angles wrapped."""
        state = self._motion.state.copy()
        for angle in self.model.angles:
            state[angle] = math.remainder(state[angle], math.tau)
        return state

    def advance(self, stamp: int) -> list[Reading]:
        """Move on to `stamp`, and give the readings that were taken on the way, oldest first."""
        readings = []
        while self._next[0] <= stamp:
            (due, number), self._next = self._next, next(self._due)
            self._move(due)
            for message in self._messages(self._topics[number]):
                readings += message if self._faults.random() >= self.conditions.loss else []
        self._move(stamp)
        return readings

    def _messages(self, feeds: list[Feed]) -> Iterator[list[Reading]]:
        """Those of one topic at this stamp."""
        if not any(map(_sends_sets, feeds)):
            for senders in zip(*map(self._polled, feeds), strict=False):
                yield list(map(self._read, feeds, senders))
            return
        message = []
        for feed in feeds:
            if _sends_sets(feed):
                message += self._detect(feed)
            else:
                message += [self._read(feed, sender) for sender in self._polled(feed)[:1]]
        yield message

    def _detect(self, feed: Feed) -> list[Reading]:
        """One set, shuffled."""
        conditions, faults = self.conditions, self._faults
        seen = [each for each in self._in_view(feed) if faults.random() >= conditions.missed]
        readings = [self._read(feed, sender) for sender in seen]
        for sensor in feed.sensors:
            if (view := self._views.get(sensor)) and not (feed.input and feed.input.id):
                odds = conditions.clutter / (1 - conditions.clutter)
                for _ in range(faults.poisson(odds * (1 - conditions.missed) * view.usual_count)):
                    thing = Sender(NOBODY, CLUTTER_ID, sensor, view.anywhere(self.state, faults))
                    readings.append(self._read(feed, thing))
        empty = Reading(feed.name, self.stamp, Missing(len(feed.sensors[0].C), EMPTY), tag=NOBODY)
        return [readings[each] for each in faults.permutation(len(readings))] or [empty]

    def _in_view(self, feed: Feed) -> list[Sender]:
        senders = []
        for sensor in feed.sensors:
            view = self._views.get(sensor)
            numbers = view.beacons(self.state) if view else range(len(sensor.beacons) or 1)
            senders += [self.model.senders[self._first_senders[sensor] + i] for i in numbers]
        return senders

    def _move(self, stamp: int) -> None:
        if stamp > self.stamp:
            self._motion.run((stamp - self.stamp) / 1e9)
            self.stamp = stamp

    def _schedule(self, number: int) -> Iterator[tuple[int, int]]:
        """A topic's stamps, evenly spaced from a phase of its own, each with the topic's number."""
        interval = round(1e9 / self._rate(self._topics[number]))
        first = self.stamp + 1 + int(self._noise.integers(interval))
        return ((stamp, number) for stamp in count(first, interval))

    def _rate(self, feeds: list[Feed]) -> float:
        """Of a topic's stamps. A sensor with no rate has its neighbours', or else one a period."""
        rates = self.conditions.rates
        given = [rates[each.name] for feed in feeds for each in feed.sensors if each.name in rates]
        together = self.conditions.polling == "together" or any(map(_sends_sets, feeds))
        sharing = 1 if together else len(feeds[0].sensors)
        drives = any(each.measures == IMU for feed in feeds for each in feed.sensors)
        return sharing * max(given, default=IMU_RATE if drives else 1 / self.model.period)

    def _polled(self, feed: Feed) -> list[Sender]:
        """The beacons of a large map take no turns: those within reach are heard at random."""
        if self.conditions.polling == "turns" and feed.sensors[0] not in self._views:
            return [self.model.senders[next(self._turns[feed.name])]]
        senders = self._in_view(feed)
        order = [senders[each] for each in self._noise.permutation(len(senders))]
        return order if self.conditions.polling == "together" else order[:1]

    def _read(self, feed: Feed, due: Sender) -> Reading:
        sender = self._carried_by(due)
        sensor, beacon = sender.sensor, self._errors.true_place(sender)
        noise = self._noise.standard_normal((2, len(sensor.C)))
        label, name = due.label, sender.name
        if len(feed.senders) > 1 and self._faults.random() < self.conditions.strangers:
            name = NOBODY
            label = (
                label if _sends_sets(feed) and feed.input and feed.input.id == INDEX else CLUTTER_ID
            )
            if view := self._views.get(sensor):
                beacon = view.anywhere(self.state, self._faults)
            elif beacon:
                place = self._grounds.anywhere(self._faults)
                beacon = beacon._replace(x=place.real, y=place.imag)
            else:
                noise[0] = self._faults.uniform(-_OUTLIER_SPREAD, _OUTLIER_SPREAD, len(sensor.C))
        if sensor.calibrate:
            seconds = (self.stamp - self._last_read[sensor]) / 1e9
            self.biases[sensor.name] += sensor.calibrate.drift * math.sqrt(seconds) * noise[1]
            self._last_read[sensor] = self.stamp
        values = true_values(self.model, sensor, beacon, self.state)
        if isinstance(self._motion, Flight) and sensor.measures == IMU:
            values[:3] = self._motion.felt(sensor)
        values *= self.gains[sensor.name]
        values += self.biases[sensor.name] + self._roots[sensor] @ noise[0]
        if sensor.biases and name != NOBODY:
            values += sensor.biases[sensor.beacons.index(beacon)]
        if sensor.correlated and name != NOBODY:
            values += self._errors.of(sender, self.stamp)
        for row in _angle_rows(self.model, sensor):
            values[row] = math.remainder(values[row], math.tau)
        has_id = feed.input is not None and feed.input.id
        return Reading(feed.name, self.stamp, values, label if has_id else None, tag=name)

    def _carried_by(self, due: Sender) -> Sender:
        """Whose reading goes out under this sender's label."""
        label = self.conditions.swapped.get(due.label)
        if label is None:
            return due
        bearers = [sender for sender in self.model.senders if sender.label == label]
        return next((each for each in bearers if each.sensor is due.sensor), bearers[0])


def _sends_sets(feed: Feed) -> bool:
    return feed.input is not None and feed.input.is_set


def simulate_readings(
    model: Model, steps: int, seed: int, conditions: Conditions | None = None
) -> Iterator[SimulatedPeriod]:
    """Steps 1 to `steps` of a `SimulatedRig`."""
    rig, grid = SimulatedRig(model, seed, conditions), StepGrid(model.period)
    for stamp in map(grid.stamp, range(1, steps + 1)):
        readings = rig.advance(stamp)
        yield SimulatedPeriod(stamp, rig.state, readings)


def true_values(model: Model, sensor: Sensor, beacon: Beacon | None, state: Array) -> Array:
    """What a perfect sensor would read from its mount."""
    if model.inertial and sensor.measures:
        seen = seen_in_space(sensor, beacon, state)
        return np.array([seen[name] for name in sensor.measures])
    if any(sensor.mount):
        x, y, yaw, vx, vy, vyaw = state.tolist()
        arm, twist = complex(*sensor.mount[:2]), sensor.mount[2]
        place = complex(x, y) + arm * cmath.rect(1, yaw)
        speed = (complex(vx, vy) + 1j * vyaw * arm) * cmath.rect(1, -twist)
        state = np.array([place.real, place.imag, yaw + twist, speed.real, speed.imag, vyaw])
    values: Array = sensor.C @ state
    if rows := [row for row, name in enumerate(sensor.measures) if name not in model.states]:
        seen = _seen(dict(zip(model.states, state.tolist(), strict=True)), beacon)
        values[rows] = [seen[sensor.measures[row]] for row in rows]
    return values


def _seen(own: Mapping[str, float], beacon: Beacon | None) -> dict[str, float]:
    """What a sensor with these states of its own can read beside them."""
    heading = cmath.rect(1, own.get("yaw", 0.0))
    velocity = complex(own.get("vx", 0.0), own.get("vy", 0.0)) * heading
    seen = {"vel_east": velocity.real, "vel_north": velocity.imag}
    if beacon:
        way = complex(beacon.x - own["x"], beacon.y - own["y"]) / heading
        up = beacon.height - own.get("z", 0.0)
        seen |= {"range": math.hypot(abs(way), up), "bearing": cmath.phase(way)}
        seen |= {"forward": way.real, "left": way.imag, "up": up}
    return seen


def _angle_rows(model: Model, sensor: Sensor) -> list[int]:
    angles = {model.states[state] for state in model.angles} | ({"bearing"} - set(model.states))
    return [row for row, name in enumerate(sensor.measures) if name in angles]


def _check(model: Model, seed: int, conditions: Conditions) -> None:
    if not model.of_readings:
        raise PermfusionError("this is a rig of estimates, which `simulate` simulates")
    if seed < 0:
        raise PermfusionError(f"a seed must not be negative, and {seed} is")
    if conditions.polling not in POLLINGS:
        raise PermfusionError(f"polling is {' or '.join(POLLINGS)}, not {conditions.polling!r}")
    for name in ("loss", "strangers", "missed"):
        if not 0 <= (share := getattr(conditions, name)) <= 1:
            raise PermfusionError(f"{name} is a probability, from 0 to 1, not {share}")
    if not 0 <= conditions.clutter <= MAX_CLUTTER:
        raise PermfusionError(
            f"clutter is a share, from 0 to {MAX_CLUTTER}, not {conditions.clutter}"
        )
    if conditions.reach is not None and not 0 < conditions.reach < math.inf:
        raise PermfusionError(f"a reach is a distance above 0, not {conditions.reach}")
    for name, rate in conditions.rates.items():
        if name not in model.names:
            raise PermfusionError(f"there is no sensor {name!r}, only {', '.join(model.names)}")
        if not 0 < rate <= MAX_RATE:
            raise PermfusionError(f"{name}: a rate is above 0 and at most {MAX_RATE:g}, not {rate}")
    labels = {sender.label for sender in model.senders}
    if unknown := {*conditions.swapped, *conditions.swapped.values()} - labels:
        raise PermfusionError(f"there is no sensor or beacon {min(unknown)!r} to swap")
