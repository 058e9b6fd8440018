"""A fusion node on a rig of readings, with this process in the robot's place."""

from nav_msgs.msg import Odometry
from rclpy.qos import QoSProfile, ReliabilityPolicy
from ros_nodes import FUSION, Watch, stamps
from rosgraph_msgs.msg import Clock

from permfusion_ros.formats.filling import MessageFiller
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.msg import FusedEstimate
from permfusion_ros.nodes.topics import message_type

BEST_EFFORT = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)


class Sensors:
    """Best-effort publishers for a model's inputs."""

    def __init__(self, bench, model, under=""):
        inputs = {feed.name: feed.input for feed in model.feeds}
        self.fillers = {name: MessageFiller(source) for name, source in inputs.items()}
        self.publishers = {
            name: bench.publisher(message_type(source.type), under + source.topic, BEST_EFFORT)
            for name, source in inputs.items()
        }
        self.sent = 0

    def message(self, reading):
        message = self.publishers[reading.sensor].msg_type()
        self.fillers[reading.sensor].fill(message, reading)
        return message

    def send(self, reading):
        self.publishers[reading.sensor].publish(self.message(reading))
        self.sent += 1


class LiveRig:
    """With `use_sim_time`, time moves only when the test says so."""

    def __init__(self, bench, model="robot", **options):
        self.bench = bench
        self.model = load_model(model)
        self.sensors = Sensors(bench, self.model)
        self.fused = bench.listen(FusedEstimate, "fused")
        self.odometry = bench.listen(Odometry, "odometry/filtered")
        self.watch = Watch(bench, "fusion_node")
        self._clock = bench.publisher(Clock, "/clock")
        self.process = bench.start(
            FUSION, **{"model": model, "diagnostics_period": 0.05, **options}
        )

    def connected(self):
        """Waits until both ends have found each other: until then, DDS drops what is sent."""
        for feed in self.model.feeds:
            self.bench.wait(self.sensors.publishers[feed.name].get_subscription_count, "the node")
            self.watch.until(f"publishers on {feed.input.topic}", 1)
        self.bench.wait(self.bench.hears_publishers, "the outputs")
        self.watch.refresh()
        return self

    def send(self, readings):
        """Returns when the node has them."""
        for reading in readings:
            self.sensors.send(reading)
        self.watch.until("packets received", self.sensors.sent)

    def set_clock(self, stamp):
        self.watch.set_clock(self._clock, stamp)

    def run_to(self, stamp):
        """Moves the clock past a step, and returns that step."""
        self.set_clock(stamp + round(0.5e9 * self.model.period))
        self.bench.wait(lambda: stamps(self.fused[-1:]) == [stamp], f"the output for {stamp}")
        return self.fused[-1]
