"""What to expect of a rig of readings, from short simulations of it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import null_space

from permfusion_ros.analysis.scoring.scoreboard import Scoreboard
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.centre import ReadingCentre
from permfusion_ros.core.readings.differential import with_rates
from permfusion_ros.core.readings.fuser import ReadingFuser
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.motion import moved
from permfusion_ros.core.rig.angles import wrapped
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import IMU, Beacon, Sensor
from permfusion_ros.sim.readings import (
    CLUTTER_ID,
    Conditions,
    SimulatedPeriod,
    simulate_readings,
    true_values,
)

KNOWN = "known"  # `track`, told each reading's sender
RUNS = 3  # each with a start and a calibration of its own
_USUAL_STEPS = 400  # in a run
_MOST_WORK = 4000  # in readings of known sender: a run of the usual length is cut short at this
_SENDERS_PER_READING = 5  # choosing among this many costs about as much as one such reading
_SAMPLE_COST = 0.05  # of an IMU's that drives the motion
_LEARNED = 0.7  # of its first deviation, to which the readings must narrow a gain or a bias
_MOMENTS = (0, 1, 2, 3, 5, 8, 13, 21, 34)  # periods after the start at which the rig is looked at
_NEAR_BEACONS = 16
_NUDGE = 1e-4
_CRUISE = {"vx": 0.7, "vyaw": 0.3}  # a planar robot at rest shows nothing of its heading


@dataclass
class Trial:
    """`scores` and `lost` are by method. The errors of a step that is lost are not scored."""

    steps: int = 0  # in all runs
    scores: dict[str, Scoreboard] = field(default_factory=dict)
    lost: Counter[str] = field(default_factory=Counter)  # steps, lost or not yet found
    unobservable: list[str] = field(default_factory=list)  # states
    undetermined: list[str] = field(default_factory=list)  # gains and biases


def run_trial(model: Model, conditions: Conditions, seed: int, steps: int | None = None) -> Trial:
    """`steps` is the number in all. The senders are hidden only if an input has several."""
    ambiguous = any(len(feed.senders) > 1 for feed in model.feeds)
    methods = (KNOWN, "track", "greedy") if ambiguous else (KNOWN,)
    trial = Trial(scores={method: Scoreboard(model) for method in methods})
    costs = {
        feed.name: 1 + (0 if model.has_large_map else len(feed.senders) / _SENDERS_PER_READING)
        for feed in model.feeds
    }
    if model.imu is not None:
        costs[model.names[model.imu]] = _SAMPLE_COST
    vague: Counter[str] = Counter()
    for run in range(RUNS):
        length = -(-steps // RUNS) if steps else _USUAL_STEPS
        periods = simulate_readings(model, length, RUNS * seed + run, conditions)
        runs = {method: _Run(model, method, trial) for method in methods}
        work = 0.0
        for period in periods:
            for each in runs.values():
                each.take(period)
            trial.steps += 1
            work += sum(costs[reading.sensor] for reading in period.readings)
            if work > _MOST_WORK and not steps:
                break
        vague.update(_undetermined(runs[KNOWN].centre))
    trial.unobservable = unobservable_states(model, period.truth)
    trial.undetermined = [name for name, runs_vague in vague.items() if runs_vague == RUNS]
    return trial


class _Run:
    """One method on one simulation."""

    def __init__(self, model: Model, method: str, trial: Trial) -> None:
        self.centre = ReadingCentre(ReadingFuser(model, "track" if method == KNOWN else method))
        self._method, self._trial = method, trial
        self._numbers = {name: number for number, name in enumerate(model.sender_names)}
        self._labels = {sender.name: sender.label for sender in model.senders}
        self._truths: dict[int, Array] = {}  # of the steps that are still to come out

    def take(self, period: SimulatedPeriod) -> None:
        self._truths[period.stamp] = period.truth
        for reading in period.readings:
            sender = str(reading.tag)
            label = self._labels.get(sender, CLUTTER_ID) if self._method == KNOWN else None
            given = reading._replace(label=label, tag=self._numbers[sender])
            for step in self.centre.receive(given):
                truth, result = self._truths.pop(step.stamp, None), step.result
                senders = np.array(step.tags, dtype=int)
                claims = result.confidences if step.tags else None
                self._trial.scores[self._method].add(
                    step, None if result.degraded else truth, senders, claims
                )
                self._trial.lost[self._method] += result.degraded


def _undetermined(centre: ReadingCentre) -> Iterator[str]:
    found = centre.calibration()
    for sensor in centre.fuser.model.sensors:
        for part in ("gain", "bias") if sensor.calibrate else ():
            first, last = getattr(sensor.calibrate, part), found[sensor.name][f"{part}_std"]
            for row in np.flatnonzero((first > 0) & (np.array(last) > _LEARNED * first)):
                what = sensor.measures[row] if sensor.measures else row
                yield f"the {part} of {sensor.name} ({what})"


def unobservable_states(model: Model, state: Array) -> list[str]:
    """Those with a part in some change of `state` that no later reading would show."""
    assert model.start is not None and model.continuous is not None
    if model.inertial:
        return _untold_in_space(model)
    state, (A, Q) = state.copy(), model.continuous
    fixed = (model.start.deviation == 0) & ~Q.any(axis=1) & ~A.any(axis=1)
    for name, speed in _CRUISE.items() if model.planar else ():
        fixed[:2] = False  # the speeds move them, though not linearly
        if not fixed[model.states.index(name)]:
            state[model.states.index(name)] = speed
    free = np.flatnonzero(~fixed)
    if not len(free):
        return []
    nudges = _NUDGE * np.eye(len(state))[free]
    slopes = np.array([_difference(model, state + each, state - each) for each in nudges]).T
    lengths = np.linalg.norm(slopes, axis=1)
    telling = lengths > 1e-6 * _NUDGE
    hidden = null_space(np.vstack([slopes[telling] / lengths[telling, None], 0 * free]), 1e-6)
    return [model.states[each] for each in free[np.linalg.norm(hidden, axis=1) > 1e-3]]


def _untold_in_space(model: Model) -> list[str]:
    """While it manoeuvres, a place tells its speed, and any course in the world the heading."""
    layout = Layout(with_rates(model))
    seen = {model.states[state] for states in layout.sees.values() for state in states}
    aids = [sensor for sensor in layout.sees if sensor.measures != IMU]
    aided = {model.states[state] for sensor in aids for state in layout.sees[sensor]}
    told = seen - {"vx", "vy", "vz"} | aided | {"roll", "pitch"}
    told |= {f"v{axis}" for axis in "xyz" if axis in told or model.wheeled}
    told |= {"yaw"} if any(map(layout.sees_course, aids)) else set()
    return [state for state in model.states if state not in told]


def _difference(model: Model, one: Array, other: Array) -> Sequence[float]:
    """Between all that the senders would read after two starts, which are near each other."""
    gaps: list[float] = []
    for moment in _MOMENTS:
        states = [moved(model, start, moment * model.period) for start in (one, other)]
        for sensor in model.sensors:
            for beacon in _telling_beacons(model, sensor, one) or [None]:
                first, second = (true_values(model, sensor, beacon, x) for x in states)
                gaps += wrapped(first - second, range(len(first))).tolist()
    return gaps


def _telling_beacons(model: Model, sensor: Sensor, state: Array) -> list[Beacon | None]:
    """All of them or, of a large map, the nearest."""
    if not (sensor.beacons and model.has_large_map):
        return list(sensor.beacons)
    x, y = (state.item(model.states.index(axis)) for axis in "xy")
    return [sensor.beacons[number] for number in sensor.nearest(x, y, _NEAR_BEACONS)]
