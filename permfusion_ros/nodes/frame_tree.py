"""Where the robot was in its odometry's frame at any recent time, and the way from the map there.

tf2's own buffer would do this for every frame of the robot, and wake Python for every message.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from permfusion_ros.core.linalg import Array

_MEMORY = 10 * 10**9  # nanoseconds of poses that are kept, as in tf2
_MOST_POSES = 20_000  # for stamps that hardly advance
LONGEST_GAP = 2 * 10**9  # nanoseconds between two poses, beyond which the way is not known
_LONGEST_CHAIN = 16  # frames above the robot's; more is a loop

Numbers = tuple[float, ...]  # x, y and z, then a quaternion's x, y, z and w


class Pose(NamedTuple):
    """A child frame in its parent's."""

    place: Array
    turn: Rotation

    def then(self, child: Pose) -> Pose:
        """The pose of a frame that is given in this one."""
        return Pose(self.place + self.turn.apply(child.place), self.turn * child.turn)


def numbers_of(place: Any, turn: Any) -> Numbers | None:
    """A message's position and quaternion; None if they are no pose."""
    numbers = (place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w)
    valid = math.hypot(*numbers) < 1e100 and math.hypot(*numbers[3:]) > 1e-6
    return numbers if valid else None


class Trail:
    """One frame's recent poses in its parent's. A `fixed` one holds at all times."""

    def __init__(self, parent: str, *, fixed: bool = False) -> None:
        self.parent = parent
        self._fixed = fixed
        self._poses: list[tuple[int, Numbers]] = []

    def add(self, stamp: int, numbers: Numbers) -> None:
        """A pose that is much older than the newest means that time went back."""
        poses = self._poses
        if poses and stamp < poses[-1][0] - LONGEST_GAP:
            poses.clear()
        poses.insert(bisect_left(poses, stamp + 1, key=itemgetter(0)), (stamp, numbers))
        if poses[0][0] < stamp - _MEMORY or len(poses) > _MOST_POSES:
            del poses[0]

    def at(self, stamp: int) -> Pose | None:
        """Between two poses that were heard, and never beyond them."""
        poses = self._poses
        index = 0 if self._fixed else bisect_left(poses, stamp, key=itemgetter(0))
        if index == len(poses):
            return None
        later, numbers = poses[index][0], np.array(poses[index][1])
        if not self._fixed and later != stamp:
            earlier, before = poses[index - 1][0], np.array(poses[index - 1][1])
            if index == 0 or later - earlier > LONGEST_GAP:
                return None
            if before[3:] @ numbers[3:] < 0:  # q and -q are one rotation
                before[3:] *= -1
            numbers += (before - numbers) * ((later - stamp) / (later - earlier))
        return Pose(numbers[:3], Rotation.from_quat(numbers[3:]))


class FrameTree:
    """The frames from the robot's own upwards, as far as one source tells of them.

    The frames in `fixed` may be shared between trees.
    """

    def __init__(self, robot: str, fixed: dict[str, Trail]) -> None:
        self._robot = robot
        self._fixed = fixed
        self._moving: dict[str, Trail] = {}

    def chain(self) -> list[str]:
        """The robot's frame, its parent, and so on."""
        frames = [self._robot]
        while (trail := self._trail(frames[-1])) and len(frames) < _LONGEST_CHAIN:
            frames.append(trail.parent)
        return frames

    def add(self, parent: str, child: str, stamp: int, numbers: Numbers) -> None:
        """A moving frame was heard of."""
        trail = self._moving.get(child)
        if trail is None or trail.parent != parent:
            trail = self._moving[child] = Trail(parent)
        trail.add(stamp, numbers)

    def robot_in(self, frame: str, stamp: int) -> Pose | None:
        """The robot's pose in a frame above it, if every link is known at that time."""
        pose, child = None, self._robot
        for _ in range(_LONGEST_CHAIN):
            trail = self._trail(child)
            if trail is None or (link := trail.at(stamp)) is None:
                return None
            pose, child = link if pose is None else link.then(pose), trail.parent
            if child == frame:
                return pose
        return None

    def _trail(self, child: str) -> Trail | None:
        return self._moving.get(child) or self._fixed.get(child)


def correction(axes: Sequence[float | None], odometry: Pose) -> Pose:
    """The odometry's frame in the map, such that the robot is at `axes`: x, y, z, roll, pitch, yaw.

    An axis that is None is not estimated, and stays as the odometry has it.
    """
    own = odometry.turn.as_euler("xyz")
    angles = [kept if given is None else given for given, kept in zip(axes[3:], own, strict=True)]
    turn = Rotation.from_euler("xyz", angles) * odometry.turn.inv()
    turned = turn.apply(odometry.place)
    shift = [0.0 if given is None else given - at for given, at in zip(axes, turned, strict=False)]
    return Pose(np.array(shift), turn)
