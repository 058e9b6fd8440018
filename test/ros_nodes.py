"""This package's two nodes, as their tests and benchmarks drive them."""

import time

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rosgraph_msgs.msg import Clock

from permfusion_ros.formats.messages import doubles, stamp_ns
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.msg import ArrangementPosterior, FusedEstimate, LocalEstimate
from permfusion_ros.nodes.topics import set_stamp

FUSION = "permfusion_ros.nodes.fusion_node:FusionNode"
SENSOR = "permfusion_ros.nodes.sensor_node:SensorNode"
STOCK_EXECUTOR = "sys.modules['rclpy.experimental'] = None"  # a prelude: as on an older rclpy
# A prelude: SIGUSR1 keeps the node's own thread busy until SIGCONT, while DDS goes on receiving.
BUSY = """from signal import *
pthread_sigmask(SIG_BLOCK, [SIGCONT])
signal(SIGUSR1, lambda *_: (print("busy", flush=True), sigwait([SIGCONT])))"""


def packet(stamp, values, model_id=0):
    message = LocalEstimate(model_id=model_id, state=doubles(values))
    set_stamp(message.header.stamp, stamp)
    return message


def stamps(messages):
    return [stamp_ns(message.header.stamp) for message in messages]


class Watch:
    """One node's statuses on /diagnostics."""

    def __init__(self, bench, node):
        self._bench = bench
        self._name = f"{bench.namespace}/{node}".lstrip("/")
        self.statuses = []
        self._time = None
        # A reliable reader that misses the very first status waits 3 s for a heartbeat.
        qos = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
        bench.node.create_subscription(DiagnosticArray, "/diagnostics", self._keep, qos)

    def _keep(self, message):
        if message.status[0].name == self._name:
            self.statuses += message.status
            self._time = stamp_ns(message.header.stamp)

    @property
    def values(self):
        """The latest figures, as text."""
        return {item.key: item.value for item in self.statuses[-1].values} if self.statuses else {}

    def __getitem__(self, key):
        """The latest figure as a number; -1 before there is one."""
        return float(self.values.get(key, -1))

    @property
    def dropped(self):
        counts = {key: value for key, value in self.values.items() if key.startswith("dropped: ")}
        return {key[9:]: int(value) for key, value in counts.items() if value != "0"}

    def until(self, key, least):
        self._bench.wait(lambda: self[key] >= least, f"{key} to reach {least}")

    def says(self, text):
        """Waits for a status that says this, and forgets it and the earlier ones."""
        status = self._bench.wait(
            lambda: next((status for status in self.statuses if text in status.message), None),
            f"diagnostics to say {text!r}",
        )
        del self.statuses[:-1]
        return status

    def set_clock(self, publisher, stamp):
        """Publishes simulated time until the node has it."""
        message = Clock()
        set_stamp(message.clock, stamp)
        self._bench.wait(lambda: self._time == stamp or publisher.publish(message), "the clock")

    def up_to_now(self):
        """Waits for a status made after this call, however many older ones are queued here."""
        now = time.time_ns()
        self._bench.wait(lambda: self._time > now, "a fresh status")

    def refresh(self, count=2):
        """Waits for more statuses."""
        seen = len(self.statuses)
        self._bench.wait(lambda: len(self.statuses) >= seen + count, "a new status")


class Fusion:
    """A fusion node, with this process in its sensors' place.

    Unless a test says otherwise, the timeout is so long that a busy machine makes no packet late.
    """

    def __init__(self, bench, model="aircraft", *, under="", name="fusion_node", **options):
        self.bench = bench
        self.model = load_model(model)
        self.name = under + name
        self.fused = bench.listen(FusedEstimate, f"{under}fused")
        self.arrangements = bench.listen(ArrangementPosterior, f"{under}arrangements")
        self.estimates = bench.publisher(LocalEstimate, f"{under}estimates")
        self.reference = bench.publisher(LocalEstimate, f"{under}reference")
        self.watch = Watch(bench, self.name)
        self.sent = 0
        self._options = {"model": model, "timeout": 600, "diagnostics_period": 0.05, **options}
        self._options["remap"] = {"__ns": f"{bench.namespace}/{under}".rstrip("/"), "__node": name}
        self.start()

    def start(self):
        self.watch.statuses.clear()
        self.process = self.bench.start(FUSION, **self._options)

    def restart(self):
        """Starts a new process, once the last has ended, and waits for it."""
        self.bench.wait(lambda: not self.estimates.get_subscription_count(), "the old node to go")
        self.sent = 0
        self.fused.clear()
        self.arrangements.clear()
        self.start()
        self.watch.up_to_now()  # past the old node's
        return self.connected()

    def connected(self):
        """Waits until both ends have found each other: until then, DDS drops what is sent."""
        for topic in ("estimates", "reference")[: 2 if self.model.reference else 1]:
            self.bench.wait(getattr(self, topic).get_subscription_count, "the node")
            self.watch.until(f"publishers on {topic}", 1)
        self.bench.wait(self.bench.hears_publishers, "the outputs")
        self.watch.refresh()
        return self

    def send(self, stamp, values, *, reference=False, model_id=0):
        (self.reference if reference else self.estimates).publish(packet(stamp, values, model_id))
        self.sent += 1

    def send_step(self, step, model_id=0):
        for values in step.packets:
            self.send(step.stamp, values, model_id=model_id)
        if step.reference is not None:
            self.send(step.stamp, step.reference, reference=True, model_id=model_id)

    def play(self, steps, model_id=0):
        """Sends the steps a few at a time, since a best-effort link has little room."""
        for number, step in enumerate(steps, 1):
            self.send_step(step, model_id)
            if number % 50 == 0:
                self.caught_up()
        self.caught_up()

    def caught_up(self):
        """Waits until the node has taken all that was sent, and all its output is here."""
        self.watch.until("packets received", self.sent)
        self.bench.wait(lambda: len(self.fused) >= self.watch["steps"], "the fused steps")

    def output_for(self, stamp):
        self.bench.wait(lambda: stamp in stamps(self.fused[-200:]), f"the output for {stamp}")
