"""Reads a recording once, and keeps a bounded sample with senders and a path to linearise about."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.centres import make_centre
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.centre import ReadingCentre
from permfusion_ros.core.readings.models.layout import YAW, Layout
from permfusion_ros.core.readings.reading import Reading
from permfusion_ros.core.rig.grid import StepGrid
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.step import FusedStep
from permfusion_ros.formats.text import find_name
from permfusion_ros.offline.fitting.stretch import UNNAMED, Stretch, Window, Windows
from permfusion_ros.offline.fitting.unknowns import Kind, Unknowns

WINDOW = 15_000  # readings
MOST_WINDOWS = 8  # together they hold ten minutes at 200 readings a second
OPENING = 6000  # readings on which models are compared, as each costs a run of the centre

_SHUT_OUT = 0.08  # of a sensor's readings; the others contradict fewer by chance
_LARGEST = 1e12  # beyond this a value is a placeholder
_BREAK = 30.0, 100  # seconds and periods; a longer silence or jump of time starts a new stretch
_SHORTEST = 10  # readings in a stretch; fewer are strays with wrong stamps
_DOUBT = 25.0  # times the centre's variance at a stretch's start, as its model may be far off
_KNOWN_HEADING, _VAGUEST_HEADING = 0.05, 0.2  # radians; linearising errs by their square


class Following(NamedTuple):
    """How well a centre followed a recording."""

    refusals: Array  # by sensor, the share of its readings that were not fused
    lost: float = 0.0  # the share of the time
    shut_out: float = 0.0  # the most of any sensor's readings, where that is more than chance

    @property
    def refused(self) -> float:
        return float(self.refusals.max())

    @property
    def trouble(self) -> float:
        return max(self.lost, self.shut_out)


@dataclass
class Gathered:
    """What one reading of a recording gave."""

    stretches: list[Stretch]
    whole: list[Stretch]  # those, with the readings from before the centre had found the state
    readings: int  # valid ones, in the whole recording
    names: Array  # the kept readings' senders, in order of arrival
    inferred: int  # how many of those had to be inferred
    doubts: Array  # by sensor: the share of the readings given to it that are probably another's
    following: Following
    log_likelihood: float
    swapped: dict[str, str]


@dataclass(frozen=True)
class Source:
    """A recording and its model. Each call of `readings` starts from the beginning."""

    unknowns: Unknowns
    readings: Callable[[], Iterable[Reading]]
    hide_senders: bool

    @property
    def anonymous(self) -> set[str]:
        """The feeds whose readings' senders must be inferred."""
        return {
            feed.name
            for feed in (self.unknowns.rig.feeds if self.unknowns.model.of_readings else ())
            if len(feed.senders) > 1 and (self.hide_senders or not (feed.input and feed.input.id))
        }

    @property
    def needs_centre(self) -> bool:
        """Whether senders or a path must be found. A linear rig's path may be any."""
        rig = self.unknowns.rig
        curved = rig.planar or any(sensor.beacons for sensor in rig.sensors)
        return bool(curved or rig.interchangeable or self.anonymous)

    def opening(self, count: int = OPENING) -> Source:
        """Its first readings, kept in memory."""
        readings = list(islice(self.readings(), count))
        return replace(self, readings=lambda: readings)

    def labelled(self) -> Source:
        """Without the anonymous readings."""
        anonymous = self.anonymous
        return replace(
            self, readings=lambda: (r for r in self.readings() if r.sensor not in anonymous)
        )

    def gather(self, values: Array) -> Gathered:
        """Read it once, with the model that `values` give."""
        return _Gatherer(self, values).gather(self.readings())


class _Gatherer:
    """Follows the readings with the rig's own centre, under the model that `values` give."""

    def __init__(self, source: Source, values: Array) -> None:
        self._unknowns = unknowns = source.unknowns
        self._hide = source.hide_senders
        self._rig = rig = unknowns.rig
        self._centre: ReadingCentre | None = None
        if source.needs_centre:
            centre = make_centre(unknowns.tuned(values))
            assert isinstance(centre, ReadingCentre)
            self._centre = centre
        self._numbers = {sender.name: number for number, sender in enumerate(rig.senders)}
        self._width = max(len(sensor.C) for sensor in rig.sensors)
        self._windows = Windows(WINDOW, MOST_WINDOWS)
        self._grid = StepGrid(rig.period)
        self._naming = np.zeros((2, len(rig.senders)))  # by sender: readings given, and their doubt
        self._origin: int | None = None
        self._count, self._fresh = 0, False

        scales, offsets = (unknowns.by_channel(k, values) for k in (Kind.SCALE, Kind.OFFSET))
        delays, cuts = unknowns.delays(values), unknowns.first_channel
        self._feeds = {}
        for group in unknowns.groups:
            first, sensors = group[0], [rig.sensors[each] for each in group]
            own = slice(cuts[first], cuts[first + 1])
            senders = [n for n, sender in enumerate(rig.senders) if sender.sensor in sensors]
            correction = scales[own].tolist(), offsets[own].tolist(), round(delays[first] * 1e9)
            labels = [rig.senders[number].label for number in senders]
            self._feeds[sensors[0].name] = sensors[0], senders, labels, correction

    def gather(self, readings: Iterable[Reading]) -> Gathered:
        """Use up `readings`."""
        for reading in readings:
            self._take(reading)
        swapped: dict[str, str] = {}
        following, evidence = Following(np.zeros(len(self._rig.sensors))), math.nan
        if centre := self._centre:
            self._follow(centre.flush())
            swapped, evidence = centre.swapped(), centre.log_likelihood
            following = _following(centre, self._rig)
        pairs = [each for run in self._windows.runs() for each in self._stretches(run, swapped)]
        stretches, whole = [found for found, _ in pairs], [each for _, each in pairs]
        names = np.concatenate([window.senders for window in self._windows.kept])
        inferred = sum(window.inferred for window in self._windows.kept)
        owners = [self._rig.sensors.index(sender.sensor) for sender in self._rig.senders]
        given, wrong = (np.bincount(owners, each) for each in self._naming)
        doubts = wrong / np.maximum(given, 1)
        return Gathered(
            stretches, whole, self._count, names, inferred, doubts, following, evidence, swapped
        )

    def _take(self, reading: Reading) -> None:
        sensor, senders, labels, (scales, offsets, delay) = self._feeds[reading.sensor]
        values, label = list(reading.values), None if self._hide else reading.label
        if len(values) != len(scales) or not all(abs(value) < _LARGEST for value in values):
            return
        sender = senders[0] if len(senders) == 1 else UNNAMED
        if label is not None:
            if (place := find_name(label, labels)) is None:
                return
            sender = senders[place]
        stamp = reading.stamp
        if not self._unknowns.model.of_readings and sensor.input:
            stamp -= round(sensor.input.delay * 1e9)
        if self._origin is None:
            self._origin = self._grid.stamp(self._grid.step(stamp))
        window, padding = self._windows.for_reading(), [math.nan] * (self._width - len(values))
        tag = window, len(window.times)
        window.times.append((stamp - self._origin) / 1e9)
        window.senders.append(sender)
        window.inferred += sender == UNNAMED
        window.values.extend(values + padding)
        heeded = reading.variances is not None and sensor.input and sensor.input.covariance
        stated = np.asarray(reading.variances).tolist() if heeded else None
        window.variances.extend((stated or [math.nan] * len(values)) + padding)
        self._count, self._fresh = self._count + 1, True
        if self._centre:
            values = [v * s + o for v, s, o in zip(values, scales, offsets, strict=True)]
            stated = stated and [v * s * s for v, s in zip(stated, scales, strict=True)]
            corrected = Reading(reading.sensor, stamp - delay, values, label, stated, tag)
            self._follow(self._centre.receive(corrected))

    def _follow(self, steps: list[FusedStep]) -> None:
        for step in steps:
            result = step.result
            named = (
                zip(step.tags, result.senders, result.probabilities, strict=True)
                if step.tags
                else ()
            )
            for tag, name, chances in named:
                assert isinstance(tag, tuple)
                if (sender := self._numbers.get(name)) is not None:
                    tag[0].senders[tag[1]] = sender
                    self._naming[:, sender] += 1, 1 - chances[sender]
            if self._fresh and self._origin is not None:
                row = [(step.stamp - self._origin) / 1e9, result.degraded, *result.state]
                self._windows.current.steps.extend([*row, *result.covariance.diagonal()])
                self._fresh = False

    def _stretches(
        self, run: list[Window], swapped: dict[str, str]
    ) -> Iterator[tuple[Stretch, Stretch]]:
        rig, layout = self._rig, Layout(self._unknowns.filtered)
        times, senders, values, variances, steps = (
            np.concatenate([getattr(window, name) for window in run])
            for name in ("times", "senders", "values", "variances", "steps")
        )
        values, variances = (each.reshape(-1, self._width) for each in (values, variances))
        steps = steps.reshape(-1, 2 + 2 * layout.n)
        named = np.flatnonzero(senders != UNNAMED)
        senders = _true_senders(self._unknowns, swapped)[senders]
        longest = max(_BREAK[0], _BREAK[1] * rig.period)
        for rows in _unbroken(times, named, longest):
            if not self._unknowns.model.of_readings:
                rows = _one_a_step(rows, times / rig.period, senders)
                if self._unknowns.stepwise:
                    times[rows] = np.rint(times[rows] / rig.period) * rig.period
            if len(rows) < _SHORTEST:
                continue
            path = np.tile(layout.mean, (len(rows), 1))
            stretch = Stretch(
                times[rows],
                senders[rows],
                values[rows],
                variances[rows],
                path,
                np.tile(layout.variance, (len(rows), 1)).astype(np.float32),
                np.ones((len(rows), self._width), dtype=np.int8),
                np.zeros((len(rows), self._width), dtype=np.float32),
                np.zeros((len(rows), self._width), dtype=np.float32),
            )
            if not self._centre:
                _from_first_readings(stretch, layout)
            found = _along(stretch, steps, layout) if self._centre else stretch
            if len(found) >= _SHORTEST:
                yield found, stretch


def _following(centre: ReadingCentre, rig: Model) -> Following:
    fates = [centre.sensor_summary()[sensor.name] for sensor in rig.sensors]
    heard, fused, contradicted = (
        np.array([each[fate] for each in fates]) for fate in ("readings", "fused", "contradicted")
    )
    refusals, shut = np.array([heard - fused, contradicted]) / np.maximum(heard, 1)
    lost = centre.health.degraded_steps / max(centre.counts.steps, 1)
    return Following(refusals, lost, float(shut.max(initial=0.0, where=shut > _SHUT_OUT)))


def _true_senders(unknowns: Unknowns, swapped: dict[str, str]) -> Array:
    """For each sender that a label names, the one whose readings that label really carries."""
    senders = unknowns.rig.senders
    numbers = {(each.beacon and each.sensor, each.label): n for n, each in enumerate(senders)}
    return np.array(
        [
            numbers[each.beacon and each.sensor, swapped.get(each.label, each.label)]
            for each in senders
        ]
    )


def _unbroken(times: Array, rows: Array, longest: float) -> Iterator[Array]:
    """The rows, in order of time, cut where time runs backwards or nothing is heard for long."""
    for run in np.split(rows, np.flatnonzero(np.diff(times[rows]) < -longest) + 1):
        run = run[np.argsort(times[run], kind="stable")]
        yield from np.split(run, np.flatnonzero(np.diff(times[run]) > longest) + 1)


def _one_a_step(rows: Array, steps: Array, senders: Array) -> Array:
    """A sensor's own filter uses only the reading that is nearest to each step."""
    nearest = np.rint(steps[rows])
    order = np.lexsort((np.abs(steps[rows] - nearest), nearest, senders[rows]))
    keys = np.column_stack((nearest, senders[rows]))[order]
    first = np.diff(keys, axis=0, prepend=np.full((1, 2), math.inf)).any(axis=1)
    return rows[np.sort(order[first])]


def _along(stretch: Stretch, steps: Array, layout: Layout) -> Stretch:
    """With the centre's path, from where it had found the state."""
    n = layout.n
    steps = steps[np.argsort(steps[:, 0], kind="stable")]
    within = (steps[:, 0] >= stretch.times[0]) & (steps[:, 0] <= stretch.times[-1])
    if not within.any():
        return stretch[:0]
    found = within & (steps[:, 1] == 0)
    most = layout.vagueness.copy()
    if layout.model.planar:
        # One linear filter cannot search for a heading, as the centre does.
        heading = steps[:, 2 + n + YAW]
        found &= heading <= max(_KNOWN_HEADING**2, np.median(heading[within]))
        most[YAW] = _VAGUEST_HEADING**2
    within[: np.argmax(found)] = False
    times, states, variances = steps[within, 0], steps[within, 2 : 2 + n], steps[within, 2 + n :]
    states[:, layout.angles] = np.unwrap(states[:, layout.angles], axis=0)
    variances = np.minimum(_DOUBT * variances, most)
    # The centre had its position from these readings, so it is no witness to their offset.
    read = np.any([sensor.C.any(axis=0) for sensor in layout.model.sensors], axis=0)
    read[layout.angles] = False
    variances[:, read & ~layout.rates] = most[read & ~layout.rates]
    for state in range(n):
        stretch.path[:, state] = np.interp(stretch.times, times, states[:, state])
        stretch.spread[:, state] = np.interp(stretch.times, times, variances[:, state])
    return stretch[int(np.searchsorted(stretch.times, times[0])) :]


def _from_first_readings(stretch: Stretch, layout: Layout) -> None:
    """Any path will do for a linear rig, but its start must be within reach of the vagueness."""
    rows, read = [], []
    for number in np.unique(stretch.senders):
        C = layout.model.senders[number].sensor.C
        rows.append(C)
        read.append(np.median(stretch.values[stretch.senders == number][:5, : len(C)], axis=0))
    stretch.path[:, : layout.n] = np.linalg.lstsq(np.vstack(rows), np.hstack(read), rcond=None)[0]
    stretch.spread[:, : layout.n] = layout.vagueness
