"""Runs the command in this process, and makes and reads its files."""

import contextlib
import csv
import io
import json

import numpy as np

from permfusion_ros.cli.main import main
from permfusion_ros.formats.bags.writer import BagWriter
from permfusion_ros.formats.messages import LOCAL_ESTIMATE, doubles
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.formats.packets_csv import write_packets

AIRCRAFT = load_model("aircraft")
PERIOD = 50_000_000


def run(*arguments):
    """The exit status, standard output and standard error."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
    return status, out.getvalue(), err.getvalue()


def result(*arguments):
    status, out, err = run(*arguments, "--json")
    assert status == 0, err
    return json.loads(out)


def refusal(*arguments):
    """The one line of a command that must fail."""
    status, out, err = run(*arguments, "--json")
    assert status and not out
    (line,) = err.splitlines()
    assert line.startswith("permfusion: error: ")
    return line


def read_csv(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def states(rows, model=AIRCRAFT):
    return np.array([[float(row[name]) for name in model.states] for row in rows])


def save_csv(path, rows):
    with write_packets(path, AIRCRAFT) as write:
        for stamp, values in rows:
            write(stamp, np.asarray(values))
    return path


def save_bag(path, rows, model_id=0):
    """Rows of topic, recording time, stamp and values."""
    with BagWriter(path) as bag:
        for topic in dict.fromkeys(row[0] for row in rows):
            bag.add_topic(topic, LOCAL_ESTIMATE)
        for topic, time, stamp, values in rows:
            fields = {"model_id": model_id, "state": doubles(np.asarray(values))}
            bag.write(topic, time, stamp, "", fields)
    return path


def as_recorded(steps, namespace="", start=10**18):
    """Rows for `save_bag`. The recorder's clock is not the stamps', and never loops."""
    rows = []
    for k, step in enumerate(steps):
        sent = [("estimates", packet) for packet in step.packets] + [("reference", step.reference)]
        for place, (topic, values) in enumerate(sent):
            rows.append((f"{namespace}/{topic}", start + k * PERIOD + place, step.stamp, values))
    return rows
