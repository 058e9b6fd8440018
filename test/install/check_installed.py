"""For `colcon test`: the installed programs, with the checkout out of their sight."""

import json
import os
import subprocess
from pathlib import Path

from ament_index_python import get_package_prefix

CHECKOUT = Path(__file__).resolve().parents[2]


def test_the_installed_demo_fuses_every_step(tmp_path):
    program = Path(get_package_prefix("permfusion_ros"), "lib/permfusion_ros/permfusion")
    folders = os.environ["PYTHONPATH"].split(os.pathsep)
    installed = os.pathsep.join(each for each in folders if Path(each).resolve() != CHECKOUT)
    output = subprocess.check_output(
        [program, "demo", "--model", "robot", "--steps", "10", "--json"],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": installed},
    )
    assert json.loads(output)["steps"] == 10
