"""Which stated variances disown a reading."""

import numpy as np
import pytest

from permfusion_ros.core.rig.sensors import Input
from permfusion_ros.core.sensor.stated_variance import StatedVariance

OWN = 0.01**2
FIX, ODOMETRY = "sensor_msgs/msg/NavSatFix", "nav_msgs/msg/Odometry"


def disowned(kind, stated, noise=0.01):
    stated_variance = StatedVariance("a", [OWN], Input("a", kind, ("x",)))
    values = 0.4 * np.arange(len(stated)) + np.random.default_rng(0).normal(0, noise, len(stated))
    return [
        k
        for k, pair in enumerate(zip(stated, values, strict=True))
        if stated_variance.disown([pair[0]], [pair[1]])
    ]


@pytest.mark.parametrize("kind", [FIX, ODOMETRY])
@pytest.mark.parametrize(
    "stated",
    [[0] * 99, [1.0] * 99, [1e6] * 99, [0] * 20 + [0.09] * 79, [OWN, 4 * OWN] * 50],
    ids=["unset", "cautious", "placeholder", "set late", "a little worse"],
)
def test_a_variance_that_means_nothing_disowns_nothing(kind, stated):
    assert disowned(kind, stated) == []


def test_odometrys_variance_may_grow():
    assert disowned(ODOMETRY, OWN * np.arange(1, 3000)) == []


def test_a_receiver_is_taken_at_its_word_though_its_fixes_are_smooth():
    assert disowned(FIX, [OWN] * 20 + [1.0] * 60 + [OWN] * 20) == list(range(20, 80))


def test_wheels_that_state_another_variance_when_moving_are_forgiven_once_and_for_all():
    assert disowned(ODOMETRY, ([1e-9] * 20 + [1e-2] * 40) * 3) == list(range(20, 30))


@pytest.mark.parametrize("usual", [0, OWN])
def test_a_tracker_that_says_it_is_lost_is_believed(usual):
    assert disowned(ODOMETRY, [usual] * 20 + [9999] * 60 + [usual] * 20) == list(range(20, 80))


@pytest.mark.parametrize("kind", [FIX, ODOMETRY])
def test_a_variance_that_is_poor_from_the_start_counts_once_the_readings_bear_it_out(kind):
    assert len(disowned(kind, [1.0] * 100, noise=1.0)) >= 85
