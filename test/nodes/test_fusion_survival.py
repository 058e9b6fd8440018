"""What robots do to the fusion node: bad packets, odd clocks, stalls, floods and restarts."""

import re
import time
from itertools import islice
from pathlib import Path
from signal import SIGCONT, SIGKILL, SIGSTOP, SIGUSR1

import numpy as np
import psutil
import pytest
from rclpy.serialization import serialize_message
from ros_nodes import BUSY, SENSOR, STOCK_EXECUTOR, Fusion, packet, stamps
from rosgraph_msgs.msg import Clock

from permfusion_ros.msg import LocalEstimate
from permfusion_ros.nodes.compat import PROFILE_VARIABLE
from permfusion_ros.nodes.domain import NO_SHARED_MEMORY
from permfusion_ros.sim.plant import Plant
from permfusion_ros.sim.simulation import simulate

PERIOD = 50_000_000
HOUR = 3600 * 10**9
TODAY = 1_700_000_000 * 10**9


def shifted(steps, by):
    return [step._replace(stamp=step.stamp + by) for step in steps]


def assert_accounted_for(fusion):
    watch = fusion.watch
    kept = watch["packets fused"] + watch["packets pending"]
    assert int(watch["packets received"]) == kept + sum(watch.dropped.values())
    assert all(np.isfinite([*fused.state, *fused.covariance]).all() for fused in fusion.fused)
    assert fusion.process.running


def test_a_bad_packet_is_dropped_alone_and_warnings_are_throttled(bench):
    fusion = Fusion(bench, timeout=20).connected()
    steps = shifted(simulate(fusion.model, 100, seed=1), TODAY)
    fusion.play(steps[:20])
    for number, step in enumerate(steps[20:]):
        good = step.packets[0]
        stamp, values = [
            (step.stamp, good * np.nan),
            (step.stamp, good + np.inf),
            (step.stamp, good[:3]),
            (step.stamp, good),
            (step.stamp, good + 1e6),
            (step.stamp - 10 * PERIOD, good),
            (0, good),
            (step.stamp + HOUR, good),
        ][number % 8]
        fusion.send(stamp, values)
        fusion.send_step(step)
        if number % 8 == 7:
            fusion.caught_up()

    assert stamps(fusion.fused) == [step.stamp for step in steps]
    assert all(f.packet_count == 3 and f.reference_used and not f.restarted for f in fusion.fused)
    causes = ("wrong_length", "duplicate", "wild", "late", "zero_stamp", "future")
    assert fusion.watch.dropped == {"not_finite": 20, **dict.fromkeys(causes, 10)}
    assert_accounted_for(fusion)
    assert 1 <= fusion.process.output.count("not_finite") <= 2


def test_more_packets_than_sensors(bench):
    fusion = Fusion(bench).connected()
    steps = [*simulate(fusion.model, 30, seed=1)]
    fusion.play(steps[:20])
    fusion.play(s._replace(packets=[s.packets[0] + 2, *s.packets]) for s in steps[20:])
    assert [fused.packet_count for fused in fusion.fused] == [3] * 30
    assert fusion.watch.dropped == {"surplus": 10}


def test_reports_a_silent_sensor_even_where_senders_are_in_doubt(bench):
    fusion = Fusion(bench, method="bayes", timeout=0).connected()
    steps = [*simulate(fusion.model, 200, seed=1)]
    fusion.play(step._replace(packets=step.estimates[[0, 2]]) for step in steps)
    assert re.search("every set is short|not heard: velocity", fusion.watch.statuses[-1].message)


def test_a_short_set_comes_out_after_the_timeout_with_nothing_to_follow_it(bench):
    fusion = Fusion(bench, timeout=0.3).connected()
    *steps, last = simulate(fusion.model, 5, seed=1)
    fusion.play(steps)
    fusion.send(last.stamp, last.packets[0])
    fusion.output_for(last.stamp)
    assert (fusion.fused[-1].packet_count, fusion.fused[-1].reference_used) == (1, False)


def test_follows_a_loop_and_steps_of_the_clock_and_keeps_the_prior(bench):
    fusion = Fusion(bench, timeout=20, batch_size=20).connected()
    steps = [step._replace(packets=step.estimates[:3]) for step in simulate(fusion.model, 60, 1)]
    for start in (TODAY, TODAY, TODAY + HOUR, TODAY - HOUR, 0):
        seen = len(fusion.fused)
        fusion.play(shifted(steps, start))
        lap = fusion.fused[seen:]
        assert stamps(lap)[-55:] == [start + step.stamp for step in steps[5:]]
        assert [k for k, fused in enumerate(lap) if fused.restarted] == ([0] if seen else [])
        bench.wait(lambda: len(fusion.arrangements) == len(fusion.fused))
        assert fusion.arrangements[seen].prior[0].probability > 0.8 or not seen
    assert fusion.watch["restarts"] == 4
    assert_accounted_for(fusion)


def test_on_simulated_time_a_pause_is_not_loss_and_a_restart_is_followed(bench):
    clock = bench.publisher(Clock, "/clock")
    fusion = Fusion(bench, timeout=0, use_sim_time=True).connected()
    fusion.watch.says("no /clock")
    *steps, paused, short = shifted(simulate(fusion.model, 6, seed=1), TODAY)
    fusion.watch.set_clock(clock, paused.stamp)
    fusion.play(steps)

    fusion.send(paused.stamp, paused.packets[0])
    fusion.watch.refresh()
    del fusion.watch.statuses[:-1]
    fusion.watch.says("paused")  # which it does after several timeouts of real time
    assert len(fusion.fused) == 4
    fusion.play([paused._replace(packets=paused.packets[1:])])
    assert (fusion.fused[-1].packet_count, fusion.watch.dropped) == (3, {})

    fusion.play([short._replace(packets=short.packets[1:])])
    times = iter(range(short.stamp, short.stamp + HOUR, PERIOD))
    bench.wait(lambda: fusion.watch.set_clock(clock, next(times)) or len(fusion.fused) == 6)
    assert fusion.fused[-1].packet_count == 2

    # The simulator starts again, with a short set still open.
    fusion.play([short._replace(stamp=short.stamp + PERIOD, packets=[])])
    again = [*simulate(fusion.model, 6, seed=2)]
    fusion.watch.set_clock(clock, again[0].stamp)
    fusion.play(again)
    assert stamps(fusion.fused[6:]) == [short.stamp + PERIOD, *(step.stamp for step in again)]
    assert [fused.restarted for fused in fusion.fused[6:9]] == [False, True, False]


@pytest.mark.parametrize(("patience", "logged"), [(3600, False), (0, True)])
def test_a_pause_as_at_a_bags_end_is_logged_only_if_it_lasts(bench, patience, logged):
    prelude = "import permfusion_ros.nodes.diagnostics as log\n"
    prelude += f"log._DISCOVERY, log._PAUSE = 3600, {patience}"
    clock = bench.publisher(Clock, "/clock")
    fusion = Fusion(bench, timeout=0, use_sim_time=True, prelude=prelude)
    fusion.watch.set_clock(clock, TODAY)
    fusion.watch.says("paused")
    fusion.watch.refresh()
    assert ("paused" in fusion.process.output) == logged


def test_a_lap_whose_packets_come_before_the_clock_jumps_back_keeps_its_first_step(bench):
    clock = bench.publisher(Clock, "/clock")
    fusion = Fusion(bench, timeout=0, use_sim_time=True).connected()
    assert "--clock" not in fusion.watch.says("no /clock yet").message
    lap = shifted(simulate(fusion.model, 40, seed=1), TODAY)
    fusion.watch.set_clock(clock, lap[-1].stamp)
    fusion.play(lap)
    fusion.play(lap[:1])
    fusion.watch.set_clock(clock, lap[0].stamp)
    fusion.play(lap[1:])
    assert stamps(fusion.fused) == [step.stamp for step in lap] * 2
    assert fusion.watch.dropped == {}


@pytest.mark.parametrize("offset", [-8, 8])
def test_says_that_a_sensors_clock_is_offset(offset, bench):
    fusion = Fusion(bench, timeout=0).connected()
    steps = iter(shifted(simulate(fusion.model, 5000, seed=1), TODAY))
    fusion.play(islice(steps, 10))

    def reported():
        step = next(steps)
        fusion.send_step(step._replace(packets=step.estimates[:2]))
        fusion.send(step.stamp + offset * PERIOD, step.estimates[2])
        fusion.watch.refresh(1)  # which comes once a period
        return "a sensor's clock is offset by" in fusion.watch.statuses[-1].message

    bench.wait(reported)
    assert abs(fusion.watch["clock offset (steps)"] - offset) <= 1
    assert (np.diff(stamps(fusion.fused)) == PERIOD).all()


@pytest.mark.parametrize(
    ("stop", "count", "prelude"),
    [(SIGSTOP, 40, ""), (SIGUSR1, 150, BUSY), (SIGUSR1, 150, f"{STOCK_EXECUTOR}\n{BUSY}")],
    ids=["process", "executor", "stock executor"],
)
def test_a_stall_in_mid_step_makes_no_packet_late_and_keeps_the_order(
    stop, count, prelude, bench, monkeypatch
):
    monkeypatch.setenv(PROFILE_VARIABLE, str(Path(__file__).with_name("patient_senders.xml")))
    pitch = bench.listen(LocalEstimate, "senders/pitch")
    fusion = Fusion(bench, timeout=1, prelude=prelude, republish=True).connected()
    steps = [*simulate(fusion.model, count, seed=1)]
    fusion.play(steps[:10])
    fusion.send(steps[10].stamp, steps[10].packets[0])
    fusion.watch.until("packets received", fusion.sent)

    fusion.process.signal(stop)
    for step in (steps[10]._replace(packets=steps[10].packets[1:]), *steps[11:]):
        time.sleep(1.2 / (count - 10))  # the stall lasts longer than the timeout
        fusion.send_step(step)
    fusion.process.signal(SIGCONT)
    fusion.caught_up()
    assert (fusion.watch.dropped, fusion.watch["short sets"]) == ({}, 0)
    assert stamps(fusion.fused) == [step.stamp for step in steps]
    bench.wait(lambda: len(pitch) == len(fusion.arrangements) == count)
    for step, posterior, sent in zip(steps, fusion.arrangements, pitch, strict=True):
        assert list(sent.state) == step.packets[posterior.senders.index("pitch")].tolist()


def test_a_flood_leaves_memory_bounded_and_the_node_recovers(bench):
    fusion = Fusion(bench, timeout=0).connected()
    steps = [*simulate(fusion.model, 6050, seed=1)]
    flood = [
        (publisher, serialize_message(packet(step.stamp, values)))
        for step in steps[:6000]
        for publisher, values in (
            *((fusion.estimates, values) for values in step.packets),
            (fusion.reference, step.reference),
        )
    ]
    memory = []
    for part in (flood[:8000], flood[8000:]):
        for publisher, data in part:  # as fast as it goes: many hundred times the rate
            publisher.publish(data)
        fusion.watch.up_to_now()
        memory.append(psutil.Process(fusion.process.pid).memory_info().rss)
    assert memory[1] - memory[0] < 10e6

    def drained():
        received = fusion.watch["packets received"]
        fusion.watch.up_to_now()
        fusion.watch.refresh()
        return fusion.watch["packets received"] == received

    bench.wait(drained)
    for step in steps[6000:]:
        fusion.send_step(step)
    fusion.output_for(steps[-1].stamp)
    assert stamps(fusion.fused[-40:]) == [step.stamp for step in steps[-40:]]
    np.testing.assert_allclose(fusion.fused[-1].state, steps[-1].truth, atol=6)
    assert_accounted_for(fusion)


def test_sensors_and_centre_start_late_are_killed_and_come_back(bench, monkeypatch):
    for variable, value in NO_SHARED_MEMORY.items():
        monkeypatch.setenv(variable, value)
    fusion = Fusion(bench, timeout=0)
    fusion.process.stop()
    model, names = fusion.model, [sensor.name for sensor in fusion.model.all_sensors]
    drivers = [bench.publisher(LocalEstimate, f"readings/{name}") for name in names]
    heard = bench.listen(LocalEstimate, "estimates")
    plant, times = Plant(model, seed=1), iter(range(TODAY, TODAY + HOUR, PERIOD))
    truths = {}

    def start(name):
        source = {"input_type": "permfusion_ros/msg/LocalEstimate", "input_fields": "state[0]"}
        source |= {"input_topic": f"readings/{name}", "remap": {"__node": name}}
        return bench.start(SENSOR, model="aircraft", sensor=name, **source)

    def run_until(condition):
        def step():
            stamp = next(times)
            truths[stamp], readings = plant.step()
            for driver, reading in zip(drivers, readings, strict=True):
                driver.publish(packet(stamp, reading))
            for _ in range(6):
                bench.spin(0.002)
            return condition()

        bench.wait(step)

    def fuses(count, reference):
        seen = len(fusion.fused)
        run_until(
            lambda: (
                [(f.packet_count, f.reference_used) for f in fusion.fused[seen:][-20:]]
                == [(count, reference)] * 20
            )
        )
        errors = [f.state - truths[stamps([f])[0]] for f in fusion.fused[-20:]]
        assert np.mean(np.square(errors)) * 4 < 25

    sensors = {name: start(name) for name in names}
    run_until(lambda: len(heard) > 30)
    fusion.start()
    fuses(3, True)

    for name in ("velocity", "reference"):
        sensors[name].stop(SIGKILL)
    fuses(2, False)
    run_until(lambda: "not heard: velocity, reference" in fusion.watch.statuses[-1].message)
    for name in ("velocity", "reference"):
        start(name)
    fuses(3, True)
    assert (np.diff(stamps(fusion.fused)) > 0).all()

    # The fault needs a kill within some microseconds, so its absence is shown by its cause's.
    locks = [file.path for file in psutil.Process(fusion.process.pid).open_files()]
    assert not [path for path in locks if re.search(r"_port\d+_el$", path)]
    fusion.process.stop(SIGKILL)
    fusion.start()
    fuses(3, True)
