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
    Parameters,
    Tuning,
)

_MOST_STEPS, _LAST_STEPS = 7, 3  # of scoring, with every parameter and with those that are kept
_SETTLED = 2.0  # the rise of the log-posterior below which a step is the last
_WIDEST_STEP = 5.0  # times a deviation
# Deviations from the given value at which a change is kept. A needless correction is a bias for
# good, and a needless change of a noise is not.
_SURE_OF_FACTOR, _SURE_OF_TRIAL, _SURE_OF_CORRECTION = 1.5, 2.5, 4.0
_TRIFLES = {Kind.SCALE: 0.002, Kind.DELAY: 0.01, Kind.MOUNT: 0.02}  # not worth a change
_SHORTEST_MEMORY = 3.0  # readings; an error that lasts for fewer is white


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
        """From the top of `climb`: the least sure change is undone, until all are sure."""
        items, free = self._parameters.items, list(self._free)
        values, deviations, on = (each.copy() for each in tuning)
        information, gradients = self.score.information, self.score.gradients
        while free:
            covariance = np.linalg.inv(information + np.diag(self._precisions(values, free)))
            deviations[free] = _deviations(covariance, gradients)
            sureness = [self._sureness(number, values, deviations) for number in free]
            place = int(np.argmin(sureness))
            if sureness[place] >= 1:
                break
            number = free[place]
            if items[number].trial:
                on[number] = False
            else:  # the others move to their best, given that
                moves = covariance[place] / covariance[place, place] * values[number]
                values[free] -= np.where(self._is_factor[free], np.clip(moves, -0.5, 0.5), moves)
            values[number] = 0.0
            del free[place]
            information = np.delete(np.delete(information, place, 0), place, 1)
            gradients = np.delete(gradients, place, 1)
        for number in self._parameters.of(Kind.TIME):
            sizes = self._parameters.of(Kind.LASTING, sensor=items[number].sensor)
            if not on[sizes].any():
                on[number], values[number] = False, 0.0
                free = [each for each in free if each != number]
        values[free] = np.maximum(values[free], self._least[free])
        tuning = self._read_off(self._climb(Tuning(values, deviations, on), free, _LAST_STEPS))
        return with_room_to_move(self._parameters, self._linear, self.score.track, tuning)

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

        widest = np.where(is_factor, math.log(_WIDEST_STEP), np.inf)
        least = np.minimum(np.maximum(self._least[free] - now, -widest), 0.0)
        start = np.zeros(len(free))
        found = least_squares(misses, start, bounds=(least / units - 1e-6, widest / units))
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

    def _sureness(self, number: int, values: Array, deviations: Array) -> float:
        """1 where a change is just sure enough."""
        item = self._parameters.items[number]
        if item.kind is Kind.ANCHOR:  # they go together, as each is partly told by the others
            all_ = self._parameters.of(Kind.ANCHOR, sensor=item.sensor)
            return float(np.max(np.abs(values[all_]) / deviations[all_])) / _SURE_OF_TRIAL
        if item.trial:  # a variance is 1 / (2 * this deviation) of its own from zero
            return math.inf if item.kind is Kind.TIME else 0.5 / deviations[number] / _SURE_OF_TRIAL
        sure = _SURE_OF_CORRECTION if item.kind in CORRECTIONS else _SURE_OF_FACTOR
        size = abs(values[number])
        return float(size / deviations[number] / sure * (size > _TRIFLES.get(item.kind, 0.0)))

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


def _deviations(covariance: Array, gradients: Array) -> Array:
    """The model's own, or where that is more, those by the scatter of the blocks' gradients."""
    pulls = (gradients - gradients.mean(axis=0)) @ covariance
    return np.asarray(np.sqrt(np.maximum(covariance.diagonal(), (pulls * pulls).sum(axis=0))))
