"""Writes `readings/` with the release that is on PYTHONPATH. See README.md."""

import os
import shutil
import tempfile

import release_surface as surface
from record import save
from release_surface import READINGS, command

from permfusion_ros import api

WRITING = (
    "simulate every_key.yaml --steps 25 --seed 1 --out drive.mcap",
    "simulate every_key.yaml --steps 25 --seed 1 --out drive.csv",
    "simulate linear.yaml --steps 60 --seed 1 --out linear",
    "replay every_key.yaml drive.mcap --out fused.csv --batch-size 5 --save-prior prior.yaml",
    "replay every_key.yaml drive.mcap --out fused.mcap",
)


def main():
    os.chdir(READINGS)
    for line in WRITING:
        command(f"{line} --force")
    contents = {
        "models": {name: surface.readings_model_contents(name) for name in surface.READING_MODELS},
        "shipped": {name: api.load_model(name).model_id for name in surface.SHIPPED_LATER},
        "priors": {"prior.yaml": surface.plain(api.load_prior("prior.yaml"))},
        "bags": {name: surface.bag_topics(name) for name in surface.READING_BAGS},
    }
    save(READINGS / "contents.json", contents)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(shutil.copytree(READINGS, f"{folder}/readings"))
        keys = {line: sorted(surface.key_paths(command(line))) for line in surface.READING_COMMANDS}
    # The topics that `init` leaves out are data, not keys.
    keys = {line: [key for key in found if "./" not in key] for line, found in keys.items()}
    offered = {
        "api": {"names": api.__all__},
        "signatures": surface.reading_signatures(),
        "options": surface.options(),
        "json": keys,
        "messages": surface.message_fields(),
    }
    save(READINGS / "offered.json", offered)


if __name__ == "__main__":
    main()
