"""When the fault filter runs, and when its opinion replaces a step's result."""

from __future__ import annotations

from collections import deque
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.result import Result
from permfusion_ros.core.prior.order_prior import OrderPrior
from permfusion_ros.core.prior.place_prior import PlacePrior
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.faults.fault_filter import FaultEstimate, FaultFilter
from permfusion_ros.core.track.general_step import LONGEST_GAP

SMALL = (3, 4)  # sensors: two cannot outvote each other, and more have too many orders to keep all
_MOST_SENSORS = 12  # beyond these, too few of the orders are kept
_MOST_VALUES = 32  # in a step's estimates, or in its readings; the cost grows with their cube

_BACKLOG = 48  # steps that are kept for a filter that is not running
_CATCH_UP = 12  # of those in one step, so that none stalls
_ADJOURNS = 10  # calm steps after which the filter stops
_NEAR = 4.0  # deviations of the worst local filter, within which a sender has settled

_FAULTY = 0.9  # the probability from which a fault is acted on, and its estimate reported
_CONTESTED = 0.99  # that of some fault, from which its suspects are named
_RIVAL = 0.05  # and that of each of those
_SOUND = 0.3  # that of a faulty sensor, up to which the filter may decide between two
_SAME = 1.3  # the ratio of two second moments, up to which a result stands


class Case(NamedTuple):
    """One step's input, as for `Tracker.step`."""

    estimates: Array
    packets: int  # how many of them are; a last one may be the reference's
    elapsed: int
    offsets: bool  # whether, for all that the rig has shown, its sound sensors may have some


class Grounds(Enum):
    """What reason there is to doubt a result."""

    BARRED = auto()  # the trouble is none that the fault filter models: slack, or a noisy sensor
    NONE = auto()
    SLIGHT = auto()  # a sensor may be biased, but the result rests on all of them
    SUDDEN = auto()  # this step fits badly, so the opinion cannot wait for the whole backlog
    SERIOUS = auto()  # the result rests on a suspicion, or on names that are only probable


def has_appeal(model: Model, exact: bool) -> bool:
    """Whether the fault filter can help this rig, given whether its names are `exact`."""
    count = len(model.all_sensors)
    width = max(max(sensor.C.shape) for sensor in model.all_sensors)
    affordable = count <= _MOST_SENSORS and count * width <= _MOST_VALUES
    return count in SMALL or (not exact and count > 1 and affordable)


class FaultMonitor:
    """Overrules a result that the fault filter does not bear out.

    A step of that filter costs as much as a hundred quick ones, so it runs only while there are
    grounds. Its own suspicion is none: it would find fault with the small offsets of real sensors.

    Unless names are `exact`, one wrong step misleads the history for many more. So there the
    opinion always counts while the filter runs, and it runs until the senders have settled.
    """

    def __init__(
        self, model: Model, prior: OrderPrior | PlacePrior, noise: Array, exact: bool
    ) -> None:
        self._model, self._prior, self._noise, self._exact = model, prior, noise, exact
        worst = np.diagonal(model.steady.P, axis1=1, axis2=2).max(axis=0)
        self._near = _NEAR * np.sqrt(worst + noise)
        self._filter: FaultFilter | None = None
        self._backlog: deque[Case] = deque(maxlen=_BACKLOG)
        self._is_open = False
        self._behind = 0  # the steps of the backlog that the filter has yet to take
        self._calm = 0  # steps running with no grounds

    def reset(self) -> None:
        """Forget the past steps."""
        self._backlog.clear()
        self._adjourn()

    def hear(self, result: Result, case: Case, grounds: Grounds) -> None:
        """Take a step and its result, and mend that if need be."""
        if grounds is Grounds.BARRED:
            self.reset()
            return
        if case.elapsed > LONGEST_GAP:
            self.reset()
        self._backlog.append(case)
        if self._is_open:
            self._behind += 1
        elif grounds is not Grounds.NONE:
            most = _CATCH_UP if grounds is Grounds.SUDDEN else _BACKLOG
            self._is_open, self._behind = True, min(len(self._backlog), most)
        else:
            return
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                if (opinion := self._catch_up()) is None:
                    return
                stands = self._stands(result, opinion)
        except (np.linalg.LinAlgError, FloatingPointError):
            self.reset()  # values so wild that a covariance has no digits left for the others
            return
        if not stands:
            self._mend(result, opinion, grounds)
        calm = grounds is Grounds.NONE and (self._exact or self._have_settled(case, opinion))
        self._calm = self._calm + 1 if calm else 0
        if self._calm >= _ADJOURNS:
            self._adjourn()

    def _have_settled(self, case: Case, opinion: FaultEstimate) -> bool:
        """Whether no sender remembers an outlier or a jump. A filter could not start from that."""
        return bool((np.abs(case.estimates - opinion.state) < self._near).all())

    def _adjourn(self) -> None:
        self._is_open, self._behind, self._calm = False, 0, 0
        if self._filter is not None:
            self._filter.reset()

    def _catch_up(self) -> FaultEstimate | None:
        """The opinion of the last step, if the filter gets that far."""
        self._filter = self._filter or FaultFilter(self._model, self._prior, self._noise)
        for _ in range(min(self._behind, _CATCH_UP)):
            opinion = self._filter.step(*self._backlog[-self._behind])
            self._behind -= 1
        return None if self._behind else opinion

    def _stands(self, result: Result, opinion: FaultEstimate) -> bool:
        """Whether the opinion is no better.

        It is not once the filter has lost the plant. Nor is it where one of two sensors is faulty
        and there is no third, as the filter would side with the one that it heard first.
        """
        if opinion.lost:
            return True
        if result.disputed or len(self._model.all_sensors) < min(SMALL):
            no_third = all(len(case.estimates) < min(SMALL) for case in self._backlog)
            if no_third and (self._exact or opinion.unsound > _SOUND):
                return True
        faulty = result.left_out or result.disputed or opinion.faulty.max() > _FAULTY
        return not faulty and _bears_out(opinion, result)

    def _mend(self, result: Result, opinion: FaultEstimate, grounds: Grounds) -> None:
        """Take the opinion; or, while a fault is only possible, just cover it."""
        offset = result.state - opinion.state
        gap = np.outer(offset, offset)
        serious = grounds is Grounds.SERIOUS or result.left_out or result.disputed
        if self._exact and not (serious or opinion.trouble > _FAULTY):
            result.covariance = opinion.covariance + gap
            return
        doubt = opinion.unsupported * (result.covariance + gap)
        result.state, result.covariance = opinion.state, opinion.covariance + doubt
        result.naming = opinion.naming
        faulty = opinion.faulty.tolist()
        senders = [*result.senders, self._model.all_sensors[-1].name][: len(faulty)]
        chances = dict(zip(senders, faulty, strict=True))
        result.left_out = tuple([name for name in senders if chances[name] > _FAULTY])
        rivals = [s.name for s in self._model.all_sensors if chances.get(s.name, 0.0) > _RIVAL]
        undecided = opinion.trouble > _CONTESTED and len(rivals) > 1 and not result.left_out
        result.disputed = tuple(rivals) if undecided else ()


def _bears_out(opinion: FaultEstimate, result: Result) -> bool:
    """Whether both have much the same state and covariance."""
    whitener = np.linalg.inv(np.linalg.cholesky(opinion.covariance))
    offset = whitener @ (result.state - opinion.state)
    ratios = np.linalg.eigvalsh(whitener @ result.covariance @ whitener.T)
    return bool(1 / _SAME < ratios[0] <= ratios[-1] < _SAME and offset @ offset < _SAME - 1)
