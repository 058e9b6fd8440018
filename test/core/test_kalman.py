"""The one Kalman update and the one reduction, against the textbook's formulas."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import multivariate_normal

from permfusion_ros.core import fault_modes, kalman, reduction


def covariances(random, count, size):
    roots = random.standard_normal((count, size, size))
    return roots @ roots.swapaxes(1, 2) + 0.1 * np.eye(size)


@pytest.mark.parametrize("values", [1, 2, 3])
def test_the_stacked_update_is_the_textbook_one(values):
    random = np.random.default_rng(values)
    P, R = covariances(random, 4, 5), covariances(random, 4, values)
    H, y = random.standard_normal((4, values, 5)), random.standard_normal((4, values))
    fit = kalman.innovation(P, H, y, R)
    correction, updated = kalman.update(P, fit)
    for i in range(4):
        S = H[i] @ P[i] @ H[i].T + R[i]
        K = P[i] @ H[i].T @ np.linalg.inv(S)
        assert correction[i] == pytest.approx(K @ y[i])
        assert updated[i] == pytest.approx((np.eye(5) - K @ H[i]) @ P[i])
        assert fit.log_likelihood[i] == pytest.approx(multivariate_normal(cov=S).logpdf(y[i]))


def test_merging_keeps_the_weight_the_mean_and_the_covariance():
    random = np.random.default_rng(0)
    x = np.repeat([[0.0, 0.0], [50.0, 0.0]], 3, axis=0) + 0.02 * random.standard_normal((6, 2))
    P, log_weights = covariances(random, 6, 2), -np.arange(6.0)
    close = reduction.are_close(x[:, None] - x, P.diagonal(0, 1, 2))
    leaders = reduction.leaders_of(close)
    merged = reduction.merge(leaders, log_weights, x - x[leaders], P)
    assert merged.leaders.tolist() == [0, 3]
    weights, fewer = np.exp(log_weights), np.exp(merged.log_weights)
    assert fewer.sum() == pytest.approx(weights.sum())
    before = reduction.moments(weights / weights.sum(), x, P)
    after = reduction.moments(fewer / fewer.sum(), x[merged.leaders] + merged.shifts, merged.P)
    for one, other in zip(before, after, strict=True):
        assert one == pytest.approx(other)


def test_pruning_keeps_the_heaviest():
    assert reduction.prune(np.array([-3.0, 0.0, -30.0, -1.0]), 3, 10.0).tolist() == [1, 3, 0]
    assert reduction.prune(np.array([-3.0, 0.0, -30.0, -1.0]), 2, 50.0).tolist() == [1, 3]


def test_a_drift_is_a_stationary_second_order_process():
    F, Q = fault_modes.offset_transitions(0.7)
    for size, time in enumerate(fault_modes.DRIFT_TIMES):
        mode, steady = fault_modes.DRIFTING + size, fault_modes.DRIFT_COVARIANCES[size]
        assert F[mode] == pytest.approx(expm(0.7 * np.array([[0, 1], [-(time**-2), -2 / time]])))
        assert kalman.predict(steady, F[mode], Q[mode]) == pytest.approx(steady)
        assert np.linalg.eigvalsh(Q[mode]).min() > 0
