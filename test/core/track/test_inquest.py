"""The readings that packets give away, and the filters that run on them."""

import lies
import numpy as np
import pytest
import rigs

from permfusion_ros.core.track.inquest import Inquest
from permfusion_ros.core.track.residuals import Residuals

RIGS = pytest.mark.parametrize("model", [lies.robot(), rigs.aircraft(reference=None)])
STEPS = 60


def blank_log(model):
    return Residuals(model, np.tile(model.steady.packet_noise(0.0), (3, 1)))


def note(log, step, state):
    means = np.tile(state, (4, 1))
    means[step.senders] = step.packets
    log.note(means)
    log.qualify(np.isin(range(3), step.senders), 1)
    log.digest()


@RIGS
def test_a_reading_after_a_lost_packet_owes_nothing_to_the_fused_state(model):
    run, log = lies.sent(model, seed=1, loss=0.2, steps=STEPS), blank_log(model)
    random, checked = np.random.default_rng(0), 0
    for number, step in enumerate(run):
        note(log, step, step.truth + 10 * random.standard_normal(4))
        for index in step.senders if number > 1 else ():
            if index in run[number - 2].senders and index not in run[number - 1].senders:
                own = np.linalg.pinv(model.sensors[index].C) @ step.readings[index]
                assert log.readings[-1, index] == pytest.approx(log.H[index] @ own, abs=0.01)
                checked += 1
    assert checked > 10


@RIGS
@pytest.mark.parametrize("first", [1, STEPS - 1], ids=["step by step", "catching up"])
def test_each_filter_is_the_one_that_does_without_its_sensor(model, first):
    run, log = lies.sent(model, seed=2, steps=STEPS), blank_log(model)
    inquest = Inquest(model, log)
    for number, step in enumerate(run):
        note(log, step, step.truth + 50)
        if number >= first:
            inquest.hear(log.read.copy(), np.ones((1, len(log.read))), 1.0, np.zeros((1, 3)))
    for index, state in enumerate(inquest.states):
        masked = [step._replace(faulty=np.arange(3) == index) for step in run]
        assert state == pytest.approx(lies.without_faults(model, masked)[STEPS - 1], abs=0.01)
