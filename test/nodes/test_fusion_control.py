"""The fusion node's lifecycle, parameters, services, saved prior and exit."""

from signal import SIGINT, SIGTERM

import pytest
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from rcl_interfaces.srv import DescribeParameters, GetParameters, ListParameters
from ros_nodes import FUSION, STOCK_EXECUTOR, Fusion, stamps
from std_srvs.srv import Trigger

from permfusion_ros.formats.prior_file import load_prior
from permfusion_ros.sim.simulation import simulate


def change(bench, name):
    transition = Transition(id=getattr(Transition, f"TRANSITION_{name.upper()}"))
    return bench.call(ChangeState, "fusion_node/change_state", transition=transition).success


def state(bench):
    return bench.call(GetState, "fusion_node/get_state").current_state.label


def prior_in_use(fusion):
    fusion.bench.wait(lambda: len(fusion.arrangements) == len(fusion.fused))
    return {tuple(entry.order): entry.probability for entry in fusion.arrangements[-1].prior}


def in_one_order(steps):
    """The steps, with the packets always in the model's order, which its prior holds unlikely."""
    return [step._replace(packets=step.estimates[:3]) for step in steps]


def test_a_lifecycle_manager_can_drive_it(bench):
    fusion = Fusion(bench, autostart=False)
    steps = [*simulate(fusion.model, 30, seed=1)]
    fusion.watch.says("not configured")
    assert not bench.call(Trigger, "fusion_node/reset").success
    assert not change(bench, "activate")

    assert bench.set_parameter("fusion_node", "model", "missing.yaml").successful
    assert not change(bench, "configure")
    fusion.watch.says("missing.yaml: no such model file")
    assert bench.set_parameter("fusion_node", "model", "aircraft").successful
    assert bench.set_parameter("fusion_node", "timeout", 500).successful
    assert change(bench, "configure") and state(bench) == "inactive"
    fusion.watch.says("inactive")
    assert change(bench, "activate")
    fusion.connected().play(steps[:10])
    assert not change(bench, "configure") and state(bench) == "active"

    fusion.send(steps[10].stamp, steps[10].packets[0])
    fusion.caught_up()
    assert change(bench, "deactivate")
    fusion.output_for(steps[10].stamp)
    fusion.watch.says("inactive")
    bench.wait(lambda: not fusion.estimates.get_subscription_count())
    assert change(bench, "activate")
    fusion.connected().play(steps[11:20])
    assert stamps(fusion.fused) == [step.stamp for step in steps[:20]]

    assert change(bench, "deactivate") and change(bench, "cleanup")
    bench.wait(lambda: not bench.node.count_publishers(f"{bench.namespace}/fused"))
    assert change(bench, "configure") and change(bench, "activate")
    assert change(bench, "active_shutdown") and state(bench) == "finalized"
    assert fusion.process.stop() == 0


def test_parameters_are_described_and_method_changes_while_running(bench):
    fusion = Fusion(bench, forgetting=0).connected()
    names = bench.call(ListParameters, "fusion_node/list_parameters").result.names
    own = sorted(set(names) - {"use_sim_time", "start_type_description_service"})
    found = bench.call(DescribeParameters, "fusion_node/describe_parameters", names=own).descriptors
    assert all(descriptor.description for descriptor in found)
    assert found[own.index("forgetting")].floating_point_range[0].to_value == 1
    assert found[own.index("batch_size")].integer_range[0].from_value == 1
    (timeout,) = bench.call(GetParameters, "fusion_node/get_parameters", names=["timeout"]).values
    assert timeout.double_value == 600

    steps = iter(simulate(fusion.model, 20, seed=1))
    for method in ("greedy", "map", "bayes", fusion.watch.values["method"]):
        assert bench.set_parameter("fusion_node", "method", method).successful
        fusion.play(next(steps) for _ in range(5))
        assert [fused.method for fused in fusion.fused[-5:]] == [method] * 5
    assert "one of" in bench.set_parameter("fusion_node", "method", "guess").reason
    assert "unconfigured" in bench.set_parameter("fusion_node", "prior", "known").reason


def test_the_prior_outlives_a_reset_and_the_process(bench, tmp_path):
    path, order = tmp_path / "prior.yaml", ("airspeed", "velocity", "pitch")
    fusion = Fusion(bench, prior_file=path, batch_size=20).connected()
    steps = in_one_order(simulate(fusion.model, 100, seed=5))
    fusion.play(steps)
    assert prior_in_use(fusion)[order] > 0.8

    assert bench.call(Trigger, "fusion_node/reset").success
    fusion.play(steps[:2])
    assert [fused.restarted for fused in fusion.fused[-3:]] == [False, True, False]
    assert prior_in_use(fusion)[order] > 0.8
    assert bench.call(Trigger, "fusion_node/save_prior").success
    assert dict(load_prior(path).arrangements)[order] > 0.8

    path.unlink()
    assert fusion.process.stop(SIGTERM) == 0
    assert [file.name for file in tmp_path.iterdir()] == ["prior.yaml"]
    fusion.restart().play(steps[50:52])
    assert prior_in_use(fusion)[order] > 0.8
    assert bench.call(Trigger, "fusion_node/reset_prior").success
    fusion.play(steps[52:54])
    assert prior_in_use(fusion)[order] == pytest.approx(1 / 15, abs=0.01)

    saved = path.read_bytes()
    other_rig = bench.start(FUSION, model="ground_robot", prior_file=path)
    assert other_rig.wait() == 1 and str(path) in other_rig.output.splitlines()[-1]
    assert path.read_bytes() == saved


@pytest.mark.parametrize(
    ("number", "prelude"), [(SIGINT, ""), (SIGTERM, ""), (SIGTERM, STOCK_EXECUTOR)]
)
def test_repeated_signals_end_it_cleanly_in_mid_stream(number, prelude, bench):
    bench.forks = False
    fusion = Fusion(bench, prelude=prelude).connected()
    steps = simulate(fusion.model, 10**5, seed=1)

    def ended():
        fusion.send_step(next(steps))
        if fusion.fused:
            fusion.process.signal(number)
        return not fusion.process.running

    bench.wait(ended, "the node to end")
    assert fusion.process.wait() == 0
    assert {line[:6] for line in fusion.process.output.splitlines()} <= {"[INFO]", "[WARN]"}


@pytest.mark.parametrize(
    ("parameters", "said"),
    [
        ({"model": "''"}, "-p model:=FILE"),
        ({"method": "best"}, "method must be one of"),
        ({"forgetting": 2}, "forgetting must be from 0.0 to 1.0"),
        ({"timeout": "soon"}, "timeout must be a number"),
        ({"use_sim_time": 1}, "expecting type 'BOOL'"),
        ({"publish_tf": True}, "needs an `odometry` section"),
        ({"publish_tf": True, "model": "rover"}, "maps only a twist"),
        ({"datum": "north"}, "datum must be degrees of latitude and longitude"),
        ({"datum": "'48, 11'"}, "only for a rig of readings whose fixes give x and y"),
        ({"prior_file": "/no/such/folder/prior.yaml"}, "there is no folder"),
    ],
)
def test_a_mistake_is_one_line(parameters, said, bench):
    process = bench.start(FUSION, **{"model": "aircraft", **parameters})
    assert process.wait() == 1
    (line,) = [line for line in process.output.splitlines() if not line.startswith("[INFO]")]
    assert said in line
