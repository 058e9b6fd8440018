"""What `Fuser` accepts, and how it refuses the rest."""

import numpy as np
import pytest
import rigs
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scoring import run

from permfusion_ros.api import METHODS, Fuser, PermfusionError, simulate

MODEL = rigs.aircraft()
STEPS = list(simulate(MODEL, 60, seed=0))


@pytest.mark.parametrize(
    ("packets", "reference", "message"),
    [
        (np.zeros((3, 3)), None, r"shape \(count, 4\), not \(3, 3\)"),
        (np.zeros(4), None, r"shape \(count, 4\), not \(4,\)"),
        (np.zeros((4, 4)), None, "4 packets are more than the 3 sensors"),
        ([[0, 0, 0, 0], [0, np.nan, 0, 0]], None, r"packet 1 is \[0.0, nan"),
        (np.zeros((1, 4)), [np.inf, 0, 0, 0], r"the reference is \[inf"),
        (np.zeros((1, 4)), np.zeros(3), r"reference must have the shape \(4,\)"),
        ([["a"] * 4], None, "a row of 4 numbers"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(packets, reference, message):
    fuser = Fuser(MODEL)
    for step in STEPS[:-1]:
        fuser.step(step.packets, step.reference)
    with pytest.raises(PermfusionError, match=message):
        fuser.step(packets, reference)
    result = fuser.step(STEPS[-1].packets, STEPS[-1].reference)
    assert (result.state == run(MODEL, STEPS)[-1].state).all()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"method": "best"}, "no method 'best'"),
        ({"prior": "flat"}, "no prior 'flat'"),
        ({"batch_size": 0}, "batch size"),
        ({"forgetting": 2}, "forgetting factor"),
    ],
)
def test_bad_settings_are_named(setting, message):
    with pytest.raises(PermfusionError, match=message):
        Fuser(MODEL, **setting)


@pytest.mark.parametrize("method", METHODS)
def test_a_step_with_nothing_is_a_prediction(method):
    fuser = Fuser(MODEL, method)
    assert fuser.step([]).covariance.trace() > 1e12
    last = fuser.step(STEPS[0].packets, STEPS[0].reference)
    result = fuser.step(np.empty((0, 4)))
    assert result.senders == ()
    assert result.state == pytest.approx(MODEL.A @ last.state)
    assert result.covariance == pytest.approx(MODEL.A @ last.covariance @ MODEL.A.T + MODEL.Q)


@pytest.mark.parametrize("method", METHODS)
def test_a_caller_may_reuse_and_change_its_arrays(method):
    fuser, buffer = Fuser(MODEL, method), np.empty((3, 4))
    for step, expected in zip(STEPS, run(MODEL, STEPS, method), strict=True):
        buffer[:] = step.packets
        result = fuser.step(buffer, step.reference)
        assert (result.state == expected.state).all()
        assert (result.covariance == expected.covariance).all()
        buffer[:] = result.state[:] = result.covariance[:] = 0


def test_the_method_can_change_between_steps():
    fuser = Fuser(MODEL, "track", "known")
    for number, (step, bayes) in enumerate(
        zip(STEPS, run(MODEL, STEPS, "bayes", "known"), strict=True)
    ):
        fuser.method = "bayes" if 20 <= number < 40 else "track"
        result = fuser.step(step.packets, step.reference)
        assert not result.degraded
        if 20 <= number <= 40:  # without history, track is bayes
            assert result.state == pytest.approx(bayes.state, abs=0.01)


ODD_RIGS = [
    rigs.one_state([1.0]),
    rigs.identical(4, reference=([1, 0, 0, 0], 1.0)),
    rigs.rig(np.diag([1, 0.5]), 1.0, [([1, 0], 1.0), ([1, 0], 2.0)]),  # a state that none sees
    rigs.rig(np.diag([1, 0.5]), np.diag([1, 0]), [([1, 0], 1.0), (np.eye(2), 2.0)]),
    rigs.rig(np.zeros((2, 2)), 1.0, [([1, 0], 1.0), ([0, 1], 1e-6), (np.eye(2), 1e6)]),
    rigs.planar([1e-3, 1, 1e2]),
    rigs.swarm(10, resolution=0.5),
    rigs.one_state(np.arange(1.0, 11)),
]


@settings(max_examples=16, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(ODD_RIGS), st.integers(0, 2**32), st.sampled_from(["track", "bayes"]))
@example(ODD_RIGS[6], 67985, "track")
def test_any_finite_input_gives_a_proper_result(model, seed, method):
    random = np.random.default_rng(seed)
    fuser = Fuser(model, method if len(model.sensors) <= 8 else "track", batch_size=3)
    for step in simulate(model, 15, seed, loss=0.3):
        packets = step.packets * random.choice(
            [1, 1, 1, 0, -1, 1e4, 1e12, 1e80], (len(step.packets), 1)
        )
        result = fuser.step(packets, step.reference, elapsed=random.choice([1, 1, 1, 3, 10**9]))
        assert np.isfinite(result.state).all()
        assert (result.covariance == result.covariance.T).all()
        assert np.linalg.eigvalsh(result.covariance)[0] > -1e-12 * result.covariance.trace()
        assert len(set(result.senders)) == len(packets)
        assert result.probabilities.sum(axis=1) == pytest.approx(1)
        assert sum(p for _, p in result.orders()) <= 1 + 1e-9
