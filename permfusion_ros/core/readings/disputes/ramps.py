"""Bayes' rule over which sender has begun to creep, when, and how fast.

One Kalman filter takes every reading. A creep is linear in its speed, and so is the trace that it
leaves in that filter. So each sender and onset needs only a matrix beside it, and no filter of its
own: Willsky and Jones's likelihood ratio, with the speed integrated out.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from permfusion_ros.core.linalg import Array, normalised, symmetric
from permfusion_ros.core.readings.histories.belief import Belief, Entry
from permfusion_ros.core.readings.histories.kalman import gate
from permfusion_ros.core.readings.histories.search import Search
from permfusion_ros.core.readings.histories.update import Updater
from permfusion_ros.core.readings.models.layout import Layout, wrapped
from permfusion_ros.core.readings.models.motion import motion_of
from permfusion_ros.core.readings.reading import SECOND

RIG = -1  # in place of a sender: the rig itself leaves the way that its model and its speeds give

_CHANCE = 1 / 300  # that a creep begins in a second
_RIG_CHANCE = 1 / 30
_SPEEDS = 0.2 * 3.0 ** np.arange(6)  # deviations in a second; each is as likely
_LASTING = 0.1  # deviations of constant error that any real sensor has
_AGES = 0.25 * 1.5 ** np.arange(11)  # seconds, of creeps that began before the readings
_FOLLOWED = 400.0  # times its variance: how far the belief may have gone after one of those
_AGILE = 4.0  # times the motion's noise, so that a manoeuvre is weak evidence against a sensor


class Bank(NamedTuple):
    """The filter, whose vector ends in the suspects' constant errors; and the creeps beside it."""

    stamp: int
    x: Array
    P: Array
    traces: Array  # in x, of a unit speed: by state, creep and value
    information: Array  # on each creep's speeds
    pulls: Array  # that times their least-squares estimate
    creeps: Array  # rows of the sender, the onset in seconds from the start, and the chance
    onsets: dict[int, int]  # by sender, the stamp of its latest
    misses: dict[int, Array]  # by sender, the last innovation that was fused
    leapt: frozenset[int] = frozenset()  # those whose last reading was far from that


class Finding(NamedTuple):
    """That one sender creeps; with the belief if so."""

    sender: int
    probability: float
    lasted: int  # nanoseconds
    stamp: int
    x: Array
    P: Array


class Ramps:
    """`noises` has the suspects, each with the factor on its variances.

    A new onset is tried every `spacing` nanoseconds.
    """

    def __init__(
        self,
        layout: Layout,
        updater: Updater,
        search: Search,
        belief: Belief,
        noises: Mapping[int, float],
        spacing: int,
    ) -> None:
        self._layout, self._updater, self._motion = layout, updater, motion_of(layout)
        self._start, self._noises, self._spacing = belief.stamp, noises, spacing
        self.suspects = tuple(noises)
        sensors = {number: layout.model.senders[number].sensor for number in noises}
        self._units = {i: np.diag(np.sqrt(noises[i] * sensors[i].R.diagonal())) for i in noises}
        ends = layout.size + np.cumsum([len(unit) for unit in self._units.values()])
        self._errors = {
            i: slice(end - len(unit), end)
            for (i, unit), end in zip(self._units.items(), ends, strict=True)
        }
        seen = set().union(*(layout.sees[sensor] for sensor in sensors.values()))
        self._moving = [state for state in sorted(seen) if not layout.rates[state]]
        self._strides = np.sqrt(belief.P[0].diagonal()[self._moving])
        width = max(len(self._moving), *map(len, self._units.values()))
        belief = search.loosened(belief, layout.model.senders[self.suspects[0]], _FOLLOWED)
        P = block_diag(belief.P[0], _LASTING**2 * np.eye(ends[-1] - layout.size))
        x = np.concatenate((belief.x[0], np.zeros(len(P) - layout.size)))
        creeps = np.array([(i, -age, _CHANCE * age / 3) for i in noises for age in _AGES])
        traces, pulls = np.zeros((len(x), len(creeps), width)), np.zeros((len(creeps), width))
        information = np.zeros((len(creeps), width, width))
        self.first = Bank(belief.stamp, x, P, traces, information, pulls, creeps, {}, {})

    def after(self, bank: Bank, entry: Entry) -> Bank | None:
        """With a reading of its stamp; None if a suspect's have leapt, which no creep explains."""
        sender, size = entry.sender, self._layout.size
        candidates, x, P = self._updater.candidates(entry), bank.x, bank.P
        values, J, curvature = candidates.linearise(x[None, :size], P[None, :size, :size])
        H = np.zeros((len(entry.values), len(x)))
        H[:, :size] = J[0, 0]
        if is_suspect := sender in self._errors:
            H[:, self._errors[sender]] = self._units[sender]
        miss = entry.values - values[0, 0] - H[:, size:].dot(x[size:])
        miss = np.where(candidates.wraps[0], wrapped(miss), miss)
        R = candidates.R[0] if entry.variances is None else np.diag(entry.variances)
        S = H.dot(P).dot(H.T) + self._noises.get(sender, 1.0) * R + np.diag(curvature[0, 0])
        whitener = np.linalg.inv(np.linalg.cholesky(S))
        if is_suspect:
            leap = whitener.dot(miss - bank.misses.get(sender, 0.0))
            if leap.dot(leap) > 2 * gate(len(leap)):
                return None if sender in bank.leapt else bank._replace(leapt=bank.leapt | {sender})
            bank = self._with_onset(self._with_onset(bank, RIG), sender)
            bank = bank._replace(misses=bank.misses | {sender: miss}, leapt=bank.leapt - {sender})

        shape = bank.traces.shape
        shown = -H.dot(bank.traces.reshape(len(x), -1)).reshape(len(H), *shape[1:])
        if is_suspect:
            who, ages = bank.creeps[:, 0], (bank.stamp - self._start) / SECOND - bank.creeps[:, 1]
            for cause, unit in (
                (sender, self._units[sender]),
                (RIG, H[:, self._moving] * self._strides),
            ):
                shown[:, :, : unit.shape[1]] += unit[:, None] * (ages * (who == cause))[:, None]
        flat, white = whitener.dot(shown.reshape(len(H), -1)), whitener.dot(miss)
        gains, by_creep = whitener.dot(H).dot(P), flat.reshape(shown.shape).swapaxes(0, 1)
        return bank._replace(
            x=x + white.dot(gains),
            P=symmetric(P - gains.T.dot(gains)),
            traces=bank.traces + gains.T.dot(flat).reshape(shape),
            information=bank.information + by_creep.swapaxes(1, 2) @ by_creep,
            pulls=bank.pulls + white.dot(flat).reshape(shape[1:]),
        )

    def findings(self, bank: Bank, least: float) -> list[Finding]:
        """Those with at least this probability. The rest is that no sender creeps."""
        size, (who, onsets, chances) = self._layout.size, bank.creeps.T
        strengths, axes = np.linalg.eigh(bank.information)
        pulls = (bank.pulls[:, None] @ axes)[:, 0]
        # By speed's scale, creep and axis: the speed's posterior.
        variances = 1 / (np.maximum(strengths, 0) + _SPEEDS[:, None, None] ** -2)
        speeds = variances * pulls
        scores = (speeds * pulls + np.log(variances / _SPEEDS[:, None, None] ** 2)).sum(axis=2) / 2
        scores += np.log(chances / len(_SPEEDS))
        weights = normalised(np.append(scores, 0.0))[:-1].reshape(scores.shape)
        findings = []
        for sender in self._errors:
            own = who == sender
            if (probability := float(weights[:, own].sum())) >= least:
                shares = weights[:, own] / probability
                traces = bank.traces[:size, own].swapaxes(0, 1) @ axes[own]
                shifts = np.einsum("csa,kca->kcs", traces, speeds[:, own]).reshape(-1, size)
                shift = shares.ravel().dot(shifts)
                doubts = np.einsum("kc,kca->ca", shares, variances[:, own])
                P = bank.P[:size, :size] + np.einsum("csa,ca,cta->st", traces, doubts, traces)
                P += ((shifts - shift).T * shares.ravel()).dot(shifts - shift)
                seconds = (bank.stamp - self._start) / SECOND - shares.sum(axis=0).dot(onsets[own])
                belief = bank.stamp, bank.x[:size] - shift, P
                findings.append(Finding(sender, probability, round(seconds * SECOND), *belief))
        return findings

    def at(self, bank: Bank, stamp: int) -> Bank:
        """Moved on to a stamp."""
        if stamp <= bank.stamp:
            return bank
        size, x, F = self._layout.size, bank.x.copy(), np.eye(len(bank.x))
        x[:size], F[:size, :size], Q = self._motion.linearised(
            x[:size], (stamp - bank.stamp) / SECOND
        )
        P = F.dot(bank.P).dot(F.T)
        P[:size, :size] += _AGILE * Q
        traces = F.dot(bank.traces.reshape(len(x), -1)).reshape(bank.traces.shape)
        return Bank(stamp, x, P, traces, *bank[4:])

    def _with_onset(self, bank: Bank, sender: int) -> Bank:
        """With a creep that began since this sender's last onset, if that is long enough ago."""
        last = bank.onsets.get(sender, self._start)
        if bank.stamp - last < self._spacing:
            return bank
        onset = ((last + bank.stamp) // 2 - self._start) / SECOND
        chance = (_RIG_CHANCE if sender == RIG else _CHANCE) * (bank.stamp - last) / SECOND
        states, _, width = bank.traces.shape
        return bank._replace(
            traces=np.concatenate((bank.traces, np.zeros((states, 1, width))), axis=1),
            information=np.concatenate((bank.information, np.zeros((1, width, width)))),
            pulls=np.concatenate((bank.pulls, np.zeros((1, width)))),
            creeps=np.vstack((bank.creeps, (sender, onset, chance))),
            onsets=bank.onsets | {sender: bank.stamp},
        )
