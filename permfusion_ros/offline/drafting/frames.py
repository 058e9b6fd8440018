"""The frames that the bag's transforms hold fixed to one another."""

from __future__ import annotations

from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.drafting.names import is_base_frame, is_world_frame, words

_NUMBERS = attrgetter(
    *(f"transform.translation.{axis}" for axis in "xyz"),
    *(f"transform.rotation.{axis}" for axis in "xyzw"),
)


@dataclass
class _Link:
    parent: str
    numbers: tuple[float, ...]
    fixed: bool


class Frames:
    """All of `/tf_static`, and the transforms of `/tf` that never change, as ROS 1 sends mounts."""

    def __init__(self) -> None:
        self._links: dict[str, _Link] = {}  # by child

    def add(self, transform: Any, static: bool) -> None:
        """Take a `TransformStamped`."""
        parent = transform.header.frame_id.removeprefix("/")
        child = transform.child_frame_id.removeprefix("/")
        numbers = _NUMBERS(transform)
        if not (np.abs(numbers).max() < 1e9 and np.abs(numbers[3:]).max() > 0.1):
            return
        link = self._links.get(child)
        if link is None or static:
            # A robot that stands still is not mounted on its odometry's frame.
            driven = is_base_frame(child) and not is_base_frame(parent)
            self._links[child] = _Link(parent, numbers, static or not driven)
        elif (link.parent, link.numbers) != (parent, numbers):
            link.fixed = False

    def root(self, frame: str) -> str:
        """The furthest frame up the tree to which this one is fixed."""
        return self._from_root(frame)[0]

    def fixed_to(self, frame: str) -> list[str]:
        """Every frame that is fixed to this one."""
        return [each for each in self.known if self.root(each) == self.root(frame)]

    @property
    def known(self) -> list[str]:
        return sorted({*self._links, *(link.parent for link in self._links.values())})

    def topmost_base(self, frame: str) -> str:
        """The robot's frame nearest the root. Only that one can take a moving parent (REP 105)."""
        seen, top = set(), frame
        while (link := self._links.get(frame)) and link.fixed and frame not in seen:
            seen.add(frame)
            frame = link.parent
            top = frame if is_base_frame(frame) else top
        return top

    def is_aboard(self, frame: str) -> bool:
        """Whether it rides on a robot."""
        carried = any(map(is_base_frame, [frame, *self.fixed_to(frame)]))
        return (carried or "optical" in words(frame)) and not is_world_frame(frame)

    def pose(self, frame: str, base: str) -> Array | None:
        """The 4 by 4 pose of `frame` in `base`; None unless transforms fix one to the other."""
        (root, pose), (base_root, base_pose) = self._from_root(frame), self._from_root(base)
        return np.linalg.solve(base_pose, pose) if frame and root == base_root else None

    def _from_root(self, frame: str) -> tuple[str, Array]:
        pose, seen = np.eye(4), set()
        while (link := self._links.get(frame)) and link.fixed and frame not in seen:
            seen.add(frame)
            step = np.eye(4)
            step[:3, :3] = Rotation.from_quat(link.numbers[3:]).as_matrix()
            step[:3, 3] = link.numbers[:3]
            frame, pose = link.parent, step @ pose
        return frame, pose
