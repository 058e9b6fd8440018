"""What `colcon build` installs, and what other packages can use of it."""

import ast
import os
import shutil
import sys
from pathlib import Path

from catkin_pkg.package import parse_package

from permfusion_ros.nodes.__main__ import NODES

CHECKOUT = Path(__file__).resolve().parents[2]
# Bags need these, and say so: rosdep has no key for most of them.
FROM_PIP = {"rosbags", "mcap", "zstandard", "lz4"}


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
    launch_files = {path.name for path in (prefix / "share/permfusion_ros/launch").glob("*.py")}
    assert launch_files == {path.name for path in CHECKOUT.glob("launch/*.launch.py")}
    assert launch_files >= {f"{name}.launch.py" for name in ("aircraft", "fusion", "replay")}


def test_a_cpp_package_uses_the_messages(workspace):
    output = workspace.run("install/permfusion_consumer/lib/permfusion_consumer/consumer")
    assert "state:\n- 1.5" in output


def test_the_checkouts_root_does_not_hide_the_workspaces_messages(workspace):
    code = "import permfusion_ros.msg as msg; print(msg.__file__)"
    output = workspace.run(f"{sys.executable} -c '{code}'", cwd=CHECKOUT)
    assert Path(output.strip()).is_relative_to(workspace.folder)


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
