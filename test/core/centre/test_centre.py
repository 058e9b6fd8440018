"""Assembly and screening: what robots do to a stream of packets."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
import rigs
from hypothesis import given, settings
from hypothesis import strategies as st

from permfusion_ros.api import Centre, Fuser, load_model, simulate

MODEL = rigs.aircraft()
PERIOD = 50_000_000
START = 1_700_000_000 * 10**9
STEPS = list(simulate(MODEL, 80, seed=0))
METHODS = pytest.mark.parametrize("method", ["track", "bayes"])
CLOCKS = pytest.mark.parametrize("clock", [True, False], ids=["live", "no clock"])


class Sent(NamedTuple):
    stamp: int
    values: np.ndarray
    sender: int  # 3 is the reference
    now: float


def stream(steps=STEPS, start=START, now=0.0):
    return [
        Sent(start + step.stamp, values, sender, now + step.stamp / 1e9)
        for step in steps
        for sender, values in ((3, step.reference), *zip(step.senders, step.packets, strict=True))
    ]


def play(packets, method="track", clock=True, model=MODEL):
    centre, fused = Centre(Fuser(model, method)), []
    for stamp, values, sender, now in packets:
        fused += centre.receive(stamp, values, reference=sender == 3, now=now if clock else None)
    fused += centre.flush()
    assert centre.counts.pending == 0
    return fused, centre


@cache
def undisturbed(method, clock):
    return play(stream(STEPS[:15]), method, clock)[0]


def drops(centre):
    return {cause: count for cause, count in centre.counts.dropped.items() if count}


def numbers(fused, start=START):
    return [(step.stamp - start) // PERIOD for step in fused]


def test_a_complete_set_is_fused_at_once_and_a_short_one_after_the_timeout():
    centre, packets = Centre(Fuser(MODEL), timeout=0.2), stream()
    closed = [
        centre.receive(p.stamp, p.values, reference=p.sender == 3, now=p.now) for p in packets[:7]
    ]
    assert [len(steps) for steps in closed] == [0, 0, 0, 1, 0, 0, 0]
    assert centre.deadline == pytest.approx(0.3)
    assert centre.poll(0.29) == []
    (short,) = centre.poll(centre.deadline)
    assert (short.packets == STEPS[1].packets[:2]).all()
    assert centre.deadline is None
    assert (centre.counts.steps, centre.counts.short_steps) == (2, 1)


@METHODS
@CLOCKS
@pytest.mark.parametrize("place", [41, 42, 44])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda p: p._replace(values=[np.nan, 0, 0, 0]), "not_finite"),
        (lambda p: p._replace(values=[0, -np.inf, 0, 0]), "not_finite"),
        (lambda p: p._replace(values=[1e300] * 4), "not_finite"),
        (lambda p: p._replace(values=[1, 2, 3]), "wrong_length"),
        (lambda p: p._replace(values=p.values + 200), "wild"),
        (lambda p: p._replace(values=p.values + 1e9, sender=3), "wild"),
        (lambda p: p, "duplicate"),
        (lambda p: p._replace(stamp=0), "zero_stamp"),
        (lambda p: p._replace(stamp=p.stamp - 5 * PERIOD), "late"),
        (lambda p: p._replace(stamp=p.stamp + 10 * PERIOD), "future"),
        (lambda p: p._replace(stamp=p.stamp + 10**15), "future"),
    ],
)
def test_one_bad_packet_is_dropped_alone(change, cause, place, clock, method):
    clean = stream(STEPS[:15])
    fused, centre = play([*clean[:place], change(clean[41]), *clean[place:]], method, clock)
    if place == 44 and cause in ("wild", "duplicate"):
        cause = "late"  # its step was complete without it
    assert drops(centre) == {cause: 1}
    expected = undisturbed(method, clock)
    assert numbers(fused) == numbers(expected)
    assert all(
        (a.result.state == b.result.state).all() for a, b in zip(fused, expected, strict=True)
    )
    assert not any(step.restarted for step in fused)


@CLOCKS
@pytest.mark.parametrize("start", [0, START])
@pytest.mark.parametrize("stamp", [0, 2 * START])
@pytest.mark.parametrize("place", [0, 1])
def test_a_bad_stamp_at_the_very_start_gives_no_output(place, stamp, start, clock):
    packets = stream(STEPS[:10], start)
    packets.insert(place, packets[1]._replace(stamp=stamp))
    fused, centre = play(packets, clock=clock)
    assert numbers(fused, start) == list(range(1, 11))
    assert centre.counts.fused == 40


def test_a_stream_may_start_at_step_zero():
    fused, centre = play(stream(STEPS[:5], start=-PERIOD))
    assert numbers(fused, 0) == [0, 1, 2, 3, 4]
    assert drops(centre) == {}


@pytest.mark.parametrize("loss", [0.0, 0.2])
def test_history_picks_the_rigs_own_packets_from_too_many(loss):
    steps = [*simulate(MODEL, 40, seed=0, loss=loss), STEPS[40]]
    packets = stream(steps)
    packets.insert(-3, packets[-1]._replace(values=packets[-1].values + 1))
    fused, centre = play(packets)
    assert drops(centre) == {"surplus": 1}
    assert (fused[-1].packets == steps[-1].packets).all()


@METHODS
def test_a_copy_does_not_stand_in_for_a_lost_packet(method):
    packets = stream(STEPS[:20])
    packets[43] = packets[42]
    fused, centre = play(packets, method)
    assert drops(centre) == {"duplicate": 1}
    assert len(fused[10].packets) == 2


@METHODS
def test_sensors_at_rest_may_send_equal_values(method):
    centre = Centre(Fuser(MODEL, method))
    for p in stream(STEPS[:20]):
        closed = centre.receive(p.stamp, np.zeros(4), reference=p.sender == 3, now=p.now)
    assert numbers(closed) == [20]  # and without waiting for the timeout
    assert centre.counts.fused == 80


def test_a_link_that_sends_everything_twice():
    fused, centre = play([packet for packet in stream() for _ in range(2)])
    assert centre.counts.fused == 4 * len(STEPS)
    assert all((a.packets == b.packets).all() for a, b in zip(fused, STEPS, strict=True))


def test_a_plant_that_jumps_is_followed_at_once():
    packets = stream()
    packets[160:] = [packet._replace(values=packet.values + 1e4) for packet in packets[160:]]
    assert drops(play(packets)[1]) == {}


@CLOCKS
@pytest.mark.parametrize("loss", [0.0, 0.4])
@pytest.mark.parametrize("jump", [0, -(10**12), 10**15], ids=["loop", "back", "forward"])
def test_time_that_jumps_restarts_fusion_and_loses_nothing(jump, loss, clock):
    steps = list(simulate(MODEL, 150, seed=0, loss=loss))
    fused, centre = play(stream(steps) + stream(steps, START + jump, now=7.5), clock=clock)
    assert [step.restarted for step in fused] == [k == 150 for k in range(300)]
    assert (centre.counts.restarts, drops(centre)) == (1, {})
    assert centre.fuser.prior.snapshot().batches >= 1 + (loss == 0)


@pytest.mark.parametrize("early", [1, 4, 6, 14])
def test_a_lap_whose_first_packets_come_before_the_clock_goes_back_loses_nothing(early):
    lap = stream(simulate(MODEL, 150, seed=0))
    again = [p._replace(now=lap[-1].now) if k < early else p for k, p in enumerate(lap)]
    fused, centre = play(lap + 2 * again)
    assert (len(fused), centre.counts.restarts, drops(centre)) == (450, 2, {})


@CLOCKS
def test_a_gap_is_no_restart(clock):
    packets = stream(STEPS[:20] + STEPS[50:])
    del packets[81]
    fused, centre = play(packets, clock=clock)
    assert (fused[20].elapsed, centre.counts.empty_steps) == (31, 30)
    assert (centre.counts.restarts, drops(centre)) == (0, {})


@CLOCKS
def test_under_heavy_loss_every_step_with_a_packet_is_fused(clock):
    model = rigs.aircraft(reference=None)
    steps = [step for step in simulate(model, 400, seed=0, loss=0.9) if len(step.packets)]
    fused, centre = play([p for p in stream(steps) if p.sender != 3], clock=clock, model=model)
    assert [step.stamp - START for step in fused] == [step.stamp for step in steps]
    assert drops(centre) == {}


@pytest.mark.parametrize("outage", [20, 150])
@pytest.mark.parametrize("drain", [0.0, 0.5], ids=["at once", "in half a second"])
def test_a_backlog_after_a_partition_is_no_loop(outage, drain):
    packets = stream(simulate(MODEL, 200, seed=0))
    start, end = 1.0, 1.01 + outage * 0.05
    for k, p in enumerate(packets):
        if p.sender != 3 and start < p.now < end + drain:
            packets[k] = p._replace(
                now=max(p.now, end + drain * (p.now - start) / (end + drain - start))
            )
    fused, centre = play(sorted(packets, key=lambda p: p.now))
    assert numbers(fused) == list(range(1, 201))
    assert set(drops(centre)) == {"late"}


@pytest.mark.parametrize("alone", [0, 10], ids=["together", "first"])
@pytest.mark.parametrize(
    ("offset", "clock"),
    [(-7, True), (-4, True), (3, True), (4, True), (7, True), (-5, False), (5, False)],
)
def test_a_sender_whose_clock_is_off_is_outvoted_and_reported(offset, alone, clock):
    packets = [
        p._replace(stamp=p.stamp + offset * PERIOD * (p.sender == 1))
        for k, p in enumerate(stream())
        if k >= 4 * alone or p.sender == 1
    ]
    fused, centre = play(packets, clock=clock)
    assert np.diff(numbers(fused)).min() > 0
    assert numbers(fused)[-40:] == list(range(41, 81))
    assert all(len(step.packets) == 2 and step.reference is not None for step in fused[-40:])
    assert centre.clock_offset == pytest.approx(offset, abs=1)


@CLOCKS
def test_a_sender_that_is_always_late_does_not_restart_fusion_when_the_others_stop(clock):
    packets = [p._replace(now=p.now + 0.51 * (p.sender == 3)) for p in stream()]
    fused, centre = play(sorted(packets, key=lambda p: p.now), clock=clock)
    assert numbers(fused) == list(range(1, 81))
    assert set(drops(centre)) == {"late"}


@METHODS
def test_a_flood_is_bounded_and_the_good_packets_are_fused(method):
    random, centre, fused = np.random.default_rng(0), Centre(Fuser(MODEL, method)), []
    for k, p in enumerate(stream(STEPS[:20])):
        for _ in range(100 * (20 <= k < 40)):
            stamp = p.stamp + random.choice([0, 0, 10**12, -(10**12)])
            fused += centre.receive(stamp, random.normal(0, 1e5, 4), now=p.now)
            assert centre.counts.pending < 60
        fused += centre.receive(p.stamp, p.values, reference=p.sender == 3, now=p.now)
    assert numbers(fused) == list(range(1, 21))
    assert centre.counts.fused == 80


def test_a_sender_that_is_whole_turns_from_the_others_is_still_fused():
    model = load_model("turtlebots")
    turn = 2 * np.pi * (np.array(model.states) == "yaw")
    centre, fuser = Centre(Fuser(model)), Fuser(model)
    for number, step in enumerate(simulate(model, 60, seed=0)):
        for sender, values in zip(step.senders, step.packets, strict=True):
            closed = centre.receive(step.stamp, values - 3 * turn * (sender == 0 and number > 20))
        assert closed[0].result.state == pytest.approx(fuser.step(step.packets).state)


def test_another_models_packets_are_fused_and_counted():
    centre = Centre(Fuser(MODEL))
    for p, model_id in zip(stream(), (0, MODEL.model_id, 7, 7), strict=False):
        closed = centre.receive(p.stamp, p.values, reference=p.sender == 3, model_id=model_id)
    assert len(closed[0].packets) == 3
    assert (centre.counts.foreign_model, centre.counts.foreign_model_id) == (2, 7)


EVENTS = st.sampled_from(
    ["packet"] * 12
    + ["step"] * 4
    + ["lose", "copy", "nan", "short", "wild", "extra", "zero", "late", "future", "flood"]
    + ["loop", "jump", "pause", "clock back", "reset"]
)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(EVENTS, st.integers(1, 30)), max_size=120), st.booleans(), st.booleans())
def test_every_packet_is_fused_once_or_counted_once(events, clock, from_zero):
    centre, fused, packets = Centre(Fuser(MODEL)), [], stream(start=0 if from_zero else START)
    position, shift, now, sent = 0, 0, 0.0, {}

    def send(packet, steps=0, **changes):
        stamp, values, sender, _ = packet._replace(
            stamp=packet.stamp + shift + steps * PERIOD
        )._replace(**changes)
        sent[len(sent)] = stamp
        time = now if clock else None
        fused.extend(
            centre.receive(stamp, values, reference=sender == 3, now=time, tag=len(sent) - 1)
        )

    for event, size in events:
        packet = packets[position % len(packets)]
        if event in ("packet", "step", "lose"):
            for _ in range(4 if event == "step" else 1):
                if event != "lose":
                    send(packets[position % len(packets)])
                position, now = position + 1, now + 0.0125
        elif event == "flood":
            for k in range(3 * size):
                send(packet, steps=k % size, values=packet.values + k)
        elif event in ("loop", "jump"):
            shift += size * PERIOD * (-1 if event == "loop" else 100)
        elif event in ("pause", "clock back"):
            now += size / 10 * (1 if event == "pause" else -1)
            fused += centre.poll(now)
        elif event == "reset":
            centre.reset()
        else:
            changes = {
                "nan": {"values": [np.nan] * 4},
                "short": {"values": []},
                "wild": {"values": packet.values * 10.0**size},
                "extra": {"values": packet.values + 1},
                "zero": {"stamp": 0},
                "late": {"steps": -size},
                "future": {"steps": size**3},
            }
            send(packet, **changes.get(event, {}))
        assert 0 <= centre.counts.pending < 2000
    fused += centre.flush()

    tags = [tag for step in fused for tag in step.tags]
    references = sum(step.reference is not None for step in fused)
    assert len(set(tags)) == len(tags)
    assert len(tags) + references + sum(centre.counts.dropped.values()) == len(sent)
    assert centre.deadline is None
    for before, step in zip([None, *fused], fused, strict=False):
        assert before is None or step.restarted or step.stamp > before.stamp
        assert all(sent[tag] == step.stamp for tag in step.tags)
        assert list(step.tags) == sorted(step.tags)
        assert np.isfinite(step.result.state).all()
        assert np.isfinite(step.result.covariance).all()
