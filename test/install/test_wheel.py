"""The wheel, unpacked outside the checkout, and the bindings that it builds on first use."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[2]
NO_ROS = "sys.modules['rclpy'] = None"
USE_MESSAGES = """
from rclpy.serialization import deserialize_message, serialize_message
from permfusion_ros.msg import LocalEstimate
print(deserialize_message(serialize_message(LocalEstimate(state=[2.5])), LocalEstimate).state[0])
"""


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built by way of the source archive, so that MANIFEST.in is tried too."""
    folder = tmp_path_factory.mktemp("wheel")
    litter = shutil.ignore_patterns(".*", "*.egg-info", "build", "dist", "install", "log")
    shutil.copytree(CHECKOUT, folder / "source", ignore=litter)
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, "source"]
    subprocess.run(command, cwd=folder, check=True)
    (path,) = folder.glob("*.whl")
    with zipfile.ZipFile(path) as archive:
        archive.extractall(folder / "site")
    return path


@pytest.fixture
def python(wheel, tmp_path):
    """Starts Python on the wheel's files, with no bindings built and no workspace sourced."""
    folders = os.environ["PYTHONPATH"].split(os.pathsep)
    others = [each for each in folders if not Path(each, "permfusion_ros").exists()]
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join([str(wheel.parent / "site"), *others]),
        "PYTHONDONTWRITEBYTECODE": "",
        "PERMFUSION_BINDINGS": str(tmp_path / "bindings"),
    }

    def start(code, *arguments, **variables):
        return subprocess.Popen(
            [sys.executable, "-c", f"import platform, sys\n{code}", *arguments],
            cwd=tmp_path,
            env=environment | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    return start


def permfusion(python, arguments, prelude="", **variables):
    code = f"{prelude}\nfrom permfusion_ros.cli.main import main\nsys.exit(main())"
    process = python(code, *arguments.split(), **variables)
    output, _ = process.communicate()
    return process.returncode, output


def test_the_wheel_is_pure_and_holds_every_file_of_the_package(wheel):
    assert wheel.name.endswith("-py3-none-any.whl")
    files = (path for path in (CHECKOUT / "permfusion_ros").rglob("*.*") if path.suffix != ".pyc")
    with zipfile.ZipFile(wheel) as archive:
        assert {str(path.relative_to(CHECKOUT)) for path in files} <= set(archive.namelist())


def test_a_shipped_model_and_a_bag_need_no_ros(python):
    for arguments in ("simulate aircraft --steps 9 --out bag", "replay aircraft bag --out out.csv"):
        status, output = permfusion(python, arguments, NO_ROS)
        assert status == 0, output


def test_processes_that_start_together_build_the_bindings_once(python, wheel):
    messages = {path.name: path for path in (wheel.parent / "site").rglob("*.msg")}
    assert set(messages) == {path.name for path in CHECKOUT.glob("msg/*.msg")}
    for name in messages.keys() - {"LocalEstimate.msg"}:  # each takes seconds to compile
        messages[name].unlink()
    together = [python(USE_MESSAGES) for _ in range(2)]
    outputs = [process.communicate()[0] for process in together]
    assert [output.splitlines()[-1] for output in outputs] == ["2.5", "2.5"], outputs
    assert "".join(outputs).count("building the message bindings") == 1
    assert python(USE_MESSAGES, CXX="no-such-compiler").communicate()[0] == "2.5\n"


@pytest.mark.parametrize(
    ("prelude", "variables", "cause"),
    [
        ("", {"CXX": "no-such-compiler"}, "needs a C++ compiler"),
        ("", {"CXX": "false"}, "build.log"),
        ("", {"ROS_DISTRO": "galactic"}, "Humble or later"),
        (NO_ROS, {}, "Source a ROS install"),
        (f"{NO_ROS}; platform.machine = lambda: 'aarch64'", {}, "this is Linux aarch64"),
    ],
)
def test_the_demo_says_what_it_lacks(python, prelude, variables, cause):
    status, output = permfusion(python, "demo", prelude, **variables)
    assert status == 1
    assert cause in output.splitlines()[-1]
    assert "Traceback" not in output
