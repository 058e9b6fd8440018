"""How a sensor sits on the robot, by the bag's transforms."""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.drafting.draft import CENTRE, Mount
from permfusion_ros.offline.drafting.frames import Frames
from permfusion_ros.offline.drafting.names import is_base_frame, is_world_frame, is_z_down, words
from permfusion_ros.offline.drafting.streams import Stream

DEFAULT_BASE = "base_link"
_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])  # REP 103: z ahead, x right, y down
_Z_DOWN = np.diag([1.0, -1.0, -1.0])
_SAME = 0.01  # metres or radians
_LEVEL = 0.99  # the cosine of a tilt that is not worth a scale


class Axis(NamedTuple):
    """Which of a vector's fields to read, and by what to multiply it."""

    column: int
    scale: float


class Placing(NamedTuple):
    """A sensor's axes as the columns of `rotation`, and its place, both in the robot's frame."""

    rotation: Array
    place: Array
    known: bool  # from transforms, and not by convention

    @property
    def central(self) -> bool:
        """Whether, seen from above, its axes are the robot's own."""
        return bool(np.abs([*(self.rotation - np.eye(3)).flat, *self.place[:2]]).max() < _SAME)

    @property
    def up(self) -> Axis:
        return axis_along(self.rotation[2])

    @property
    def ahead(self) -> Axis:
        """The level axis that points most nearly ahead or astern."""
        level = np.linalg.norm(self.rotation[:2], axis=0)
        index = int(np.where(np.arange(3) == self.up.column, 0, np.abs(self.rotation[0])).argmax())
        return Axis(index, math.copysign(_unless_level(level[index]), self.rotation[0, index]))

    @property
    def left(self) -> Axis:
        """The level axis at right angles to `ahead`."""
        index = 3 - self.up.column - self.ahead.column
        level = float(np.linalg.norm(self.rotation[:2, index]))
        return Axis(index, math.copysign(_unless_level(level), self.rotation[1, index]))

    def mount(self, axis: Axis | None = None) -> Mount:
        """The mount of a sensor that looks along `axis`, or for which only the place matters."""
        x, y, _ = self.rotation[:, axis.column] * axis.scale if axis else (1.0, 0.0, 0.0)
        mount = np.round([*self.place[:2], math.atan2(y, x)], 3) + 0.0
        return tuple(mount.tolist()) if self.known else CENTRE

    def mount_in_space(self) -> Mount:
        """x, y, z, roll, pitch and yaw."""
        with warnings.catch_warnings():  # at a pitch of 90 degrees, any split of the rest will do
            warnings.simplefilter("ignore")
            turn = Rotation.from_matrix(self.rotation).as_euler("xyz")
        return tuple((np.round([*self.place, *turn], 4) + 0.0).tolist())


def axis_along(direction: Array) -> Axis:
    """The axis nearest to a direction, with the scale that makes up for its tilt."""
    index = int(np.abs(direction).argmax())
    cosine = direction[index] / np.linalg.norm(direction)
    return Axis(index, math.copysign(_unless_level(abs(cosine)), cosine))


def _unless_level(cosine: float) -> float:
    return 1.0 if cosine > _LEVEL else float(1 / cosine)


def placing(stream: Stream, frames: Frames, base: str) -> Placing:
    """Where the stream's device is."""
    return placing_of(stream.own_frame, frames, base)


def placing_of(frame: str, frames: Frames, base: str) -> Placing:
    """With no transform, it is taken to be at the centre, with the axes that its name says."""
    pose = frames.pose(frame, base)
    if pose is not None:
        return Placing(pose[:3, :3], pose[:3, 3], frame != base)
    axes = _OPTICAL if "optical" in words(frame) else _Z_DOWN if is_z_down(frame) else np.eye(3)
    return Placing(axes, np.zeros(3), False)


def base_frame(streams: list[Stream], frames: Frames) -> str:
    """The robot's own frame: one that its messages name, or else one that they are fixed to."""
    own = [stream.own_frame for stream in streams if stream.own_frame]
    near = [
        frame
        for each in own
        for frame in sorted(frames.fixed_to(each), key=lambda name: not name.endswith(DEFAULT_BASE))
    ]
    roots = [frames.root(each) for each in own if frames.root(each) != each]
    bases = [frames.topmost_base(frame) for frame in own + near if is_base_frame(frame)]
    return next(iter(bases + [root for root in roots if not is_world_frame(root)]), DEFAULT_BASE)
