"""What the other nodes say of the robot's frames, which `map` to `odom` is worked out from."""

from __future__ import annotations

from collections.abc import Sequence

from permfusion_ros.nodes.frame_tree import LONGEST_GAP, FrameTree, Numbers, Pose, Trail

TF = 0  # the number of /tf among the sources


class RobotOdometry:
    """The robot's pose in the frames above it: from /tf or, if it is not there, from the inputs.

    `sources` names /tf, and then each Odometry input.
    """

    def __init__(self, robot: str, sources: Sequence[str]) -> None:
        self._robot = robot
        self._sources = sources
        self._fixed: dict[str, Trail] = {}
        self._trees = [FrameTree(robot, self._fixed) for _ in sources]
        self.chains = [[robot] for _ in sources]  # by source: the robot's frame, its parent, ...
        self._newest: dict[str, dict[int, int]] = {}  # by parent and source, the last stamp
        self._began: dict[str, int] = {}  # by parent, the first

    def add(self, source: int, parent: str, child: str, stamp: int, numbers: Numbers) -> None:
        """A transform whose child is in the source's chain."""
        self._trees[source].add(parent, child, stamp, numbers)
        self.chains[source] = self._trees[source].chain()
        self._began.setdefault(parent, stamp)
        self._newest.setdefault(parent, {})[source] = stamp

    def add_fixed(self, parent: str, child: str, numbers: Numbers) -> None:
        """A transform of /tf_static."""
        self._fixed[child] = Trail(parent, fixed=True)
        self._fixed[child].add(0, numbers)
        self.chains = [tree.chain() for tree in self._trees]

    def fixed_chain(self, frame: str) -> list[str]:
        """A frame, and those above it on /tf_static."""
        return FrameTree(frame, self._fixed).chain()

    def fixed_in(self, frame: str) -> Pose | None:
        """The robot's pose in a frame that /tf_static puts above it."""
        return FrameTree(self._robot, self._fixed).robot_in(frame, 0)

    def at(self, odom: str, stamp: int) -> tuple[str, Pose] | None:
        """The pose and its source. /tf is waited for, as that is what the listeners will use."""
        newest = self._newest.get(odom, {})
        for source, tree in enumerate(self._trees):
            if pose := tree.robot_in(odom, stamp):
                return self._sources[source], pose
            if source in newest and 0 < stamp - newest[source] < LONGEST_GAP:
                break
        return None

    def absence(self, odom: str, stamp: int) -> str | None:
        """Why there is no pose at this stamp; None if the odometry has only just begun."""
        if newest := self._newest.get(odom):
            ago = min((stamp - each for each in newest.values()), key=abs)
            if abs(ago) < LONGEST_GAP and stamp - self._began[odom] < LONGEST_GAP:
                return None
            when = f"{abs(ago) / 1e9:.3g} s {'before' if ago > 0 else 'after'}"
            return f"no odometry at the step's time: the last is stamped {when} it"
        tops = {chain[-1] for chain in self.chains} - {self._robot}
        return f"no odometry: nothing gives {odom} to {self._robot}" + (
            f"; if {' or '.join(sorted(tops))} is the odometry's frame, set odom_frame"
            if tops
            else ", on /tf or in an Odometry input; if there is none, set odom_frame to the rig's"
        )
