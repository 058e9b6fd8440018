"""The scoreboard against the same sums made by hand."""

import json

import numpy as np
import pytest
import rigs

from permfusion_ros.analysis.scoring import baselines
from permfusion_ros.analysis.scoring.limit import LimitFilter
from permfusion_ros.analysis.scoring.scoreboard import Scoreboard
from permfusion_ros.core.fuser import Fuser
from permfusion_ros.core.step import FusedStep
from permfusion_ros.sim.simulation import simulate


def fused(fuser, step, elapsed=1, restarted=False):
    result = fuser.step(step.packets, step.reference, elapsed=elapsed)
    return FusedStep(
        step.stamp, result, step.packets, (), step.reference, elapsed, restarted, fuser.method
    )


def test_every_method_is_scored_on_the_same_packets():
    model = rigs.aircraft()
    board, chosen = Scoreboard(model, batch_size=20), Fuser(model, "map", batch_size=20)
    others = {method: Fuser(model, method, batch_size=20) for method in ("bayes", "greedy")}
    limit, rows, normalised, right = LimitFilter(model), [], [], []
    for step in list(simulate(model, 400, seed=2, loss=0.3))[::2]:
        own, packets, reference = fused(chosen, step, elapsed=2), step.packets, step.reference
        states = {
            "map": own.result.state,
            **{name: fuser.step(packets, reference).state for name, fuser in others.items()},
            "direct": baselines.direct(model, packets, reference),
            "average": baselines.average(packets, reference),
            "oracle": baselines.oracle(model, packets, step.senders, reference),
            "limit": limit.step(packets, step.senders, reference, 2)[0],
        }
        errors = {name: np.sum((state - step.truth) ** 2) for name, state in states.items()}
        assert board.add(own, step.truth, step.senders) == pytest.approx(errors)
        rows.append(list(errors.values()))
        miss = own.result.state - step.truth
        normalised.append(miss @ np.linalg.inv(own.result.covariance) @ miss)
        right += list(np.array(own.result.senders, str) == np.take(model.names, step.senders))

    assert list(board.mse) == list(states)
    assert list(board.mse.values()) == pytest.approx(np.mean(rows, axis=0))
    assert board.nees == pytest.approx(np.mean(normalised))
    assert board.identified == pytest.approx(np.mean(right))
    assert json.loads(json.dumps(board.summary()))["steps"] == 200
    assert f"{board.mse['oracle']:.4g}" in board.table()


def test_what_needs_the_true_senders_is_left_out_without_them():
    model = rigs.aircraft()
    board, fuser = Scoreboard(model), Fuser(model, "bayes")
    assert board.summary() == {"steps": 0, "mse": {}, "nees": None, "identified": None}
    assert "No step" in board.table()
    for step in simulate(model, 5, seed=0):
        board.add(fused(fuser, step), step.truth)
    assert list(board.mse) == ["bayes", "greedy", "map", "direct", "average"]
    assert board.identified is None


def test_the_limit_starts_again_with_the_run():
    model = rigs.aircraft()
    board, fuser = Scoreboard(model), Fuser(model, "bayes")
    for step in simulate(model, 100, seed=0):
        board.add(fused(fuser, step), step.truth, step.senders)
    step = next(simulate(model, 1, seed=1))
    errors = board.add(fused(fuser, step, restarted=True), step.truth, step.senders)
    assert errors["limit"] == pytest.approx(errors["oracle"], rel=1e-3)


def test_a_rig_too_large_for_the_papers_methods_is_scored_without_them():
    model = rigs.swarm(12)
    board, fuser = Scoreboard(model), Fuser(model, "track")
    for step in simulate(model, 5, seed=0, loss=0.2):
        board.add(fused(fuser, step), step.truth, step.senders)
    assert list(board.mse) == ["track", "direct", "average", "oracle", "limit"]
