"""Finds a rig that does not know where it is, by spreading histories over all that it may be.

An extended Kalman filter needs a good guess. So an unknown heading becomes a few headings, and a
first range becomes a ring of places, each narrow enough to linearise. The readings that follow
leave one.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from permfusion_ros.core.linalg import Array, normalised
from permfusion_ros.core.readings.histories.belief import Belief, Entry, chosen, joined
from permfusion_ros.core.readings.models.layout import Layout, wrapped
from permfusion_ros.core.readings.models.measurement import Candidates
from permfusion_ros.core.rig.sensors import Sender

SEARCH_ROOM = 2048  # histories
_HEADINGS = 8
_WIDEST_HEADING = 0.6  # radians of deviation that one filter can take
_RING = 16  # places
_GRID = 7  # places along a side of the beacons' field, where only a bearing is read
_UNKNOWN = 0.25  # of the vague variance
_NEARBY = 0.25  # of the field's radius: how far a rig that has drifted off may be
_TURNED = 0.3  # radians, likewise
_SAME_PLACE = 3.0  # deviations of a reading within which two beacons look alike


class Search:
    """Makes beliefs vaguer, and turns a vague one into histories that a reading can update."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._model = model = layout.model
        self.vague = _UNKNOWN * layout.vagueness  # the variances from which nothing is known
        self.place = [model.states.index(name) for name in "xy" if name in model.states]
        self._nowhere = [(i * (layout.size + 1), self.vague.item(i)) for i in self.place]
        self._yaw = model.states.index("yaw") if "yaw" in model.states else None
        # Then only the way that it goes tells a heading, and a wrong guess would not be mended.
        self._steers = model.planar and any(seen & {*self.place} for seen in layout.sees.values())
        # What the start fixes and no noise moves, such as a robot's sideways speed, stays fixed.
        assert model.start is not None
        self._free = model.start.deviation + layout.density.diagonal()[: layout.n] > 0
        self._free[self.place + layout.angles] = True

    def unknown(self, P: Array) -> Array:
        """Which of the model's states a covariance says nothing of."""
        return P.diagonal()[: self._layout.n] >= self.vague

    def seeded(self, belief: Belief, entry: Entry, candidates: Candidates) -> tuple[Belief, bool]:
        """A belief that is fit to take this reading, and whether it now searches among beacons."""
        sender = candidates.senders[0]
        if sender.beacon:
            reach = max(self._layout.radius, *self._part(entry, sender, "range"), 0.0)
            if reach and all(belief.P.item(0, i, i) <= reach**2 for i in self.place):
                return self.with_headings(belief), False
            return self._around(belief, entry, candidates.senders), True
        seen = sorted(self._layout.sees[sender.sensor])
        vague = belief.P[:, seen, seen] >= self.vague[seen]
        if not vague.any():
            return belief, False
        x, P = belief.x.copy(), belief.P.copy()
        values, J, _ = candidates.linearise(x, P)
        for row in np.flatnonzero(vague.any(axis=1)):
            states = np.compress(vague[row], seen)
            miss = entry.values - values[row, 0]
            shift = np.linalg.lstsq(J[row, 0][:, states], miss, rcond=None)[0]
            # A speed that the update can reach keeps its correlation with the way already gone.
            far = ~self._layout.rates[states] | (shift**2 > self._layout.vagueness[states])
            x[row, states[far]] += shift[far]
            P[row] = _with_variances(P[row], states[far], self._layout.vagueness[states[far]])
        belief = belief._replace(x=x, P=P)
        sees_place = not set(seen).isdisjoint(self.place) and self._yaw not in seen
        return self.with_headings(belief) if sees_place else belief, False

    def with_headings(self, belief: Belief) -> Belief:
        """Split each history of planar motion whose heading is too vague to linearise about."""
        yaw = self._yaw
        if yaw is None or not self._steers or len(belief.x) * _HEADINGS > SEARCH_ROOM:
            return belief
        wide = belief.P[:, yaw, yaw] > _WIDEST_HEADING**2
        if not wide.any():
            return belief
        rows = np.repeat(np.arange(len(wide)), np.where(wide, _HEADINGS, 1))
        split, x, P = wide[rows], belief.x[rows], belief.P[rows]
        turns = np.tile(wrapped(np.arange(_HEADINGS) * math.tau / _HEADINGS), wide.sum())
        variances = P[split, yaw, yaw]
        variances[variances >= self._layout.vagueness[yaw]] = np.inf
        shares = np.exp(-(turns**2) / (2 * variances)).reshape(-1, _HEADINGS)
        log_weights = belief.histories.log_weights[rows]
        log_weights[split] += np.log(shares / shares.sum(axis=1, keepdims=True)).ravel()
        x[split, yaw] += turns
        P[split] = _with_variances(P[split], [yaw], (math.pi / _HEADINGS) ** 2)
        return _spread(belief, rows, x, P, log_weights)

    def jumped(self, belief: Belief, sender: Sender) -> Belief:
        """What is left of a belief if what this sender sees has jumped."""
        seen = sorted(self._layout.sees[sender.sensor])
        causes = np.flatnonzero(self._causes(sender) & self._free).tolist()
        if self._layout.rates[seen].all():
            return self._forgetting(belief, seen)
        belief = _best(belief)
        if sender.beacon:
            belief = self._uncalibrated(belief, sender)
            return self._forgetting(belief, sorted({*seen, *self._layout.angles}))
        # A rig that is carried off may or may not keep its heading and its speeds.
        parts = [self._forgetting(belief, seen), self._forgetting(belief, sorted({*seen, *causes}))]
        return parts[0] if set(causes) <= set(seen) else joined([(0.5, part) for part in parts])

    def drifted(self, belief: Belief) -> Belief:
        """What is left of a belief if the rig is among its beacons near where it seemed to be."""
        P = belief.P[:1].copy()
        P[0, self.place, self.place] += (_NEARBY * self._layout.radius) ** 2
        P[0, self._layout.angles, self._layout.angles] += _TURNED**2
        return _best(belief)._replace(P=P)

    def loosened(self, belief: Belief, sender: Sender, factor: float) -> Belief:
        """What is left of a belief that may be some deviations off in what this sender tells of."""
        states = np.flatnonzero(self._causes(sender))
        added = factor * belief.P[:, states, states]
        most = self.vague / 4
        most[self._layout.angles] = _TURNED**2
        P = belief.P.copy()
        P[:, states, states] += np.minimum(added, most[states])
        return belief._replace(P=P)

    def blank(self, belief: Belief) -> Belief:
        """A belief that absurd readings have taken beyond what floats can hold: all is unknown."""
        layout = self._layout
        variances = layout.variance.copy()
        variances[: layout.n] = layout.vagueness * self._free
        belief = _best(belief)
        return belief._replace(x=layout.mean[None], P=np.diag(variances)[None])

    def is_found(self, belief: Belief) -> bool:
        """Whether the histories are at one place: no further apart than each is wide."""
        weights, places = normalised(belief.histories.log_weights), belief.x[:, self.place]
        apart = weights.dot((places - weights.dot(places)) ** 2).sum()
        own = weights.dot(belief.P[:, self.place, self.place]).sum()
        return bool(apart <= own and not self.is_nowhere(belief))

    def is_near(self, belief: Belief, other: Belief) -> bool:
        """Whether two beliefs put the rig at about the same place among the beacons."""
        gap = np.abs(self._layout.differences(belief.x[0], other.x[0]))
        far = np.hypot(*gap[self.place]) > 2 * _NEARBY * self._layout.radius
        return not (far or (gap[self._layout.angles] > 2 * _TURNED).any())

    def is_nowhere(self, belief: Belief) -> bool:
        """Whether nothing is known of the position."""
        for cell, vague in self._nowhere:  # noqa: SIM110, as this is quicker
            if belief.P.item(cell) >= vague:
                return True
        return False

    def has_twins(self, feed: int) -> bool:
        """Whether a turn maps a feed's beacons onto one another, and no other sensor would tell."""
        model, pose = self._model, {*self.place, self._yaw}
        others = [sensor for sensor in model.sensors if sensor not in model.feeds[feed].sensors]
        if any(not sensor.beacons and self._layout.sees[sensor] & pose for sensor in others):
            return False
        senders = [model.senders[number] for number in model.feeds[feed].senders]
        places = np.array([complex(*sender.beacon[1:3]) for sender in senders if sender.beacon])
        places -= places.mean()
        sensor = senders[0].sensor
        deviations = dict(zip(sensor.measures, np.sqrt(sensor.R.diagonal()), strict=True))
        near = _SAME_PLACE * (
            deviations.get("range") or deviations["bearing"] * self._layout.radius
        )
        outermost = places[np.abs(places).argmax()]
        turns = [place / outermost for place in places if abs(place - outermost) > near]
        return not turns or any(
            np.abs(turn * places[:, None] - places).min(axis=1).max() <= near for turn in turns
        )

    def _causes(self, sender: Sender) -> Array:
        """A mask of the states that a sender sees, and of those that move them."""
        return np.asarray(self._layout.drives[sorted(self._layout.sees[sender.sensor])].any(axis=0))

    def _uncalibrated(self, belief: Belief, sender: Sender) -> Belief:
        """A wrong place may have been taken for a sensor's gain or bias."""
        slots = self._layout.slots[sender.sensor]
        places = [place for place in (*slots.gain, *slots.bias) if place is not None]
        x = belief.x.copy()
        x[:, places] = self._layout.mean[places]
        variances = np.maximum(self._layout.variance[places], belief.P[:, places, places])
        return belief._replace(x=x, P=_with_variances(belief.P, places, variances))

    def _forgetting(self, belief: Belief, states: list[int]) -> Belief:
        return belief._replace(P=_with_variances(belief.P, states, self._layout.vagueness[states]))

    def _around(self, belief: Belief, entry: Entry, senders: Sequence[Sender]) -> Belief:
        """Histories at every place from which one of these beacons would be read so."""
        poses = np.concatenate([self._poses(entry, sender) for sender in senders])
        if len(poses) > SEARCH_ROOM:
            return belief  # too many look alike to try them all; the place stays unknown
        mean, variances = belief.x[0], belief.P[0].diagonal()
        x = np.tile(mean, (len(poses), 1))
        P = np.tile(belief.P[0], (len(poses), 1, 1))
        states, widths = list(self.place), poses[:, [3, 3]] ** 2
        x[:, self.place] = poses[:, :2]
        if self._yaw is not None and not np.isnan(poses[0, 2]):
            x[:, self._yaw] = poses[:, 2]
            states.append(self._yaw)
            widths = np.column_stack((widths, np.full(len(x), (math.pi / _RING) ** 2)))
        # A start that is merely vague still says which places are the likelier.
        gaps = self._layout.differences(x, mean)[:, states]
        known = ~self.unknown(belief.P[0])[states]
        log_weights = -(known * gaps**2 / (variances[states] + widths)).sum(axis=1) / 2
        rows = np.zeros(len(x), dtype=np.intp)
        spread = _spread(belief, rows, x, _with_variances(P, states, widths), log_weights)
        return self.with_headings(spread)

    def _poses(self, entry: Entry, sender: Sender) -> Array:
        """Rows of x, y, the heading (NaN without a bearing) and the deviation of the place."""
        assert sender.beacon is not None
        beacon, (ahead, left, turn) = complex(*sender.beacon[1:3]), sender.sensor.mount
        for distance in self._part(entry, sender, "range"):
            flat = math.sqrt(max(distance**2 - sender.beacon.height**2, 0.0))
            places = beacon + flat * np.exp(1j * math.tau * np.arange(_RING) / _RING)
            width = math.pi * flat / _RING + math.sqrt(sender.sensor.R.max())
            break
        else:
            side, width = (
                np.linspace(-2, 2, _GRID) * self._layout.radius,
                2 * self._layout.radius / (_GRID - 1),
            )
            places = self._layout.middle + (side[:, None] + 1j * side).ravel()
        headings = np.full(len(places), np.nan)
        for bearing in self._part(entry, sender, "bearing"):
            headings = np.angle(beacon - places) - bearing - turn
        widths = np.full(len(places), width + math.hypot(ahead, left))
        return np.column_stack((places.real, places.imag, headings, widths))

    @staticmethod
    def _part(entry: Entry, sender: Sender, name: str) -> Iterable[float]:
        """The reading's range or bearing, if it has one."""
        pairs = zip(sender.sensor.measures, entry.values, strict=True)
        return [value for measure, value in pairs if measure == name]


def _with_variances(P: Array, states: list[int] | Array, variances: Array | float) -> Array:
    """Covariances in which these states are independent of all else."""
    P = P.copy()
    P[..., states, :] = P[..., :, states] = 0
    P[..., states, states] = variances
    return P


def _spread(belief: Belief, rows: Array, x: Array, P: Array, log_weights: Array) -> Belief:
    """New filters, which take their senders from the histories `rows`."""
    histories = belief.histories.take(rows, log_weights)
    return chosen(belief._replace(x=x, P=P, histories=histories), np.arange(len(x)), log_weights)


def _best(belief: Belief) -> Belief:
    return chosen(belief, np.zeros(1, dtype=np.intp), np.zeros(1))
