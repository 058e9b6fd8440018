"""Makes the centre that a model's kind of rig needs."""

from __future__ import annotations

from permfusion_ros.core.centre.centre import Centre
from permfusion_ros.core.fuser import DEFAULT_BATCH_SIZE, DEFAULT_METHOD, Fuser
from permfusion_ros.core.readings.centre import ReadingCentre
from permfusion_ros.core.readings.fuser import ReadingFuser
from permfusion_ros.core.rig.model import Model

AnyFuser = Fuser | ReadingFuser
AnyCentre = Centre | ReadingCentre


def make_centre(
    model: Model,
    method: str = DEFAULT_METHOD,
    prior: str = "learn",
    batch_size: int = DEFAULT_BATCH_SIZE,
    forgetting: float = 0.0,
    timeout: float | None = None,
    lateness: float | None = None,
) -> AnyCentre:
    """`timeout` is for a rig of estimates, and `lateness` for one of readings."""
    if model.of_readings:
        fuser = ReadingFuser(model, method, prior, batch_size=batch_size, forgetting=forgetting)
        return ReadingCentre(fuser, lateness)
    return Centre(
        Fuser(model, method, prior, batch_size=batch_size, forgetting=forgetting), timeout
    )
