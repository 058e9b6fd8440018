"""Recordings as CSV files in `log`, and `permfusion fit` on them."""

import csv
from pathlib import Path

import numpy as np
from offline_tools import result

from permfusion_ros.formats.model_file import load_model


def save(topic, times, values, header=("v",)):
    Path("log").mkdir(exist_ok=True)
    with open(f"log/{topic}.csv", "w", newline="") as file:
        rows = ([f"{100 + t:.4f}", *np.atleast_1d(v)] for t, v in zip(times, values, strict=True))
        csv.writer(file).writerows([["stamp", *header], *rows])


def fit(text, *options):
    Path("rig.yaml").write_text(text)
    data = result("fit", "rig.yaml", "log", "--out", "tuned.yaml", "--force", *options)
    data["by_name"] = {(v["owner"], v["key"], v["of"]): v for v in data["values"]}
    return load_model("tuned.yaml"), data


def deviations(model):
    noises = np.sqrt(model.continuous.Q.diagonal())
    return [*noises[noises > 0], *(d for s in model.sensors for d in np.sqrt(s.R.diagonal()))]
