"""What all tests share: a ROS domain of their own on loopback, and the recordings."""

import os
import signal
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
NEED_ROS = [ROOT / "test" / name for name in ("nodes", "launching", "install")]

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
# A shell's background job ignores SIGINT, and so would the processes that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--no-ros", action="store_true", help="leave out the tests that need rclpy")
    parser.addoption("--short-recordings", action="store_true", help="skip their long tests")


def pytest_configure(config):
    if config.getoption("--no-ros"):
        return
    if find_spec("rclpy") is None:
        raise pytest.UsageError(f"{sys.executable} has no rclpy: use scripts/test, or --no-ros")
    from permfusion_ros.nodes.domain import private_domain

    domain = private_domain()
    os.environ.update(domain.__enter__())
    config.add_cleanup(lambda: domain.__exit__(None, None, None))


def pytest_ignore_collect(collection_path, config):
    return (config.getoption("--no-ros") and collection_path in NEED_ROS) or None


def pytest_collection_modifyitems(config, items):
    for item in items if config.getoption("--short-recordings") else ():
        if "recordings" in item.fixturenames and not item.get_closest_marker("short_recording"):
            item.add_marker(pytest.mark.skip(reason="a long test of a recording"))
    # The files that build and run ROS are the longest. Left for last, they would idle a core.
    items.sort(key=lambda item: item.path.parent not in NEED_ROS)


@pytest.fixture(scope="session", autouse=True)
def _ros_logs(tmp_path_factory):
    os.environ["ROS_LOG_DIR"] = str(tmp_path_factory.mktemp("ros_logs"))


@pytest.fixture(scope="session")
def recordings():
    """The folder of public recordings, which are no part of this repository."""
    if not (folder := os.environ.get("PERMFUSION_RECORDINGS")):
        pytest.skip("set PERMFUSION_RECORDINGS to the folder of the public recordings")
    assert Path(folder).is_dir(), f"PERMFUSION_RECORDINGS names no folder: {folder}"
    return Path(folder).resolve()
