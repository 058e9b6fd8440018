"""One reading's update of the mixture.

Every hypothesis has a child for each candidate sender and each event. All are scored from the
innovations, and the best get the Kalman update, which also gives their exact weights.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from permfusion_ros.core import kalman, reduction
from permfusion_ros.core.fault_modes import FROZEN, WILD
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.mixture import events
from permfusion_ros.core.readings.mixture.association import Candidates
from permfusion_ros.core.readings.mixture.channels import Channel, Residuals
from permfusion_ros.core.readings.mixture.densities import Density, by_value, of_unused
from permfusion_ros.core.readings.mixture.events import Event, Events, Odds
from permfusion_ros.core.readings.mixture.hypotheses import Hypotheses, Offsets, log_sum
from permfusion_ros.core.readings.mixture.reduce import NEGLIGIBLE, ROOM
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.reading import Entry

CHILDREN = 2 * ROOM  # that are updated, beside the best of each parent and of each event
_MINOR_SIBLING = 6.0  # nats; with no events, a sender so much less likely is dropped at once
_NEW_OFFSETS = 2  # senders that may get offsets at one reading
_LEAST_SPAN = 10.0  # deviations; else a vague belief would take every reading for clutter
_STAYS = 0.1  # the share of a detector's clutter that stays in view
_CLUTTER, _NEWCOMER = -1, -2  # in place of a column of events


class Question(NamedTuple):
    """A reading, and all that is known of it beside the hypotheses."""

    entry: Entry
    channel: Channel
    events: Events
    candidates: Candidates
    spans: list[float]  # of clutter, by value
    room: int  # for children, where no fault event can happen
    nobody: int = 0  # the sender of clutter
    newcomer: int | None = None  # the number for an unmapped thing, if one may come into view


class Fit(NamedTuple):
    """A reading against every hypothesis and candidate."""

    residuals: Residuals
    variances: Array  # of the innovations
    nis: Array  # without the values that a hypothesis does not use
    log_likelihoods: Array  # likewise
    unused: Array | None  # which those are, if there are any


class Children(NamedTuple):
    """The updated mixture, the heaviest first, and where each row came from."""

    hypotheses: Hypotheses
    parents: Array
    choices: Array  # among the candidates
    senders: Array
    events: Array
    log_likelihood: float
    cut: float  # the share of the weight for which there was no room


def log_clutter(spans: list[float], variances: list[float]) -> list[float]:
    """By value, the density of a reading that nothing predicts, given the innovations'."""
    pairs = zip(spans, variances, strict=True)
    return [-math.log(max(span, _LEAST_SPAN * math.sqrt(variance))) for span, variance in pairs]


def fitted(old: Hypotheses, entry: Entry, channel: Channel, senders: Array) -> Fit:
    """The innovations."""
    residuals = channel.residuals(old, entry, senders)
    S = _covariances(residuals, old.P)
    variances, misses = S.diagonal(0, 2, 3), residuals.values
    unused = _unused(residuals.modes) if old.modes.size else None
    if unused is not None:
        misses, S = misses * ~unused, _without(S, unused)
    inverse, log_det = kalman.whiteners(S)
    white = (inverse @ misses[..., None])[..., 0]
    nis = (white * white).sum(axis=2)
    log_likelihoods = (nis + log_det + channel.width * kalman.LOG_TAU) * -0.5
    return Fit(residuals, variances, nis, log_likelihoods, unused)


def updated(
    old: Hypotheses, layout: Layout, asked: Question, fit: Fit, odds: Odds | None
) -> Children:
    """The mixture after the reading. With no `odds`, no event can happen at it."""
    entry, channel, residuals = asked.entry, asked.channel, fit.residuals
    clutter = np.array(log_clutter(asked.spans, fit.variances[0].min(axis=0).tolist()))
    scores, densities = fit.log_likelihoods[:, :, None], None
    uninformed = None if asked.candidates.clutter is None else clutter
    if fit.unused is not None:
        scores = scores + of_unused(residuals, fit.variances, entry, uninformed)[:, :, None]
    if odds:
        sound = residuals.values, fit.variances
        if odds.seconds and residuals.modes.any():
            plain = channel.residuals(old, entry, asked.candidates.senders, sound=True)
            sound = plain.values, _covariances(plain, old.P).diagonal(0, 2, 3)
        densities = by_value(residuals, fit.variances, sound, entry, clutter, uninformed)
    priors = old.log_weights[:, None] + asked.candidates.log_priors
    if odds and densities is not None:
        kinds = channel.kinds(asked.candidates.senders)
        exact, chances = scores[:, :, 0], asked.events.log_priors(old, residuals, kinds, odds)
        scores = asked.events.log_densities(densities)
        scores[:, :, 0] = exact  # the other events are scored as if the values were independent
        priors = priors[:, :, None] + chances
    else:
        priors = priors[:, :, None]

    parents, choices, columns, log_weights, cut = _best(old, asked, priors, scores, clutter, odds)
    everyone = asked.candidates.senders
    senders, new = everyone[parents % len(everyone), choices], old
    happened = np.where(columns < 0, Event.OUTLIER, asked.events.events[columns])
    if asked.newcomer is not None:
        senders[columns == _NEWCOMER], happened[columns == _NEWCOMER] = asked.newcomer, Event.MOVE
    own = residuals.take(parents, choices)
    if len(changing := (happened >= Event.SHIFT).nonzero()[0]):
        new, fits = _with_room(old, asked, senders, changing, own.units[:, 0])
        parents, choices, columns, log_weights, senders, happened = (
            each[fits] for each in (parents, choices, columns, log_weights, senders, happened)
        )
        own = own.take(fits, 0 * fits)
    new = new.take(parents, log_weights)

    groups = asked.events.groups[np.maximum(columns, 0)]
    scored = (columns < 0) | (happened == Event.MOVE)  # their update says nothing of their weight
    if (happened[columns != _CLUTTER] != Event.NONE).any():
        variances = fit.variances[parents, choices]
        scored |= asked.events.apply(new, entry, own, senders, happened, groups, variances)
        own = channel.residuals(new, entry, senders[:, None])
    modes = own.modes[:, 0]
    unused = (modes == WILD) | (modes == FROZEN) | (groups & (happened == Event.OUTLIER)[:, None])
    x, P, exact = _corrected(new, layout, own, unused if unused.any() else None)

    if densities is not None:
        kinds = np.where(groups, events.DENSITY_OF[happened, None], Density.AS_IT_IS)
        each = densities[parents[:, None], choices[:, None], kinds, np.arange(channel.width)]
        exact += np.where(unused, each, -1.0 * (kinds == Density.WIDE)).sum(axis=1)
        exact += priors[parents, choices, np.maximum(columns, 0)]
        log_weights = np.where(scored, log_weights, exact)
    senders[columns == _CLUTTER] = asked.nobody
    if len(x) == 1:
        new = Hypotheses(np.zeros(1), x, P, *new[3:])
        return Children(new, parents, choices, senders, happened, log_weights.item(), cut)
    total, order = log_sum(log_weights), (-log_weights).argsort(kind="stable")
    new = new._replace(x=x, P=P).take(order, log_weights[order] - total)
    origins = parents[order], choices[order], senders[order], happened[order]
    return Children(new, *origins, total - math.log1p(-cut), cut)


def tempered(children: Children, before: Array, news: float) -> Children:
    """With each parent's likelihood raised to the power `news`. Siblings keep their odds."""
    new, parents = children.hypotheses, children.parents
    families = np.log(np.bincount(parents, np.exp(new.log_weights)) + 1e-300)[parents]
    log_weights = new.log_weights + children.log_likelihood
    log_weights -= (1 - news) * (families + children.log_likelihood - before[parents])
    total, order = log_sum(log_weights), (-log_weights).argsort(kind="stable")
    new, origins = new.take(order, log_weights[order] - total), children[1:5]
    return Children._make((new, *[each[order] for each in origins], total, children.cut))


def plainly_updated(old: Hypotheses, layout: Layout, entry: Entry, fit: Fit) -> Hypotheses:
    """The Kalman update of every hypothesis by its one sender, with weights that are not scaled."""
    residuals, unused = fit.residuals, fit.unused
    weights = old.log_weights + fit.log_likelihoods[:, 0]
    if unused is not None:
        weights += of_unused(residuals, fit.variances, entry, None)[:, 0]
    x, P, _ = _corrected(old, layout, residuals, None if unused is None else unused[:, 0])
    return Hypotheses(weights, x, P, *old[3:])


def _best(
    old: Hypotheses,
    asked: Question,
    priors: Array,
    scores: Array,
    clutter: Array,
    odds: Odds | None,
) -> tuple[Array, Array, Array, Array, float]:
    """The parent, candidate, column and score of each child that is worth an update; the cut."""
    count, candidates, width = scores.shape
    table = (priors + scores).reshape(count, -1)
    if asked.candidates.clutter is not None:
        nobody = old.log_weights + np.log(asked.candidates.clutter) + clutter.sum()
        kinds = np.log([1.0] if asked.newcomer is None else [1 - _STAYS, _STAYS])
        table = np.concatenate((table, nobody[:, None] + kinds), axis=1)
    flat, cut = table.ravel(), 0.0
    if odds and odds.seconds:
        cells = reduction.prune(flat, CHILDREN, NEGLIGIBLE)
        of_parents = table.argmax(axis=1) + table.shape[1] * np.arange(count)
        row, column = np.divmod(
            (priors + scores).reshape(-1, width).argmax(axis=0) * width + np.arange(width),
            candidates * width,
        )
        cells = np.unique(np.concatenate((cells, of_parents, row * table.shape[1] + column)))
        cells = cells[flat[cells] > flat.max() - NEGLIGIBLE]
        cells = cells[(-flat[cells]).argsort(kind="stable")]
    else:
        if asked.candidates.clutter is not None:
            minor = table < table.max(axis=1, keepdims=True) - _MINOR_SIBLING
            flat = np.where(minor, -np.inf, table).ravel()
        cells = reduction.prune(flat, asked.room, NEGLIGIBLE)
        if len(cells) == asked.room:
            cut = max(-math.expm1(log_sum(flat[cells]) - log_sum(flat)), 0.0)
    parents, rest = np.divmod(cells, table.shape[1])
    choices, columns = np.divmod(rest, width)
    extra = rest >= candidates * width
    columns = np.where(extra, _CLUTTER - (rest - candidates * width), columns)
    return parents, choices * ~extra, columns, flat[cells], cut


def _with_room(
    old: Hypotheses, asked: Question, senders: Array, changing: Array, units: Array
) -> tuple[Hypotheses, Array]:
    """With offsets for the senders whose modes change; and the children for which there is room."""
    held = set(old.offsets.senders.tolist())
    wanted: dict[int, int] = {}  # by sender, its first child
    for child, sender in zip(changing.tolist(), senders[changing].tolist(), strict=True):
        if sender not in held:
            wanted.setdefault(sender, child)
    fits, refused = np.ones(len(senders), dtype=bool), list(wanted)[_NEW_OFFSETS:]
    if refused:
        fits[changing] = ~np.isin(senders[changing], refused)
    if children := list(wanted.values())[:_NEW_OFFSETS]:
        owners = np.repeat(senders[children], units.shape[1])
        stamps = np.full(len(owners), asked.entry.stamp)
        sighted = np.full(len(owners), bool(asked.channel.first.sightings))
        old = old.with_offsets(Offsets(owners, units[children].ravel(), stamps, sighted))
    return old, fits.nonzero()[0]


def _corrected(
    new: Hypotheses, layout: Layout, own: Residuals, unused: Array | None
) -> tuple[Array, Array, Array]:
    """The Kalman update by the values that are used, and their log likelihood."""
    misses, J, R = own.values[:, 0], own.J[:, 0], own.R[:, 0]
    if unused is not None:
        misses, J, R = misses * ~unused, J * ~unused[:, :, None], _without(R, unused)
    fit = kalman.innovation(new.P, J, misses, R)
    correction, P = kalman.update(new.P, fit)
    x = layout.space.plus(new.x, correction)
    if unused is not None and (idle := _unused(own.modes)) is not None:
        # The offset of a wild or frozen value is only kept to be reported: its last residual.
        rows, _, values = at = idle.nonzero()
        b = new.places[own.offsets[rows % len(own.offsets), 0, values]]
        x[rows, b] = offsets = own.values[at] / own.units[rows % len(own.units), 0, values]
        P[rows, b, b] = offsets * offsets + 1
    return x, P, fit.log_likelihood


def _covariances(residuals: Residuals, P: Array) -> Array:
    J = residuals.J
    JP = (J.reshape(len(J), -1, P.shape[1]) @ P).reshape(J.shape)
    return JP @ J.swapaxes(2, 3) + residuals.R


def _unused(modes: Array) -> Array | None:
    unused = (modes == WILD) | (modes == FROZEN)
    return unused if unused.any() else None


def _without(S: Array, unused: Array) -> Array:
    """Covariances in which the unused values are independent, and have the density 1 at zero."""
    used = ~unused
    own = unused[..., None] * np.eye(S.shape[-1]) / math.tau
    return S * (used[..., None] & used[..., None, :]) + own
