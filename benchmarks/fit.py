"""What `permfusion fit` finds from models that are ten times off, and what it costs.

    python benchmarks/fit.py recordings [--only plaza] [--hide-senders]
    python benchmarks/fit.py simulated [--only car] [--seeds 0 1 2]
    python benchmarks/fit.py cost [--only car] [--minutes 10 40]

The recordings are in the folder that PERMFUSION_RECORDINGS names. A model's noises are all too
`large`, all too `small`, or `mixed`: each one way or the other, by the seed.
"""

import argparse
import copy
import json
import os
import subprocess
import sys
import tempfile
from itertools import cycle, product
from pathlib import Path

import numpy as np
import yaml
from fit_rigs import RIGS

from permfusion_ros.formats.model_file import load_model

RECORDINGS = {"plaza": "readings", "labyrinth": "readings", "mrclam": "readings", "highway": "bag"}
NOISES = {"large": [10], "small": [0.1], "mixed": [10, 0.1]}
CORRECTIONS = ("scale", "offset", "delay")


def permfusion(*arguments):
    """The command's JSON, with its seconds of CPU and its peak memory in MB."""
    command = [sys.executable, "-m", "permfusion_ros.cli.main", *map(str, arguments), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(command)}")
    return json.loads(output), usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def spoilt(rig, noises, seed, path):
    """Write the model with every noise ten times off. Those of x and y go the same way."""
    rig, rng = copy.deepcopy(rig), np.random.default_rng(seed)
    noise = rig["motion"]["noise"]
    places = [(noise, s) for s in noise] if isinstance(noise, dict) else [(rig["motion"], "noise")]
    places += [(sensor, "std") for sensor in rig["sensors"]]
    places += [
        (s["calibrate"], "drift") for s in rig["sensors"] if "drift" in s.get("calibrate", ())
    ]
    for mapping, key in places:
        if key != "y":
            factors = rng.choice(NOISES[noises], np.shape(mapping[key]))
        mapping[key] = np.multiply(mapping[key], factors).tolist()
    path.write_text(yaml.safe_dump(rig))
    return path


def recordings(args, folder):
    hide = ["--hide-senders"] * args.hide_senders
    print("recording  noises  error (m)  over the given  NEES / n  CPU (s)")
    for name in args.only or RECORDINGS:
        home = Path(os.environ["PERMFUSION_RECORDINGS"]) / name
        source, given = home / RECORDINGS[name], home / "model.yaml"
        scoring = [source, "--from-sensors", "--truth", home / "truth.csv", *hide]
        peer = permfusion("replay", given, *scoring)[0]["position_rms"]
        for noises, seed in product(args.noises, args.seeds or [0]):
            model = spoilt(yaml.safe_load(given.read_text()), noises, seed, folder / "spoilt.yaml")
            _, seconds, _ = permfusion("fit", model, source, "--out", model, "--force", *hide)
            score = permfusion("replay", model, *scoring)[0]
            error, nees = score["position_rms"], score["nees"] / score["honest_nees"]
            row = f"{name:9}  {noises:6}  {error:9.3f}  {error / peer:14.2f}  {nees:8.2f}"
            print(f"{row}  {seconds:7.0f}", flush=True)


def fit_simulated(folder, rig, minutes, seed, noises):
    """The true model, the fit's values, the recording, and the fit's cost."""
    truth, log = folder / "true.yaml", Path(tempfile.mkdtemp(dir=folder)) / "log"
    truth.write_text(yaml.safe_dump(rig.truth()))
    options = [word for pair in rig.rates.items() for word in ("--rate", "{}={}".format(*pair))]
    options += ["--steps", round(60 * minutes / rig.model["period"]), "--seed", seed, *rig.options]
    permfusion("simulate", truth, *options, "--out", log)
    model = spoilt(rig.model, noises, seed, folder / "spoilt.yaml")
    found, *cost = permfusion("fit", model, log, "--out", model, "--force")
    return load_model(truth), found["values"], log, *cost


def true_value(truth, value):
    if value["owner"] == "motion":
        return np.sqrt(truth.continuous.Q.diagonal()[truth.states.index(value["of"])])
    sensor = truth.sensors[truth.names.index(value["owner"])]
    if value["key"] == "delay":
        return sensor.input.delay
    std = np.sqrt(sensor.R.diagonal())
    values = std if value["key"] == "std" else getattr(sensor.input, value["key"])
    return np.broadcast_to(values, len(std))[sensor.measures.index(value["of"])]


def judged(truth, values):
    """The worst of the deviations that it claims, those that it does not, and the corrections."""
    errors, vague, found, wrong = [], [], 0, []
    for value in values:
        if value["key"] not in ("noise", "std", *CORRECTIONS):  # these rigs have nothing else
            changed = value["after"] != value["before"] and value["key"] not in ("bias", "drift")
            wrong += [f"{value['owner']} {value['key']}"] * changed
            continue
        true, name = true_value(truth, value), f"{value['owner']} {value['key']} {value['of']}"
        if value["key"] not in CORRECTIONS:
            if value["status"] in ("rough", "undetermined", "kept"):
                vague.append(name)
            else:
                errors.append((abs(value["after"] / true - 1), name))
        elif value["after"] != value["before"] or true != value["before"]:
            calibrated = truth.sensors[truth.names.index(value["owner"])].calibrate
            right = abs(value["after"] - true) < 0.2 * abs(true - value["before"])
            found += right
            wrong += [name] * (not right and not calibrated)  # else the truth is drawn at random
    worst, name = max(errors)
    lists = "; ".join(", ".join(names) or "none" for names in (vague, wrong))
    return f"{worst:5.1%} {name:22}  {found:11}  {lists}"


JUDGED = "worst deviation off by        corrections  vague deviations; wrong corrections"


def simulated(args, folder):
    print(f"rig               seed  noises  CPU (s)  {JUDGED}")
    for name in args.only or RIGS:
        for seed, noises in zip(args.seeds or range(3), cycle(args.noises)):
            truth, values, _, seconds, _ = fit_simulated(folder, RIGS[name], 3, seed, noises)
            row = f"{name:16}  {seed:4}  {noises:6}  {seconds:7.0f}"
            print(f"{row}  {judged(truth, values)}", flush=True)


def cost(args, folder):
    print(f"rig               minutes  CPU (s)  over replay's  memory (MB)  {JUDGED}")
    for name, minutes in product(args.only or ["car"], args.minutes):
        run = fit_simulated(folder, RIGS[name], minutes, 0, args.noises[0])
        truth, values, log, seconds, memory = run
        peer = permfusion("replay", folder / "true.yaml", log)[1]
        row = f"{name:16}  {minutes:7g}  {seconds:7.0f}  {seconds / peer:13.1f}  {memory:11.0f}"
        print(f"{row}  {judged(truth, values)}", flush=True)


def main():
    parts = {part.__name__: part for part in (recordings, simulated, cost)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("--noises", choices=NOISES, nargs="+", default=list(NOISES))
    parser.add_argument("--only", choices=[*RECORDINGS, *RIGS], nargs="+")
    parser.add_argument("--hide-senders", action="store_true")
    parser.add_argument("--seeds", type=int, nargs="+")
    parser.add_argument("--minutes", type=float, nargs="+", default=[10, 40])
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        parts[args.part](args, Path(folder))


if __name__ == "__main__":
    main()
