"""What a centre of readings has to tell its user, in sentences that every output shows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from permfusion_ros.core.naming.result import GREAT_MISFIT
from permfusion_ros.core.phrases import listed
from permfusion_ros.core.readings.account.imu import imu_alerts, imu_findings
from permfusion_ros.core.readings.account.ledger import Ledger
from permfusion_ros.core.readings.account.swaps import Swaps
from permfusion_ros.core.readings.fuser import ReadingFuser
from permfusion_ros.core.readings.mixture.summary import SURE
from permfusion_ros.core.readings.models.inertial_motion import InertialMotion
from permfusion_ros.core.readings.reading import SECOND
from permfusion_ros.core.rig.sensors import Feed
from permfusion_ros.core.step import FusedStep

_MEMORY = 50  # steps over which doubt and misfit are averaged
_LEAST_MEMORY = 5.0  # seconds; a shorter one would take a single manoeuvre for a wrong model
_QUIET = 5 * SECOND  # a sensor unheard for this long is reported
_BRIEF = 1.0  # seconds; a search or a dispute that ends sooner is not worth a warning
_GREAT_DOUBT = 0.5
_NOTABLE_SHARE = 0.05  # of a sensor's readings

_DISAGREEMENT = "sensors disagree and nothing decides, so the covariance covers them all"
_WHEREABOUTS = {
    "unknown": "the position is not known yet: no `start` gives it, and the readings so far do not",
    "lost": "lost: the readings do not fit the position, so it is being searched for",
    "astray": (
        "lost: too many of the things in view are no landmark, so the position may be anywhere; "
        "a pose on set_pose would mend it"
    ),
    "unheaded": "the heading is not known: it needs a `start`, a compass, or some metres of motion",
    "undriven": "the IMU is not being followed, so the motion is a guess between other readings",
    "symmetric": (
        "lost: the beacons look the same from several places, and no reading says which is "
        "which; give a `start`, or a pose on set_pose"
    ),
}


class ReadingHealth:
    """Notes each step as cheaply as it can, and works out what is wrong when asked."""

    def __init__(self, fuser: ReadingFuser, ledger: Ledger, lateness: float) -> None:
        self.doubt = self.misfit = 0.0  # means over the last steps
        self.degraded = False  # in the last step
        self.degraded_steps = 0
        self.swaps = Swaps(fuser.model, fuser.labels)
        self._fuser = fuser
        self._model = fuser.model
        self._ledger = ledger
        motion = fuser.filter.motion
        self._imu = motion.screen if isinstance(motion, InertialMotion) else None
        self._lateness = lateness
        self._memory = max(_MEMORY, round(_LEAST_MEMORY / fuser.model.period))
        self._whereabouts = ""
        self._left_out: Sequence[str] = ()
        self._disputed: Sequence[str] = ()
        self._states: Counter[str] = Counter()  # steps, by whereabouts and "disputed"
        self._named = self._fitted = 0  # steps with a sender to infer, and with a reading
        self._misfit_sum = 0.0
        self._first: int | None = None  # stamp since a restart
        self._stamp = 0

    @property
    def mean_misfit(self) -> float:
        """Over the whole run's steps that fused a reading."""
        return self._misfit_sum / max(1, self._fitted)

    def note(self, step: FusedStep, whereabouts: str, misfit: float | None) -> None:
        """A step has been given."""
        self._first, self._stamp = step.stamp if self._first is None else self._first, step.stamp
        self._whereabouts, self.degraded = whereabouts, bool(whereabouts)
        self.degraded_steps += self.degraded
        self._left_out, self._disputed = step.result.left_out, step.result.disputed
        self._states[whereabouts or ("disputed" if self._disputed else "")] += 1
        if step.tags:
            self._named += 1
            self.doubt += (step.result.doubt - self.doubt) / min(self._named, self._memory)
        if misfit is not None:
            self._fitted += 1
            self._misfit_sum += misfit
            self.misfit += (misfit - self.misfit) / min(self._fitted, self._memory)
        if self._model.interchangeable:
            self.swaps.note(step.stamp, self._fuser.belief.main)

    def forget(self) -> None:
        """The next step has nothing to do with the last."""
        self._first, self._whereabouts = None, ""
        self._ledger.forget()
        self.swaps.forget()

    def alerts(self) -> Iterator[tuple[str, str]]:
        """What is wrong now, each with its key."""
        if self._first is None:
            return
        if self._imu:
            yield from imu_alerts(self._imu, self._stamp)
        if self._whereabouts:
            yield "lost", _WHEREABOUTS[self._whereabouts]
        elif self._disputed:
            yield "disputed", f"{_DISAGREEMENT}: {listed(self._disputed)}"
        if self._left_out:
            yield "left_out", f"left out, as the others contradict it: {listed(self._left_out)}"
        if self._fuser.slipping() >= SURE:
            yield "slip", "the rig does not move as its rate sensors and its motion's noise say"
        heard = self._ledger.last_heard
        if unheard := [
            n for n in self._model.names if self._stamp - heard.get(n, self._first) > _QUIET
        ]:
            yield "unheard", f"not heard: {listed(unheard)}"
        if unmatched := [
            feed.name
            for feed in self._model.feeds
            if heard.get(feed.name, 0) - self._last_named(feed) > 2 * _QUIET
        ]:
            yield (
                "unmatched",
                f"nothing that it reads fits the map or the pose: {listed(unmatched)}",
            )
        for name in self._model.names:
            if sentence := self._ledger.scatters[name].alert():
                yield f"scatter: {name}", sentence
            if sentence := self._off_clock(name):
                yield f"clock: {name}", sentence
        if self._named >= _MEMORY and self.doubt > _GREAT_DOUBT:
            yield "doubt", f"the senders are in doubt ({self.doubt:.0%} a step)"
        if self._fitted >= _MEMORY and self.misfit > GREAT_MISFIT:
            yield "misfit", _misfit(self.misfit)
        yield from self.swaps.alerts()

    def findings(self) -> Iterator[str]:
        """What went wrong in the whole run."""
        if self._imu:
            yield from imu_findings(self._imu)
        yield from self.swaps.findings()
        yield from self._whereabouts_findings()
        ledger, by_sensor = self._ledger, self._ledger.fates
        for name, fates in by_sensor.items():
            notable = _NOTABLE_SHARE * fates.total()
            if not fates["fused"]:
                yield f"no reading of {name} was fused, of {fates.total():,} that came"
            if fates["late"] + fates["future"] > notable:
                yield self._off_clock(name) or (
                    f"{fates['late'] + fates['future']:,} readings of {name} were dropped for "
                    f"their stamps; a `lateness` above {self._lateness:g} s would wait longer"
                )
            if sentence := ledger.scatters[name].finding():
                yield sentence
        for feed in self._model.feeds:
            names = [sensor.name for sensor in feed.sensors]
            fates = sum((by_sensor[name] for name in names), Counter[str]())
            detects = feed.sensors[0].places_beacons and feed.is_unordered  # so clutter is usual
            if fates["nobody"] > (0.5 if detects else _NOTABLE_SHARE) * fates.total():
                yield (
                    f"{fates['nobody']:,} of the {fates.total():,} readings of {listed(names)} "
                    "were nobody's: outliers, or sightings of what the model does not have"
                )
        for sender in self._model.senders if ledger.counts.left_out else ():
            count, sensor = ledger.counts.left_out[sender.name], sender.sensor
            usual = by_sensor[sensor.name].total() / (len(sensor.beacons) or 1)
            if count > min(_NOTABLE_SHARE * usual, _MEMORY):
                yield (
                    f"{sender.name} was left out for {count:,} readings, as the other sensors "
                    "contradicted it"
                )
        if ledger.unknown_ids:
            ids = listed([f"{label!r} ({name})" for label, name in ledger.unknown_ids.items()])
            yield f"readings were dropped for ids that the model does not have: {ids}"
        if self.mean_misfit > GREAT_MISFIT:
            yield f"{_misfit(self.mean_misfit)}: check the sensors' noise, units and frames"

    def _last_named(self, feed: Feed) -> int:
        return max(
            self._ledger.last_named.get(each.name, self._first or 0) for each in feed.sensors
        )

    def _whereabouts_findings(self) -> Iterator[str]:
        seconds = {state: steps * self._model.period for state, steps in self._states.items()}
        if self._whereabouts:
            yield f"at the end, {_WHEREABOUTS[self._whereabouts]}"
        elif (unknown := seconds.get("unknown", 0.0)) > _BRIEF:
            yield f"the position was unknown for {unknown:.3g} s, until the readings gave it"
        if (lost := seconds.get("lost", 0.0) + seconds.get("astray", 0.0)) > _BRIEF:
            yield f"the rig was lost for {lost:.3g} s: its readings did not fit its position"
        if (disputed := seconds.get("disputed", 0.0)) > max(_BRIEF, sum(seconds.values()) / 20):
            yield f"for {disputed:.3g} s, {_DISAGREEMENT}"

    def _off_clock(self, name: str) -> str | None:
        """A sentence, if a sensor's stamps keep it from being fused."""
        heard = self._ledger.last_heard.get(name)
        if heard is not None and self._stamp - heard < _QUIET:
            return None
        for cause, side in (("late", "behind"), ("future", "ahead of")):
            if (stamp := self._ledger.last_dropped.get((name, cause))) is not None:
                return (
                    f"the stamps of {name} are {abs(stamp - self._stamp) / SECOND:.3g} s {side} "
                    "the other sensors', so its readings are dropped; check its clock and `delay`"
                )
        return None


def _misfit(misfit: float) -> str:
    return f"the readings do not fit the model (misfit {misfit:.3g}, where 1 is expected)"
