"""Real nodes in processes of their own, and a node in this process that talks to them over DDS.

Nothing here waits for a fixed time: `wait` spins until a condition holds.
"""

import os
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path
from signal import SIGCONT, SIGINT
from unittest.mock import patch

import rclpy
from forked import Fork
from rcl_interfaces.srv import SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import QoSProfile
from rclpy.signals import SignalHandlerOptions

from permfusion_ros.nodes.compat import publisher_count
from permfusion_ros.nodes.domain import QUICK_DISCOVERY

PATIENCE = 60.0  # seconds; only a failing test waits this long
DEEP = QoSProfile(depth=5000)


class Process:
    """A child process, with its standard output and error in `output`."""

    def __init__(self, command, forks=False, **options):
        with tempfile.NamedTemporaryFile(suffix=".log", delete=False) as log:
            self._log = Path(log.name)
            if forks and command[:2] == [sys.executable, "-c"]:
                self._child = Fork(command, self._log, **options)
            else:
                self._child = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options
                )
        self.pid = self._child.pid

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    @property
    def running(self):
        return self._child.poll() is None

    def signal(self, number):
        self._child.send_signal(number)

    def wait(self):
        """The exit status."""
        return self._child.wait(PATIENCE)

    def stop(self, number=SIGINT):
        self.signal(number)
        return self.wait()

    def close(self):
        """Ends it gently if it can: a killed node leaves its shared memory behind."""
        self.signal(SIGCONT)
        try:
            self.stop()
        finally:
            self._child.kill()
            self._log.unlink()


def node_command(target, *, remap=None, prelude="", **parameters):
    """The command that runs `module:Class`, after the Python statements in `prelude`."""
    code = f"import sys\n{prelude}\nfrom permfusion_ros.nodes.running import run_node\n"
    command = [sys.executable, "-c", f"{code}sys.exit(run_node({target!r}))", "--ros-args"]
    for name, value in (remap or {}).items():
        command += ["-r", f"{name}:={value}"]
    for name, value in parameters.items():
        command += ["-p", f"{name}:={value}"]
    return command


class Bench:
    """A namespace of its own, with a node in it, and the processes that a test starts there.

    While `forks` is set they are cheap to start, but show nothing of Python's own start and end.
    """

    def __init__(self, namespace=None, forks=False):
        self.forks = forks
        self.namespace = namespace or f"/t{uuid.uuid4().hex[:8]}"
        self.processes = []
        self._context = rclpy.Context()
        rclpy.init(args=[], context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        with patch.dict(os.environ, QUICK_DISCOVERY):
            self.node = rclpy.create_node("bench", namespace=self.namespace, context=self._context)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._clients = {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.signal(SIGINT)
        for process in self.processes:
            process.close()
        self._executor.shutdown()
        self.node.destroy_node()
        self._context.shutdown()

    def run(self, command, **options):
        self.processes.append(Process(command, self.forks, **options))
        return self.processes[-1]

    def start(self, target, *, remap=None, **parameters):
        """Starts the node `module:Class` in this namespace."""
        remap = {"__ns": self.namespace, **(remap or {})}
        return self.run(node_command(target, remap=remap, **parameters))

    def listen(self, kind, topic, qos=DEEP):
        """A list that fills with the topic's messages while `wait` spins."""
        messages = []
        self.node.create_subscription(kind, topic, lambda message: messages.append(message), qos)
        return messages

    def hears_publishers(self):
        """Whether every subscription here has found a publisher."""
        return all(publisher_count(self.node, topic) for topic in self.node.subscriptions)

    def publisher(self, kind, topic, qos=DEEP):
        return self.node.create_publisher(kind, topic, qos)

    def spin(self, seconds):
        """Handles at most one message."""
        self._executor.spin_once(timeout_sec=seconds)

    def wait(self, condition, what="the condition"):
        """Spins until `condition()` is true, and returns what it gave."""
        end = time.monotonic() + PATIENCE
        while not (outcome := condition()):
            if time.monotonic() > end:
                logs = "\n".join(process.output[-3000:] for process in self.processes)
                raise AssertionError(f"waited in vain for {what}\n{logs}")
            self.spin(0.01)
        return outcome

    def call(self, kind, service, **request):
        if service not in self._clients:
            self._clients[service] = self.node.create_client(kind, service)
        client = self._clients[service]
        self.wait(client.service_is_ready, f"the service {service}")
        future = client.call_async(kind.Request(**request))
        self.wait(future.done, f"an answer from {service}")
        return future.result()

    def set_parameter(self, node, name, value):
        """The SetParametersResult."""
        parameters = [Parameter(name, value=value).to_parameter_msg()]
        return self.call(SetParameters, f"{node}/set_parameters", parameters=parameters).results[0]
