"""Feeds recorded arrivals to the centre, as the fusion node feeds it live ones."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from permfusion_ros.core.centre.centre import Centre
from permfusion_ros.core.counts import DROP_CAUSES
from permfusion_ros.core.naming.result import GREAT_MISFIT
from permfusion_ros.core.step import FusedStep
from permfusion_ros.offline.arrivals import Arrival, Stream

_NOTABLE_SHARE = 0.05  # of the steps


class Replay:
    """One run of a centre over a recording."""

    def __init__(self, centre: Centre) -> None:
        self.centre = centre
        self.time: int | None = None  # in the recording, of the latest arrival
        self.degraded_steps = 0
        self.reference_steps = 0
        self._misfit = 0.0
        self._clock_offset = 0

    @property
    def misfit(self) -> float:
        """The mean over the steps."""
        return self._misfit / max(1, self.centre.counts.steps)

    def run(
        self, arrivals: Iterable[Arrival], on_truth: Callable[[Arrival], None]
    ) -> Iterator[FusedStep]:
        """The fused steps. The truth never reaches the centre."""
        for step in self._steps(arrivals, on_truth):
            self.degraded_steps += step.result.degraded
            self.reference_steps += step.reference is not None
            self._misfit += step.result.misfit
            self._clock_offset = self.centre.clock_offset or self._clock_offset
            yield step

    def _steps(
        self, arrivals: Iterable[Arrival], on_truth: Callable[[Arrival], None]
    ) -> Iterator[FusedStep]:
        origin = now = None
        for arrival in arrivals:
            if arrival.stream is Stream.TRUTH:
                on_truth(arrival)
                continue
            if arrival.time is not None:
                origin = arrival.time if origin is None else origin
                now = (arrival.time - origin) / 1e9
                # Live, a timer would have fired at each deadline that falls before this arrival.
                while (deadline := self.centre.deadline) is not None and deadline < now:
                    self.time = max(self.time or 0, origin + round(deadline * 1e9))
                    yield from self.centre.poll(deadline)
                    if self.centre.deadline == deadline:
                        break
                self.time = arrival.time
            yield from self.centre.receive(
                arrival.stamp,
                arrival.values,
                reference=arrival.stream is Stream.REFERENCE,
                model_id=arrival.model_id,
                now=now,
                tag=arrival.sender,
            )
        yield from self.centre.flush()

    def drops(self) -> str:
        """The packets dropped, by cause; empty if none was."""
        dropped = self.centre.counts.dropped
        return ", ".join(
            f"{n:,} {cause} ({DROP_CAUSES[cause]})" for cause, n in dropped.items() if n
        )

    def concerns(self) -> Iterator[str]:
        """What the user should know of a finished run."""
        counts, model = self.centre.counts, self.centre.fuser.model
        notable = _NOTABLE_SHARE * counts.steps
        if counts.foreign_model:
            yield (
                f"{counts.foreign_model:,} packets have the model_id {counts.foreign_model_id}, "
                f"and this model's is {model.model_id}: their sender ran another model file"
            )
        if model.reference is not None and self.reference_steps < counts.steps / 2:
            yield (
                f"the model has a reference, but only {self.reference_steps:,} of "
                f"{counts.steps:,} steps had its estimate (see --reference and --reference-topic)"
            )
        if self._clock_offset:
            yield f"some sender's stamps are {self._clock_offset:+} steps off: check its clock"
        if counts.dropped["late"] > notable:
            yield (
                f"{counts.dropped['late']:,} packets came after their step had been fused; a "
                f"--timeout above {self.centre.timeout:g} s would wait longer"
            )
        if self.degraded_steps > notable:
            yield (
                f"track was degraded in {self.degraded_steps:,} of {counts.steps:,} steps: packets "
                "do not move as the model's filters should; if they were rounded, set `resolution`"
            )
        if self.misfit > GREAT_MISFIT:
            yield (
                f"the packets do not fit the model (misfit {self.misfit:.3g}, where 1 is "
                "expected): check the sensors' noise, units and frames"
            )
