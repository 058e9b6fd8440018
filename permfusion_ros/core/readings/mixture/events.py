"""What can happen at a reading: how likely each event is, and what it does to a hypothesis."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from permfusion_ros.core import fault_modes as table
from permfusion_ros.core.fault_modes import (
    CREEPING,
    DRIFTING,
    FROZEN,
    LAST_DRIFT,
    MOVED,
    SHIFTED,
    SOUND,
    WILD,
)
from permfusion_ros.core.kalman import predict
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.mixture.channels import Channel, Residuals
from permfusion_ros.core.readings.mixture.densities import Density
from permfusion_ros.core.readings.mixture.hypotheses import Hypotheses
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.reading import Entry

_LARGEST_WIDENING = 1e8  # times an innovation's variance
_UNKNOWN_PLACE = 1e4  # square metres


class Event:
    """Those from SHIFT on change a sender's mode."""

    NONE = 0
    OUTLIER = 1
    MANOEUVRE = 2
    SLIP = 3  # begins or grows
    SLIP_END = 4
    CARRIED = 5
    CARRIED_AND_TURNED = 6
    SHIFT = 7
    ABRUPT_DRIFT = 8
    SMALL_DRIFT = 9
    GROW = 10
    SHRINK = 11
    END = 12
    WILD = 13
    FREEZE = 14
    MOVE = 15
    STRAYED = 16
    CREEP = 17
    FAST_CREEP = 18
    ALL = range(19)  # plain numbers, since NumPy is slow to take an enumeration


_DENSITIES = {
    **dict.fromkeys((Event.OUTLIER, Event.MANOEUVRE, Event.SHIFT), Density.WIDE),
    **dict.fromkeys((Event.ABRUPT_DRIFT, Event.CARRIED, Event.CARRIED_AND_TURNED), Density.WIDE),
    Event.END: Density.SOUND,
    Event.SMALL_DRIFT: Density.SMALL_DRIFT,
    Event.WILD: Density.UNINFORMED,
    Event.FREEZE: Density.REPEAT,
    Event.MOVE: Density.CLUTTER,
}
DENSITY_OF = np.array([_DENSITIES.get(event, Density.AS_IT_IS) for event in Event.ALL])
_NEW_MODES = {
    Event.SHIFT: SHIFTED,
    Event.SMALL_DRIFT: DRIFTING,
    Event.CREEP: CREEPING,
    Event.FAST_CREEP: CREEPING + 1,
    Event.END: SOUND,
    Event.STRAYED: SOUND,
    Event.WILD: WILD,
    Event.FREEZE: FROZEN,
    Event.MOVE: MOVED,
}
_MODE_AFTER = np.array([_NEW_MODES.get(event, -1) for event in Event.ALL])
_SLIP_ONSETS = np.array([table.SLIP_BEGINS, table.SLIP_GROWS, table.SLIP_GROWS, 0.0])
_SLIP_ENDS = np.array([0.0, *[table.SLIP_ENDS] * 3])


class Odds(NamedTuple):
    """What the events' probabilities at one reading depend on, beside the modes."""

    outlier: float  # shares of readings
    manoeuvre: float
    seconds: float = 0.0  # since the sender's mode could last change; 0 keeps all modes
    motion_seconds: float = 0.0  # likewise for the motion's
    faulty: float = 0.0  # learned odds, which the rates of onset are raised to keep up
    drifting: float = 0.0
    interval: float = math.inf  # the part of `seconds` in which a jump would show at this reading
    carried: float = 0.0  # the odds that the rig is elsewhere already, as after a wrong start


class Jump(NamedTuple):
    """What an event of unknown size adds to each value."""

    mean: Array
    variance: Array


def mode_rates(rates: table.Rates, places_beacons: bool) -> Array:
    """Events by modes: how often each happens to a value in that mode, per second."""
    out = np.zeros((len(Event.ALL), MOVED + 1))
    working = slice(SOUND, WILD)
    out[Event.SHIFT, :MOVED] = rates.shift
    out[Event.ABRUPT_DRIFT, working] = rates.abrupt_drift
    out[Event.CREEP :, [SOUND, DRIFTING]] = rates.creep
    out[Event.SMALL_DRIFT, SOUND] = rates.small_drift
    out[Event.GROW, DRIFTING:LAST_DRIFT] = out[Event.SHRINK, DRIFTING + 1 : WILD] = rates.resize
    out[Event.GROW, DRIFTING] = rates.outgrow
    out[Event.END, SHIFTED:] = rates.end
    out[Event.END, DRIFTING] = rates.small_drift_end
    out[Event.STRAYED, SHIFTED:WILD] = np.repeat(table.STRAYED, [1, 1, LAST_DRIFT - DRIFTING])
    out[Event.WILD, working] = rates.wild
    out[Event.FREEZE, working] = rates.freeze
    out[Event.MOVE, working] = rates.shift * places_beacons
    return out


class Events:
    """A channel's events, as columns. Each acts on a group of values that fail together.

    Every rate is a group of its own, the other values are one, and so are all values.
    """

    def __init__(self, layout: Layout, channel: Channel, anonymous: bool, faults: bool) -> None:
        self._layout, self._channel = layout, channel
        rate, width = np.array(channel.first.is_rate), channel.width
        whole = np.ones(width, dtype=bool)
        groups = [*np.eye(width, dtype=bool)[rate], *([~rate] if not rate.all() else [])]
        groups += [whole] * (len(groups) > 1)
        carries = not rate.all() and not channel.first.sightings
        columns, jumps = [(Event.NONE, whole)], layout.space.manoeuvres
        columns += [(Event.OUTLIER, group) for group in groups if not anonymous]
        columns += [(Event.MANOEUVRE, group) for group in groups if (rate & jumps)[group].all()]
        self._noise_columns = len(columns)
        self.has_noise_events = len(columns) > 1  # which need no fault modes
        columns += [(Event.SLIP, whole), (Event.SLIP_END, whole)]
        columns += [(Event.CARRIED, ~rate)] * carries
        columns += [(Event.CARRIED_AND_TURNED, ~rate)] * (carries and channel.sees_position)
        moves = channel.places_beacons and not anonymous
        rates = [[each.fault_rates(i) for i in range(width)] for each in channel.measurements]
        by_value = faults * np.array([[mode_rates(one, moves) for one in each] for each in rates])
        by_value[:, :, Event.STRAYED] *= (~rate & carries)[:, None] * by_value[
            :, :, Event.END
        ].any()
        if anonymous and channel.first.sightings:  # a quantised range may repeat another's
            by_value[:, :, Event.FREEZE] = 0
        columns += [
            (event, group)
            for event in Event.ALL
            for group in groups
            if by_value[:, group, event].min(axis=1).any()
        ]
        self.events = np.array([event for event, _ in columns])
        self.groups = np.array([group for _, group in columns])
        # By value, kind and mode, each column's rate; infinite where the value is not in it.
        self._rates = np.where(
            self.groups.T[:, None, None], by_value[:, :, self.events].transpose(1, 0, 3, 2), np.inf
        )
        self._table = max((each for own in rates for each in own), key=lambda each: each.shift)
        self.drifts = faults and self._table.small_drift > 0
        kinds = np.where(self.groups, DENSITY_OF[self.events, None], Density.AS_IT_IS)
        picks = kinds[:, None] == np.arange(len(Density.ALL))[:, None]
        self._picks = picks.reshape(len(columns), -1).T.astype(float)
        self._is = self.events == np.arange(len(Event.ALL))[:, None]
        self._ends = _MODE_AFTER[self.events] == SOUND
        self._jumps = DENSITY_OF[self.events] == Density.WIDE
        outliers, lone = self._is[Event.OUTLIER], self.groups.dot(channel.first.is_lone)
        self._outliers = outliers * np.where(lone, table.LONE_OUTLIERS, 1) / max(outliers.sum(), 1)
        noises = layout.density.diagonal()
        own = [
            max(noises[list(states)], default=0) for states in layout.reads[channel.first.sensor]
        ]
        jerks = np.where(rate, table.MANOEUVRE_SIZE**2 * (own + channel.first.R.diagonal()), np.inf)
        self._jerks = jerks if self._is[Event.MANOEUVRE].any() else None

    def log_priors(self, old: Hypotheses, fit: Residuals, kinds: Array, odds: Odds) -> Array:
        """Hypotheses by candidates by columns: of the event."""
        is_, modes = self._is, fit.modes
        ratios = np.zeros((*modes.shape[:2], len(self.events)))  # over that of no event
        if odds.seconds:
            rates = self._rates[0][kinds, modes[:, :, 0]]
            for value in range(1, modes.shape[2]):
                rates = np.minimum(rates, self._rates[value][kinds, modes[:, :, value]])
            own, lately = self._table, min(odds.interval, odds.seconds)
            # A path is blocked by degrees, so that need not have shown at an earlier range.
            sudden = self._jumps & (own.long_shift == own.shift)
            seconds = np.where(sudden, lately, odds.seconds)
            learned = odds.faulty * own.end * is_[Event.SHIFT]
            learned += odds.drifting * own.end * is_[Event.SMALL_DRIFT]
            if own.long_shift > own.shift:
                long = fit.values > table.LONG * fit.units
                learned = learned + long * (own.long_shift * is_[Event.SHIFT])
            lasts = 1 + odds.drifting * (modes[:, :, :1] == DRIFTING) * self._ends
            ratios += (rates + (rates > 0) * learned) / lasts * seconds
            abrupt = (np.abs(fit.values) > table.LONG * fit.units).dot(self.groups.T)
            ratios *= abrupt | ~is_[Event.ABRUPT_DRIFT]
            if modes.max() > DRIFTING:  # a drift shrinks only as far as its offset fits the size
                b = old.x[np.arange(old.count)[:, None, None], old.places[fit.offsets]]
                sizes = table.DRIFT_DEVIATIONS.take(modes - DRIFTING - 1, mode="clip")
                shrinks = is_[Event.SHRINK]
                ratios[:, :, shrinks] *= np.exp(((b / sizes) ** 2).dot(self.groups[shrinks].T) / -2)
            carried = is_[Event.CARRIED] | is_[Event.CARRIED_AND_TURNED]
            ratios[:, :, carried] = (table.CARRIED * lately + odds.carried) / max(carried.sum(), 1)
        if odds.motion_seconds:
            first = self._noise_columns
            ratios[:, :, first] = _SLIP_ONSETS[old.slip, None] * odds.motion_seconds
            ratios[:, :, first + 1] = _SLIP_ENDS[old.slip, None] * odds.motion_seconds
        ratios[:, :, 0] = 1
        ratios += self._outliers * (odds.outlier / (1 - odds.outlier))
        if self._jerks is not None:
            # The further a jump is beyond the motion's own noise, the less likely the rig made it.
            beyond = (fit.values**2 / self._jerks).max(axis=2, keepdims=True)
            share = odds.manoeuvre / (1 - odds.manoeuvre) / is_[Event.MANOEUVRE].sum()
            ratios += is_[Event.MANOEUVRE] * (share * (beyond < _LARGEST_WIDENING) / (1 + beyond))
        return np.log(ratios / ratios.sum(axis=2, keepdims=True) + 1e-300)

    def log_densities(self, by_value: Array) -> Array:
        """Likewise: of the reading given the event, from the `densities` of its values."""
        return np.asarray(by_value.reshape(*by_value.shape[:2], -1).dot(self._picks))

    def apply(
        self,
        new: Hypotheses,
        entry: Entry,
        fit: Residuals,
        senders: Array,
        events: Array,
        groups: Array,
        variances: Array,
    ) -> Array:
        """Let each row's event happen to it, in place. `variances` are its innovations'.

        A jump too large for floats is made by the mean, and the rows with one are returned.
        """
        wide = table.widening(fit.values[:, 0], variances) * groups
        far = wide > _LARGEST_WIDENING * variances
        jump = Jump(fit.values[:, 0] * far, np.minimum(wide, _LARGEST_WIDENING * variances))
        new.slip[events == Event.SLIP] += 1
        new.slip[events == Event.SLIP_END] = 0
        for event in (Event.MANOEUVRE, Event.CARRIED, Event.CARRIED_AND_TURNED):
            if len(rows := (events == event).nonzero()[0]):
                self._widen(new, rows, event, fit.J[rows, 0], Jump(*[at[rows] for at in jump]))
        if len(rows := (events == Event.STRAYED).nonzero()[0]):
            self._take_offsets(new, rows, fit, groups)
        _change_modes(new, self._channel, entry, fit, senders, events, groups, jump)
        return np.asarray(far.any(axis=1) & (DENSITY_OF[events] == Density.WIDE))

    def _take_offsets(self, new: Hypotheses, rows: Array, fit: Residuals, groups: Array) -> None:
        """The pose takes over a sender's offsets, and all others that see the pose are sound.

        Smooth drifts of all such senders can stand in for an error of dead reckoning. Without this
        event, nothing would lead back from that.
        """
        size, places = new.x.shape[1], new.places
        J = np.pad(fit.J[rows, 0], ((0, 0), (0, 0), (0, size - fit.J.shape[3])))
        by_offsets = J * groups[rows, :, None] * np.isin(np.arange(size), places)
        T = self._steps(J, rates=False).swapaxes(1, 2) @ by_offsets
        x = self._layout.space.plus(new.x[rows], (T @ new.x[rows, :, None])[:, :, 0])
        kept, T = np.ones(size), T + np.eye(size)
        ended = self._channel.rivals(new.offsets.senders)
        kept[places[ended]] = kept[places[ended] + 1] = 0
        new.x[rows], new.P[rows] = x * kept, predict(new.P[rows], T * kept[:, None], np.zeros(1))
        new.modes[rows] *= ~ended

    def _steps(self, J: Array, rates: bool) -> Array:
        """By value, the least change of the rates, or else of the pose, that moves it by one."""
        free, seen = np.zeros(J.shape[2], dtype=bool), self._channel.sees
        free[seen] = self._layout.rates[seen] == rates
        return np.asarray(J * free / ((J * J * free).sum(axis=2, keepdims=True) + 1e-300))

    def _widen(self, new: Hypotheses, rows: Array, event: int, J: Array, jump: Jump) -> None:
        """The states that the values read have jumped, each value's by its own variance."""
        layout, P = self._layout, new.P
        J = np.pad(J, ((0, 0), (0, 0), (0, P.shape[1] - J.shape[2])))
        steps = self._steps(J, rates=event == Event.MANOEUVRE)
        new.x[rows] = layout.space.plus(new.x[rows], (steps * jump.mean[:, :, None]).sum(axis=1))
        P[rows] += (steps * jump.variance[:, :, None]).swapaxes(1, 2) @ steps
        if event == Event.CARRIED_AND_TURNED:
            heading = layout.space.heading
            others = [heading] if heading is not None else np.flatnonzero(layout.rates)
            P[rows[:, None], others, others] += layout.vagueness[others]


def _change_modes(
    new: Hypotheses,
    channel: Channel,
    entry: Entry,
    fit: Residuals,
    senders: Array,
    events: Array,
    groups: Array,
    jump: Jump,
) -> None:
    """Give each row's sender the mode that its event leads to, in place."""
    rows, values = (groups & (events >= Event.SHIFT)[:, None]).nonzero()
    if not len(rows):
        return
    x, P, event, at = new.x, new.P, events[rows], (rows, 0, values)
    offset = (senders[rows, None] == new.offsets.senders).argmax(axis=1) + values
    old = new.modes[rows, offset]
    b, square = new.places[offset], jump.variance[rows, values] / fit.units[at] ** 2
    abrupt = event == Event.ABRUPT_DRIFT
    size = np.searchsorted(table.DRIFT_DEVIATIONS[2:-1], np.abs(fit.values[at]) / fit.units[at])
    modes = np.where(abrupt, CREEPING + size, _MODE_AFTER[event])
    modes = np.where(event == Event.GROW, old + 1, np.where(event == Event.SHRINK, old - 1, modes))
    new.modes[rows, offset] = modes

    drifts_on = (modes >= DRIFTING) & (modes < WILD)
    afresh = (old >= WILD) | (modes >= WILD) | (modes == SOUND)
    for states, cleared in ((b, afresh), (b + 1, ~drifts_on)):
        row, state = rows[cleared], states[cleared]
        x[row, state] = P[row, state] = P[row, :, state] = 0
    small, jumps = event == Event.SMALL_DRIFT, abrupt | (event == Event.SHIFT)
    x[rows, b] += jumps * jump.mean[rows, values] / fit.units[at]
    P[rows, b, b] += jumps * square + small * table.DRIFT_COVARIANCES[0, 0, 0]
    P[rows, b + 1, b + 1] += abrupt * square / table.ONSET_TIME**2
    stationary = table.DRIFT_COVARIANCES[:, 1, 1].take(modes - DRIFTING, mode="clip")
    P[rows, b + 1, b + 1] += (small | (event >= Event.CREEP)) * stationary
    if (moved := (event == Event.MOVE) & (values < channel.axes)).any():
        row, state = rows[moved], b[moved]
        x[row, state] = channel.located(x[row], entry)[np.arange(len(row)), values[moved]]
        P[row, state, state] = _UNKNOWN_PLACE
