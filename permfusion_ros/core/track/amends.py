"""What a step's state and covariance lack, if a sensor that was used has been lying."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from permfusion_ros.core.linalg import Array, symmetric
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.inquest import Inquest
from permfusion_ros.core.track.residuals import Residuals

FAINT = 1e-3  # the chance of a bias from which the covariance allows for it

_CAUTION = 2 / 3  # the power of a chance that weighs in the covariance: small ones are uncertain
_LIKELY = 0.25  # the chance of some bias from which the state moves too
_ASTRAY = 1e-3  # the chance of a state so far from the inquest's, below which it is put back
_RECENT = 8  # steps for which a sensor's last estimate speaks for it


class Amends(NamedTuple):
    """Each is None where there is nothing to add."""

    shift: Array | None  # to the last step's state
    doubt: Array | None  # to its covariance
    correction: tuple[Array, Array | None] | None  # to the next prediction, as for `Mixture.loosen`


NOTHING = Amends(None, None, None)


class Repair:
    """Works out the amends from each sensor's chance of being biased.

    The masks of sensors are those convicted of a bias, those barred for any cause, and those that
    were barred `before` this review. `noise` is as for `Mixture`.
    """

    def __init__(self, model: Model, noise: Array, residuals: Residuals) -> None:
        self._log, self._A = residuals, model.A
        self._information = np.linalg.inv(model.steady.P + np.diag(noise[0]))
        self._astray = chdtri(len(model.A), _ASTRAY)

    def by_inquest(
        self, inquest: Inquest, chances: Array, biased: Array, barred: Array, before: Array
    ) -> Amends:
        """Mix the states that do without each suspect."""
        errors, covariances = inquest.states[:-1] - self._log.states[-1], inquest.covariances[:-1]
        squares = (errors * np.linalg.solve(covariances, errors[:, :, None])[:, :, 0]).sum(axis=1)
        dragged = biased & (~before | (squares > self._astray))
        shares = np.where((chances > FAINT) & ~barred, chances, 0.0)
        shares[dragged] = (1 - shares.sum()) / max(dragged.sum(), 1)
        if not shares.any():
            return NOTHING
        moments = covariances + np.array([second_moment(error[None]) for error in errors])
        shift = shares @ errors if shares.sum() > _LIKELY or barred.any() else None
        doubt = np.tensordot(np.maximum(shares, 0) ** _CAUTION, moments, 1)
        if not dragged.any():
            return Amends(shift, doubt, None)
        liar = np.where(dragged, chances, -1).argmax()
        return Amends(shift, doubt, (moments[liar], self._A @ errors[liar]))

    def by_estimates(
        self, chances: Array, biased: Array, barred: Array, before: Array, disputed: Array
    ) -> Amends:
        """With no inquest, the other sensors' own filters tell where the plant would be."""
        unused = self._log.unused[-1] | before
        suspects = np.flatnonzero((chances > FAINT) & ~(barred & unused))
        if not len(suspects):
            return NOTHING
        found = [self._error_if_biased(sensor, barred) for sensor in suspects.tolist()]
        errors, moments = map(np.array, zip(*found, strict=True))
        shares, dragged = chances[suspects], biased[suspects]
        moves = dragged.any() or (disputed.any() and self._has_a_third(barred))
        correction = (moments[dragged].sum(axis=0), None) if dragged.any() else None
        doubt = np.tensordot(shares**_CAUTION, moments, 1)
        return Amends(shares @ errors if moves else None, doubt, correction)

    def _has_a_third(self, barred: Array) -> bool:
        """Whether a third sensor weighs in on a dispute, and no single step has taken a side."""
        log = self._log
        third = (~barred & (log.ages <= _RECENT)).sum() > 2
        return bool(third and not log.unused[-_RECENT:, ~barred].any())

    def _error_if_biased(self, sensor: int, barred: Array) -> tuple[Array, Array]:
        """Where the other sensors' own filters put the state, less itself; and a second moment."""
        log = self._log
        others = ~barred & (np.arange(len(barred)) != sensor)
        if not others.any():
            others = np.arange(len(barred)) != sensor
        others &= log.ages <= max(_RECENT, log.ages[others].min())
        information = self._information[others]
        covariance = np.linalg.inv(information.sum(axis=0))
        error = covariance @ np.einsum("sij,sj->i", information, log.offsets[others])
        return error, symmetric(covariance) + second_moment(error[None])


def second_moment(offsets: Array) -> Array:
    """A covariance that covers these offsets, whose states may each be further on or behind."""
    moment = offsets.T @ offsets / len(offsets)
    return moment + np.diag(moment.diagonal())
