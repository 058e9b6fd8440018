"""What the node benchmarks share: the tests' harness, in a ROS domain of their own on loopback."""

import os
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

HERE = Path(__file__).resolve().parent
FOLDERS = [str(folder) for folder in (HERE.parent, HERE.parent / "test", HERE)]

sys.path[:0] = FOLDERS
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [*FOLDERS, os.environ.get("PYTHONPATH")]))
os.environ["OPENBLAS_NUM_THREADS"] = "1"


@contextmanager
def private_bench():
    from ros_harness import Bench

    from permfusion_ros.nodes.domain import private_domain

    with private_domain() as domain, tempfile.TemporaryDirectory() as logs:
        os.environ.update(domain, ROS_LOG_DIR=logs)
        with Bench() as bench:
            yield bench


def cpu_time(pid):
    """A process's seconds, in all its threads."""
    return time.clock_gettime((~pid << 3) | 2)  # clock_getcpuclockid, on Linux


def take_all(subscription, raw=False):
    """The waiting (message, info) pairs, without an executor's cost."""
    return list(iter(lambda: subscription.handle.take_message(subscription.msg_type, raw), None))
