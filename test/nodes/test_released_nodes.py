"""The parameters, topics, services, diagnostics and launch arguments of the releases' manuals."""

from dataclasses import MISSING, fields
from pathlib import Path

import pytest
from rcl_interfaces.srv import GetParameters
from rclpy.parameter import parameter_value_to_python
from ros_nodes import Watch

from permfusion_ros.nodes.__main__ import NODES
from permfusion_ros.nodes.launching import description, replay

ROOT = Path(__file__).parents[2]
STORED = ROOT / "test" / "release" / "stored"
MODEL = str(STORED / "every_key.yaml")
READINGS = str(STORED.with_name("readings") / "every_key.yaml")
PACKET = "permfusion_ros/msg/LocalEstimate"

AUDIENCE = {"rate": 1.0, "wait_for": "", "grace": 4.0}
DEFAULTS = {
    "fusion_node": {
        "method": "track",
        "prior": "learn",
        "batch_size": 100,
        "forgetting": 0.0,
        "prior_file": "",
        "timeout": 0.0,
        "publish_tf": False,
        "autostart": True,
        "diagnostics_period": 1.0,
        "lateness": 1.0,
        "odom_frame": "",
        "transform_tolerance": 0.0,
        "republish": False,
        "linger": 0.0,
        "log_silence": True,
    },
    "sensor_node": {
        **dict.fromkeys(["input_topic", "input_type", "input_fields"], ""),
        "diagnostics_period": 1.0,
        "timeout": 0.0,
        "log_silence": True,
    },
    "plant_node": {"seed": 0, "steps": 0, **AUDIENCE},
    "robot_node": {"seed": 0, "steps": 0, "loss": 0.0, "clock": False, **AUDIENCE},
    "channel_node": {"seed": 0, "loss": 0.0, "timeout": 0.0},
    "monitor_node": {"prior": "learn", "report": "", "force": False, "summary": ""},
    "player_node": {
        "loop": False,
        "topics": "",
        "clock_period": 0.025,
        "trailing_ticks": 20,
        **AUDIENCE,
    },
    "recorder_node": {"force": False, "model": "", "linger": 0.0},
}
FUSION_KEYS = (
    "method; model_id; rate (Hz); latency, mean (ms); latency, max (ms); publishers on estimates; "
    "publishers on reference; steps; short sets; empty steps; restarts; packets received; "
    "packets fused; packets pending; dropped: late; dropped: overflow; "
    "packets with another model_id; clock offset (steps); last heard: front left (s ago); doubt; "
    "misfit; degraded"
)
READINGS_KEYS = (
    "method; model_id; rate (Hz); latency, mean (ms); latency, max (ms); publishers on uwb; steps; "
    "restarts; packets received; packets fused; packets pending; dropped: late; dropped: nobody; "
    "dropped: not_finite; dropped: contradicted; dropped: unknown_id; dropped: overflow; doubt; "
    "misfit; degraded; last heard: gnss (s ago); gain: wheels; bias: wheels; swapped; datum"
)
SENSOR_KEYS = (
    "readings; estimates sent; estimates withheld; settled; steps missed; readings between steps; "
    "readings not valid; readings with a stray stamp; restarts; publishers of readings; "
    "subscribers; readings with a stuck stamp; readings disowned; readings refuted; "
    "readings frozen; jumps followed; resets"
)
EVERY_LAUNCH = {"method": "track", "prior": "learn", "namespace": "", "params_file": ""}
EVERY_LAUNCH |= {"lateness": 1.0, "autostart": True}
SIMULATION = {"steps": 0, "seed": 0, "channel": False, "loss": 0.0, "rate": 1.0}
SIMULATION |= {"record": "", "report": "", "force": False}
LAUNCH_ARGUMENTS = {
    ("aircraft", "Simulation"): {"model": "aircraft", **SIMULATION},
    ("robot", "SimulatedRobot"): {"model": "robot", "rviz": False, **SIMULATION},
    ("fusion", "Robot"): {
        "model": MISSING,
        "sensors": True,
        "use_sim_time": False,
        "publish_tf": False,
        "odom_frame": "",
        "transform_tolerance": 0.0,
        "use_respawn": False,
    },
    ("replay", "Replay"): {
        "model": MISSING,
        "bag": MISSING,
        "source": "auto",
        "rate": 1.0,
        "loop": False,
        "estimates_topic": "/estimates",
        "reference_topic": "/reference",
        "player": "auto",
    },
}


def start(bench, name, **given):
    """Starts a node, and checks that it has the parameters it was given, and its defaults."""
    bench.start(f"permfusion_ros.nodes.{NODES[name]}", **given)
    expected = DEFAULTS[name] | given
    answer = bench.call(GetParameters, f"{name}/get_parameters", names=list(expected))
    values = [parameter_value_to_python(value) for value in answer.values]
    assert [(type(each), each) for each in values] == [(type(v), v) for v in expected.values()]


def wait_for_names(bench, node, kind, expected):
    """Waits until the node has these publishers, subscribers or services."""
    ask = getattr(bench.node, f"get_{kind}_names_and_types_by_node")
    wanted = {
        (name if name.startswith("/") else f"{bench.namespace}/{name}", each)
        for name, each in expected.items()
    }
    bench.wait(lambda: (node, bench.namespace) in bench.node.get_node_names_and_namespaces(), node)
    bench.wait(
        lambda: wanted <= {(name, types[0]) for name, types in ask(node, bench.namespace)},
        f"{node} to have each {kind} of {expected}",
    )


def assert_diagnoses(bench, watch, keys):
    bench.wait(lambda: keys.split("; ")[0] in watch.values, "diagnostics")
    assert set(keys.split("; ")) - set(watch.values) == set()


def test_the_fusion_node(bench):
    watch = Watch(bench, "fusion_node")
    start(bench, "fusion_node", model=MODEL, republish=True)
    outputs = {
        "fused": "permfusion_ros/msg/FusedEstimate",
        "arrangements": "permfusion_ros/msg/ArrangementPosterior",
        "odometry/filtered": "nav_msgs/msg/Odometry",
        "resets": "std_msgs/msg/Empty",
        "senders/front_left": PACKET,
        "senders/sensor_2": PACKET,
        "/diagnostics": "diagnostic_msgs/msg/DiagnosticArray",
    }
    wait_for_names(bench, "fusion_node", "publisher", outputs)
    wait_for_names(bench, "fusion_node", "subscriber", {"estimates": PACKET, "reference": PACKET})
    triggers = [f"fusion_node/{name}" for name in ("reset", "reset_prior", "save_prior")]
    services = dict.fromkeys(triggers, "std_srvs/srv/Trigger")
    services["fusion_node/change_state"] = "lifecycle_msgs/srv/ChangeState"
    wait_for_names(bench, "fusion_node", "service", services)
    assert_diagnoses(bench, watch, FUSION_KEYS)


def test_the_fusion_node_of_a_rig_of_readings(bench):
    watch = Watch(bench, "fusion_node")
    start(bench, "fusion_node", model=READINGS, republish=True)
    outputs = {
        "fused": "permfusion_ros/msg/FusedEstimate",
        "arrangements": "permfusion_ros/msg/ArrangementPosterior",
        "odometry/filtered": "nav_msgs/msg/Odometry",
        "markers": "visualization_msgs/msg/MarkerArray",
        "senders/red_pole": PACKET,
    }
    wait_for_names(bench, "fusion_node", "publisher", outputs)
    inputs = {
        "set_pose": "geometry_msgs/msg/PoseWithCovarianceStamped",
        "/left/odom": "nav_msgs/msg/Odometry",
        "uwb": "sensor_msgs/msg/Range",
    }
    wait_for_names(bench, "fusion_node", "subscriber", inputs)
    assert_diagnoses(bench, watch, READINGS_KEYS)


def test_the_sensor_node(bench):
    watch = Watch(bench, "sensor_node")
    start(bench, "sensor_node", model=MODEL, sensor="front left")
    wait_for_names(bench, "sensor_node", "publisher", {"estimates": PACKET})
    inputs = {"/camera/pose": "geometry_msgs/msg/PoseStamped"}
    wait_for_names(bench, "sensor_node", "subscriber", inputs)
    assert_diagnoses(bench, watch, SENSOR_KEYS)


@pytest.mark.parametrize("name", ["plant_node", "channel_node", "monitor_node"])
def test_a_node_of_the_simulation(bench, name):
    start(bench, name, model=MODEL)


def test_the_simulated_robot(bench):
    start(bench, "robot_node", model="robot")


def test_the_player(bench):
    start(bench, "player_node", bag=str(STORED / "run"))


def test_the_recorder(bench, tmp_path):
    start(bench, "recorder_node", bag=str(tmp_path / "bag"))


@pytest.mark.parametrize(("file", "kind"), LAUNCH_ARGUMENTS)
def test_a_launch_file_takes_its_arguments(file, kind):
    assert f"launch_description({kind})" in (ROOT / "launch" / f"{file}.launch.py").read_text()
    module = replay if file == "replay" else description
    defaults = {each.name: each.default for each in fields(getattr(module, kind))}
    released = EVERY_LAUNCH | LAUNCH_ARGUMENTS[file, kind]
    assert {name: defaults[name] for name in released} == released
    assert all(name in released for name, default in defaults.items() if default is MISSING)
