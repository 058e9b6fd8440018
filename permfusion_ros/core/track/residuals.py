"""What each sensor has lately read, against the fused state.

Two packets running give away the reading between them: x̂ₖ - F x̂ₖ₋₁ = K y. So a sensor is judged
by its readings, and not by an estimate that remembers an old fault.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array, diagonals
from permfusion_ros.core.rig.model import Model

MEMORY = 64  # steps
BLOCK = 48  # steps that may be noted before `digest` is due

_FAIR = 4.0  # standard deviations
_LATELY = 8  # steps


class Innovations(NamedTuple):
    """What each sender's own filter made of its readings: steps first, and then `all_sensors`."""

    white: Array  # in their own deviations, padded with zeros
    known: Array
    ranks: Array  # for each sensor, how many numbers that is
    until: int  # what to ask from next time


class Residuals:
    """Notes steps at the cost of one copy, and turns them into residuals a block at a time.

    Arrays have the steps first, the latest last, and then `all_sensors`. A residual is
    y - C x in units of the reading's noise, padded with zeros to the longest.
    """

    def __init__(self, model: Model, noise: Array) -> None:
        steady, n = model.steady, len(model.states)
        F, count = steady.F, len(steady.F)
        own = steady.KRK + F @ diagonals(noise) @ F.swapaxes(1, 2) + diagonals(noise)
        whiteners = np.linalg.inv(np.linalg.cholesky(own))
        self.ranks = np.array([min(len(sensor.C), n) for sensor in model.all_sensors])
        readers = np.zeros((count, self.ranks.max(), n))
        for reader, whitener, K, rank in zip(readers, whiteners, steady.K, self.ranks, strict=True):
            reader[:rank] = np.linalg.svd(whitener @ K)[0][:, :rank].T @ whitener
        self.H = readers @ steady.KC  # a residual's dependence on the error of x
        self._new, self._old = readers, readers @ F
        # What whitens a sender's own innovation, from the move x̂ₖ - A x̂ₖ₋₁ of its estimate.
        lag = self.H @ (model.A @ steady.P @ model.A.T + model.Q) @ self.H.swapaxes(1, 2)
        self._innovators = np.linalg.solve(np.linalg.cholesky(lag + np.eye(lag.shape[1])), readers)
        self._A, self._F, self._KC = model.A, F, steady.KC
        # A packet that follows a lost one also carries the reading before. Where that has moved it
        # in other directions, the two are told apart; else this share of it stays.
        gains = steady.KRK @ readers.swapaxes(1, 2)
        weighted = np.linalg.solve(F @ own @ F.swapaxes(1, 2) + diagonals(noise), gains)
        self._after_loss = np.linalg.pinv(gains.swapaxes(1, 2) @ weighted) @ weighted.swapaxes(1, 2)
        carried = np.trace(self._after_loss @ F @ gains, axis1=1, axis2=2)
        self._after_loss /= 1 + np.abs(carried / self.ranks)[:, None, None]
        self._means = np.zeros((BLOCK + 1, count + 1, n))  # row 0 is the last step digested
        self._heard = np.ones((BLOCK + 1, count), dtype=bool)
        self._unused = np.zeros((BLOCK + 1, count), dtype=bool)
        self._elapsed = np.ones(BLOCK + 1, dtype=int)
        self._upheld = np.ones(BLOCK + 1, dtype=bool)
        self.steps = 0  # that have entered the memory; a reset fills it with blank ones
        self.reset()

    def reset(self) -> None:
        """Forget all steps."""
        count, size, n = self.H.shape
        self.steps += MEMORY
        self.readings = np.zeros((MEMORY, count, size))  # y, in the same units
        self.read = np.zeros((MEMORY, count), dtype=bool)  # whether the packets gave it away
        self._moves = np.zeros((MEMORY, count, n))  # x̂ₖ - A x̂ₖ₋₁
        self._moved = np.zeros((MEMORY, count), dtype=bool)  # whether both packets came
        self.states = np.zeros((MEMORY, n))
        self.elapsed = np.zeros(MEMORY, dtype=int)  # as for `qualify`
        self.values = np.zeros((MEMORY, count, size))
        self.known = np.zeros((MEMORY, count), dtype=bool)  # read, and the state was not in dispute
        self.unused = np.zeros((MEMORY, count), dtype=bool)  # the packet was left out
        self.pardoned = np.zeros((MEMORY, count), dtype=bool)  # it shows a bias that has ended
        self.corrections = np.zeros((MEMORY, n))  # xₖ - A xₖ₋₁
        self.corrected = np.zeros(MEMORY, dtype=bool)  # whether that is known
        self.offsets = np.zeros((count, n))  # each sensor's last estimate less the state then
        self.ages = np.full(count, MEMORY)  # of those, in steps
        self._start_block()
        self._heard[0] = False
        self._bridged = self._heard[0].copy()  # row 0 stands in for a lost packet

    def note(self, means: Array) -> None:
        """Note a step with every packet: a row for each sensor, and then the state."""
        self.waiting += 1
        self._means[self.waiting] = means

    def qualify(self, heard: Array, elapsed: int) -> None:
        """Of the step just noted: who was heard, and the steps since the last; 0 after a jump."""
        self._heard[self.waiting], self._elapsed[self.waiting] = heard, elapsed

    def note_gated(self, unused: Array, upheld: bool) -> None:
        """Of that step too: who was left out, and whether most packets bore its state out."""
        self._unused[self.waiting], self._upheld[self.waiting] = unused, upheld

    def digest(self) -> None:
        """Work out the residuals of the steps that are waiting."""
        end = self.waiting + 1
        estimates, states = self._means[:end, :-1].transpose(1, 2, 0), self._means[:end, -1]
        heard, follows = self._heard[:end], self._elapsed[1:end] == 1
        read, bridged = heard[1:] & follows[:, None], None
        append(
            self._moves, (estimates[:, :, 1:] - self._A @ estimates[:, :, :-1]).transpose(2, 0, 1)
        )
        append(self._moved, read & heard[:-1])
        if not (heard.all() and follows.all()):
            bridged = self._bridge(estimates, states, heard, follows)
            read &= heard[:-1] | bridged
        else:
            self._bridged = ~heard[-1]
        expected = self.H @ states[1:].T
        values = self._new @ estimates[:, :, 1:] - self._old @ estimates[:, :, :-1] - expected
        if bridged is not None:
            moves = estimates[:, :, 1:] - self._F @ estimates[:, :, :-1] - self._KC @ states[1:].T
            np.copyto(values, self._after_loss @ moves, where=bridged.T[:, None])
            own = self.H @ estimates[:, :, 1:] - expected
            stands_in = heard[1:] & ~read & self._may_stand_in(own)
            np.copyto(values, own, where=stands_in.T[:, None])
            read |= stands_in
        follows &= self._upheld[1:end]
        known = read & self._upheld[1:end, None]
        self.steps += self.waiting
        append(self.readings, (values + expected).transpose(2, 0, 1))
        append(self.read, read)
        append(self.states, states[1:])
        append(self.elapsed, self._elapsed[1:end])
        append(self.values, values.transpose(2, 0, 1) * known[:, :, None])
        append(self.known, known)
        append(self.pardoned, np.zeros_like(known))
        append(self.unused, self._unused[1:end])
        append(self.corrections, (states[1:] - states[:-1] @ self._A.T) * follows[:, None])
        append(self.corrected, follows)

        if heard[-1].all():
            self.offsets, self.ages[:] = self._means[end - 1, :-1] - states[-1], 0
        else:
            sensors = np.flatnonzero(heard[1:].any(axis=0))
            self.ages += self.waiting
            self.ages[sensors] = heard[::-1].argmax(axis=0)[sensors]
            steps = self.waiting - self.ages[sensors]
            self.offsets[sensors] = self._means[steps, sensors] - states[steps]
        self._means[0], self._heard[0] = self._means[end - 1], heard[-1]
        self._start_block()

    def innovations(self, since: int) -> Innovations:
        """Those of the steps in memory that are later than an earlier count of `steps`."""
        rows = slice(max(MEMORY - (self.steps - since), 0), None)
        white = (self._innovators @ self._moves[rows].transpose(1, 2, 0)).transpose(2, 0, 1)
        return Innovations(white, self._moved[rows].copy(), self.ranks, self.steps)

    def _may_stand_in(self, own: Array) -> Array:
        """Where, after a longer gap, what an estimate itself would read may count as its reading.

        One that is far off and yet was used only remembers a fault. One that was left out has a
        guess for a name, unless that sensor has been heard lately.
        """
        steps = slice(1, self.waiting + 1)
        lately = (self.ages < _LATELY) | self._heard[: self.waiting].any(axis=0)
        fair = (np.abs(own).max(axis=1).T < _FAIR) | (self._unused[steps] & lately)
        return fair & (self._elapsed[steps, None] > 0)

    def _bridge(self, estimates: Array, states: Array, heard: Array, follows: Array) -> Array:
        """Put in for each single lost packet what it would be if it had read the fused state.

        Returns, for each step that is waiting, the sensors whose packet before it is such a one.
        """
        lost = heard[:-1] & ~heard[1:] & follows[:, None]
        guesses = self._F @ estimates[:, :, :-1] + self._KC @ states[1:].T
        np.copyto(estimates[:, :, 1:], guesses, where=lost.T[:, None])
        bridged, self._bridged = np.vstack((self._bridged, lost[:-1])), lost[-1]
        return bridged

    def _start_block(self) -> None:
        self.waiting = 0
        self._heard[1:], self._unused[:], self._elapsed[:], self._upheld[:] = True, False, 1, True


def append(memory: Array, rows: Array) -> None:
    """Put in the latest steps, in place of the oldest."""
    memory[: -len(rows)] = memory[len(rows) :]
    memory[-len(rows) :] = rows
