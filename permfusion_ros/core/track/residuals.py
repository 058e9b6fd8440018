"""What each sensor has lately read, against the fused state.

Two packets running give away the reading between them: x̂ₖ - F x̂ₖ₋₁ = K y. So a sensor is judged
by its readings, and not by an estimate that remembers an old fault.
"""

from __future__ import annotations

import numpy as np

from permfusion_ros.core.linalg import Array, diagonals
from permfusion_ros.core.rig.model import Model

MEMORY = 64  # steps
BLOCK = 48  # steps that may be noted before `digest` is due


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
        self._A, self._F, self._KC = model.A, F, steady.KC
        # A packet that follows a lost one also carries this share of the reading before.
        carried = self._old @ steady.KRK @ readers.swapaxes(1, 2)
        self._after_loss = 1 / (1 + np.abs(np.trace(carried, axis1=1, axis2=2)) / self.ranks)
        self._means = np.zeros((BLOCK + 1, count + 1, n))  # row 0 is the last step digested
        self._heard = np.ones((BLOCK + 1, count), dtype=bool)
        self._unused = np.zeros((BLOCK + 1, count), dtype=bool)
        self._follows = np.ones(BLOCK + 1, dtype=bool)
        self.reset()

    def reset(self) -> None:
        """Forget all steps."""
        count, size, n = self.H.shape
        self.values = np.zeros((MEMORY, count, size))
        self.known = np.zeros((MEMORY, count), dtype=bool)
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

    def qualify(self, heard: Array, follows: bool, unused: Array | None = None) -> None:
        """Of the step just noted: who was heard and left out, and whether it follows the last."""
        self._heard[self.waiting], self._follows[self.waiting] = heard, follows
        if unused is not None:
            self._unused[self.waiting] = unused

    def digest(self) -> None:
        """Work out the residuals of the steps that are waiting."""
        end = self.waiting + 1
        estimates, states = self._means[:end, :-1].transpose(1, 2, 0), self._means[:end, -1]
        heard, follows = self._heard[:end], self._follows[1:end]
        known, shares = heard[1:] & follows[:, None], np.ones(1)
        if not (heard.all() and follows.all()):
            bridged = self._bridge(estimates, states, heard, follows)
            known &= heard[:-1] | bridged
            shares = np.where(bridged, self._after_loss, 1.0)
        else:
            self._bridged = ~heard[-1]
        values = self._new @ estimates[:, :, 1:] - self._old @ estimates[:, :, :-1]
        values -= self.H @ states[1:].T
        _append(self.values, values.transpose(2, 0, 1) * (known * shares)[:, :, None])
        _append(self.known, known)
        _append(self.pardoned, np.zeros_like(known))
        _append(self.unused, self._unused[1:end])
        _append(self.corrections, (states[1:] - states[:-1] @ self._A.T) * follows[:, None])
        _append(self.corrected, follows)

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
        self._heard[1:], self._unused[:], self._follows[:] = True, False, True


def _append(memory: Array, rows: Array) -> None:
    memory[: -len(rows)] = memory[len(rows) :]
    memory[-len(rows) :] = rows
