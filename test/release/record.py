"""Writes `stored/` with the release that is on PYTHONPATH. See README.md."""

import json
import os
import shutil
import struct
import tempfile

import release_surface as surface
from release_surface import STORED, command

from permfusion_ros import api
from permfusion_ros.formats.bags.writer import BagWriter

SIMULATE = "simulate aircraft.yaml --steps 8 --seed 1 --loss 0.2"
WRITING = (
    *(f"{SIMULATE} --out {name}" for name in ("run", "run.mcap", "run.db3", "run.csv")),
    "simulate nine.yaml --steps 6 --out nine.csv",
    "simulate every_key.yaml --steps 3 --out every_key.csv",
    "replay aircraft.yaml run --method bayes --prior known --out fused.csv",
    "replay aircraft.yaml run --method bayes --prior known --out fused.db3",
    "replay every_key.yaml every_key.csv --method bayes --out fused.mcap",
    "replay every_key.yaml every_key.csv --method bayes --out every_key_fused.csv",
    "replay aircraft.yaml run --batch-size 2 --save-prior prior_orders.yaml",
    "replay nine.yaml nine.csv --batch-size 2 --save-prior prior_places.yaml",
)


def write_readings():
    with BagWriter("readings.mcap", force=True) as bag:
        for topic in ("/near", "/far"):
            bag.add_topic(topic, "std_msgs/msg/Float64")
        for step in range(1, 21):
            for topic, value in (("/near", 0.1 * step), ("/far", 0.1 * step + 0.3 * (-1) ** step)):
                bag.write_raw(topic, step * 10**8, b"\0\1\0\0" + struct.pack("<d", value))


def save(path, sections):
    """JSON with a line for each entry."""
    parts = [
        f"{json.dumps(title)}: {{\n"
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(item)}" for key, item in entries.items())
        + "\n}"
        for title, entries in sections.items()
    ]
    path.write_text("{\n" + ",\n".join(parts) + "\n}\n")


def main():
    os.chdir(STORED)
    for line in WRITING:
        command(f"{line} --force")
    write_readings()
    for unused in ("nine_truth.csv", "every_key_truth.csv", "every_key_reference.csv"):
        os.remove(unused)
    contents = {
        "models": {name: surface.model_contents(name) for name in surface.MODELS},
        "priors": {name: surface.plain(api.load_prior(name)) for name in surface.PRIORS},
        "bags": {name: surface.bag_contents(name) for name in surface.BAGS},
    }
    save(STORED / "contents.json", contents)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(shutil.copytree(STORED, f"{folder}/stored"))
        keys = {line: sorted(surface.key_paths(command(line))) for line in surface.COMMANDS}
    offered = {
        "api": {"names": api.__all__, "methods": api.METHODS},
        "signatures": surface.signatures(),
        "options": surface.options(),
        "json": keys,
        "messages": surface.message_fields(),
    }
    save(STORED / "offered.json", offered)


if __name__ == "__main__":
    main()
