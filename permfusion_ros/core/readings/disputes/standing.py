"""How well one sender has agreed with the rest, and what it costs to say that it lies.

Costs are negative log probabilities. They count by sender and not by reading, so that a fast
sensor cannot outvote two slow ones.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from permfusion_ros.core.readings.histories.belief import Entry
from permfusion_ros.core.readings.histories.kalman import Evidence, gate
from permfusion_ros.core.readings.reading import SECOND, record

OUTLIER = 5.0  # one wild reading
FAULT = 8.0  # a sender that has gone wrong
LASTING_FAULT = 12.0  # one that stays so

_MEMORY = 10  # readings in the running mean of the innovations
_SHORT_MEMORY = 3  # in a second one, which is quicker to see a steep drift
_TOLERATED = 0.3  # deviations of lasting error that any real sensor has
_TOLERATED_SHARP = 0.1
_TOLERATED_BEACON = 0.35  # of one that is unnamed, before its drift is looked into
_FURTHEST = 3.0  # deviations that an unnamed reading counts for; from twice that, it is nobody's
_ABRUPT = 4.0  # times the gate
_BRIEF = SECOND  # a fault that ends sooner was a run of outliers
RETURN = 3  # readings that must agree before a sender is fused again
_AGREED = 1.5  # the strain below which they do
_NOISY = 4.0  # times the stated variance, beyond which a sender's own scatter is used instead
_WILDEST = 9.0  # times the usual square; an outlier counts no more than this towards the scatter
_QUIETEST = 0.05  # a square below this share of the usual one says that the noise has ended


class Standing(NamedTuple):
    """A sender is *out*, and is watched but not fused, from two outliers running or a bias on."""

    samples: int = 0  # readings in `mean`
    mean: list[float] | None = None  # of the whitened innovations
    recent: list[float] | None = None  # their mean over the short memory
    white: list[float] | None = None  # the last one
    values: list[float] | None = None  # of the last reading
    scatter: float = 1.0  # the readings' variance over the stated one
    strain: float = 0.0  # the cost of taking `mean` for chance
    charge: float = 0.0  # the cost of its present fault, if it has one
    out: int | None = None  # the stamp since which it is
    stuck: bool = False  # it has gone on repeating values that did not agree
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

    @property
    def has_leapt(self) -> bool:
        """Whether its last reading was too far off for the beginning of a creep."""
        white = self.white or [0.0]
        return self.refused and math.hypot(*white) ** 2 > _ABRUPT * gate(len(white))


class Terms(NamedTuple):
    """How one sender is judged."""

    sharp: bool  # a small or a brief bias counts against it
    adapts: bool  # its own scatter may replace its stated one


def judged(
    old: Standing, entry: Entry, evidence: Evidence, patience: float, terms: Terms
) -> tuple[Standing, float]:
    """A sender's standing after a reading, and what that adds to the cost.

    The charge for a fault rises half way to `LASTING_FAULT` in `patience` nanoseconds.
    """
    samples, mean, recent, last, values, scatter, strain, charge, out = old[:9]
    stuck, refused, held, heard, interval = old[9:]
    strained, was_out = strain, out
    white, stamp, fits = evidence.white, entry.stamp, evidence.fits
    # A frozen sensor agrees by chance whenever the belief is vague enough, so it must first move.
    stuck = stuck and entry.values == values
    if heard is not None:
        interval += (stamp - heard - interval) / (_MEMORY if interval else 1)
    if last is not None and terms.adapts:
        scatter = _scatter(scatter, white, last)

    if fits:
        samples += 1
        # The state's own error lasts too, in the innovations of a sender that is not fused.
        lasting = 0.0 if out is None else max(evidence.shares)
        tolerated = _TOLERATED_SHARP if terms.sharp else _TOLERATED
        mean, strain = _averaged(mean, white, samples, _MEMORY, lasting + tolerated**2)
        if terms.sharp:
            lasting += _TOLERATED**2 / 2
            recent, sudden = _averaged(recent, white, samples, _SHORT_MEMORY, lasting)
            strain = max(strain, sudden)
        if out is None and strain > FAULT:
            out = stamp
        elif (
            out is not None
            and samples >= RETURN
            and strain < _AGREED
            and stamp >= held
            and not stuck
        ):
            out, samples, mean, recent, strain = None, 0, None, None, 0.0
    elif refused or out is not None:
        out, samples, mean, recent = stamp if out is None else out, 0, None, None

    if out is not None:
        stuck = stuck or (entry.values == values and (strain >= _AGREED or not fits))
        lasted = min((stamp - out) / (2 * patience), 1.0)
        due, strain = max(charge, FAULT + (LASTING_FAULT - FAULT) * lasted), 0.0
    else:
        due = 0.0 if fits else max(charge, OUTLIER)
    # A fault that has ended still happened. But outliers are forgiven, or they would add up
    # against the theories that fuse their sender; and so is a fault that was tried again.
    happened = out is None and was_out is not None and stamp - was_out > _BRIEF
    cost = 0.0 if happened else due - charge
    seen = samples, mean, recent, white, entry.values, scatter
    verdict = strain, due, out, stuck, not fits, held, stamp, interval
    return record(Standing, seen + verdict), cost + strain - strained


def watched(old: Standing, white: list[float], of_beacon: bool) -> Standing:
    """After a reading that was probably this sender's: only the strain of a bias is kept."""
    if max(map(abs, white)) > 2 * _FURTHEST:
        return old
    white = [min(max(z, -_FURTHEST), _FURTHEST) for z in white]
    samples = old.samples + 1
    if of_beacon:  # each has a lasting error of its own, and none can draw the belief far
        mean, strain = _averaged(old.mean, white, samples, _MEMORY, _TOLERATED_BEACON**2)
        return old._replace(samples=samples, mean=mean, recent=mean, strain=strain)
    mean, strain = _averaged(old.mean, white, samples, _MEMORY, _TOLERATED_SHARP**2)
    recent, sudden = _averaged(old.recent, white, samples, _SHORT_MEMORY, _TOLERATED_SHARP**2)
    return old._replace(samples=samples, mean=mean, recent=recent, strain=max(strain, sudden))


def _averaged(
    mean: list[float] | None, white: list[float], samples: int, memory: int, lasting: float
) -> tuple[list[float], float]:
    """A running mean, and the cost of taking it for chance. `lasting` is a variance."""
    share, square, new = 1 / (samples if samples < memory else memory), 0.0, []
    for i, old in enumerate(mean or white):
        old += share * (white[i] - old)
        square += old * old
        new.append(old)
    chance = 1 / (samples if samples < 2 * memory else 2 * memory - 1)
    strain = square / (2 * (chance + lasting)) - len(new) / 2
    return new, strain if strain > 0 else 0.0


def strain_if_off(standing: Standing, shift: list[float]) -> float:
    """The strain that a sender would have had under a belief that is off by `shift` deviations."""
    if standing.mean is None:
        return 0.0
    mean = [each - off for each, off in zip(standing.mean, shift, strict=True)]
    return _averaged(mean, mean, standing.samples, _MEMORY, _TOLERATED**2)[1]


def on_trial(old: Standing) -> Standing:
    """The sender is fused again, and gets its cost back if its next reading fits."""
    return old._replace(
        samples=0, mean=None, recent=None, white=None, strain=0.0, out=None, refused=False, held=0
    )


def _scatter(scatter: float, white: list[float], last: list[float]) -> float:
    """From the differences of innovations, which a bias leaves alone."""
    square, pace = math.dist(white, last) ** 2 / (2 * len(white)), 2 * _MEMORY
    if scatter > _NOISY:
        square *= scatter
        pace = 4 if square < _QUIETEST * scatter else pace
    scatter += ((square if square < _WILDEST * scatter else _WILDEST * scatter) - scatter) / pace
    return scatter if scatter > 1 else 1.0
