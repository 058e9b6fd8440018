"""What there is to say of the IMU that drives the motion."""

from __future__ import annotations

from collections.abc import Iterator

from permfusion_ros.core.readings.models.imu_samples import SampleScreen
from permfusion_ros.core.readings.reading import SECOND

_RECENT = 5 * SECOND
_FAULTS = {
    "in_g": "its accelerations are in g, not m/s²; give them a `scale` of 9.80665",
    "in_degrees": "its rates of turn are in degrees, not rad/s; give them a `scale` of 0.0174533",
    "no_gravity": "its accelerations have gravity taken off; read the raw ones",
    "upside_down": (
        "it is upside down, as gravity points up; give its `mount` a roll of 3.1416, or the "
        "`start` a roll and a pitch if the rig really stands so"
    ),
}
_TROUBLES = {
    "gap": "a gap in its samples",
    "clipped": "samples that are clipped at the end of its range",
    "absurd": "samples beyond the range of any IMU",
    "frozen": "frozen samples, which repeat exactly",
    "vibration": "vibration of more than 3 times its `std`",
}


def imu_alerts(screen: SampleScreen, stamp: int) -> Iterator[tuple[str, str]]:
    """What is wrong at a stamp, each with its key."""
    name, last = screen.name, screen.last
    if screen.fault:
        yield f"imu: {name}", f"{name} is not followed: {_FAULTS[screen.fault]}"
    noted = dict(screen.noted)
    if last and stamp - last.stamp > SECOND:
        noted["gap"] = stamp
    for trouble, words in _TROUBLES.items():
        if abs(stamp - noted.get(trouble, stamp - _RECENT)) < _RECENT:
            yield f"{trouble}: {name}", f"{name} has {words}, so the covariance is wider"


def imu_findings(screen: SampleScreen) -> Iterator[str]:
    """What went wrong in the whole run."""
    name = screen.name
    for fault, words in _FAULTS.items():
        if screen.counts[fault]:
            yield f"{name} was not followed for {screen.seconds[fault]:.3g} s: {words}"
    for trouble, words in _TROUBLES.items():
        if count := screen.counts[trouble]:
            seconds = screen.seconds[trouble]
            size = f"for {seconds:.3g} s" if seconds else f"{count:,} in all"
            if trouble == "gap" and count > 1:
                size = f"{count:,} times, the longest for {screen.longest_gap:.3g} s"
            yield f"{name} had {words} ({size}), which widened the covariance"
