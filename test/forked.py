"""Runs `python -c` as a fork of a process that has the libraries loaded.

A node is then still a process of its own on the real rclpy, but starts at a fifth of the cost.
"""

import ctypes
import gc
import multiprocessing
import os
import signal
import subprocess
import sys

_CONTEXT = multiprocessing.get_context("forkserver")
# None of these starts a thread, or notes the time or the environment.
_CONTEXT.set_forkserver_preload(
    [
        *("rclpy.lifecycle", "rclpy.executors", "scipy.spatial.transform", "scipy.optimize"),
        *("diagnostic_msgs.msg", "nav_msgs.msg", "sensor_msgs.msg", "visualization_msgs.msg"),
        *("permfusion_ros.api", "permfusion_ros.msg", "permfusion_ros.formats.bags.reader"),
    ]
)


class Fork:
    """What the tests use of `subprocess.Popen`."""

    def __init__(self, command, log, env=None):
        assert command[:2] == [sys.executable, "-c"]
        started, starting = _CONTEXT.Pipe(duplex=False)
        arguments = command[2], command[3:], str(log), dict(env or os.environ), starting
        self._process = _CONTEXT.Process(target=_run, args=arguments)
        self._process.start()
        with started, starting:
            assert started.poll(60)  # until then it ignores SIGINT, as its parent does
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def wait(self, timeout):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(f"process {self.pid}", timeout)
        return self.poll()

    def kill(self):
        self._process.kill()


def _run(code, arguments, log, environment, starting):
    os.environ.clear()
    os.environ.update(environment)
    descriptor = os.open(log, os.O_WRONLY | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(descriptor, stream)
    sys.argv = ["-c", *arguments]
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    with starting:
        starting.send(None)
    gc.freeze()
    try:
        exec(code, {"__name__": "__main__"})
    except SystemExit as end:
        # A fork would end at once, with DDS's shared memory left behind for the next to trip over.
        gc.collect()
        sys.stdout.flush()
        ctypes.PyDLL(None).exit(end.code or 0)
