"""A draft as a commented model file. Whatever text came from the bag stays text."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Iterable, Iterator

import yaml

from permfusion_ros.core.rig.model import AXES
from permfusion_ros.offline.drafting.draft import Draft, DraftSensor

_WIDTH = 100
_PLAIN = re.compile(r"[A-Za-z/][\w/.]*", re.ASCII)


def model_text(draft: Draft) -> str:
    """The whole file."""
    lines = [
        *_comment(f"Drafted by `permfusion init` from {draft.source}."),
        "# Its numbers are first guesses: `permfusion fit` tunes them on a recording.",
        *_listing("What the recording cannot tell", draft.unknown),
        *_listing("Skipped", left_out_lines(draft)),
        "",
        f"period: {draft.period:g}  # seconds between outputs; readings come when they like",
        "packets: readings",
        "motion:",
        *(_inertial if draft.inertial else _planar if draft.planar else _point)(draft),
    ]
    if draft.datum:
        place = {key: repr(value) for key, value in draft.datum._asdict().items()}
        lines.append("# The recording's first fix. For a robot that goes elsewhere: first_fix")
        lines.append(f"datum: {_mapping(place)}")
    lines += [
        "# Each `std` is the error of one reading. `calibrate` says how far a gain may be from 1,",
        "# a bias from 0, and how far that bias drifts in a second: the filter estimates them.",
        "# `correlated` is an error that lasts for `time` seconds, or for good.",
        "sensors:",
    ]
    for sensor in draft.sensors:
        lines += _sensor(sensor, draft)
    for sensor in draft.incomplete:
        lines.append("  # To fuse this one, put each beacon's place for X and Y, and remove the #.")
        lines += (line if "#" in line[:3] else f"  # {line[2:]}" for line in _sensor(sensor, draft))
    world = draft.world_frame or "odom"
    lines += [
        "odometry:",
        f"  frame_id: {_text(_frame(world, 'map'))}",
        f"  child_frame_id: {_text(_frame(draft.base_frame, 'base_link', world))}",
    ]
    axes = AXES if draft.inertial else ("x", "y", "yaw") if draft.planar else ("x", "y")
    lines.append(f"  pose: {_mapping({axis: axis for axis in axes})}")
    lines.append(f"  twist: {_mapping({axis: f'v{axis}' for axis in axes})}")
    return "\n".join(lines) + "\n"


def left_out_lines(draft: Draft) -> list[str]:
    """A line for each topic that might have been a sensor, and one for all of other types."""
    lines = [f"{topic}: {reason}." for topic, reason in sorted(draft.left_out.items())]
    if draft.other_types:
        lines.append(f"Of types that are not drafted: {', '.join(draft.other_types)}.")
    return lines


def _planar(draft: Draft) -> list[str]:
    return [
        "  type: planar  # x, y and yaw in the world; vx, vy and vyaw along the robot's own axes",
        "  # How far each may drift in a second.",
        f"  noise: {_mapping({state: _rough(each) for state, each in draft.noise.items()})}",
        *_start(draft),
    ]


def _inertial(draft: Draft) -> list[str]:
    remark = "m/s across its way of travel, of a robot that rolls on wheels"
    return [
        "  type: inertial  # the IMU drives a pose in space",
        f"  wheeled: {draft.wheeled:g}  # {remark}"
        if draft.wheeled
        else f"  # wheeled: 0.2  # {remark}",
        *_start(draft),
    ]


def _point(draft: Draft) -> list[str]:
    return [
        "  type: constant_velocity  # x, y, vx and vy, all in the world",
        "  dimensions: 2",
        f"  noise: {_rough(draft.noise['vx'])}  # how far the velocity may drift in a second",
    ]


def _start(draft: Draft) -> list[str]:
    known: dict[str, str] = {}
    if not draft.world_frame:
        known |= dict.fromkeys(["x", "y"] if draft.has_compass else ["x", "y", "yaw"], "")
    absolute = (each for each in draft.sensors if not each.stream.differential)
    if draft.inertial and not any({"z", "range", "up"} & {*each.measures} for each in absolute):
        known["z"] = "  # nothing measures the height"
    if not (draft.moves_sideways or draft.inertial):
        known["vy"] = "  # with no noise in vy, this robot does not slide sideways"
    lines = [f"  {state}: [0, 0]{remark}" for state, remark in known.items()]
    if draft.first_speed:
        speed = _list([_rough(draft.first_speed), _rough(draft.first_speed / 2)])
        lines.append(f"  vx: {speed}  # as in the recording, which is taken to begin forwards")
    return ["start:  # value and deviation; a state left out is unknown", *lines] if lines else []


def _sensor(sensor: DraftSensor, draft: Draft) -> Iterator[str]:
    stream, readings = sensor.stream, sensor.readings
    frame = f", in the frame {stream.frame}" if stream.frame else ""
    yield from _comment(" ".join([f"{stream.rate:.3g} Hz{frame}.", *sensor.notes]), "  ")
    yield f"  - name: {_text(sensor.name)}"
    yield f"    measures: {_list(sensor.measures)}"
    yield f"    std: {_each([_rough(each.std) for each in readings])}"
    if stream.differential:
        yield "    differential: true  # only its change from one reading to the next counts"
    if any(each.correlated for each in readings):
        lasting = {"std": _each([_rough(each.correlated) for each in readings])}
        if sensor.correlation_time < math.inf:
            lasting["time"] = f"{sensor.correlation_time:g}"
        yield f"    correlated: {_mapping(lasting)}"
    if any(sensor.mount):
        axes = "x, y, z, roll, pitch and yaw" if draft.inertial else "x, y and yaw"
        yield f"    mount: {_list(f'{each:g}' for each in sensor.mount)}  # {axes}"
    if sensor.on_map:
        yield f"    beacons: {_text(draft.map_file)}"
    elif sensor.beacons:
        yield "    beacons:"
        for name, place in sensor.beacons.items():
            numbers = [f"{round(each, 4) + 0.0!r}" for each in place] if place else ["X", "Y"]
            yield f"      {_text(name)}: {_list(numbers)}"
    calibrate = {
        key: _each([_rough(getattr(each, key)) for each in readings])
        for key in ("gain", "bias", "drift")
        if any(getattr(each, key) for each in readings)
    }
    if calibrate:
        yield f"    calibrate: {_mapping(calibrate)}"
    yield "    input:"
    yield f"      topic: {_text(stream.topic)}"
    if stream.typed:
        yield f"      type: {stream.type}"
    yield f"      fields: {_list(_text(each.field) for each in readings)}"
    if any(each.scale != 1 for each in readings):
        yield f"      scale: {_each([_number(each.scale, 4) for each in readings])}"
    if any(each.offset for each in readings):
        yield f"      offset: {_each([_number(each.offset, 5) for each in readings])}"
    if sensor.id_field:
        yield f"      id: {_text(sensor.id_field)}"
    if sensor.valid:
        yield f"      valid: {_list(f'{each:g}' for each in sensor.valid)}"
    if sensor.own_covariance:
        yield "      covariance: true  # its messages state their own error, and that varies"


def _frame(name: str, default: str, taken: str = "") -> str:
    """A frame's name, unless the model file could not hold it."""
    return name if name != taken and re.fullmatch(r"\w[\w/.-]{0,199}", name) else default


def _listing(title: str, items: list[str]) -> list[str]:
    lines = [line for item in items for line in _comment(item, mark="# - ")]
    return ["#", f"# {title}:", *lines] if items else []


def _comment(text: str, indent: str = "", mark: str = "# ") -> list[str]:
    """No character of `text` can end the comment."""
    shown = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
    return textwrap.wrap(
        shown,
        _WIDTH,
        initial_indent=indent + mark,
        subsequent_indent=indent + "#".ljust(len(mark)),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _text(text: str) -> str:
    """A scalar that any YAML reader takes for this text."""
    if _PLAIN.fullmatch(text) and yaml.safe_load(text) == text:
        return text
    return yaml.safe_dump(text, default_style='"', width=float("inf")).rstrip("\n")


def _number(value: float, digits: int) -> str:
    """With no exponent, which some YAML readers take for text."""
    return f"{float(f'{value:.{digits}g}'):.12f}".rstrip("0").rstrip(".")


def _rough(value: float) -> str:
    return _number(value, 2)


def _each(numbers: list[str]) -> str:
    return numbers[0] if len(set(numbers)) == 1 else _list(numbers)


def _list(items: Iterable[str]) -> str:
    return f"[{', '.join(items)}]"


def _mapping(items: dict[str, str]) -> str:
    return "{" + ", ".join(f"{key}: {value}" for key, value in items.items()) + "}"
