"""The recordings with a truth, made harder: wrong starts, clutter, swapped labels and more.

python benchmarks/hard_recordings.py FOLDER OF RECORDINGS
"""

import os
import sys
from dataclasses import replace
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
from peer_readings import Step, paired, read, scored

from permfusion_ros.api import make_centre
from permfusion_ros.cli.common import table
from permfusion_ros.offline.replay import ReadingsReplay, with_senders_hidden

SECOND = 10**9
WRONG_BY = {"plaza": 10.0, "labyrinth": 0.5}  # metres; and half a radian
STARTS = 8
LEAPS = [(60, 300), (100, 200), (150, 20), (200, 310), (250, 100), (300, 50)]  # seconds: from, to
AFTER_LEAP = 90  # seconds
WRONG, SURE = 0.7, 20  # metres, and their square over the variance


def error(model, arrivals, truth, since=0, until=np.inf, hide=True):
    """From a second to a second of the recording; and the swaps that are claimed at its end."""
    first, centre = arrivals[0].reading.stamp, make_centre(model)
    arrivals = [each for each in arrivals if each.reading.stamp - first < until * SECOND]
    steps = ReadingsReplay(centre).run(with_senders_hidden(model, arrivals) if hide else arrivals)
    late = [step for step in steps if step.stamp - first >= since * SECOND]
    return scored(model, late, truth).position_rms, centre.swapped()


def changed(arrival, **fields):
    return arrival._replace(reading=arrival.reading._replace(**fields))


def wrong_starts(name, model, arrivals, truth):
    errors = []
    for turn in range(STARTS):
        mean, deviation = model.start.mean.copy(), model.start.deviation.copy()
        way = WRONG_BY[name] * np.exp(2j * np.pi * turn / STARTS)
        mean[:3] += way.real, way.imag, 0.5 * (-1) ** turn
        deviation[:3] = WRONG_BY[name], WRONG_BY[name], 0.5
        wrong = replace(model, start=model.start._replace(mean=mean, deviation=deviation))
        errors.append(error(wrong, arrivals, truth, 60, 120)[0])
    usual = error(model, arrivals, truth, 60, 120)[0]
    return f"the worst of {STARTS} wrong starts, in the second minute", max(errors), usual


def clutter(_, model, arrivals, truth):
    """Each has the values of a sighting from another time."""
    random, mixed = np.random.default_rng(0), []
    values = [each.reading.values for each in arrivals if each.reading.label]
    for each in arrivals:
        mixed.append(each)
        if each.reading.label and random.random() < 1 / 5:
            other, stamp = values[random.integers(len(values))], each.reading.stamp + SECOND // 1000
            mixed.append(changed(each, values=other, stamp=stamp))
    errors = (error(model, each, truth)[0] for each in (mixed, arrivals))
    return "one sighting in six is clutter", *errors


def swapped(_, model, arrivals, truth):
    group = list(dict.fromkeys(each.reading.label for each in arrivals if each.reading.label))[:8]
    labels = dict(zip(group, [*group[1:], group[0]], strict=True))
    wrong = [changed(e, label=labels.get(e.reading.label, e.reading.label)) for e in arrivals]
    model = replace(model, interchangeable=(tuple(group),))
    (rms, swaps), (usual, none) = (
        error(model, e, truth, 60, hide=False) for e in (wrong, arrivals)
    )
    assert not none
    right = sum(labels[owner] == label for label, owner in swaps.items())
    return f"{len(group)} labels all wrong ({right} found), after a minute", rms, usual


def carried_off(_, model, arrivals, truth):
    """The recording leaps to another time, and so another place, with no gap in its stamps."""
    first, seconds = arrivals[0].reading.stamp, []
    for cut, to in LEAPS:
        cut, leap = first + cut * SECOND, (to - cut) * SECOND
        spliced = [each for each in arrivals if each.reading.stamp < cut] + [
            changed(each, stamp=each.reading.stamp - leap)
            for each in arrivals
            if 0 <= each.reading.stamp - leap - cut < AFTER_LEAP * SECOND
        ]
        steps = ReadingsReplay(make_centre(model)).run(with_senders_hidden(model, spliced))
        moved = [Step(s.stamp + leap, s.result, s.tags) for s in steps if s.stamp > cut]
        wrong = sure = 0.0
        for step, true in paired(model, moved, truth):
            if true is not None and np.hypot(*(gap := (step.result.state - true)[:2])) > WRONG:
                square = gap @ np.linalg.solve(step.result.covariance[:2, :2], gap)
                wrong, sure = wrong + model.period, sure + model.period * (square > SURE)
        seconds.append((sure, wrong))
    words = f"carried off; here seconds of {AFTER_LEAP}: wrong and sure, and wrong"
    return words, *np.mean(seconds, axis=0)


def outage(_, model, arrivals, truth):
    first = arrivals[0].reading.stamp
    fixes = {sensor.name for sensor in model.sensors if "x" in sensor.measures}
    cut = [
        each
        for each in arrivals
        if each.reading.sensor not in fixes or not 20 <= (each.reading.stamp - first) / SECOND < 40
    ]
    errors = (error(model, each, truth)[0] for each in (cut, arrivals))
    return "no fixes from 20 to 40 s", *errors


TRIALS = {
    "plaza": (wrong_starts, clutter, swapped),
    "labyrinth": (wrong_starts, clutter, swapped),
    "mrclam": (clutter, swapped, carried_off),
    "highway": (outage,),
}

if __name__ == "__main__":
    rows = [["recording", "made harder by", "error, m", "without"]]
    for name, trials in TRIALS.items():
        recording = read(Path(sys.argv[1]), name)
        for trial in trials:
            words, *errors = trial(name, *recording)
            rows.append([name, words, *(f"{each:.3g}" for each in errors)])
    print(table(rows, "<<>>"))
