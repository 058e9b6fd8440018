"""Climbs the posterior by Fisher scoring, and then keeps only the changes that it is sure of."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.fitting.likelihood import Score, score
from permfusion_ros.offline.fitting.linearising import Linearised
from permfusion_ros.offline.fitting.manoeuvres import with_room_to_move
from permfusion_ros.offline.fitting.parameters import (
    CORRECTIONS,
    FACTORS,
    Kind,
    Parameter,
    Parameters,
    Tuning,
)

_MOST_STEPS, _LAST_STEPS = 7, 3  # of scoring, with every parameter and with those that are kept
_MOST_TRIES = 100  # for the top of one step's parabola
_SETTLED = 2.0  # the rise of the log-posterior below which a step is the last
_WIDEST_STEP = 5.0  # times a deviation
# Deviations from the given value at which a change is kept. A needless correction is a bias for
# good, and a needless change of a noise is not.
_SURE_OF_FACTOR, _SURE_OF_TRIAL, _SURE_OF_CORRECTION = 1.5, 2.5, 4.0
_TRIFLES = {Kind.SCALE: 0.002, Kind.DELAY: 0.01, Kind.MOUNT: 0.02}  # not worth a change
_SHORTEST_MEMORY = 3.0  # readings; an error that lasts for fewer is white


class _Parabola:
    """The log-posterior near its top, where some of the values are held at 0."""

    def __init__(self, curvature: Array, gradients: Array, top: Array) -> None:
        self._curvature, self._gradients, self._slope = curvature, gradients, curvature @ top

    def top(self, free: list[int]) -> tuple[Array, Array]:
        """The best values of those that are free, and their deviations."""
        covariance = np.linalg.inv(self._curvature[np.ix_(free, free)])
        return covariance @ self._slope[free], _deviations(covariance, self._gradients[:, free])

    def height(self, free: list[int]) -> float:
        """How much higher that is than with all at 0."""
        return float(self.top(free)[0] @ self._slope[free]) / 2


class Search:
    """About one linearisation. `tick` is told of each run of the filters."""

    def __init__(
        self, parameters: Parameters, linear: Linearised, fixed: set[int], tick: Callable[[], None]
    ) -> None:
        self._parameters, self._linear, self._tick = parameters, linear, tick
        items = parameters.items
        read_off = parameters.of(Kind.BIAS, Kind.PLACE)
        self._free = [number for number in range(len(items)) if number not in {*fixed, *read_off}]
        self._is_factor = np.array([each.kind in FACTORS for each in items])
        self._least = np.array([self._least_of(number) for number in range(len(items))])
        self.score: Score

    def widened(self, tuning: Tuning) -> Tuning:
        """A start at which most values are inside the gate, with every trial on."""
        values, rows = tuning.values.copy(), self._linear.values
        for number in self._parameters.of(Kind.STD):
            item = self._parameters.items[number]
            channels = self._parameters.first_value[item.sensor or 0] + np.array(item.places)
            own = np.isin(rows.channel, channels)
            if own.any():
                scatter = 1.48 * np.median(np.abs(rows.residual[own]) / np.sqrt(rows.variance[own]))
                values[number] = max(values[number], math.log(scatter or 1e-9))
        for number in self._parameters.of(Kind.LASTING):
            item = self._parameters.items[number]
            if item.trial:
                stds = self._parameters.part(
                    Kind.STD,
                    item.sensor or 0,
                    values,
                    len(self._parameters.sensors[item.sensor or 0].C),
                )
                values[number] = stds[item.places[0]] - math.log(2)
        return Tuning(
            np.maximum(values, self._least), tuning.deviations, np.ones(len(values), bool)
        )

    def climb(self, tuning: Tuning) -> Tuning:
        """With every parameter free."""
        return self._climb(tuning, self._free, _MOST_STEPS)

    def select(self, tuning: Tuning) -> Tuning:
        """From the top of `climb`, with only those changes that it is sure of."""
        free, tuning = self._free, self._with_sure_trials(tuning)
        if not tuning.on.all():  # an error that may last hides an offset
            free = [number for number in free if tuning.on[number]]
            tuning = self._climb(tuning, free, _LAST_STEPS)
        values, deviations, on = (each.copy() for each in tuning)
        curvature = self.score.information + np.diag(self._precisions(values, free))
        kept = []
        for is_factor in (True, False):
            block = np.flatnonzero(self._is_factor[free] == is_factor)
            numbers = np.array(free, dtype=int)[block]
            parabola = _Parabola(
                curvature[np.ix_(block, block)], self.score.gradients[:, block], values[numbers]
            )
            chosen = self._stepwise(parabola, numbers, from_none=not is_factor)
            values[numbers] = 0.0
            values[numbers[chosen]] = parabola.top(chosen)[0]
            kept += numbers[chosen].tolist()
        values[kept] = np.maximum(values[kept], self._least[kept])
        tuning = self._read_off(self._climb(Tuning(values, deviations, on), kept, _LAST_STEPS))
        return with_room_to_move(self._parameters, self._linear, self.score.track, tuning)

    def _with_sure_trials(self, tuning: Tuning) -> Tuning:
        """A variance is 1 / (2 * the deviation of its root's log) of its own from zero.

        That is with the times held: of a slow error, only the variance over the time shows.
        """
        parameters, on = self._parameters, tuning.on.copy()
        rows = [
            row for row, n in enumerate(self._free) if parameters.items[n].kind is not Kind.TIME
        ]
        curvature = self.score.information + np.diag(self._precisions(tuning.values, self._free))
        parabola = _Parabola(curvature, self.score.gradients, tuning.values[self._free])
        deviations = dict(zip(np.take(self._free, rows), parabola.top(rows)[1], strict=True))
        for number in parameters.of(Kind.LASTING):
            sure = 0.5 / deviations[number] > _SURE_OF_TRIAL
            on[number] = sure or not parameters.items[number].trial
        for number in parameters.of(Kind.TIME):
            on[number] = on[
                parameters.of(Kind.LASTING, sensor=parameters.items[number].sensor)
            ].any()
        return Tuning(tuning.values * on, tuning.deviations, on)

    def _stepwise(self, parabola: _Parabola, numbers: Array, from_none: bool) -> list[int]:
        """Stepwise regression: the places among `numbers` of those that are needed.

        The surest is added while one is sure, and then the least sure is undone while one is not.
        """
        items = [self._parameters.items[number] for number in numbers]

        def sureness(chosen: list[int]) -> Array:
            values, spread = parabola.top(chosen)
            found = np.array(
                [
                    _sureness(items[c], *pair)
                    for c, *pair in zip(chosen, values, spread, strict=True)
                ]
            )
            for sensor in {items[each].sensor for each in chosen}:  # its anchors go together
                own = [
                    items[each].kind is Kind.ANCHOR and items[each].sensor == sensor
                    for each in chosen
                ]
                found[own] = found[own].max(initial=0.0)
            return found

        everything = range(len(items))
        chosen = [each for each in everything if not from_none or items[each].kind is Kind.ANCHOR]
        while rest := [each for each in everything if each not in chosen]:
            sure = [each for each in rest if sureness([*chosen, each])[-1] >= 1]
            if not sure:
                break
            chosen.append(max(sure, key=lambda each: parabola.height([*chosen, each])))
        while chosen and (found := sureness(chosen)).min() < 1:
            del chosen[int(found.argmin())]
        return chosen

    def _climb(self, tuning: Tuning, free: list[int], most: int) -> Tuning:
        values, deviations = tuning.values.copy(), tuning.deviations.copy()
        for _ in range(most):
            self.score = score(self._parameters, self._linear, tuning._replace(values=values), free)
            self._tick()
            if not free:
                break
            curvature = self.score.information + np.diag(self._precisions(values, free))
            deviations[free] = _deviations(np.linalg.inv(curvature), self.score.gradients)
            values[free], rise = self._best(values, free, curvature.diagonal() ** -0.5)
            if rise < _SETTLED:
                break
        return Tuning(values, deviations, tuning.on)

    def _best(self, values: Array, free: list[int], units: Array) -> tuple[Array, float]:
        """The top of the prior times the score's parabola, and how much higher it is.

        The likelihood is nearer to a parabola in a variance than in its log.
        """
        now, is_factor = values[free], self._is_factor[free]
        above, below = self._parameters.priors(values)[free].T
        sizes, axes = np.linalg.eigh(self.score.information * np.outer(units, units))
        roots, axes = np.sqrt(sizes[sizes > 1e-9]), axes[:, sizes > 1e-9].T
        top = axes @ (self.score.gradients.sum(axis=0) * units) / roots

        def misses(scaled: Array) -> Array:
            step = scaled * units
            moves = np.where(is_factor, np.expm1(2 * step * is_factor) / 2, step) / units
            prior = (now + step) / np.where(now + step > 0, above, below)
            return np.concatenate((roots * (axes @ moves) - top, prior))

        def slopes(scaled: Array) -> Array:
            step = scaled * units
            prior = np.diag(units / np.where(now + step > 0, above, below))
            return np.vstack((roots[:, None] * axes * np.exp(2 * step * is_factor), prior))

        widest = np.where(is_factor, math.log(_WIDEST_STEP), np.inf)
        least = np.minimum(np.maximum(self._least[free] - now, -widest), 0.0)
        start = np.zeros(len(free))
        bounds = least / units - 1e-6, widest / units
        found = least_squares(misses, start, slopes, bounds, max_nfev=_MOST_TRIES)
        rise = misses(start) @ misses(start) / 2 - found.cost
        return np.maximum(now + found.x * units, self._least[free]), float(rise)

    def _precisions(self, values: Array, free: list[int]) -> Array:
        above, below = self._parameters.priors(values)[free].T
        return np.asarray(np.where(values[free] >= 0, above, below) ** -2.0)

    def _least_of(self, number: int) -> float:
        item, parameters = self._parameters.items[number], self._parameters
        layout, rows = parameters.layout, self._linear.values
        if item.kind is Kind.LASTING and not item.trial:
            sensor = layout.model.sensors[item.sensor or 0]
            others = (seen for each, seen in layout.sees.items() if each is not sensor)
            if len(sensor.beacons) < 2 and not any(layout.sees[sensor] & seen for seen in others):
                return 0.0  # with nothing to compare, the slowest part of its error does not show
        if item.kind is Kind.TIME and (lasting := parameters.lasting(item.sensor or 0)):
            own = rows.channel == parameters.first_value[item.sensor or 0]
            senders = len(np.unique(rows.beacon[own]))
            if own.sum() > senders:
                interval = np.median(np.diff(self._linear.times[rows.reading[own]])) * senders
                return min(math.log(_SHORTEST_MEMORY * interval / lasting.time or 1e-9), 0.0)
        return -0.5 if item.kind is Kind.SCALE else -math.inf

    def _read_off(self, tuning: Tuning) -> Tuning:
        """With what the filtered vector itself estimates."""
        parameters, layout = self._parameters, self._linear.layout
        (state, spread), values, deviations = self.score.last, tuning.values, tuning.deviations
        for number in parameters.of(Kind.PLACE, Kind.BIAS):
            item = parameters.items[number]
            sensor = layout.model.sensors[item.sensor or 0]
            if item.kind is Kind.PLACE:
                beacon, axis = item.places
                place = layout.surveyed[sensor] + beacon * len(layout.space.position) + axis
                values[number], deviations[number] = state[place], spread[place]
            else:  # the next run may start with the bias anywhere that it has been
                places = [layout.slots[sensor].bias[each] or 0 for each in item.places]
                reach = np.max(
                    np.mean(self.score.track[:, 0, places] ** 2, axis=0) / layout.variance[places]
                )
                values[number] = math.log(reach) / 2 if reach > 2 else 0.0
        return tuning


def _sureness(item: Parameter, value: float, deviation: float) -> float:
    """1 where a change is just sure enough."""
    if item.trial:
        return math.inf
    sure = _SURE_OF_CORRECTION if item.kind in CORRECTIONS else _SURE_OF_FACTOR
    sure = _SURE_OF_TRIAL if item.kind is Kind.ANCHOR else sure
    return abs(value) / deviation / sure * (abs(value) > _TRIFLES.get(item.kind, 0.0))


def _deviations(covariance: Array, gradients: Array) -> Array:
    """The model's own, or where that is more, those by the scatter of the blocks' gradients."""
    pulls = (gradients - gradients.mean(axis=0)) @ covariance
    return np.asarray(np.sqrt(np.maximum(covariance.diagonal(), (pulls * pulls).sum(axis=0))))
