"""What a centre has to tell its user, in sentences that every output shows as they are."""

from __future__ import annotations

from collections.abc import Iterator

from permfusion_ros.core.counts import Counts
from permfusion_ros.core.naming.result import GREAT_MISFIT
from permfusion_ros.core.phrases import listed
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.step import FusedStep

_MEMORY = 50  # steps over which doubt and misfit are averaged
_QUIET_STEPS = 20  # a sensor unheard for this long, and for a second, is reported
_GREAT_DOUBT = 0.5
_NAMES_SHOWN = 8
_NOTABLE_SHARE = 0.05  # of the steps
_NAMED = 0.9  # the probability below which a packet's name is told as a guess
_LATELY = 1_500_000_000  # nanoseconds
_UNDECIDED = "nothing shows which is right; the covariance covers them all"


class Health:
    """Notes each step as cheaply as it can, and works out what is wrong when asked."""

    def __init__(self, model: Model, timeout: float, counts: Counts) -> None:
        self.doubt = self.misfit = 0.0  # means over the last steps
        self.degraded = False  # in the last step
        self.degraded_steps = 0
        self.last_heard: dict[str, int] = {}  # by sensor, the stamp of the last packet given to it
        self._model = model
        self._timeout = timeout
        self._counts = counts
        self._quiet = 1e9 * max(1.0, _QUIET_STEPS * model.period)
        self._steps = self._reference_steps = 0
        self._misfit_sum = 0.0
        self._left_out: dict[str, int] = {}  # by sensor, the stamp when it last was
        self._guessed: set[str] = set()  # those of them whose packets could be another's
        self._disputed: dict[str, int] = {}  # likewise
        self._disputed_steps = 0
        # Since a restart: of the first step, the last one, and the last that had every packet.
        self._first_stamp = self._stamp = self._full_stamp = 0

    @property
    def mean_misfit(self) -> float:
        """Over the whole run."""
        return self._misfit_sum / max(1, self._steps)

    def note(self, step: FusedStep) -> None:
        """A step has been fused."""
        result = step.result
        if step.restarted or not self._steps:
            self._first_stamp = self._full_stamp = step.stamp
        elif len(step.packets) == len(self._model.sensors):
            self._full_stamp = step.stamp
        self._stamp = step.stamp
        self._steps += 1
        weight = 1 / min(self._steps, _MEMORY)
        self.doubt += weight * (result.doubt - self.doubt)
        self.misfit += weight * (result.misfit - self.misfit)
        self._misfit_sum += result.misfit
        self.degraded = result.degraded
        self.degraded_steps += result.degraded
        if result.left_out or result.disputed:
            self._note_faults(step)
        self.last_heard.update(dict.fromkeys(result.senders, step.stamp))
        if step.reference is not None:
            self._reference_steps += 1
            self.last_heard[self._model.all_sensors[-1].name] = step.stamp

    def forget(self) -> None:
        """The next step has nothing to do with the last."""
        self.last_heard.clear()
        self._first_stamp = self._full_stamp = self._stamp

    def alerts(self) -> Iterator[tuple[str, str]]:
        """What is wrong now, each with its key."""
        if left_out := self._lately(self._left_out):
            names = listed([self._hedged(name) for name in left_out])
            yield "left_out", f"left out, as the other sensors contradict it: {names}"
        if disputed := self._lately(self._disputed):
            yield "disputed", f"{listed(disputed)} disagree, and {_UNDECIDED}"
        yield from self._silence()
        if self._steps >= _QUIET_STEPS:
            yield from self._fit()

    def findings(self, advise_timeout: bool = True) -> Iterator[str]:
        """What went wrong in the whole run. Where stamps are no times, a timeout mends nothing."""
        counts, model, steps = self._counts, self._model, self._steps
        for name, count in counts.left_out.most_common(_NAMES_SHOWN):
            yield (
                f"{count:,} packet(s) of {self._hedged(name)} were left out, as the other sensors "
                "contradicted them"
            )
        if others := counts.left_out.most_common()[_NAMES_SHOWN:]:
            yield f"so were {sum(count for _, count in others):,} of {len(others)} more sensors"
        if self._disputed_steps > _NOTABLE_SHARE * steps:
            yield (
                f"{listed(list(self._disputed))} disagreed in {self._disputed_steps:,} of "
                f"{steps:,} steps, and {_UNDECIDED}"
            )
        if counts.foreign_model:
            yield (
                f"{counts.foreign_model:,} packets have the model_id {counts.foreign_model_id}, "
                f"and this model's is {model.model_id}: their sender ran another model file"
            )
        if model.reference is not None and self._reference_steps < steps / 2:
            yield (
                f"the model has a reference, but only {self._reference_steps:,} of "
                f"{steps:,} steps had its estimate (see --reference and --reference-topic)"
            )
        if advise_timeout and counts.dropped["late"] > _NOTABLE_SHARE * steps:
            yield (
                f"{counts.dropped['late']:,} packets came after their step had been fused; a "
                f"--timeout above {self._timeout:g} s would wait longer"
            )
        if self.degraded_steps > _NOTABLE_SHARE * steps:
            yield (
                f"track was degraded in {self.degraded_steps:,} of {steps:,} steps: packets "
                "do not move as the model's filters should; if they were rounded, set `resolution`"
            )
        if self.mean_misfit > GREAT_MISFIT:
            yield f"{_misfit(self.mean_misfit)}: check the sensors' noise, units and frames"

    def _note_faults(self, step: FusedStep) -> None:
        result = step.result
        self._left_out.update(dict.fromkeys(result.left_out, step.stamp))
        self._disputed.update(dict.fromkeys(result.disputed, step.stamp))
        self._disputed_steps += bool(result.disputed)
        for name, chances in zip(result.senders, result.probabilities, strict=True):
            if name in result.left_out and chances.max() < _NAMED:
                self._guessed.add(name)

    def _lately(self, stamps: dict[str, int]) -> list[str]:
        """The sensors with a stamp so recent that a status a second would not have shown it."""
        return [
            name
            for name, stamp in stamps.items()
            if max(self._first_stamp, self._stamp - _LATELY) <= stamp <= self._stamp
        ]

    def _hedged(self, name: str) -> str:
        return f"{name} (or a sensor like it)" if name in self._guessed else name

    def _silence(self) -> Iterator[tuple[str, str]]:
        unheard = [
            sensor.name
            for sensor in self._model.all_sensors
            if self._stamp - self.last_heard.get(sensor.name, self._first_stamp) > self._quiet
        ]
        if unheard:
            yield "unheard", f"not heard: {listed(unheard)}"
        elif self._stamp - self._full_stamp > self._quiet:
            # Where senders are in doubt, a silent sensor is still given a packet now and then.
            yield "unheard", "every set is short: a sensor is silent, or loss is heavy"

    def _fit(self) -> Iterator[tuple[str, str]]:
        if self.doubt > _GREAT_DOUBT:
            yield "doubt", f"the senders are in doubt ({self.doubt:.0%} a step)"
        if self.misfit > GREAT_MISFIT:
            yield "misfit", _misfit(self.misfit)
        if self.degraded:
            yield (
                "degraded",
                "degraded: packets do not move as the model's filters should, so their history "
                "counts for less",
            )


def _misfit(misfit: float) -> str:
    return f"the packets do not fit the model (misfit {misfit:.3g}, where 1 is expected)"
