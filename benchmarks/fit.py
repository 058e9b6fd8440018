"""What `permfusion fit` finds from models that are ten times off, and what it costs.

    python benchmarks/fit.py recordings [--only plaza] [--hide-senders]
    python benchmarks/fit.py simulated [--seeds 3]
    python benchmarks/fit.py cost [--minutes 10 40]

The recordings are in the folder that PERMFUSION_RECORDINGS names.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import yaml

from permfusion_ros.formats.model_file import load_model

RECORDINGS = {"plaza": "readings", "labyrinth": "readings", "mrclam": "readings", "highway": "bag"}
ROBOT = """
period: 0.1
motion: {type: planar, noise: {vx: 0.3, vyaw: 0.2}}
start: {x: [0, 0.1], y: [0, 0.1], yaw: [0, 0.05], vx: [1, 0.1], vy: [0, 0], vyaw: [0, 0.1]}
datum: {latitude: 48, longitude: 11}
sensors:
  - name: imu
    measures: [vyaw]
    std: 0.01
    input: {topic: /imu, type: sensor_msgs/msg/Imu, fields: [angular_velocity.z]}
  - name: wheels
    measures: [vx, vyaw]
    std: [0.05, 0.04]
    input:
      topic: /odom
      type: nav_msgs/msg/Odometry
      fields: [twist.twist.linear.x, twist.twist.angular.z]
  - name: fix
    measures: [x, y]
    std: 0.5
    input: {topic: /fix, type: sensor_msgs/msg/NavSatFix, fields: [east, north]}
"""
RATES = ("--rate", "imu=100", "--rate", "wheels=50", "--rate", "fix=5")


def permfusion(*arguments):
    """The command's JSON, with its seconds of CPU and its peak memory in MB."""
    command = [sys.executable, "-m", "permfusion_ros.cli.main", *map(str, arguments), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(command)}")
    return json.loads(output), usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def spoilt(source, factor, path):
    """Write the model with every noise times `factor`."""
    rig = yaml.safe_load(source.read_text())
    noise = rig["motion"]["noise"]
    places = [(noise, state) for state in noise] + [(sensor, "std") for sensor in rig["sensors"]]
    places += [
        (s["calibrate"], "drift") for s in rig["sensors"] if "drift" in s.get("calibrate", ())
    ]
    for mapping, key in places:
        mapping[key] = np.multiply(mapping[key], factor).tolist()
    path.write_text(yaml.safe_dump(rig))
    return path


def recordings(args, folder):
    hide = ["--hide-senders"] * args.hide_senders
    print("recording  noises  error (m)  over the given  NEES / n  CPU (s)")
    for name in args.only:
        home = Path(os.environ["PERMFUSION_RECORDINGS"]) / name
        source, given = home / RECORDINGS[name], home / "model.yaml"
        scoring = [source, "--from-sensors", "--truth", home / "truth.csv", *hide]
        peer = permfusion("replay", given, *scoring)[0]["position_rms"]
        for factor in args.factors:
            model = spoilt(given, factor, folder / "spoilt.yaml")
            _, seconds, _ = permfusion("fit", model, source, "--out", model, "--force", *hide)
            score = permfusion("replay", model, *scoring)[0]
            error, nees = score["position_rms"], score["nees"] / score["honest_nees"]
            row = f"{name:9}  {factor:6g}  {error:9.3f}  {error / peer:14.2f}  {nees:8.2f}"
            print(f"{row}  {seconds:7.0f}", flush=True)


def deviations(path):
    model = load_model(path)
    variances = [model.continuous.Q.diagonal(), *(each.R.diagonal() for each in model.sensors)]
    return np.sqrt([value for value in np.concatenate(variances) if value])


def fit_simulated(folder, minutes, seed, factor):
    """The worst deviation's error, the corrections written, and the fit's and a replay's cost."""
    truth, bag = folder / "true.yaml", folder / "bag"
    truth.write_text(ROBOT)
    steps = round(minutes * 600)
    permfusion("simulate", truth, "--steps", steps, "--seed", seed, *RATES, "--out", bag, "--force")
    model = spoilt(truth, factor, folder / "spoilt.yaml")
    found, *cost = permfusion("fit", model, bag, "--out", model, "--force")
    inputs = [each for each in found["values"] if each["key"] in ("scale", "offset", "delay")]
    false = sum(each["after"] != each["before"] for each in inputs)
    return np.abs(deviations(model) / deviations(truth) - 1).max(), false, *cost


def simulated(args, folder):
    print("seed  noises  worst deviation off by  false corrections")
    for seed in range(args.seeds):
        factor = args.factors[seed % len(args.factors)]
        worst, false, _, _ = fit_simulated(folder, 2, seed, factor)
        print(f"{seed:4}  {factor:6g}  {worst:22.1%}  {false:17}", flush=True)


def cost(args, folder):
    print("minutes  CPU (s)  over replay's  memory (MB)  over replay's  worst deviation off by")
    for minutes in args.minutes:
        worst, _, seconds, memory = fit_simulated(folder, minutes, 0, args.factors[0])
        _, peer, least = permfusion(
            "replay", folder / "true.yaml", folder / "bag", "--from-sensors"
        )
        row = f"{minutes:7g}  {seconds:7.0f}  {seconds / peer:13.1f}  {memory:11.0f}"
        print(f"{row}  {memory / least:13.2f}  {worst:22.1%}", flush=True)


def main():
    parts = {part.__name__: part for part in (recordings, simulated, cost)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("--factors", type=float, nargs="+", default=[10, 0.1])
    parser.add_argument("--only", choices=RECORDINGS, nargs="+", default=list(RECORDINGS))
    parser.add_argument("--hide-senders", action="store_true")
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--minutes", type=float, nargs="+", default=[10, 40])
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        parts[args.part](args, Path(folder))


if __name__ == "__main__":
    main()
