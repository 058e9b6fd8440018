"""Planar robots with faulty sensors, simulated without the product's models."""

from typing import NamedTuple

import numpy as np
from plain_ekf import plain_ekf
from reading_rigs import SECOND, model_of
from scipy.signal import lfilter

from permfusion_ros.api import Reading, make_centre

TICK = 0.01
ANCHORS = {
    "a": (-12, -9),
    "b": (14, -11),
    "c": (17, 13),
    "d": (-9, 19),
    "e": (1, 27),
    "f": (-22, 4),
}
KINDS = {  # what it measures, its deviations, and its readings a second
    "wheels": ("[vx, vyaw]", [0.03, 0.05], 10),
    "gyro": ("[vyaw]", [0.01], 10),
    "compass": ("[yaw]", [0.03], 5),
    "gnss": ("[x, y]", [1.0, 1.0], 5),
    "rtk": ("[x, y]", [0.05, 0.05], 5),
    "slam": ("[x, y]", [0.3, 0.3], 2),
    "radio": ("[range]", [0.1], 10),
    "camera": ("[range, bearing]", [0.2, 0.03], 5),
}
HEAD = """period: 0.1
motion: {type: planar, noise: {x: 0.02, y: 0.02, yaw: 0.002, vx: 0.3, vyaw: 0.3}}
start: {x: [0, 0.3], y: [0, 0.3], yaw: [0, 0.1], vy: [0, 0]}
"""


class Fault(NamedTuple):
    who: str  # a sensor or an anchor
    kind: str
    since: float
    until: float
    size: float = 10.0  # deviations
    value: int | None = None  # the one that is faulty, if not all are


class Noise(NamedTuple):
    scale: float = 1.0  # the true deviation over the stated one
    lasting: float = 0.0  # the share of the variance that is correlated
    time: float = 10.0
    heavy: bool = False  # Student's t, with 3 degrees of freedom


class Scene(NamedTuple):
    sensors: tuple[str, ...]
    faults: tuple[Fault, ...] = ()
    noises: tuple[tuple[str, Noise], ...] = ()
    anchors: int = 4
    anonymous: bool = False
    parked: tuple[float, float] = (0.0, 0.0)
    seconds: float = 60.0
    more: str = ""  # for the model file
    keys: tuple[tuple[str, str], ...] = ()  # for its sensors


def model_for(scene):
    lines = [HEAD, scene.more, "sensors:\n"]
    for name in scene.sensors:
        measures, std, _ = KINDS[name]
        keys = [f"name: {name}, measures: {measures}, std: {std}"]
        if "range" in measures:
            places = {label: list(ANCHORS[label]) for label in list(ANCHORS)[: scene.anchors]}
            keys.append(f"beacons: {places}")
        lines.append(f"- {{{', '.join(keys + [key for who, key in scene.keys if who == name])}}}\n")
    return model_of(*lines)


def path(scene, random):
    """The times, the complex places, and the headings, speeds and turns."""
    t = np.arange(round(scene.seconds / TICK) + 1) * TICK
    phases = random.uniform(0, 2 * np.pi, 3)
    moving = np.clip(np.maximum(scene.parked[0] - t, t - scene.parked[1]), 0, 1)
    speed = (1 + 0.3 * np.sin(t / 3 + phases[0])) * moving
    turn = (0.1 + 0.25 * np.sin(t / 4 + phases[1]) + 0.1 * np.sin(t / 1.3 + phases[2])) * moving
    yaw = np.cumsum(turn) * TICK
    return t, np.cumsum(speed * np.exp(1j * yaw)) * TICK, yaw, speed, turn


def errors(noise, times, width, random):
    """In stated deviations."""
    shape = len(times), width
    white = random.standard_t(3, shape) / 1.4 if noise.heavy else random.standard_normal(shape)
    kept = np.exp(-(times[1] - times[0]) / noise.time)
    pushes = random.standard_normal(shape) * np.sqrt(1 - kept**2)
    pushes[0] = random.standard_normal(width)
    lasting = lfilter([1], [1, -kept], pushes, axis=0)
    return noise.scale * (np.sqrt(1 - noise.lasting) * white + np.sqrt(noise.lasting) * lasting)


def spoil(values, times, std, fault, random):
    """Give a sender's values a fault, in place."""
    rows = np.flatnonzero((times >= fault.since) & (times < fault.until))[:, None]
    columns = np.arange(len(std)) if fault.value is None else np.array([fault.value])
    if not len(rows):
        return
    own, size = values[rows, columns], fault.size * np.array(std)[columns]
    age, noise = times[rows] - fault.since, random.standard_normal(own.shape)
    values[rows, columns] = {
        "shift": own + size,
        "creep": own + size * age / 10,
        "wobble": own + size * np.sin(age),
        "frozen": own[:1] + 0 * own,
        "dead": 0 * own,
        "gain": own * (1 + fault.size / 50),
        "noisy": own + size * noise,
        "spikes": own + 3 * size * noise * (random.random((len(own), 1)) < 0.2),
        "silent": own * np.nan,
    }[fault.kind]


def simulate(scene, seed):
    """The labelled readings, and the true positions by stamp."""
    random = np.random.default_rng(seed)
    t, places, yaw, speed, turn = path(scene, random)
    readings = []
    for phase, name in enumerate(scene.sensors):
        measures, std, rate = KINDS[name]
        labels = list(ANCHORS)[: scene.anchors] if "range" in measures else [None]
        ticks = np.arange(1 + 2 * phase, len(t), round(1 / rate / TICK))
        for number, label in enumerate(labels):
            at = ticks[number :: len(labels)]
            ray = complex(*ANCHORS.get(label, (0, 0))) - places
            true = {"x": places.real, "y": places.imag, "yaw": yaw, "vx": speed, "vyaw": turn}
            true |= {"range": abs(ray), "bearing": np.angle(ray * np.exp(-1j * yaw))}
            values = np.column_stack([true[each][at] for each in measures[1:-1].split(", ")])
            values += std * errors(dict(scene.noises).get(name, Noise()), t[at], len(std), random)
            if name in ("wheels", "gyro"):
                values[(t[at] > scene.parked[0]) & (t[at] < scene.parked[1])] = 0
            for fault in scene.faults:
                if fault.who in (name, label):
                    spoil(values, t[at], std, fault, random)
            readings += [
                Reading(name, int(tick) * SECOND // 100, row, label, tag=label)
                for tick, row in zip(at, values.tolist(), strict=True)
                if np.isfinite(row).all()
            ]
    truth = {k * SECOND // 100: (places[k].real, places[k].imag) for k in range(10, len(t), 10)}
    return sorted(readings, key=lambda reading: reading.stamp), truth


class Score(NamedTuple):
    rms: float
    nees: float  # over its degrees of freedom
    sure: float  # the longest time, in seconds, more than 5 deviations off and not degraded


def scored(places, spreads, true, degraded=False):
    gaps = places - true
    squares = (gaps * np.linalg.solve(spreads, gaps[:, :, None])[:, :, 0]).sum(axis=1)
    wrong = np.concatenate(([0], (squares > 25) & ~np.asarray(degraded), [0])).astype(int)
    runs = np.diff(np.flatnonzero(np.diff(wrong)))[::2]
    return Score(
        np.sqrt((gaps**2).sum(axis=1).mean()), squares.mean() / 2, runs.max(initial=0) / 10
    )


class Trial(NamedTuple):
    ours: Score
    plain: Score
    centre: object
    alerts: dict


def trial(scene, seed):
    model, (readings, truth) = model_for(scene), simulate(scene, seed)
    centre, steps, alerts = make_centre(model), [], {}
    for reading in readings:
        if given := centre.receive(reading._replace(label=None) if scene.anonymous else reading):
            steps += given
            alerts |= centre.alerts()
    steps = [step for step in steps + centre.flush() if step.stamp in truth]
    true, results = np.array([truth[step.stamp] for step in steps]), [step.result for step in steps]
    places = np.array([result.state[:2] for result in results])
    spreads = np.array([result.covariance[:2, :2] for result in results])
    ours = scored(places, spreads, true, [result.degraded for result in results])
    plain = scored(*plain_ekf(model, readings, [step.stamp for step in steps]), true)
    return Trial(ours, plain, centre, alerts)


def blocked(seed):
    """Each anchor reads 0.3 to 1.5 m long for some seconds, a fifth of the time."""
    random = np.random.default_rng(seed)
    return tuple(
        Fault(anchor, "shift", since, since + random.uniform(2, 6), random.uniform(3, 15))
        for anchor in "abcd"
        for since in 20 * np.arange(3) + random.uniform(0, 14, 3)
    )


RANGES, FIXES = ("wheels", "gyro", "radio"), ("wheels", "gyro", "gnss")
WANDERING = Noise(lasting=0.96, time=30)


def named_scenes(seed):
    """Faults that people report."""
    return {
        "healthy": Scene(RANGES),
        "blocked ranges": Scene(RANGES, blocked(seed)),
        "blocked, anonymous": Scene(RANGES, blocked(seed), anonymous=True),
        "three blocked": Scene(RANGES, tuple(Fault(each, "shift", 30, 34) for each in "abc")),
        "wheel slip": Scene(
            RANGES, tuple(Fault("wheels", "shift", t, t + 2, 33, 0) for t in (15, 35, 55))
        ),
        "dead wheels": Scene(RANGES, (Fault("wheels", "dead", 30, 60),)),
        "frozen gyro": Scene(("wheels", "gyro", "gnss"), (Fault("gyro", "frozen", 30, 60),)),
        "gyro bias": Scene(FIXES, (Fault("gyro", "shift", 30, 60, 5),)),
        "compass at start": Scene((*FIXES, "compass"), (Fault("compass", "shift", 0, 20, 33),)),
        "lone jump": Scene(FIXES, (Fault("gnss", "shift", 45, 60, 11),)),
        "wandering fixes": Scene(FIXES, noises=(("gnss", WANDERING),)),
        "wandering ranges": Scene(RANGES, noises=(("radio", Noise(lasting=0.9, time=5)),)),
        "parked": Scene(FIXES, (Fault("gnss", "frozen", 20, 50),), parked=(20, 50)),
    }


def random_scene(seed):
    """A rig, its noise, and up to three faults that may overlap."""
    random = np.random.default_rng([seed, 1])
    aids = [["radio"], ["gnss"], ["rtk"], ["camera"], ["radio", "gnss"], ["rtk", "slam", "gnss"]]
    sensors = ["wheels", *["gyro"] * (random.random() < 0.7), *aids[random.integers(len(aids))]]
    sensors += ["compass"] * (random.random() < 0.3)
    anchors, noises, faults = int(random.integers(4, 7)), [], []
    for name in sensors:
        scale = 3 ** random.uniform(-1, 1) if random.random() < 0.4 else 1.0
        lasting = random.uniform(0.3, 0.95) * (random.random() < 0.3)
        noises.append((name, Noise(scale, lasting, random.uniform(2, 30), random.random() < 0.3)))
    for _ in range(random.integers(4)):
        who, since = str(random.choice(sensors)), random.uniform(3, 50)
        kinds = ["shift", "creep", "wobble", "frozen", "noisy", "spikes", "silent"]
        kinds += ["dead", "gain"] * (who in ("wheels", "gyro"))
        value = int(random.integers(2)) if who == "wheels" else None
        who = str(random.choice(list("abcd"))) if who in ("radio", "camera") else who
        size = random.choice([-1, 1]) * np.exp(random.uniform(np.log(3), np.log(50)))
        until = since + random.uniform(2, 20)
        faults.append(Fault(who, str(random.choice(kinds)), since, until, float(size), value))
    anonymous = bool(random.random() < 0.4)
    return Scene(tuple(sensors), tuple(faults), tuple(noises), anchors, anonymous)
