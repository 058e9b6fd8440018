"""One call a step: packets in, fused estimate out."""

from __future__ import annotations

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from permfusion_ros.core import kalman
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.orders import MAX_ENUMERATED
from permfusion_ros.core.naming.result import CERTAIN, Naming, Result
from permfusion_ros.core.paper.methods import PAPER_METHODS, PaperMethods
from permfusion_ros.core.prior.order_prior import OrderPrior
from permfusion_ros.core.prior.place_prior import PlacePrior
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.tracker import Tracker

METHODS = (*PAPER_METHODS, "track")
DEFAULT_METHOD = "track"
PRIORS = ("known", "learn")
DEFAULT_BATCH_SIZE = 100
LARGEST_VALUE = 1e100  # squares and their sums must not overflow
_LONGEST_PREDICTION = 1000  # steps


def check_learning(prior: str, batch_size: int, forgetting: float) -> None:
    """Refuse settings of the prior that are out of range."""
    if prior not in PRIORS:
        raise PermfusionError(f"there is no prior {prior!r}; use {' or '.join(PRIORS)}")
    if not isinstance(batch_size, Integral) or batch_size < 1:
        raise PermfusionError(f"the batch size must be a whole number from 1, not {batch_size}")
    if not 0 <= forgetting <= 1:
        raise PermfusionError(f"the forgetting factor must be from 0 to 1, not {forgetting}")


class Fuser:
    """Fuses the anonymous packets of a rig, step by step.

    `prior` is "known" (the model's arrangements) or "learn" (stepwise EM, starting from them).
    EM takes `batch_size` steps at a time, and gives each batch a weight of at least `forgetting`.
    """

    def __init__(
        self,
        model: Model,
        method: str = DEFAULT_METHOD,
        prior: str = "learn",
        *,
        batch_size: int = DEFAULT_BATCH_SIZE,
        forgetting: float = 0.0,
    ) -> None:
        if model.of_readings:
            raise PermfusionError(
                "this is a rig of readings; use make_centre, or ReadingFuser and ReadingCentre"
            )
        check_learning(prior, batch_size, forgetting)
        self.names = model.names
        self.model: Model = model
        self._check_method(method)
        self._method: str = method
        self._sensors: int = len(model.sensors)
        self._n: int = len(model.states)
        self.prior: OrderPrior | PlacePrior
        if self._sensors <= MAX_ENUMERATED:
            self.prior = OrderPrior(model, prior == "learn", batch_size, forgetting)
            self._paper: PaperMethods = PaperMethods(model, self.prior)
        else:
            self.prior = PlacePrior(model, prior == "learn", batch_size, forgetting)
        self._tracker: Tracker = Tracker(model, self.prior)
        self.reset()

    @property
    def method(self) -> str:
        """One of `METHODS`. It may be changed between steps; the prior is kept."""
        return self._method

    @method.setter
    def method(self, method: str) -> None:
        self._check_method(method)
        if method != self._method:
            self._tracker.reset()
        self._method = method

    def reset(self) -> None:
        """Forget the past steps, but keep the learned prior."""
        self._last: Result | None = None
        self._idle = 0  # steps since `_last`
        self._tracker.reset()

    def step(
        self, packets: ArrayLike, reference: ArrayLike | None = None, *, elapsed: int = 1
    ) -> Result:
        """Fuse a (count, n) array in order of arrival with the reference's (n,) array, if any.

        `elapsed` counts the steps since the last call. With no estimate at all, the result is a
        prediction. Input that is refused changes nothing.
        """
        estimates, count = self._stack(packets, reference)
        if elapsed != 1 and (not isinstance(elapsed, Integral) or elapsed < 1):
            raise PermfusionError(f"elapsed must be a whole number of steps from 1, not {elapsed}")
        elapsed += self._idle
        if not len(estimates):
            self._idle = elapsed
            return self._predict(elapsed)
        if self._method == "track":
            result = self._tracker.step(estimates, count, elapsed)
        else:
            result = self._paper.step(self._method, estimates, count)
        self._last, self._idle = result, 0
        return result

    def surprises(self, packets: Array, elapsed: int) -> Array | None:
        """Packets by sensors: 1 or more where history rules a pair out; None with no history."""
        return self._tracker.surprises(packets, elapsed + self._idle)

    @property
    def names_are_exact(self) -> bool:
        """Whether a wrong name would be refuted, so that packets give their readings away."""
        return self._method == "track" and self._tracker.is_exact

    def _check_method(self, method: str) -> None:
        if method not in METHODS:
            raise PermfusionError(f"there is no method {method!r}; use {', '.join(METHODS)}")
        sensors = len(self.model.sensors)
        if method in PAPER_METHODS and sensors > MAX_ENUMERATED:
            raise PermfusionError(
                f"{method} tries every order of the sensors, which it can for at most "
                f"{MAX_ENUMERATED}, and this rig has {sensors}; use the method track"
            )

    def _stack(self, packets: ArrayLike, reference: ArrayLike | None) -> tuple[Array, int]:
        """A checked copy of the packets with the reference below them, and the packets' count."""
        n = self._n
        try:
            rows = np.asarray(packets, dtype=float)
            own = None if reference is None else np.asarray(reference, dtype=float)
        except (TypeError, ValueError) as error:
            raise PermfusionError(f"each estimate must be a row of {n} numbers: {error}") from None
        if rows.shape == (0,):
            rows = rows.reshape(0, n)
        if rows.ndim != 2 or rows.shape[1] != n:
            raise PermfusionError(f"packets must have the shape (count, {n}), not {rows.shape}")
        count = len(rows)
        if count > self._sensors:
            raise PermfusionError(f"{count} packets are more than the {self._sensors} sensors")
        if own is None:
            estimates = rows.copy()
        elif self.model.reference is None:
            raise PermfusionError("a reference was given, but the model has none; pass None")
        elif own.shape != (n,):
            raise PermfusionError(f"the reference must have the shape ({n},), not {own.shape}")
        else:
            estimates = np.empty((count + 1, n))
            estimates[:count] = rows
            estimates[count] = own
        if not np.vdot(estimates, estimates) < LARGEST_VALUE**2:
            bad = ~(np.abs(estimates) < LARGEST_VALUE).all(axis=1)
            if bad.any():
                row = int(bad.argmax())
                which = "the reference" if row == count else f"packet {row}"
                raise PermfusionError(
                    f"{which} is {estimates[row].tolist()}; values must be finite and below "
                    f"{LARGEST_VALUE:g}"
                )
        return estimates, count

    def _predict(self, elapsed: int) -> Result:
        A, Q = self.model.A, self.model.Q
        unknown = 1e12 * self.model.steady.scale
        state, covariance = np.zeros(self._n), np.diag(unknown)
        if self._last is not None:
            x, P = self._last.state, self._last.covariance
            for steps in range(elapsed):
                x, P = A @ x, kalman.predict(P, A, Q)
                if steps == _LONGEST_PREDICTION or (np.diag(P) > unknown).any():
                    break
            else:
                state, covariance = x, (P + P.T) / 2
        nobody = Naming(np.zeros((1, 0), dtype=np.intp), CERTAIN)
        return Result(state, covariance, self.model.names, nobody, 0.0)
