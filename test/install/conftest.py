"""A colcon workspace of this package and a C++ one that uses its messages."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from permfusion_ros.bindings import build_environment

CHECKOUT = Path(__file__).resolve().parents[2]


class Workspace:
    def __init__(self, folder):
        self.folder = folder
        self.environment = build_environment()
        self.environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or each node compiles anew
        folders = os.environ["PYTHONPATH"].split(os.pathsep)
        others = (each for each in folders if not Path(each, "permfusion_ros").exists())
        self.environment["PYTHONPATH"] = os.pathsep.join(others)
        (folder / "src").mkdir()
        (folder / "src/permfusion_ros").symlink_to(CHECKOUT)
        shutil.copytree(Path(__file__).with_name("consumer"), folder / "src/consumer")

    def colcon(self, arguments):
        command = [sys.executable, "-m", "colcon", *arguments.split()]
        subprocess.run(command, cwd=self.folder, env=self.environment, check=True)

    def sourced(self, command):
        """The arguments that run a shell command with the workspace sourced."""
        return ["bash", "-c", f'source "$0" && exec {command}', self.folder / "install/setup.bash"]

    def run(self, command, cwd=None, status=0):
        done = subprocess.run(
            self.sourced(command),
            cwd=cwd or self.folder,
            env=self.environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=180,
        )
        assert done.returncode == status, done.stdout
        assert "Traceback" not in done.stdout
        return done.stdout


@pytest.fixture(scope="session")
def workspace(tmp_path_factory):
    workspace = Workspace(tmp_path_factory.mktemp("workspace"))
    workspace.colcon("build")
    return workspace
