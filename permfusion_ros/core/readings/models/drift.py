"""The offset of a sensor that creeps away, as spare states of the filtered vector.

Where sensors share an input and name no sender, a liar cannot simply be left out: nothing says
which readings are its own. So it is followed, with an offset that moves at a speed of its own.
Both are in units of the input's typical deviation, and stay zero until a drift is suspected.
"""

from __future__ import annotations

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.measurement import Linearised
from permfusion_ros.core.readings.models.motion import motion_of
from permfusion_ros.core.rig.model import Model

_LEAST_OFFSET = 1.5  # its deviation when it is first suspected
_SPEED = 1.0  # then, its speed's deviation over its own, in 1/s
_OFFSET_WALK, _SPEED_WALK = 0.05, 0.1  # their change in one second
_SINGULAR = 1e-9
_PLAIN = 3.0  # of its own deviations, beyond which an offset is surely one


def units_of(model: Model) -> dict[int, Array]:
    """By feed whose senders can drift apart, the typical deviation of each value.

    A landmark that is seen out of its place is better taken for a stranger.
    """
    return {
        number: np.sqrt(np.median([sensor.R.diagonal() for sensor in feed.sensors], axis=0))
        for number, feed in enumerate(model.feeds)
        if len(feed.senders) > 1 and not feed.sensors[0].places_beacons
    }


def spare_states(model: Model) -> int:
    """How many a layout needs for a `Drift`. One sensor drifts at a time."""
    return 2 * max(map(len, units_of(model).values()), default=0)


class Drift:
    """Works on stacked means and covariances, and changes none in place."""

    def __init__(self, layout: Layout) -> None:
        self._motion = motion_of(layout)
        self.units = units_of(layout.model)
        self._spare = layout.spare
        self._offsets, self._speeds = layout.spare.reshape(2, -1)
        self._identity = np.eye(layout.size)
        self._first_speed = int(self._speeds[:1].sum()) * (layout.size + 1)  # in a flat covariance

    def begun(
        self, x: Array, P: Array, feed: int, H: Array, share: float, size: float
    ) -> tuple[Array, Array]:
        """With a new offset of about `size`, on a sensor whose Jacobian is H.

        The belief has followed `share` of it so far, so the truth lies that much the other way.
        """
        x, P = self.ended(x, P)
        places, drag = self._drag(x, P, feed, H)
        spread = self._identity[:, places] - share * drag
        spread *= max(size, _LEAST_OFFSET) * np.repeat((1.0, _SPEED), len(H))
        return x, P + spread @ spread.T

    def mirrored(self, x: Array, P: Array, feed: int, H: Array) -> tuple[Array, Array]:
        """With the sensor whose Jacobian is H right after all, and the offset on the others."""
        places, drag = self._drag(*self.ended(x, P), feed, H)
        T = self._identity.copy()
        T[:, places] = drag - T[:, places]
        return x.dot(T.T), T @ P @ T.T

    def ended(self, x: Array, P: Array) -> tuple[Array, Array]:
        """With no offset."""
        x, P = x.copy(), P.copy()
        x[:, self._spare] = P[:, self._spare] = P[:, :, self._spare] = 0
        return x, P

    def predict(self, x: Array, P: Array, seconds: float) -> tuple[Array, Array]:
        """With the offset, if there is one, `seconds` later."""
        if not P.item(self._first_speed):
            return x, P
        offsets, speeds = self._offsets, self._speeds
        F = self._identity.copy()
        F[offsets, speeds] = seconds
        P = F @ P @ F.T
        P[:, offsets, offsets] += _OFFSET_WALK**2 * seconds + _SPEED_WALK**2 * seconds**3 / 3
        P[:, speeds, speeds] += _SPEED_WALK**2 * seconds
        return x.dot(F.T), P

    def add(self, expected: Linearised, x: Array, feed: int, column: int) -> None:
        """In place, add the offset to what one of a feed's candidates should read."""
        units = self.units[feed]
        offsets = self._offsets[: len(units)]
        expected.values[:, column] += units * x[:, offsets]
        expected.jacobian[:, column, np.arange(len(units)), offsets] = units

    def is_plain(self, x: Array, P: Array) -> bool:
        """Whether one history's offset is surely not zero."""
        offsets = self._offsets
        return bool((x[offsets] ** 2 > _PLAIN**2 * P[offsets, offsets]).any())

    def _drag(self, x: Array, P: Array, feed: int, H: Array) -> tuple[Array, Array]:
        """The places of a feed's offsets and speeds, and the move of the mean that mimics each."""
        seen = np.vstack((H, H @ self._motion.rates(x[0]))) / np.tile(self.units[feed], 2)[:, None]
        cross = P[0] @ seen.T
        places = np.concatenate((self._offsets[: len(H)], self._speeds[: len(H)]))
        return places, cross @ np.linalg.pinv(seen @ cross, _SINGULAR)
