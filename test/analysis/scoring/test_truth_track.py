"""A truth at times of its own, and with only some of the states."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from made_rigs import ROBOT, saved

from permfusion_ros.analysis.kinds import kind_of
from permfusion_ros.analysis.scoring.scoreboard import Scoreboard
from permfusion_ros.analysis.scoring.truth import TruthTrack
from permfusion_ros.analysis.wording import share
from permfusion_ros.core.naming.orders import Arrangement

MS = 1_000_000
NAN = math.nan


@pytest.fixture
def model(tmp_path):
    return saved(ROBOT, tmp_path / "rig.yaml")


def track(model, *samples):
    """From milliseconds, x and yaw."""
    truth = TruthTrack(model)
    for time, x, yaw in samples:
        truth.add(time * MS, np.array([x, NAN, yaw, NAN, NAN, NAN]))
    return truth


def test_it_is_interpolated_the_short_way_round_in_any_order(model):
    truth = track(model, (160, 9, -3.0), (10**9, 5, 0), (80, 1, 3.1))
    np.testing.assert_allclose(truth.at(100 * MS)[:3], [3, NAN, 3.1 + (math.tau - 6.1) / 4])
    assert truth.covers(100 * MS) and not truth.covers(200 * MS)


def test_a_gap_is_not_bridged_but_its_ends_are_scored(model):
    truth, pace = track(model, (120, 1, 0), (2_090, 7, 0)), lambda: np.full(6, 1e-9)
    found = {step: truth.at(step * 100 * MS, pace) for step in range(30)}
    scored = {step: each[0] for step, each in found.items() if each is not None}
    assert scored == pytest.approx({1: 0.98, 21: 7.01})


def test_a_truth_on_the_steps_says_nothing_of_one_that_it_lacks(model):
    truth = track(model, (100, 1, 0), (300, 3, 0))
    assert truth.at(100 * MS)[0] == 1 and truth.at(200 * MS, lambda: np.zeros(6)) is None


def test_its_memory_is_bounded(model):
    truth = track(model, *((time, time, 0) for time in range(20_000)))
    assert truth.at(100 * MS) is None and truth.at(19_900 * MS)[0] == 19_900


def test_only_the_states_that_are_held_and_found_are_scored(model):
    board = Scoreboard(model)

    def add(variances, truth, lost=False):
        state, covariance = np.array([0, 0, 3.1, 0, 0, 0]), np.diag(variances)
        result = SimpleNamespace(state=state, covariance=covariance, senders=(), degraded=lost)
        board.add(SimpleNamespace(method="track", result=result), np.array(truth))

    add([1e12, 1e12, 1, 1, 0, 1], [500, 500, NAN, NAN, NAN, NAN])
    add([1, 4, 0.01, 1, 0, 1], [3, 4, 3.3 - math.tau, NAN, 0, NAN])
    assert (board.steps, board.unknown_steps, board.honest_nees) == (1, 1, 3)
    assert board.rms == pytest.approx({"x": 3, "y": 4, "yaw": 0.2, "vy": 0})
    assert (board.position_rms, board.mse["track"], board.nees) == pytest.approx((5, 25.04, 17))
    add([1, 1, 1, 1, 0, 1], [30, 40, NAN, NAN, NAN, NAN], lost=True)
    assert board.found_rms == 5 < board.position_rms


def test_words_never_round_up_to_certainty_or_to_uniform(model):
    assert (share(0.99999), share(1)) == ("99.99%", "100%")
    in_turn = [Arrangement(pair, 1 / 3) for pair in ("ab", "bc", "ca")]
    assert kind_of(model).even_prior(in_turn) is None
    assert "uniform over the 9" in kind_of(model).even_prior([Arrangement("ab", 0.12)] * 6)
