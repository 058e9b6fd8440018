"""Whose readings have, on average, been away from where the others put the plant.

Over a window, each sensor's mean residual measures the mean error δ of the fused state, and so do
the filter's own corrections: x̄ₖ - A x̄ₖ₋₁ = -(I - A) δ + w̄. A sensor is accused by how much better
these witnesses agree without it. That holds wherever a liar may have dragged the fused state.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.inquest import Inquest
from permfusion_ros.core.track.residuals import MEMORY, Residuals
from permfusion_ros.core.track.usual_bias import UsualBias

_WINDOWS = np.array(
    [2, 4, 8, 12, 16, 24, 32, 48, MEMORY]
)  # steps; a quick drift shows in the short
_FEWEST = 2  # readings in a window that make a sensor a witness
_SCATTER_WINDOW = 8  # steps; no shorter window measures a sensor's noise
_MOST_SCATTER = 25.0  # times the usual: no more noise excuses a bias
_CHANCE = 1e-6  # that a sound sensor is accused in one window
_AGREES = 1e-3  # the chance of a miss that a sensor which is taken back may still show
_USUAL = 0.05  # the chance of a chi-square that is not worth a closer look
_STAYS = 0.5  # of the threshold: the evidence that keeps a conviction, so that it does not flicker
_DECIDES = 10.0  # the odds over all rivals at which the likeliest liar is left out
_RIVAL = 0.05  # the odds from which a sensor is named beside the likeliest liar
_SMOOTH = 2.0  # times less scatter than modelled, from which a sensor is taken to err slowly
_HEALED = 10.0  # chi-square by which the last readings must prefer no bias to the one found
_PER_DIMENSION = 4.0  # chi-square that an explanation pays for each number that it may choose
_EXPLAINS = 0.7  # of what the plant would: a liar whose error changes is never explained in full
_CLEARS = 20.0  # chi-square by which a sensor must explain less than the likeliest liar
_NEVER = -1e9  # the merit of a sensor that was not heard
_HARDLY = 1e-9  # relative; keeps invertible what only one witness sees


class Verdict(NamedTuple):
    """What the windows show, with an entry for each of `all_sensors`."""

    convicted: Array
    chances: Array  # that the sensor is biased
    disputed: Array  # it may be the one that is biased, where it is sure that one is
    healed: Array  # it was accused, but its last readings agree
    cleared: Array  # by an inquest: leaving it out explains far less than leaving out another


class _Witnesses(NamedTuple):
    """Windows first, and then sensors."""

    means: Array
    weights: Array  # the inverse variances of the means
    offsets: Array  # the part of those variances that no number of readings lessens
    plant_mean: Array
    plant_weight: Array  # a matrix for each window


class BiasTest:
    """Judges the sensors by their mean residuals."""

    def __init__(self, model: Model, residuals: Residuals) -> None:
        self.usual = UsualBias(residuals, _WINDOWS)
        self._residuals = residuals
        self._Q, self._plant = model.Q, model.A - np.eye(len(model.A))
        self._scale = model.steady.scale
        self._windows = (np.arange(MEMORY)[::-1] < _WINDOWS[:, None]).astype(float)
        self._longer = np.maximum(self._windows, np.arange(MEMORY)[::-1] < _SCATTER_WINDOW)
        self._thresholds = chdtri(residuals.ranks, _CHANCE)
        self._agrees = chdtri(residuals.ranks, _AGREES)
        self._calm = chdtri(residuals.ranks.sum(), _USUAL)
        self._plant_threshold = chdtri(len(model.A), _CHANCE)
        self._fits = chdtri(residuals.ranks.sum() - residuals.ranks, _CHANCE)
        # Where sensors can check one another, the plant's usual noise only blurs what they say.
        seen = int(np.linalg.matrix_rank(residuals.H.reshape(-1, len(model.A))))
        self.checked = checked = seen < residuals.ranks.sum()
        self._plant_usual = chdtri(seen, _USUAL) if checked else 0.0
        # Where they cannot, that noise is in an inquest's case, and differs from filter to filter.
        self._cases = self._thresholds if checked else chdtri(residuals.ranks + seen - 1, _CHANCE)
        self._plant_units = np.linalg.pinv(model.Q, hermitian=True)

    def is_calm(self) -> bool:
        """A quick look: whether all witnesses agree with the fused state as it is."""
        log, windows = self._residuals, self._windows
        known = log.known & ~log.pardoned
        counts, values = windows @ known, log.values * known[:, :, None]
        sums = (windows @ values.reshape(MEMORY, -1)).reshape(*counts.shape, -1)
        spreads = counts + self.usual.variances[:, None] * counts**2 + _HARDLY
        sensors = ((sums * sums).sum(axis=2) / spreads).sum(axis=1)
        drift = windows @ log.corrections
        plant = (drift @ self._plant_units * drift).sum(axis=1)
        plant /= _WINDOWS + self.usual.variances * _WINDOWS**2
        return bool(sensors.max() < self._calm and plant.max() < self._plant_threshold)

    def judge(self, covariance: Array, convicted: Array, lately: float) -> Verdict:
        """Accuse one witness after another, until the rest agree.

        `covariance` is the state's, and `lately` the scatter that most sensors have shown.
        """
        witnesses = self._witnesses(covariance, lately)
        thresholds = self._thresholds * np.where(convicted, _STAYS, 1.0)
        verdict = _no_verdict(len(convicted))
        while 2 * verdict.convicted.sum() < len(convicted) - 1:
            misses, precisions, scores, plant_score = self._test(witnesses)
            best, paid = scores.max(axis=0), _PER_DIMENSION * self._residuals.ranks
            # The liar must explain every window, so a sensor's merit is that of its worst.
            merits = (scores - scores.max(axis=1, keepdims=True)).min(axis=0) - paid
            accused = best > thresholds
            top = int(
                (np.where(accused, merits, -np.inf) if accused.any() else best - paid).argmax()
            )
            plant_merit = _EXPLAINS * plant_score - _PER_DIMENSION * len(self._Q)
            if plant_score > self._plant_threshold * _STAYS and plant_merit > (best - paid).max():
                # The plant is not moving as modelled, and is no witness against anyone.
                witnesses.plant_weight[:] = 0
                continue
            if accused[top] and self._has_healed(top, misses, precisions, scores):
                verdict.healed[top], witnesses.weights[:, top] = True, 0
                continue
            if not _weigh(verdict, merits - merits[top], top, best[top] - thresholds[top]):
                break
            witnesses.weights[:, top] = 0
        return verdict

    def inquire(
        self,
        inquest: Inquest,
        covariance: Array,
        convicted: Array,
        noisy: Array,
        cleared: Array,
        lately: float,
    ) -> Verdict | None:
        """Judge by the inquest; None unless the model fits once one sensor is left out.

        What has `cleared` a sensor still counts for it, though it is no longer in the windows.
        """
        log = self._residuals
        usable = self._without_outliers(log.read) & ~noisy
        offsets = self._witnesses(covariance, lately).offsets
        evidence = inquest.hear(usable, self._windows, lately, offsets)
        if (evidence.without.max(axis=0) > self._fits).all():
            return None
        heard = self._windows @ usable >= _FEWEST
        best = (np.maximum(evidence.with_all - evidence.without, 0) * heard).max(axis=0)
        costs = np.maximum(evidence.apart, evidence.without - self._plant_usual)
        merits = (costs.min(axis=1, keepdims=True) - costs).min(axis=0) - _PER_DIMENSION * log.ranks
        merits = np.where(heard.any(axis=0), merits, _NEVER)
        verdict = _no_verdict(len(convicted))
        verdict.cleared[:] = heard.any(axis=0) & (merits < merits.max() - _CLEARS)
        merits -= _CLEARS * cleared
        top = int(merits.argmax())
        excess = best[top] - self._cases[top] * (_STAYS if convicted[top] else 1.0)
        scores = _squared(evidence.misses, evidence.precisions) * heard
        if excess > 0 and self._has_healed(top, evidence.misses, evidence.precisions, scores):
            verdict.healed[top] = True
        else:
            _weigh(verdict, merits - merits[top], top, excess)
        return verdict

    def _without_outliers(self, known: Array) -> Array:
        """An outlier that was left out, and came alone, says nothing of a bias."""
        log = self._residuals
        followed = _previous(log.unused[::-1], known[::-1])[::-1]
        return known & ~log.pardoned & ~(log.unused & ~_previous(log.unused, known) & ~followed)

    def _witnesses(self, covariance: Array, lately: float) -> _Witnesses:
        log, windows = self._residuals, self._windows
        known = self._without_outliers(log.known)
        values = log.values * known[:, :, None]
        counts = windows @ known
        some = np.maximum(counts, 1)
        means = np.tensordot(windows, values, 1) / some[:, :, None]

        # Noise is measured from one reading to the next, where a bias or drift does not show.
        paired = known & _previous(known, known)
        changes = (values - _previous(values, known)) * paired[:, :, None]
        pairs = np.maximum(self._longer @ known, 1)
        drifts = (np.tensordot(self._longer, changes, 1) ** 2).sum(axis=2) / pairs
        scatter = (self._longer @ (changes**2).sum(axis=2) - drifts) / (2 * pairs * log.ranks)
        scatter = np.minimum(scatter, _MOST_SCATTER * lately)
        usual = np.sort(scatter, axis=1)[:, (len(log.ranks) - 1) // 2, None]
        seen = ((log.H @ covariance) * log.H).sum(axis=(1, 2)) / log.ranks  # the state's variance
        # Noise that the model declares, but that does not show from step to step, is slow.
        slow = 1 - _SMOOTH * scatter[-1] / np.clip(1 - seen, _HARDLY, 1)
        offsets = np.maximum(self.usual.variances[:, None], slow)
        rough = np.maximum(np.maximum(scatter, usual), 1.0)
        # A sensor that was not always heard saw other errors of the state than the others did.
        scatter = rough + seen * (1 - counts / _WINDOWS[:, None])
        weights = (counts >= _FEWEST) / (scatter / some + offsets)

        steps = np.maximum(windows @ log.corrected, 1)[:, None, None]
        ends = 2 * (covariance + _HARDLY * np.diag(self._scale))  # the errors at a window's ends
        spread = np.maximum(usual, 1)[:, :, None] / steps + self.usual.variances[:, None, None]
        plant_weight = np.linalg.inv(spread * self._Q + ends / steps**2)
        plant_mean = windows @ log.corrections / steps[:, 0]
        offsets = offsets + np.maximum(rough - lately, 0) / some
        return _Witnesses(means, weights, offsets, plant_mean, plant_weight)

    def _test(self, witnesses: _Witnesses) -> tuple[Array, Array, Array, float]:
        """By window and sensor: its miss of the others, the precision and chi-square of that.

        And last, the chi-square that the plant adds, at most.
        """
        H, (means, weights, _, plant_mean, plant_weight) = self._residuals.H, witnesses
        n, size = H.shape[2], H.shape[1]
        own = weights[:, :, None, None] * (H.swapaxes(1, 2) @ H)
        pulls = weights[:, :, None] * (means[:, :, None] @ H)[:, :, 0]
        sensors, pull = own.sum(axis=1), pulls.sum(axis=1)
        sensors += np.eye(n) * _HARDLY * (sensors + np.diag(1 / self._scale))
        through = self._plant.T @ plant_weight
        everyone = sensors + through @ self._plant
        whole_pull = pull + (through @ plant_mean[:, :, None])[:, :, 0]

        without = np.linalg.inv(everyone[:, None] - own)
        errors = without @ (whole_pull[:, None] - pulls)[..., None]
        misses = means - (H @ errors)[..., 0]
        noise = np.eye(size) / np.maximum(weights, _HARDLY**2)[:, :, None, None]
        precisions = np.linalg.inv(noise + H @ without @ H.swapaxes(1, 2))
        scores = _squared(misses, precisions) * (weights > 0)

        plant = _squared(plant_mean, plant_weight) + _squared(pull, np.linalg.inv(sensors))
        plant -= _squared(whole_pull, np.linalg.inv(everyone))
        return misses, precisions, scores, float(plant.max()) if plant_weight.any() else 0.0

    def _has_healed(self, sensor: int, misses: Array, precisions: Array, scores: Array) -> bool:
        """Whether the shortest window that can tell agrees, and not with the bias found."""
        worst = int(scores[:, sensor].argmax())
        for window in range(worst):
            if scores[window, sensor]:
                change = misses[window, sensor] - misses[worst, sensor]
                score = scores[window, sensor]
                if score > self._agrees[sensor]:
                    return False
                if _squared(change, precisions[window, sensor]) > score + _HEALED:
                    return True
        return False


def _no_verdict(count: int) -> Verdict:
    return Verdict(*(np.zeros(count, kind) for kind in (bool, float, bool, bool, bool)))


def _weigh(verdict: Verdict, merits: Array, top: int, excess: float) -> bool:
    """Enter the case against the likeliest liar, and tell whether it is convicted.

    `merits` are relative to its own, and `excess` is its chi-square less the threshold.
    """
    odds = np.exp(np.minimum(merits, 0) / 2)
    np.maximum(verdict.chances, odds / (odds.sum() + np.exp(-excess / 2)), out=verdict.chances)
    if excess <= 0:
        return False
    if odds.sum() - 1 > 1 / _DECIDES:
        verdict.disputed[:] = odds > _RIVAL
        return False
    verdict.convicted[top] = True
    return True


def _previous(values: Array, known: Array) -> Array:
    """For each step and sensor, the last known value before it; zero where there is none."""
    steps = np.maximum.accumulate(known * np.arange(1, len(known) + 1)[:, None], axis=0)
    padded = np.concatenate((np.zeros_like(values[:1]), values))
    return padded[np.vstack((steps[:1] * 0, steps[:-1])), np.arange(known.shape[1])]


def _squared(vectors: Array, precisions: Array) -> Array:
    return (vectors[..., None, :] @ precisions @ vectors[..., None])[..., 0, 0]
