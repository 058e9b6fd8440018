"""How the robot moved, by the word of one stream."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.drafting.signals import (
    SPAN,
    Grid,
    Likeness,
    compare,
    peak,
    scatter,
    slope,
    smooth,
)
from permfusion_ros.offline.drafting.streams import FIX, Stream

FAINT_SPEED = 0.02  # m/s
FAINT_TURN = 0.05  # rad/s: a cheap gyro's bias
_WANDER = 0.3  # m/s, at which a satellite fix may move while its receiver does not
SPANS = (SPAN, 2 * SPAN, 4 * SPAN, 8 * SPAN)
_SWING = 0.3  # metres: a turn tighter than this is one on the spot
_PLAIN_GAIN = 0.1  # an error of gain that is written as a scale, and not left to the filter
_LEAST_GAIN = 0.02  # the deviation of a gain that looks right: tyres wear, and loads change
_ON_RAILS = 0.25  # of the noise ahead
_CLEAR = 20  # times its noise: a velocity whose size and direction can be trusted


class Motion:
    """A stream's signals on the grid. Those that it lacks are all NaN."""

    def __init__(self, stream: Stream, grid: Grid) -> None:
        self.stream = stream
        self.topic = stream.topic
        self.grid = grid
        self._times = grid.times

        def on_grid(name: str, columns: int) -> Array:
            part = stream.filled(name)
            return grid.means(part) if part else np.full((len(grid.times), columns), np.nan)

        self.position, self.heading = on_grid("position", 2), on_grid("heading", 1)[:, 0]
        self.linear, self.angular = on_grid("linear", 3), on_grid("angular", 3)
        self.acceleration = on_grid("acceleration", 3)
        self._has_twist = stream.filled("linear") is not None

    def position_at(self, times: Array) -> Array:
        """A row for each time."""
        columns = (np.interp(times, self._times, each, np.nan, np.nan) for each in self.position.T)
        return np.column_stack(tuple(columns))

    def velocity(self, span: float) -> Array:
        """From the positions, in their frame, as x + iy."""
        return slope(smooth(self.position, span)) @ np.array([1, 1j])

    def velocity_noise(self, span: float) -> float:
        """The deviation that the positions' noise gives `velocity`."""
        if not self.stream.rate:
            return 0.0
        return self.position_scatter * math.sqrt(2 / (self.stream.rate * span**3))

    @cached_property
    def position_scatter(self) -> float:
        part = self.stream.filled("position")
        return math.hypot(scatter(part, 0), scatter(part, 1)) / math.sqrt(2) if part else 0.0

    @cached_property
    def path_span(self) -> float:
        """The least smoothing with which the positions give a clear velocity, or else the most."""
        for span in SPANS:
            if peak(np.abs(self.velocity(span))) > _CLEAR * self.velocity_noise(span):
                break
        return span

    @property
    def span(self) -> float:
        """The smoothing that `speed` needs."""
        return SPAN if self._has_twist else self.path_span

    def speed(self, span: float) -> Array:
        """Over the ground, with no sign. A twist that stays at zero says that it is 0."""
        if self._has_twist:
            return np.asarray(np.linalg.norm(smooth(self.linear, span), axis=1))
        if not self.stream.filled("position"):
            return np.full(len(self.linear), 0.0 if self.at_rest else np.nan)
        return np.abs(self.velocity(span))

    @property
    def at_rest(self) -> bool:
        """Whether it has a twist of zeros, and no pose that shows the twist to be left unfilled."""
        parts = [self.stream.parts.get(name) for name in ("linear", "angular")]
        position = self.stream.filled("position")
        stays = position is None or not np.ptp(position.values, axis=0).any()
        return stays and all(part is not None and part.blank for part in parts)

    @cached_property
    def is_of_wheels(self) -> bool:
        """Whether its twist has next to no noise sideways, as no camera's or laser's has."""
        part = self.stream.filled("linear")
        return part is not None and scatter(part, 1) < _ON_RAILS * scatter(part, part.liveliest)

    @property
    def travels(self) -> bool:
        """Whether it is sure that the robot left its place."""
        return peak(self.speed(self.span)) > 2 * self.faint_speed(self.span)

    def speed_noise(self, span: float) -> float:
        """The deviation of `speed`, as far as it matters."""
        return 0.0 if self._has_twist else self.velocity_noise(span)

    def faint_speed(self, span: float) -> float:
        """A speed below which this stream cannot tell motion from rest."""
        return FAINT_SPEED + _WANDER * (self.stream.type == FIX) + 4 * self.speed_noise(span)

    def course_turn(self, span: float) -> Array:
        """The rate at which the path turns. Driving backwards does not change it."""
        velocity = self.velocity(span)
        least = max(self.faint_speed(span), _CLEAR / 2 * self.velocity_noise(span))
        velocity = np.where(np.abs(velocity) > least, velocity, np.nan)
        with np.errstate(invalid="ignore"):
            return np.asarray((slope(velocity) / velocity).imag)

    def turn(self, span: float = SPAN) -> Array:
        """The rate of turn by the heading, or else about the stream's own z axis."""
        if self.stream.filled("heading") and peak(np.diff(self.heading)):
            return slope(smooth(self.heading, span))
        return smooth(self.angular[:, 2], span)


def compare_speeds(motion: Motion, reference: Motion) -> Likeness:
    """Whether two streams tell of the same speed, and by what factor."""
    pair = motion, reference
    for span in SPANS:  # the least that lifts the faster one clear of both noises
        fastest = max(peak(each.speed(span)) for each in pair)
        if fastest > _CLEAR * max(each.speed_noise(span) for each in pair):
            break
    faint = max(motion.faint_speed(span), reference.faint_speed(span))
    ours, theirs = motion.speed(span), reference.speed(span)
    # While the robot turns on the spot, its parts have different speeds.
    turn = np.minimum(np.abs(motion.turn(span)), np.abs(reference.turn(span)))
    spins = np.minimum(ours, theirs) < _SWING * turn
    return compare(np.where(spins, np.nan, ours), theirs, faint, span)


def compare_turns(motion: Motion, reference: Motion) -> Likeness:
    """Likewise for the rate of turn, in either sense."""
    return compare(motion.turn(), reference.turn(), FAINT_TURN)


def split_gain(likeness: Likeness) -> tuple[float, float]:
    """The scale that undoes a plain error of gain, and the deviation of the gain that is left."""
    error = abs(likeness.gain - 1) if likeness.alike else 0.0
    if error > _PLAIN_GAIN:
        return 1 / likeness.gain, 2 * _LEAST_GAIN
    return 1.0, max(error, _LEAST_GAIN)
