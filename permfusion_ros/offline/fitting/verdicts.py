"""What may be written of a fit's values: their bounds, and which the recording determined."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_opening, maximum_filter1d

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.fitting.climbing import Bounds, Slope
from permfusion_ros.offline.fitting.corrections import SURE
from permfusion_ros.offline.fitting.delays import LONGEST_DELAY
from permfusion_ros.offline.fitting.gate import GATE
from permfusion_ros.offline.fitting.likelihood import Likelihood
from permfusion_ros.offline.fitting.stretch import Stretch
from permfusion_ros.offline.fitting.unknowns import VARIANCES, Kind

FEWEST = 10  # readings of a sensor, for anything of it to be fitted
_WIDEST = 1e10  # by which a variance may change
_MOST_SCALE = 5.0  # by which a scale may change; more is a wrong unit or field
_DETERMINED = 0.5  # a variance's deviation, over it; that is a quarter for a standard deviation
_CLOSE = {Kind.SCALE: 0.05, Kind.DELAY: 0.05}  # an offset must be known to within the noise
_RULED_OUT = 2.0  # of log-likelihood: two deviations
_REPEATS = 0.2  # a channel that repeats its last value so often is commanded or quantised
_OF_STEPS = 0.1  # such a channel is trusted to no less than this share of its usual step
_STEADY = 0.2  # of its size; a speed that varies less shows no manoeuvre
_AT_REST = 5  # readings of exactly zero in a row, which a sensor with a bias does not give
_STILL, _NEXT_TO_NOTHING = 3.0, 0.01  # seconds; a share of the top speed
_FREQUENT, _SPELL = 0.03, 4  # a share of a sensor's readings; outliers in a row
_FAR_OFF, _TAKEN_IN = 50.0, 3.0  # deviations
_FURTHER = 1.5**2  # times the variance that `calibrate` gives a bias
_OWN_SHARE = 0.5  # of the innovations' variance; below it, their colour is the motion's
_LAGS = 10  # readings over which errors are seen to last
_LEAST_COLOUR = 0.3  # less is not worth a change


class Status(Enum):
    """What became of an unknown."""

    FITTED = "fitted"
    WIDENED = "widened"
    RAISED = "raised"
    REACHED = "reached"
    FLOOR = "floor"
    ROUGH = "rough"
    RIGHT = "right"
    ONLINE = "online"
    UNDETERMINED = "undetermined"


class Verdict(NamedTuple):
    """`deviation` is in the value's own unit."""

    value: float
    deviation: float
    status: Status


def bounds(
    likelihood: Likelihood, stretches: Sequence[Stretch], whole: Sequence[Stretch]
) -> Bounds:
    """Equal bounds hold an unknown of which the readings can say nothing.

    Rests are sought in the `whole` stretches, as a robot that is parked has not found its heading.
    """
    unknowns = likelihood.unknowns
    limits = {
        Kind.SCALE: (1 / _MOST_SCALE, _MOST_SCALE),
        Kind.OFFSET: (-math.inf, math.inf),
        Kind.DELAY: (-2 * LONGEST_DELAY, 2 * LONGEST_DELAY),
    }
    table = np.array([limits.get(item.kind, (1 / _WIDEST, _WIDEST)) for item in unknowns.items])
    read = [likelihood.channel(stretches, c, "values") for c in range(len(unknowns.channels))]
    for number, item in enumerate(unknowns.items):
        if item.sensor is None:
            continue
        own = [read[channel] for channel in unknowns.channels_of(number)]
        heard = len(read[unknowns.first_channel[item.sensor]]) >= FEWEST
        if not heard or any(np.ptp(values) == 0 for values in own):
            table[number] = unknowns.given[number]
        elif item.kind is Kind.OFFSET and item.prior == math.inf:
            most = _most_offset(likelihood, whole, unknowns.channels_of(number)[0])
            table[number] = 0 - most, most
        elif item.kind is Kind.STD:
            variances = unknowns.rig.sensors[item.sensor].R.diagonal()[list(item.places)]
            floor = max(np.array([_least_variance(values) for values in own]) / variances)
            table[number] = np.maximum(table[number], floor)
    return Bounds(*table.T)


def _most_offset(likelihood: Likelihood, stretches: Sequence[Stretch], channel: int) -> float:
    """No robot holds just the speed that its sensor's bias hides. An offset would make it creep.

    So there is none where a sensor reads exactly zero for a while, as wheels do, and little where a
    speed reads next to nothing.
    """
    values, times = (likelihood.channel(stretches, channel, name) for name in ("values", "times"))
    if np.convolve(values == 0, np.ones(_AT_REST), "valid").max() == _AT_REST:
        return 0.0
    count = max(np.count_nonzero(times < times.min() + _STILL), FEWEST)
    least = float(maximum_filter1d(np.abs(values), count).min())
    rests = least < _NEXT_TO_NOTHING * np.quantile(np.abs(values), 0.98)
    return 2 * least if rests and likelihood.unknowns.channels[channel].of_rate else math.inf


def _least_variance(values: Array) -> float:
    """The likelihood of values that repeat grows without end as their noise shrinks."""
    steps = np.abs(np.diff(values))
    if np.mean(steps == 0) < _REPEATS:
        return 0.0
    steps = steps[steps > 0]
    usual = np.sqrt(np.mean(np.minimum(steps, np.quantile(steps, 0.9)) ** 2))
    return float(max(np.quantile(steps, 0.1) ** 2 / 12, (_OF_STEPS * usual) ** 2))


def covering_floors(likelihood: Likelihood, stretches: Sequence[Stretch], values: Array) -> Array:
    """For each `std` with many lone outliers, the value that takes most of them in; else 0.

    Stamps that jitter give such. A spell of outliers is a fault, as is one that is far off.
    """
    unknowns, floors = likelihood.unknowns, np.zeros(len(values))
    for number in unknowns.of(Kind.STD):
        for channel in unknowns.channels_of(number):
            misfits, shares = (
                likelihood.channel(stretches, channel, name) for name in ("misfits", "own_shares")
            )
            out = misfits**2 > GATE
            lone = out & (np.abs(misfits) < _FAR_OFF) & ~binary_opening(out, np.ones(_SPELL))
            if lone.sum() > max(_FREQUENT * len(lone), FEWEST):
                squares = misfits[lone] ** 2 / np.maximum(shares[lone], 1e-12)  # in its variance
                factor = np.quantile(squares, 0.9) / _TAKEN_IN**2
                floors[number] = max(floors[number], factor * values[number])
    return floors


def judge(
    likelihood: Likelihood,
    stretches: Sequence[Stretch],
    values: Array,
    slope: Slope,
    deviations: Array,
    limits: Bounds,
) -> list[Verdict]:
    """A verdict for each unknown, from the likeliest values."""
    unknowns, values = likelihood.unknowns, values.copy()
    noises = likelihood.noises(values)
    vague = [n for n in unknowns.of(*VARIANCES) if deviations[n] > _DETERMINED * values[n]]
    steady = _of_steady_rates(likelihood, stretches)
    statuses = _put_back(
        likelihood, stretches, values, slope, [n for n in vague if n not in steady]
    )
    statuses |= dict.fromkeys(steady, Status.UNDETERMINED)
    values[steady] = 1.0
    verdicts = []
    for number, item in enumerate(unknowns.items):
        value, deviation, given = values[number], deviations[number], unknowns.given[number]
        if item.kind in VARIANCES:
            status = statuses.get(number, Status.FITTED)
            if status is not Status.UNDETERMINED and value < 1.001 * limits.lowest[number]:
                status = Status.FLOOR
            elif status is Status.FITTED and item.kind is Kind.STD:
                channels = unknowns.channels_of(number)
                if (factor := max(colour(likelihood, stretches, c) for c in channels)) > 1:
                    value, deviation, status = value * factor, deviation * factor, Status.WIDENED
        elif item.kind is Kind.BIAS:
            reached = _reached(likelihood, stretches, number)
            value, status = (reached, Status.REACHED) if reached > _FURTHER else (1, Status.ONLINE)
        elif item.prior < math.inf and abs(value - given) < SURE * deviation:
            value, status = given, Status.ONLINE
        elif value != given:
            status = Status.FITTED
        else:
            close = _CLOSE.get(item.kind) or noises[unknowns.channels_of(number)[0]]
            status = Status.RIGHT if deviation < close else Status.UNDETERMINED
        verdicts.append(Verdict(float(value), float(deviation), status))
    return verdicts


def _reached(likelihood: Likelihood, stretches: Sequence[Stretch], number: int) -> float:
    """A drifting bias's mean square, over the model's. The next run may start anywhere in this."""
    item, layout = likelihood.unknowns.items[number], likelihood.models.layout
    slots = layout.slots[layout.model.sensors[item.sensor or 0]].bias
    own = [slots[place] or 0 for place in item.places]
    biases = np.concatenate([stretch.path[:, own] for stretch in stretches])
    return float(np.mean(biases**2 / layout.variance[own]))


def is_steady(values: Array) -> bool:
    """Whether nearly all the values are alike, beside their size."""
    low, high = np.quantile(values, [0.02, 0.98])
    return bool(high - low <= _STEADY * max(abs(low), abs(high)))


def _of_steady_rates(likelihood: Likelihood, stretches: Sequence[Stretch]) -> list[int]:
    """The noises of speeds that never changed: the recording does not show how they can."""
    unknowns, drives = likelihood.unknowns, likelihood.models.layout.drives
    return [
        number
        for number in unknowns.of(Kind.NOISE)
        for state in unknowns.items[number].places[:1]
        if drives[:, state].sum() > drives[state].sum() == 1
        and is_steady(np.concatenate([stretch.path[:, state] for stretch in stretches]))
    ]


def _put_back(
    likelihood: Likelihood,
    stretches: Sequence[Stretch],
    values: Array,
    slope: Slope,
    vague: list[int],
) -> dict[int, Status]:
    """Give the vague variances in `values` the model's value again, unless that is ruled out."""
    statuses = dict.fromkeys(vague, Status.UNDETERMINED)

    def height() -> float:
        return float(likelihood.run(stretches, values, [], learn=False).log_likelihood.sum())

    tried = sorted(set(vague) & set(slope.free), key=lambda n: (abs(math.log(values[n])), n))
    before = height() if tried else 0.0
    for number in tried:
        likeliest, values[number] = values[number], 1.0
        if (after := height()) < before - _RULED_OUT:
            # Where the likeliest is no noise at all, take as much as costs half a unit.
            alone = slope.only([number])
            sharpness = max(math.sqrt(alone.information[0, 0]), -2 * alone.gradient[0], 1e-12)
            values[number] = max(likeliest, min(alone.units[0] / sharpness, 1 / _RULED_OUT**2))
            statuses[number], after = Status.ROUGH, height()
        before = after
    return statuses


def colour(likelihood: Likelihood, stretches: Sequence[Stretch], channel: int) -> float:
    """How many of a channel's readings are worth one whose error is new; 1 unless surely more.

    The filter takes errors for independent, so it would trust the mean of lasting ones too much.
    The factor is the innovations' long-run variance, by Bartlett's window, for each sender apart.
    """
    misfits, used, senders, shares = (
        likelihood.channel(stretches, channel, name)
        for name in ("misfits", "used", "senders", "own_shares")
    )
    if not used.any() or np.median(shares) < _OWN_SHARE:
        return 1.0
    lags = min(_LAGS, math.isqrt(int(used.sum())))
    lasting = total = 0.0
    for sender in np.unique(senders[used]):
        own = np.clip(misfits[used & (senders == sender)].astype(float), -SURE, SURE)
        lasting += (np.convolve(own, np.ones(lags)) ** 2).sum() / lags
        total += own @ own
    chance = math.sqrt(4 * lags / (3 * used.sum()))
    return lasting / total if lasting > total * (1 + max(SURE * chance, _LEAST_COLOUR)) else 1.0
