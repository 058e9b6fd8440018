"""The fusion centre of a rig of readings, without ROS: readings in, a step for every period out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from permfusion_ros.core.counts import Counts
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array, symmetric
from permfusion_ros.core.naming.result import Result
from permfusion_ros.core.readings.account.health import ReadingHealth
from permfusion_ros.core.readings.account.ledger import Journal, Ledger
from permfusion_ros.core.readings.admission import Admitter
from permfusion_ros.core.readings.clock import Admission, Clock
from permfusion_ros.core.readings.fuser import ReadingFuser
from permfusion_ros.core.readings.mixture.channels import LARGE_MAP
from permfusion_ros.core.readings.mixture.summary import POSSIBLE, SURE, SenderFault
from permfusion_ros.core.readings.reading import (
    EMPTY,
    READING_CAUSES,
    SECOND,
    Entry,
    Reading,
    record,
)
from permfusion_ros.core.rig.grid import StepGrid
from permfusion_ros.core.step import FusedStep

DEFAULT_LATENESS = 1.0  # seconds
MAX_LATENESS = 10.0
MAX_RATE = 5000  # readings a second, of all sensors together

_GRACE = 0.25  # periods for which a step waits for readings that are on their way
_LEAP = 120 * SECOND  # with more steps due at once, the clock has been stepped
_LOOP = 5 * SECOND  # time that goes back to this near its beginning is a recording's next lap
_NO_ROWS = np.empty((0, 0))
_NO_TAGS: tuple[object, ...] = ()


class ReadingCentre:
    """What the node and `replay` both feed. A bad reading is counted, and never raises.

    A reading that is up to `lateness` seconds older than the newest one fused is put in its place.
    Each `now` is in seconds, best on the stamps' own clock. With none, a step is given when a
    reading with a later stamp comes.
    """

    def __init__(
        self, fuser: ReadingFuser, lateness: float | None = None, journal: Journal | None = None
    ) -> None:
        self.lateness = DEFAULT_LATENESS if lateness is None else lateness
        if not 0 <= self.lateness <= MAX_LATENESS:
            raise PermfusionError(
                f"the lateness must be from 0 to {MAX_LATENESS:g} seconds, not {lateness}"
            )
        self.fuser = fuser
        model = fuser.model
        self.counts = Counts(dropped=dict.fromkeys(READING_CAUSES, 0))
        self._ledger = Ledger(fuser, self.counts, journal)
        self.health = ReadingHealth(fuser, self._ledger, self.lateness)
        self._admitter = Admitter(model)
        self._keep = round(self.lateness * SECOND)
        self._clock = Clock(self._keep)
        self._grid = StepGrid(model.period)
        self._grace = round(_GRACE * model.period * SECOND)
        self._most_kept = MAX_RATE * (self.lateness + 2 * max(model.period, 1.0))
        self._step = self._due = 0  # the next to give, and its stamp
        self._first: int | None = None  # stamp since a reset
        self._restarted = False
        self._move: tuple[Sequence[int], Array, Array] | None = None  # before the first reading

    @property
    def deadline(self) -> float | None:
        """The `now` at which `poll` gives the next step, once a reading has come with a `now`."""
        offset = self._clock.offset
        return None if offset is None else (self._due + self._grace + offset) / SECOND

    @property
    def last_heard(self) -> dict[str, int]:
        """For each sensor, the stamp of its last reading."""
        return self._ledger.last_heard

    @property
    def log_likelihood(self) -> float:
        """Of all readings so far, under the model."""
        return self._ledger.log_likelihood

    def receive(self, reading: Reading, now: float | None = None) -> list[FusedStep]:
        """Take a reading, and return the steps that have fallen due."""
        entry, cause = self._admitter.check(reading)
        if cause == EMPTY:
            self.last_heard[reading.sensor] = entry.stamp
            return []
        self.counts.received += 1
        if cause:
            self._ledger.drop(entry, cause)
            return []
        clock = None if now is None else round(now * SECOND)
        if self._first is None:
            self._begin(entry.stamp)
        if admission := self._clock.offer(entry, clock, self.fuser.reached):
            steps = self._follow(admission)
        else:
            steps = []
            self._add(entry)
        time = self._clock.time(clock)
        if time is not None and time > self._due and clock is None:
            steps += self._steps_until(time - 1)
        elif time is not None and time >= self._due + self._grace:
            steps += self._steps_until(time - self._grace)
        return steps

    def poll(self, now: float) -> list[FusedStep]:
        """Return the steps whose time is up, whether readings have come or not."""
        deadline, offset = self.deadline, self._clock.offset
        if deadline is None or offset is None or now < deadline:
            return []
        return self._steps_until(max(self._due, round(now * SECOND) - offset - self._grace))

    def flush(self) -> list[FusedStep]:
        """Return steps until every reading is in one, at the end of the input."""
        return self._follow(self._clock.at_end()) + self._steps_with(self.fuser.waiting)

    def reset(self) -> None:
        """Start again from the model's start, keeping the learned prior and the counts."""
        for entry in (*self._clock.reset(), *self.fuser.waiting):
            self._ledger.drop(entry, "reset")
        self._restarted = self._restarted or self._first is not None
        self._first = self._move = None
        self.fuser.clear()
        self.health.forget()

    def move(self, states: Sequence[int], values: ArrayLike, covariance: ArrayLike) -> None:
        """Take the states of these numbers to be `values` now. The others are kept."""
        self._move = _checked_move(states, values, covariance, len(self.fuser.model.states))
        if self._first is not None:
            self._fuse(self._due)
            self.fuser.move(*self._move)
            self._move = None

    def alerts(self) -> dict[str, str]:
        """What is wrong now, as sentences under keys that stay the same."""
        return dict(self.health.alerts())

    def findings(self) -> list[str]:
        """What went wrong in the whole run, as sentences."""
        return list(self.health.findings())

    def sensor_summary(self) -> dict[str, dict[str, int]]:
        """By sensor, its `readings` and what became of them."""
        return self._ledger.by_sensor()

    def calibration(self) -> dict[str, dict[str, Any]]:
        """By sensor with `calibrate`: each reading's gain and bias, and their deviations."""
        values, deviations = self.fuser.calibration()

        def each(numbers: Array, places: tuple[int | None, ...], fixed: float) -> list[float]:
            return [fixed if place is None else numbers.item(place) for place in places]

        return {
            sensor.name: {
                "gain": each(values, gain, 1.0),
                "gain_std": each(deviations, gain, 0.0),
                "bias": each(values, bias, 0.0),
                "bias_std": each(deviations, bias, 0.0),
            }
            for sensor, (gain, bias) in self.fuser.layout.slots.items()
            if sensor.calibrate
        }

    def faults(self) -> dict[str, SenderFault]:
        """By sender, the probability of a fault and the offset. On a large map, if it has one."""
        model, found = self.fuser.model, self.fuser.faults()
        few = len(model.senders) <= LARGE_MAP
        return {
            model.senders[number].name: found.get(number)
            or SenderFault(0.0, np.zeros(len(model.senders[number].sensor.C)), "sound")
            for number in (range(len(model.senders)) if few else sorted(found))
        }

    def survey(self) -> dict[str, tuple[Array, Array]]:
        """By beacon of a sensor with `survey`, its estimated place and the deviations of that."""
        layout, found = self.fuser.layout, {}
        if layout.surveyed:
            (values, deviations), axes = self.fuser.calibration(), len(layout.space.position)
            for sensor, first in layout.surveyed.items():
                senders = [each for each in layout.model.senders if each.sensor is sensor]
                for number, (sender, place) in enumerate(
                    zip(senders, layout.places[sensor], strict=True)
                ):
                    own = slice(first + axes * number, first + axes * (number + 1))
                    found[sender.name] = place[:axes] + values[own], deviations[own]
        return found

    def swapped(self) -> dict[str, str]:
        """For each label that is surely wrong, whose readings it really carries."""
        return self.health.swaps.swapped()

    def _begin(self, stamp: int) -> None:
        self._first = stamp
        self.fuser.restart(stamp, keep_state=False)
        if self._move:
            self.fuser.move(*self._move)
            self._move = None
        self._go_to(self._grid.step_after(stamp))

    def _follow(self, admission: Admission) -> list[FusedStep]:
        steps = []
        for entry, cause in admission.dropped:
            self._ledger.drop(entry, cause)
        if admission.jumped:
            assert self._first is not None
            steps = self._steps_with(self.fuser.waiting)
            stamp = min(entry.stamp for entry in admission.entries)
            # A clock that is stepped leaves the rig where it is. A recording that loops does not.
            looped = abs(stamp - self._first) <= _LOOP
            self.fuser.restart(stamp, keep_state=not looped, unheard=True)
            self._restart_at(stamp)
        for entry in admission.entries:
            self._add(entry)
        return steps

    def _add(self, entry: Entry) -> None:
        if self.fuser.kept >= self._most_kept:
            self._ledger.drop(entry, "flood")
        elif not self.fuser.add(entry):
            self._ledger.drop(entry, "duplicate")
        clock = self._clock
        newest = clock.newest or 0
        if clock.offset and not clock.apart and newest < self._due - clock.tolerance:
            self._restart_at(newest)  # the clock ran on while the recording was paused

    def _restart_at(self, stamp: int) -> None:
        self.counts.restarts += 1
        self._restarted = True
        self.health.forget()
        self._go_to(self._grid.step_after(stamp))

    def _go_to(self, step: int) -> None:
        self._step, self._due = step, self._grid.stamp(step)

    def _steps_with(self, entries: list[Entry]) -> list[FusedStep]:
        """The steps up to the one that these readings end in."""
        if not entries:
            return []
        last = self._grid.stamp(self._grid.step_after(entries[-1].stamp))
        return self._steps_until(max(last, self._due))

    def _steps_until(self, stamp: int) -> list[FusedStep]:
        steps = []
        if (
            stamp - self._due > _LEAP
            and (last := self._grid.step_after(stamp + 1) - 1) > self._step + 2
        ):
            near = self._due + _LEAP // 2
            steps = self._steps_with([e for e in self.fuser.waiting if e.stamp < min(near, stamp)])
            self.fuser.restart(self._grid.stamp(last), keep_state=True)
            self._restart_at(self._grid.stamp(last))
        while self._due <= stamp:
            steps.append(self._next_step())
        return steps

    def _fuse(self, until: int) -> None:
        self.fuser.fuse(until, self._keep, self._ledger.note)

    def _disputed(self) -> tuple[str, ...]:
        """The senders that are faulty in some likely hypotheses, and sound in others."""
        chances = sorted(self.fuser.faulty().items())
        return tuple([self.fuser.names[sender] for sender, p in chances if POSSIBLE < p < SURE])

    def _next_step(self) -> FusedStep:
        fuser, stamp = self.fuser, self._due
        self._fuse(stamp)
        entries, senders, names, naming = fuser.senders.take()
        rows, tags = _NO_ROWS, _NO_TAGS
        if entries:
            self._ledger.name(entries, senders)
            rows, tags = _rows(entries), tuple([entry.tag for entry in entries])
        misfit = self._ledger.take_misfit()
        state, covariance, whereabouts, elsewhere = fuser.estimate(stamp)
        disputed = self._disputed() if elsewhere > POSSIBLE else ()
        flags = bool(whereabouts), self._ledger.left_out(stamp), disputed
        result = Result(state, covariance, names, naming, misfit or 0.0, *flags)
        step = record(
            FusedStep, (stamp, result, rows, tags, None, 1, self._restarted, fuser.method)
        )
        self.counts.steps += 1
        self.health.note(step, whereabouts, misfit)
        self._restarted = False
        self._go_to(self._step + 1)
        return step


def _rows(entries: list[Entry]) -> Array:
    """The readings' values, filled up with NaN to the widest."""
    width = max([len(entry.values) for entry in entries])
    rows = [entry.values + [math.nan] * (width - len(entry.values)) for entry in entries]
    return np.array(rows).reshape(len(rows), width)


def _checked_move(
    states: Sequence[int], values: ArrayLike, covariance: ArrayLike, n: int
) -> tuple[Sequence[int], Array, Array]:
    mean, spread, count = np.array(values, float), np.array(covariance, float), len(states)
    if not count or len(set(states)) < count or not all(0 <= state < n for state in states):
        raise PermfusionError(f"a move needs different states' numbers below {n}, not {states}")
    if mean.shape != (count,) or spread.shape != (count, count):
        raise PermfusionError(f"a move needs {count} values, and a covariance {count} by {count}")
    if not (np.abs(mean).max() < 1e12 and np.abs(spread).max() < 1e24):
        raise PermfusionError("a move's values and covariance must be finite")
    spread = symmetric(spread)
    if np.linalg.eigvalsh(spread)[0] < -1e-9 * np.abs(spread).max():
        raise PermfusionError("a move's covariance must be positive semidefinite")
    return list(states), mean, spread
