"""The part of a model file that gives the plant."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.phrases import listed
from permfusion_ros.core.rig.dynamics import discretise, integrator_chain
from permfusion_ros.core.rig.model import INERTIAL_STATES, MAX_STATES, PLANAR_STATES, Continuous
from permfusion_ros.formats.entries import MAX_MAGNITUDE, Entry, Section
from permfusion_ros.formats.text import one_word, quoted

# The prefixes that make each kind of motion's states from the names of its axes.
_MOTIONS = {
    "random_walk": ("",),
    "constant_velocity": ("", "v"),
    "constant_acceleration": ("", "v", "a"),
}
_BODIES = {"planar": PLANAR_STATES, "inertial": INERTIAL_STATES}  # motions that are not linear


class Plant(NamedTuple):
    """A and Q are one step's."""

    states: tuple[str, ...]
    A: Array
    Q: Array
    noise: Entry  # that gave the process noise
    continuous: Continuous | None
    body: str  # "planar" or "inertial"; empty where the plant is linear
    angles: tuple[int, ...]
    wheeled: float | None


def read_plant(file: Section, period: float) -> Plant:
    """The plant, in whichever form the file gives it."""
    form, entry = file.one_of(("A", "motion", "continuous"), "A and Q, or motion, or continuous")
    if form != "A" and (extra := file.get("Q")):
        raise extra.error(f"{form} gives the process noise already; remove Q")
    body, continuous, wheeled = "", None, None
    if form == "motion":
        section = entry.section("type", "dimensions", "axes", "noise", "wheeled")
        kinds = [*_MOTIONS, *_BODIES]
        kind = section.require("type", f"one of {listed(kinds)}").choice(kinds, "a kind of motion")
        body = kinds[kind] if kinds[kind] in _BODIES else ""
        renamed = file.get("states")
        states, A, Q, noise = (
            _body(section, body, renamed) if body else _chain(section, kinds[kind], renamed)
        )
        if given := section.get("wheeled"):
            if body != "inertial":
                raise given.error("is for inertial motion; remove it")
            wheeled = given.number(1 / MAX_MAGNITUDE)
    else:
        states = _state_names(file.require("states", "the states' names, such as [x, vx]"))
        section = file if form == "A" else entry.section("A", "Q")
        A = section.require("A", "the matrix of dx/dt = A x + w").square(len(states), "state")
        noise = section.require("Q", "the covariance of the process noise")
        Q = noise.covariance(len(states), "state", definite=False)
    if form != "A":
        continuous = Continuous(A, Q)
        with np.errstate(all="ignore"):
            A, Q = discretise(A, Q, period)
        if not np.abs([A, Q]).max() <= MAX_MAGNITUDE:
            raise entry.error("overflows within one period; check its units and the period")
    angles = {i for i, state in enumerate(states) if body and state in ("roll", "pitch", "yaw")}
    if given := file.get("angles"):
        for item in given.items():
            state = item.choice(states, "a state")
            idle = np.allclose(A[:, state], np.eye(len(A))[state], rtol=0, atol=1e-12)
            if not idle or (body and state not in angles):
                raise item.error(f"a whole turn of {states[state]} changes the state; remove it")
            angles.add(state)
    return Plant(states, A, Q, noise, continuous, body, tuple(sorted(angles)), wheeled)


def _body(
    section: Section, kind: str, renamed: Entry | None
) -> tuple[tuple[str, ...], Array, Array, Entry]:
    """The states, the continuous A and Q, and the entry that gave the process noise."""
    states = _BODIES[kind]
    if extra := renamed or section.get("dimensions") or section.get("axes"):
        raise extra.error(f"{kind} motion has the states {listed(states)}; remove this")
    A = np.zeros((len(states), len(states)))
    noise = section.get("noise")  # an IMU's own noise is enough to drive inertial motion
    if kind == "planar":
        noise = section.require(
            "noise", "each state's drift in a second, such as {vx: 0.3, vyaw: 0.3}"
        )
        A[states.index("yaw"), states.index("vyaw")] = 1
    given = noise.section(*states).entries if noise else {}
    drifts = [given[state].number(0) if state in given else 0.0 for state in states]
    return states, A, np.diag(drifts) ** 2, noise or section.entry


def _chain(
    section: Section, kind: str, renamed: Entry | None
) -> tuple[tuple[str, ...], Array, Array, Entry]:
    """Like `_body`, for independent axes."""
    prefixes = _MOTIONS[kind]
    form, given = section.one_of(("dimensions", "axes"), "1, 2 or 3, or else axes: [x, y, yaw]")
    axes = _state_names(given) if form == "axes" else ("x", "y", "z")[: given.integer(1, 3)]
    states = tuple(prefix + axis for prefix in prefixes for axis in axes)
    if renamed:
        names = _state_names(renamed)
        if len(names) != len(states):
            raise renamed.error(f"has {len(names)} name(s); write one for each of {listed(states)}")
        states = names
    _check_states(given, states)
    noise = section.require("noise", "how far the last derivative drifts in a second, such as 0.5")
    return states, *integrator_chain(len(prefixes), noise.numbers(len(axes), "axis", 0)), noise


def _state_names(entry: Entry) -> tuple[str, ...]:
    names = tuple(item.name() for item in entry.items())
    _check_states(entry, names)
    return names


def _check_states(entry: Entry, names: tuple[str, ...]) -> None:
    if not 1 <= len(names) <= MAX_STATES:
        raise entry.error(f"gives {len(names)} states; a rig has from 1 to {MAX_STATES}")
    refuse_repeats([entry] * len(names), names)
    for name in names:
        if name.casefold() in ("stamp", "senders"):
            raise entry.error(f"{name} is a column of the CSV files; give the state another name")


def refuse_repeats(entries: Sequence[Entry], names: Sequence[str]) -> None:
    """Names must stay different where they are written as one word."""
    seen: dict[str, str] = {}
    for entry, name in zip(entries, names, strict=True):
        word = one_word(name)
        if word in seen:
            clash = "repeated" if seen[word] == name else f"too like {quoted(seen[word])}"
            raise entry.error(f"the name {quoted(name)} is {clash}; give each its own")
        seen[word] = name
