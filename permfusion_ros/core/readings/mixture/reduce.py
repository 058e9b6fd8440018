"""Keeps the mixture small: merges hypotheses that have met again, and prunes the rest."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core import reduction
from permfusion_ros.core.fault_modes import MOVED
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.mixture.hypotheses import Hypotheses, log_sum
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.reading import SECOND

ROOM = 24  # hypotheses
DETECTOR_ROOM = 256  # where a detection may be of many beacons; all pairs can still be compared
SEARCH_ROOM = 2048
NEGLIGIBLE = 20.0  # nats below the best
_NEARLY_ALL = 0.999
_MINOR = 3.0  # nats; so much lighter, a hypothesis merges with one that names other senders
_ALIKE = 3.0  # times the lesser variance, by which those of two that merge may differ
_MOST_LEEWAY = 36.0  # on the squared distance within which they may
_HEAD_START = 6.0  # nats, for the best hypothesis with each mode of each value, or label
_MOST_PLACES, _ELSEWHERE = 6, 3.0  # hypotheses that are kept for lying so many deviations apart
_MOST_OFFSETS = 16
_STALE = 60 * SECOND  # unheard for so long, an offset is dropped
_STALE_SOONER, _UNLIKELY = 3 * SECOND, 0.05  # if unmapped, or no likelier than that
_KEYS = np.random.default_rng(0).integers(1, 2**40, 4096)  # to compare rows by one number


def reduced(old: Hypotheses, layout: Layout, room: int) -> tuple[Hypotheses, float]:
    """At most `room` hypotheses, and the share of the weight that was cut.

    Beyond `ROOM`, only so many are kept as hold nearly all the weight. The rows must be in order of
    weight, and their weights sum to 1.
    """
    count = old.count
    if count == 1:
        return old, 0.0
    leaders, compared = np.arange(count), old
    if count > DETECTOR_ROOM:
        compared = old.take(leaders[:DETECTOR_ROOM], old.log_weights[:DETECTOR_ROOM])
    leaders[:DETECTOR_ROOM] = _leaders(compared, layout)
    weights = np.bincount(leaders, np.exp(old.log_weights), count)
    ranks = np.log(weights + 1e-300)
    kept = reduction.prune(ranks, max(room, DETECTOR_ROOM), NEGLIGIBLE)
    if len(kept) > ROOM == room:
        kept = kept[np.sort((-_with_reserves(old, layout, kept, ranks[kept])).argsort()[:ROOM])]
    elif len(kept) > ROOM:
        needed = int(np.searchsorted(weights[kept].cumsum(), _NEARLY_ALL)) + 1
        needed, place = min(max(ROOM, needed), room), layout.space.position
        # The widest has taken the least on trust, and can still find what the others have missed.
        widest = old.P[kept[:, None], place, place].sum(axis=1).argmax()
        kept = np.append(kept[: needed - 1], kept[max(widest, needed - 1)])
    held = weights[kept].sum()
    new = old.take(kept, ranks[kept] - np.log(held))
    places = np.full(count, -1)
    places[kept] = np.arange(len(kept))
    others = ((places[leaders] >= 0) & (places < 0)).nonzero()[0]
    if len(others):
        heads = np.flatnonzero(np.bincount(leaders[others]))
        rows = np.concatenate((heads, others))
        gaps = layout.space.minus(old.x[rows], old.x[leaders[rows]])
        groups = heads.searchsorted(leaders[rows])
        merged, at = (
            reduction.merge(groups, old.log_weights[rows], gaps, old.P[rows]),
            places[heads],
        )
        new.x[at], new.P[at] = layout.space.plus(old.x[heads], merged.shifts), merged.P
        new.last[at] = merged.shares.dot(old.last[rows])
        new.shares[at] = merged.shares.dot(old.shares[rows])
    return new, max(1 - held, 0.0)


def without_idle_offsets(old: Hypotheses, stamp: int, nobody: int) -> Hypotheses:
    """Offsets need states only while in use. If too many are, the least likely go."""
    if not old.modes.size:
        return old
    senders, heard = old.offsets.senders, old.offsets.heard
    same = senders[:, None] == senders
    use = (np.exp(old.log_weights).dot(old.modes > 0) * same).max(axis=1)
    use *= stamp - heard < np.where((senders > nobody) | (use < _UNLIKELY), _STALE_SOONER, _STALE)
    if use.all() and len(use) <= _MOST_OFFSETS:
        return old
    worth = use / (1 + (stamp - heard) / SECOND)
    better = (worth > worth[:, None]) | ((worth == worth[:, None]) & (senders <= senders[:, None]))
    return old.only_offsets(((use > 0) & (better.sum(axis=1) <= _MOST_OFFSETS)).nonzero()[0])


def all_sound(old: Hypotheses, nobody: int) -> Hypotheses:
    """The hypotheses with no fault and no slip, or else the best; and with no offsets."""
    own = old.modes[:, old.offsets.senders < nobody]
    rows = (~own.any(axis=1) & (old.slip == 0)).nonzero()[0]
    rows = rows if len(rows) else np.zeros(1, dtype=np.intp)
    new = old.take(rows, old.log_weights[rows] - log_sum(old.log_weights[rows]))
    return new._replace(slip=0 * new.slip).only_offsets(rows[:0])


def _leaders(old: Hypotheses, layout: Layout) -> Array:
    """For each hypothesis, the heaviest with the same modes that it is close to."""
    keys = _keys(np.concatenate((old.modes, old.labels, old.slip[:, None]), axis=1))
    close = keys[:, None] == keys
    if old.trail.size:
        # Those that name other senders stay apart, so that the step's arrangements are joint.
        trails, weights = _keys(old.trail), old.log_weights
        minor = (weights[:, None] < weights - _MINOR) | (np.arange(old.count) >= ROOM // 2)[:, None]
        close &= (trails[:, None] == trails) | minor
    light, heavy = np.tril(close, -1).nonzero()
    if not len(light):
        return np.arange(old.count)
    variances = old.P.diagonal(0, 1, 2)
    one, other = variances[light], variances[heavy]
    least = np.minimum(one, other) + 1e-30
    gaps = layout.space.minus(old.x[light], old.x[heavy])
    # A light hypothesis may be further off, as it moves the merged one so much less.
    lighter = np.exp(np.minimum(old.log_weights[heavy] - old.log_weights[light], NEGLIGIBLE))
    leeway = least * np.minimum(np.maximum(lighter / _ALIKE, 1), _MOST_LEEWAY)[:, None]
    near = (gaps * gaps <= reduction.MERGE_WITHIN**2 * leeway) & (
        abs(one - other) <= _ALIKE * leeway
    )
    close[light, heavy] = near.all(axis=1)
    return reduction.leaders_of(close)


def _with_reserves(old: Hypotheses, layout: Layout, rows: Array, log_weights: Array) -> Array:
    """Ranks that favour variety, as a fault that has just begun has no evidence yet.

    The best with each size of slip is always kept: else one sensor's many modes crowd out that
    the motion is wrong, and all sensors are blamed in turn. So are the best few that put the rig
    elsewhere than any heavier one, since only those keep the covariance honest.
    """
    ranks, modes = log_weights.copy(), np.concatenate((old.modes[rows], old.labels[rows]), axis=1)
    cells = (modes + (MOVED + 2 + old.labels.shape[1]) * np.arange(modes.shape[1])).ravel()
    ranks[np.unique(cells, return_index=True)[1] // max(modes.shape[1], 1)] += _HEAD_START
    ranks[np.unique(old.slip[rows], return_index=True)[1]] = np.inf
    pose = layout.pose
    gaps = layout.space.minus(old.x[rows], old.x[rows[0]])[:, pose]
    variances = old.P[rows[:, None], pose, pose]
    apart, last = np.ones(len(rows), dtype=bool), 0
    for _ in range(_MOST_PLACES):
        near = (gaps - gaps[last]) ** 2 + variances <= _ELSEWHERE**2 * variances[last]
        apart &= ~(near & (variances[last] <= _ELSEWHERE**2 * variances)).all(axis=1)
        if not apart[last := int(apart.argmax())]:
            break
        ranks[last] = np.inf
    return ranks


def _keys(rows: Array) -> Array:
    return rows.dot(_KEYS.take(np.arange(rows.shape[1]), mode="wrap"))
