"""A colcon workspace of this package and a C++ one that uses its messages."""

import ast
import os
import shutil
import signal
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import psutil
import pytest
from catkin_pkg.package import parse_package
from ros_harness import Bench

from permfusion_ros.bindings import build_environment
from permfusion_ros.nodes.__main__ import NODES

CHECKOUT = Path(__file__).resolve().parents[2]
# Bags need these, and say so: rosdep has no key for most of them.
FROM_PIP = {"rosbags", "mcap", "zstandard", "lz4"}

needs_ros2_launch = pytest.mark.skipif(
    not (find_spec("ros2launch") and shutil.which("ros2")), reason="`ros2 launch` is not installed"
)


class Workspace:
    def __init__(self, folder):
        self.folder = folder
        self.environment = build_environment()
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


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    workspace = Workspace(tmp_path_factory.mktemp("workspace"))
    workspace.colcon("build")
    return workspace


def test_package_xml_is_valid_and_names_all_that_is_imported():
    complaints = []
    package = parse_package(CHECKOUT / "package.xml", warnings=complaints)
    assert not complaints
    imported = set()
    for path in (CHECKOUT / "permfusion_ros").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])
    declared = {each.name.removeprefix("python3-") for each in package.exec_depends}
    assert imported - sys.stdlib_module_names - declared - FROM_PIP == {"permfusion_ros"}


def test_colcon_test_runs_the_installed_demo(workspace):
    workspace.colcon("test --return-code-on-test-failure --ctest-args -R installed")
    assert (
        "test_the_installed_demo" in next(workspace.folder.rglob("installed.xunit.xml")).read_text()
    )


def test_every_program_and_launch_file_is_installed(workspace):
    prefix = workspace.folder / "install/permfusion_ros"
    programs = (prefix / "lib/permfusion_ros").iterdir()
    assert {path.name for path in programs if os.access(path, os.X_OK)} == {"permfusion", *NODES}
    launch_files = {path.name for path in (prefix / "share/permfusion_ros/launch").iterdir()}
    assert launch_files == {f"{name}.launch.py" for name in ("aircraft", "fusion", "replay")}


def test_a_cpp_package_uses_the_messages(workspace):
    output = workspace.run("install/permfusion_consumer/lib/permfusion_consumer/consumer")
    assert "state:\n- 1.5" in output


def test_the_checkouts_root_does_not_hide_the_workspaces_messages(workspace):
    code = "import permfusion_ros.msg as msg; print(msg.__file__)"
    output = workspace.run(f"{sys.executable} -c '{code}'", cwd=CHECKOUT)
    assert Path(output.strip()).is_relative_to(workspace.folder)


@needs_ros2_launch
def test_ros2_launch_records_the_aircraft_and_replays_it(workspace):
    launch = "ros2 launch permfusion_ros"
    output = workspace.run(f"{launch} aircraft.launch.py steps:=30 loss:=0.1 seed:=2 record:=007")
    assert "Mean squared error over 30 steps" in output
    assert "/fused" in workspace.run("ros2 run permfusion_ros permfusion inspect 007")
    output = workspace.run(f"{launch} replay.launch.py model:=aircraft bag:=007")
    assert "use_sim_time: True" in output


@needs_ros2_launch
@pytest.mark.parametrize(
    ("arguments", "cause"), [("steps:=many", "whole number"), ("loss:=2", "from 0.0 to 1.0")]
)
def test_ros2_launch_fails_on_a_mistake(workspace, arguments, cause):
    command = f"ros2 launch permfusion_ros aircraft.launch.py {arguments}"
    assert cause in workspace.run(command, status=1)


@needs_ros2_launch
def test_ctrl_c_ends_a_launched_rig(workspace):
    with Bench() as bench:
        command = "ros2 launch permfusion_ros fusion.launch.py model:=rover namespace:="
        launch = bench.run(
            workspace.sourced(command + bench.namespace),
            cwd=workspace.folder,
            env=workspace.environment,
            start_new_session=True,
        )
        graph = bench.node.get_node_names_and_namespaces
        names = ("fusion_node", "sensor_imu", "sensor_wheels", "sensor_stereo")
        bench.wait(lambda: {(name, bench.namespace) for name in names} <= set(graph()))
        nodes = psutil.Process(launch.pid).children()
        os.killpg(launch.pid, signal.SIGINT)
        assert launch.wait() == 0
        assert "Traceback" not in launch.output
        assert not any(node.is_running() for node in nodes)


def test_a_symlink_install_runs_the_checkouts_modules(workspace):
    # The compiled messages are used again, but ament cannot turn its own copy into a link.
    shutil.rmtree(workspace.folder / "build/permfusion_ros/ament_cmake_python")
    workspace.colcon(
        "build --symlink-install --install-base linked --packages-select permfusion_ros"
    )
    command = "source linked/setup.bash && linked/*/lib/permfusion_ros/sensor_node"
    assert "model is not set" in workspace.run(f"bash -c '{command}'", status=1)
    (module,) = workspace.folder.glob("linked/**/permfusion_ros/nodes/sensor_node.py")
    assert module.resolve() == CHECKOUT / "permfusion_ros/nodes/sensor_node.py"
