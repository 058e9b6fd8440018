"""Whether the variance that a message states disowns its reading."""

from __future__ import annotations

import math
from collections.abc import Sequence

_MUCH_WORSE = 3.0**2  # in variance: a reading fused as nine times better than it is misleads
_MEMORY = 32  # readings; odometry's variance grows more slowly than this, and disowns nothing
_UNKNOWN = 999.0  # drivers write 1e3, 9999 or 1e6 for a variance that they do not know


class Claims:
    """Many drivers state a placeholder or a cautious constant, which the model's `std` overrules.

    So a reading is disowned where its variance is much worse than both the model's and what
    its sensor usually states, as when a receiver loses its corrections.
    """

    def __init__(self, name: str, variances: Sequence[float], may_grow: bool) -> None:
        self.disowned = 0
        self._name = name
        self._own = list(variances)
        self._pace = 1 / _MEMORY if may_grow else 0.0
        self._usual = [math.inf] * len(self._own)
        self._worst = (0.0, 0.0)  # the last disowned variance, and the model's beside it

    def disown(self, stated: Sequence[float] | None, scattered: bool = False) -> bool:
        """Judge a reading by its variances, each 0 where none is stated.

        `scattered` says that the readings bear out a poor variance, usual though it may be.
        """
        if stated is None:
            self._usual = self._own
            return False
        for variance, own, usual in zip(stated, self._own, self._usual, strict=True):
            credible = scattered and variance < _UNKNOWN
            if variance > _MUCH_WORSE * (own if credible else max(own, usual)):
                self.disowned += 1
                self._worst = variance, own
                return True
        self._usual = [
            variance if variance <= usual else usual + self._pace * (variance - usual)
            for variance, usual in zip(stated, self._usual, strict=True)
        ]
        return False

    def believed(self, stated: Sequence[float] | None) -> list[float] | None:
        """The stated variances, with the model's in the place of placeholders."""
        if stated is None:
            return None
        return [
            variance if 0 < variance < max(_UNKNOWN, _MUCH_WORSE * own) else own
            for variance, own in zip(stated, self._own, strict=True)
        ]

    def sentence(self) -> str:
        """What was left out, and why."""
        stated, own = map(math.sqrt, self._worst)
        return (
            f"{self.disowned} reading(s) of {self._name} were left out, because their messages "
            f"state a deviation such as {stated:.3g}, where its `std` is {own:.3g}"
        )
