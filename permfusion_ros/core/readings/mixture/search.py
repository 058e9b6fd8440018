"""Global localisation: hypotheses spread over all the places where the rig may be.

An extended Kalman filter needs a good guess. So an unknown heading becomes a few headings, and a
first range becomes a ring of places, each narrow enough to linearise. The readings that follow
leave one.
"""

from __future__ import annotations

import math

import numpy as np

from permfusion_ros.core.fault_modes import MOVED, SOUND
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.mixture.association import MOST_CANDIDATES
from permfusion_ros.core.readings.mixture.channels import Channel
from permfusion_ros.core.readings.mixture.hypotheses import Hypotheses
from permfusion_ros.core.readings.mixture.reduce import SEARCH_ROOM
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.measurement import Measurement
from permfusion_ros.core.readings.models.spaces import wrapped
from permfusion_ros.core.readings.reading import Entry
from permfusion_ros.core.rig.sensors import Feed

WIDEST_HEADING = 0.6  # radians of deviation that one filter can take
_HEADINGS = 8
_WORTH_SPLITTING = 5.0  # nats below the best
_RING = 16  # places
_GRID = 7  # places along a side of the beacons' field, where only a bearing is read
_UNKNOWN = 0.25  # of the vague variance
_NEARBY = 0.4  # of the field's radius
_FAR_VAGUER = 9.0  # a ratio of variances
_SAME_PLACE = 3.0  # deviations of a reading within which two beacons look alike


class Search:
    """Turns a vague mixture into hypotheses that a reading can update."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._space = layout, layout.space
        self.vague = _UNKNOWN * layout.vagueness  # the variances from which nothing is known
        self.place = self._space.position[:2]
        # Then only the way that it goes tells a heading, and a wrong guess would not be mended.
        self.steers = self._space.steers and any(map(layout.sees_course, layout.sees))

    def is_nowhere(self, hypotheses: Hypotheses) -> bool:
        """Whether nothing is known of the position."""
        return any(hypotheses.P.item(0, i, i) >= self.vague.item(i) for i in self.place)

    def is_found(self, hypotheses: Hypotheses) -> bool:
        """Whether the hypotheses are at one place: no further apart than each is wide."""
        weights, places = np.exp(hypotheses.log_weights), hypotheses.x[:, self.place]
        apart = weights.dot((places - weights.dot(places)) ** 2).sum()
        own = weights.dot(hypotheses.P[:, self.place, self.place]).sum()
        return bool(apart <= own and not self.is_nowhere(hypotheses))

    def nearness(self, places: Hypotheses, origin: Array) -> Array:
        """For each hypothesis: 1 at the pose of `origin`, and a Gaussian about it."""
        space = self._space
        gaps = space.minus(places.x[:, : len(origin)], origin)
        squares = (gaps[:, self.place] ** 2).sum(axis=1) / (
            _NEARBY * self._layout.radius + 1e-9
        ) ** 2
        turns = 0.0 if space.heading is None else gaps[:, space.heading] / WIDEST_HEADING
        return np.asarray(np.exp((squares + turns * turns) / -2))

    def is_in_doubt(self, hypotheses: Hypotheses) -> bool:
        """Whether some that do not slip know the position far less well than others."""
        own = hypotheses.P[:, self.place, self.place].sum(axis=1)[hypotheses.slip == 0]
        return len(own) > 1 and bool(own.max() > _FAR_VAGUER * own.min())

    def at_reading(
        self, old: Hypotheses, entry: Entry, channel: Channel, sender: int
    ) -> Hypotheses:
        """With the unknown states that a reading sees put where it says, however far that is."""
        layout, seen = self._layout, channel.sees
        vague = old.P[:, seen, seen] >= self.vague[seen]
        steps, P = np.zeros(old.x.shape), old.P.copy()
        misses, J, *_ = channel.residuals(old, entry, np.array([[sender]]))
        for row in np.flatnonzero(vague.any(axis=1)):
            states = np.compress(vague[row], seen)
            shift = np.linalg.lstsq(J[row, 0][:, states], misses[row, 0], rcond=None)[0]
            # A speed that the update can reach keeps its correlation with the way already gone.
            far = ~layout.rates[states] | (shift**2 > layout.vagueness[states])
            steps[row, states[far]] = shift[far]
            P[row] = _with_variances(P[row], states[far], layout.vagueness[states[far]])
        return old._replace(x=layout.space.plus(old.x, steps), P=P)

    def with_headings(self, old: Hypotheses, room: int) -> Hypotheses:
        """Split each hypothesis whose heading is too vague to linearise about, best first."""
        yaw = self._space.heading
        if yaw is None or not self.steers:
            return old
        wide = old.P[:, yaw, yaw] > WIDEST_HEADING**2
        if not wide.any():
            return old
        wide &= old.log_weights > old.log_weights[0] - _WORTH_SPLITTING
        wide &= wide.cumsum() * (_HEADINGS - 1) <= room - old.count
        if not wide.any():
            return old
        rows = np.repeat(np.arange(old.count), np.where(wide, _HEADINGS, 1))
        new, split = old.take(rows, old.log_weights[rows]), wide[rows]
        turns = np.tile(wrapped(np.arange(_HEADINGS) * math.tau / _HEADINGS), wide.sum())
        x, P = new.x[split], new.P[split]
        spread = P[:, yaw, yaw] - (math.pi / _HEADINGS) ** 2  # that the turns are to make up
        known = P[:, yaw, yaw] < self._layout.vagueness[yaw]
        shares = np.exp(-(turns**2) * known / (2 * spread)).reshape(-1, _HEADINGS)
        new.log_weights[split] += np.log(shares / shares.sum(axis=1, keepdims=True)).ravel()
        # The other states follow the heading as far as they are correlated with it.
        slopes = P[:, yaw] / P[:, yaw, yaw, None]
        P -= slopes[:, :, None] * slopes[:, None] * spread[:, None, None]
        slopes[:, yaw] = 0
        x = self._space.plus(x, slopes * turns[:, None])
        self._space.turn(x, P, turns)
        new.x[split], new.P[split] = x, P
        return new.ordered()

    def forgotten(self, old: Hypotheses, senders: Array) -> Hypotheses:
        """The best hypothesis, if the rig may be anywhere: these senders were then never faulty."""
        layout, kept = self._layout, (old.modes[0] > SOUND) & (old.modes[0] < MOVED)
        owners = old.offsets.senders
        kept = np.isin(owners, owners[kept]) & ~np.isin(owners, senders)
        best = old.take(np.zeros(1, dtype=np.intp), np.zeros(1))
        best = best.only_offsets(np.flatnonzero(kept))
        heading = self._space.heading
        pose = self._space.position + ([] if heading is None else [heading])
        # A wrong place may have been taken for a beacon sensor's gain or bias.
        slots = [layout.slots[sensor] for sensor in layout.slots if sensor.beacons]
        own = [place for each in slots for place in (*each.gain, *each.bias) if place is not None]
        best.x[:, own], best.slip[:] = layout.mean[own], 0
        variances = [*layout.vagueness[pose], *layout.variance[own]]
        return best._replace(P=_with_variances(best.P, pose + own, np.array(variances)))

    def around(
        self, old: Hypotheses, entry: Entry, channel: Channel, senders: Array, nearest: bool
    ) -> tuple[Hypotheses | None, float]:
        """The best hypothesis, at every place from which one of these beacons would be read so.

        If there is no room for all, it gives None; or if asked, those `nearest` to where it was,
        and their share.
        """
        layout, space, yaw = self._layout, self._space, self._space.heading
        mean, variances, measurement = old.x[0], old.P[0].diagonal(), channel.first
        beacons, sightings = channel.places(senders), measurement.sightings
        assert sightings is not None
        distance = sightings.distance(entry.values)
        apart = np.hypot(*(beacons[:, :2] - mean[self.place]).T)
        if distance is not None and not self.is_nowhere(old):
            within = apart <= distance + 4 * math.sqrt(variances[self.place].max())
            beacons, apart = (beacons[within], apart[within]) if within.any() else (beacons, apart)
        headed = yaw is None or variances[yaw] < (WIDEST_HEADING / 2) ** 2
        poses = self._poses(old, entry, measurement, beacons[0], headed)
        splits = self.steers and not headed and np.isnan(poses[0, 3])
        # Headings that are not read are split off later, as far as there is room by then.
        room = SEARCH_ROOM // (len(poses) * (2 if splits else 1))
        if len(beacons) > room and not nearest:
            return None, 0.0
        chosen = beacons[np.sort(apart.argsort()[:room])]
        poses = np.concatenate([self._poses(old, entry, measurement, at, headed) for at in chosen])

        new = old.take(np.zeros(len(poses), dtype=np.intp), np.zeros(len(poses)))
        states, axes = list(space.position), len(space.position)
        widths = np.tile(poses[:, 4:] ** 2, axes)
        if axes > 2:
            widths[:, 2] = min(variances[states[2]], (layout.radius / 2) ** 2)
        if not np.isnan(poses[0, 3]):
            space.turn(new.x, new.P, poses[:, 3] - space.headings(new.x))
            states.append(yaw or 0)
            widths = np.column_stack((widths, np.full(len(poses), (math.pi / _RING) ** 2)))
        new.x[:, space.position] = poses[:, :axes]
        # A start that is merely vague still says which places are the likelier.
        gaps, known = space.minus(new.x, mean)[:, states], variances[states] < self.vague[states]
        log_weights = -(known * gaps**2 / (variances[states] + widths)).sum(axis=1) / 2
        new = new._replace(log_weights=log_weights, P=_with_variances(new.P, states, widths))
        return self.with_headings(new.ordered(), SEARCH_ROOM), len(chosen) / len(beacons)

    def widest(self, channel: Channel, senders: int, reach: float, in_view: int) -> float:
        """The position's variance above which a reading of beacons needs a search."""
        widest = min(self._layout.radius or math.inf, reach or math.inf) ** 2
        if senders > MOST_CANDIDATES and channel.places_beacons:
            # Else more beacons would fit than can be candidates, within four deviations.
            widest = min(widest, reach**2 * MOST_CANDIDATES / (16 * in_view))
        return min(widest, self.vague.item(self.place[0]))

    def is_symmetric(self, feed: Feed) -> bool:
        """Whether a turn maps a feed's beacons onto one another, and no other sensor would tell."""
        layout, pose = self._layout, {*self.place, self._space.heading}
        others = [sensor for sensor in layout.sees if sensor not in feed.sensors]
        if any(not sensor.beacons and layout.sees[sensor] & pose for sensor in others):
            return False
        if len(feed.senders) > SEARCH_ROOM // _RING:
            return False
        places = np.concatenate([layout.places[sensor] for sensor in feed.sensors]).dot([1, 1j, 0])
        places -= places.mean()
        sensor = feed.sensors[0]
        deviations = dict(zip(sensor.measures, np.sqrt(sensor.R.diagonal()), strict=True))
        metres = deviations.get("range") or deviations.get("forward")
        near = _SAME_PLACE * (metres or deviations.get("bearing", 0.0) * layout.radius)
        outermost = places[np.abs(places).argmax()]
        turns = [place / outermost for place in places if abs(place - outermost) > near]
        return not turns or any(
            np.abs(turn * places[:, None] - places).min(axis=1).max() <= near for turn in turns
        )

    def _poses(
        self, old: Hypotheses, entry: Entry, measurement: Measurement, beacon: Array, headed: bool
    ) -> Array:
        """Rows of x, y, z, the heading (NaN if it is not read) and the place's width."""
        layout, space, sightings = self._layout, self._space, measurement.sightings
        assert sightings is not None
        centre, distance = complex(*beacon[:2]), sightings.distance(entry.values)
        heights, noise = np.zeros(1), math.sqrt(measurement.R.max())
        if len(space.position) > 2:
            z = space.position[2]
            heights += old.x[0, z]
            if old.P[0, z, z] > (layout.radius / 2) ** 2:  # above the beacons, or below them
                heights = beacon[2] + np.array([-0.5, 0.5]) * min(
                    layout.radius, distance or math.inf
                )
        if measurement.sensor.places_beacons:
            ray = complex(*np.ravel(sightings.located(old.x[:1].T, entry.values)[:2]))
            ray -= complex(*old.x[0, self.place])
            turns = np.zeros(1) if headed else np.arange(_RING) * math.tau / _RING
            places = centre - ray * np.exp(1j * turns)[None].repeat(len(heights), 0)
            headings = np.nan if headed else space.headings(old.x[:1]) + turns
            width = abs(ray) * math.pi / _RING + noise
        else:
            if distance is None:
                side = np.linspace(-2, 2, _GRID) * layout.radius
                places = layout.middle + (side[:, None] + 1j * side).ravel() + 0 * heights[:, None]
                width = (side[1] - side[0]) / 2
            else:
                flat = np.sqrt(np.maximum(distance**2 - (beacon[2] - heights[:, None]) ** 2, 0.0))
                places = centre + flat * np.exp(1j * math.tau * np.arange(_RING) / _RING)
                width = math.pi * flat.max() / _RING + noise
            width += math.hypot(*sightings.arm)
            bearing = sightings.bearing(entry.values)
            headings = np.nan if bearing is None or headed else np.angle(centre - places) - bearing
        columns = np.broadcast_arrays(places.real, places.imag, heights[:, None], headings, width)
        return np.column_stack([column.ravel() for column in columns])


def _with_variances(P: Array, states: list[int] | Array, variances: Array | float) -> Array:
    """Covariances in which these states are independent of all else."""
    P = P.copy()
    P[..., states, :] = P[..., :, states] = 0
    P[..., states, states] = variances
    return P
