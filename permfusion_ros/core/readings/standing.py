"""How well one sender has agreed with the rest, and what it costs to say that it lies.

Costs are negative log probabilities. They count by sender and not by reading, so that a fast
sensor cannot outvote two slow ones.
"""

from __future__ import annotations

from typing import NamedTuple

from permfusion_ros.core.readings.update import Evidence

OUTLIER = 5.0  # one wild reading
FAULT = 8.0  # a sender that has gone wrong
LASTING_FAULT = 12.0  # one that stays so

_MEMORY = 10  # readings in the running mean of the innovations
_TOLERATED = 0.3  # deviations of lasting error that any real sensor has
_RETURN = 3  # readings that must agree before a sender is fused again
_AGREED = 1.5  # the strain below which they do
_NOISY = 4.0  # times the stated variance, beyond which a sender's own scatter is used instead
_WILDEST = 9.0  # times the usual square; an outlier counts no more than this towards the scatter
_QUIETEST = 0.05  # a square below this share of the usual one says that the noise has ended


class Standing(NamedTuple):
    """A sender is *out*, and is watched but not fused, from two outliers running or a bias on."""

    samples: int = 0  # readings in `mean`
    mean: list[float] | None = None  # of the whitened innovations
    white: list[float] | None = None  # the last one
    scatter: float = 1.0  # the readings' variance over the stated one
    strain: float = 0.0  # the cost of taking `mean` for chance
    charge: float = 0.0  # the cost of its present fault, if it has one
    out: int | None = None  # the stamp since which it is
    refused: bool = False  # its last reading was an outlier
    held: int = 0  # it stays out until this stamp, however well it agrees
    heard: int | None = None
    interval: float = 0.0  # nanoseconds between its readings

    @property
    def noise(self) -> float:
        """The factor on its stated variances."""
        return self.scatter if self.scatter > _NOISY else 1.0

    @property
    def in_dispute(self) -> bool:
        """Whether it is out, or about to be."""
        return self.refused or self.out is not None


def judged(
    old: Standing, evidence: Evidence, stamp: int, patience: float, adapt: bool
) -> tuple[Standing, float]:
    """A sender's standing after a reading, and what that adds to the cost.

    The charge for a fault rises half way to `LASTING_FAULT` in `patience` nanoseconds.
    """
    samples, mean, last, scatter, old_strain, charge, out, refused, held, heard, interval = old
    white = evidence.white
    if heard is not None:
        interval += (stamp - heard - interval) / (_MEMORY if interval else 1)
    if last is not None and adapt:
        scatter = _scatter(old, white, last)

    strain = 0.0
    if evidence.fits:
        samples += 1
        share = 1 / min(samples, _MEMORY)
        mean = [m + share * (z - m) for m, z in zip(mean or white, white, strict=True)]
        chance = 1 / min(samples, 2 * _MEMORY - 1) + _TOLERATED**2
        if out is None:
            strain = sum([m * m for m in mean]) / (2 * chance)
        else:
            # The state's own error lasts too, in the innovations of a sender that is not fused.
            strain = sum(m * m / (chance + s) for m, s in zip(mean, evidence.shares, strict=True))
            strain /= 2
        strain = max(strain - len(mean) / 4, 0.0)
        if out is None and strain > FAULT:
            out = stamp
        elif out is not None and samples >= _RETURN and strain < _AGREED and stamp >= held:
            out, samples, mean, strain = None, 0, None, 0.0
    elif refused or out is not None:
        out, samples, mean = stamp if out is None else out, 0, None
    else:
        strain = old_strain

    if out is not None:
        lasted = min((stamp - out) / (2 * patience), 1.0)
        due, strain = max(charge, FAULT + (LASTING_FAULT - FAULT) * lasted), 0.0
    else:
        due = 0.0 if evidence.fits else max(charge, OUTLIER)
    # A fault that has ended still happened. Only one that is being tried again can be undone.
    cost = due - charge if due or not old.in_dispute else 0.0
    new = Standing(
        samples, mean, white, scatter, strain, due, out, not evidence.fits, held, stamp, interval
    )
    return new, cost + strain - old_strain


def on_trial(old: Standing) -> Standing:
    """The sender is fused again, and its charge is given back if its next reading fits."""
    return Standing(scatter=old.scatter, charge=old.charge, heard=old.heard, interval=old.interval)


def _scatter(old: Standing, white: list[float], last: list[float]) -> float:
    """From the differences of innovations, which a bias leaves alone."""
    square = sum([(z - w) ** 2 for z, w in zip(white, last, strict=True)]) / (2 * len(white))
    square *= old.noise
    pace = 4 if old.scatter > _NOISY and square < _QUIETEST * old.scatter else 2 * _MEMORY
    return max(old.scatter + (min(square, _WILDEST * old.scatter) - old.scatter) / pace, 1.0)
