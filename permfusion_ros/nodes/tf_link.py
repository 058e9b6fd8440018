"""The one transform that a rig adds to /tf: a frame has one parent, and `odom` never jumps."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from permfusion_ros.core.rig.model import AXES, Model
from permfusion_ros.core.step import FusedStep
from permfusion_ros.formats.model_ros import default_frame
from permfusion_ros.formats.odometry import is_unknown, quaternion, require_pose
from permfusion_ros.nodes.diagnostics import Status
from permfusion_ros.nodes.frame_tree import LONGEST_GAP, Numbers, Pose, correction
from permfusion_ros.nodes.frames import (
    chosen_odom_frame,
    is_undecided,
    pose_inputs,
    usual_odom_frame,
)
from permfusion_ros.nodes.robot_odometry import TF, RobotOdometry

_LEAD_PERIODS = 2  # one until the next step, and one for that step to be published
_LEAD_MARGIN = 0.1  # seconds, for the way to the listeners
_WAITING_STEPS = 200  # for odometry that lags behind them
_DISCOVERY = 3.5  # seconds in which other broadcasters are found: Fast DDS announces every 3 s

Axes = list[float | None]


class Transform(NamedTuple):
    """A child frame's pose in its parent's."""

    parent: str
    child: str
    stamp: int
    numbers: Numbers


class TfLink:
    """Hears the others' transforms, and gives the rig's own for each step.

    A rig that is the robot's odometry gives the robot's frame, or the frame that it is fixed under.
    Any other gives the frame of the odometry, so that the robot is where it was fused to be. A pose
    is then compared only with the odometry of its own stamp, and waits for it if need be: the two
    differ by drift alone, so the last correction serves meanwhile. That is stamped ahead, since
    tf2 does not extrapolate, and Nav2 asks for the robot's pose in the map at the present time.
    """

    def __init__(
        self,
        model: Model,
        odom_frame: str = "",
        tolerance: float = 0.0,
        sources: Sequence[str] = ("/tf",),
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._mapping = mapping = require_pose(model)
        self._frame, self._robot = mapping.frame_id, mapping.child_frame_id
        self._odom = chosen_odom_frame(model, odom_frame)
        self._usual_odom = usual_odom_frame(model)
        self._is_undecided = not odom_frame and is_undecided(model)
        self._is_located = default_frame(model.all_sensors) == "map" or bool(pose_inputs(model))
        self._lead = round(1e9 * (tolerance or _LEAD_PERIODS * model.period + _LEAD_MARGIN))
        self._patience = LONGEST_GAP + round(1e9 * model.period)
        self._clock, self._began = clock, clock()
        self.odometry = RobotOdometry(self._robot, sources)
        self._parents: dict[str, tuple[str, float]] = {}  # by child: as others give it, and when
        self._unheard: deque[tuple[str, int]] = deque(maxlen=_WAITING_STEPS)  # of its own
        self._waiting: deque[tuple[int, Axes]] = deque(maxlen=_WAITING_STEPS)
        self._correction: tuple[int, Numbers] | None = None  # with its step's stamp
        self._source = ""
        self._unknown: list[str] = []
        self._stamp: int | None = None  # of the last step

    def wants(self, source: int, child: str) -> bool:
        """Whether a transform of this frame is worth reading."""
        return child in self.odometry.chains[source] or (source == TF and child == self._odom)

    def hear(self, source: int, transform: Transform) -> None:
        """One that is wanted. Its own come back too, but once: a second is a rival's."""
        parent, child, stamp, _ = transform
        if source == TF:
            if parent == self._frame and (child, stamp) in self._unheard:
                self._unheard.remove((child, stamp))
                return
            self._parents[child] = parent, self._clock()
        if child in self.odometry.chains[source]:
            self.odometry.add(source, *transform)

    def of_step(self, step: FusedStep) -> Transform | None:
        """None while there is none, or it would give a frame a second parent."""
        self._decide()
        state, variances = step.result.state.tolist(), step.result.covariance.diagonal()
        axes = [None if i is None else state[i] for i in self._mapping.pose]
        mapped = zip(AXES, self._mapping.pose, strict=True)
        self._unknown = [axis for axis, i in mapped if i is not None and is_unknown(variances[i])]
        self._stamp, child = step.stamp, self._child()
        if self._corrects:
            stamp, numbers = step.stamp + self._lead, self._corrected(step, axes)
        else:
            stamp, numbers = step.stamp, self._direct(child, axes)
        if numbers is None or self._gives_way(child):
            return None
        self._unheard.append((child, stamp))
        return Transform(self._frame, child, stamp, numbers)

    def examine(self, status: Status) -> None:
        """Adds what there is to say to the node's diagnostics."""
        self._decide()
        child = self._child()
        link = status.values["tf"] = f"{self._frame} to {child}"
        if self._corrects:
            status.values["tf: odometry from"] = self._source if self._correction else "none"
        if problem := self._problem(link):
            status.warnings["tf"] = problem
        if rival := self._rival(child):
            sequel = f", so {link} is withheld" if self._gives_way(child) else ""
            mend = "; if the rig's poses are in a map, set frame_id" * self._is_undecided
            status.warnings["tf rival"] = (
                f"another node broadcasts {rival} to {child}{sequel}; stop it, or unset "
                f"publish_tf{mend}"
            )

    @property
    def _corrects(self) -> bool:
        return self._odom != self._frame

    def _child(self) -> str:
        if self._corrects:
            return self._odom
        above = self.odometry.fixed_chain(self._robot)
        # Where /tf_static joins the two already, a link to its top would close a loop.
        return self._robot if above[-1] == self.odometry.fixed_chain(self._frame)[-1] else above[-1]

    def _decide(self) -> None:
        """Once another node moves the robot in a frame of its own, that is the odometry's."""
        if self._is_undecided and self._rival(self._child()):
            chain = self.odometry.chains[TF]
            if self._frame not in chain:
                self._odom = self._usual_odom if self._usual_odom in chain else chain[-1]
                self._is_undecided = False

    def _rival(self, child: str) -> str | None:
        """The parent that another node gives this frame."""
        if above := self.odometry.fixed_chain(child)[1:]:
            return above[0]
        parent, heard = self._parents.get(child, (None, 0.0))
        return parent if self._clock() - heard < LONGEST_GAP / 1e9 else None

    def _gives_way(self, child: str) -> bool:
        """To a rival with the same parent it need not, or two such nodes would both fall silent."""
        rival = self._rival(child)
        if self._is_undecided:
            return bool(rival) or self._clock() - self._began < _DISCOVERY
        return rival not in (None, self._frame) or len(self.odometry.fixed_chain(child)) > 1

    def _is_placed(self) -> bool:
        """A transform has no covariance, so a position that is a mere guess is kept off /tf."""
        return not ({"x", "y"} & set(self._unknown) and (self._corrects or self._is_located))

    def _direct(self, child: str, axes: Axes) -> Numbers | None:
        if not self._is_placed():
            return None
        if child != self._robot and (mount := self.odometry.fixed_in(child)):
            return _numbers(correction(axes, mount))
        values = [value or 0.0 for value in axes]
        return (*values[:3], *quaternion(*values[3:]))

    def _corrected(self, step: FusedStep, axes: Axes) -> Numbers | None:
        if step.restarted:
            self._waiting.clear()
            self._correction = None
        if self._is_placed():
            self._waiting.appendleft((step.stamp, axes))
            self._correct()
        if self._correction and step.stamp - self._correction[0] > self._patience:
            self._correction = None
        return self._correction and self._correction[1]

    def _correct(self) -> None:
        for newer, (stamp, axes) in enumerate(self._waiting):
            if found := self.odometry.at(self._odom, stamp):
                self._source = found[0]
                self._correction = stamp, _numbers(correction(axes, found[1]))
                while len(self._waiting) > newer:
                    self._waiting.pop()
                return

    def _problem(self, link: str) -> str | None:
        unknown = ", ".join(self._unknown)
        if not self._is_placed():
            return f"no {link} on /tf: the robot is not found yet ({unknown})"
        if not self._corrects or self._stamp is None:
            return None
        if self._correction is None:
            cause = self.odometry.absence(self._odom, self._stamp)
            return cause and f"no {link} on /tf: {cause}"
        if self._source != "/tf":
            return (
                f"{link} is made from {self._source}, but nobody broadcasts {self._odom} to "
                f"{self._robot} on /tf at the step's time, which Nav2 and RViz need too"
            )
        return unknown and f"{link} is on /tf, but the robot's {unknown} is not known yet"


def _numbers(pose: Pose) -> Numbers:
    return (*pose.place.tolist(), *pose.turn.as_quat().tolist())
