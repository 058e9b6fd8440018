"""Senders on different clocks, and what the centre makes of them when it knows its own."""

import numpy as np
import pytest
import rigs

from permfusion_ros.api import Centre, Fuser, simulate

PERIOD = 50_000_000
NOW = 1_700_000_000 * 10**9
BOOT = 900 * 10**9 - NOW


def play(shifts, alone=0, stuck=None):
    """Each sender's stamps are shifted from the clock. The first starts `alone` steps early."""
    model = rigs.planar([0.3, 0.5, 1.0, 2.0][: len(shifts)])
    centre, fused = Centre(Fuser(model, "bayes")), []
    for number, step in enumerate(simulate(model, 80, seed=0)):
        time = NOW + step.stamp
        for sender, shift in enumerate(shifts[: None if number >= alone else 1]):
            stamp = min(time, NOW + 10 * PERIOD) if sender == stuck else time + shift
            closed = centre.receive(stamp, step.estimates[sender], now=time / 1e9, clock=time)
            fused += [each.stamp - time for each in closed]
    return np.array(fused), centre  # each step's stamp, from the clock when it closed


@pytest.mark.parametrize("shift", [BOOT, 3600 * 10**9, 20 * PERIOD, -20 * PERIOD])
@pytest.mark.parametrize("alone", [0, 10])
@pytest.mark.parametrize("each", [1, 2])
def test_between_equals_the_stamps_near_the_clock_win(shift, alone, each):
    ages, centre = play([shift] * each + [0] * each, alone)
    assert len(ages) >= 35
    assert np.abs(ages[-15:]).max() <= 5 * PERIOD
    assert "offset" in centre.alerts()


@pytest.mark.parametrize("shifts", [[BOOT, 0], [0, BOOT]])
def test_the_wrong_clock_does_not_even_begin(shifts):
    ages, centre = play(shifts)
    assert np.abs(ages).max() <= 5 * PERIOD
    assert "some sender's stamps count from boot" in centre.alerts()["boot"]


@pytest.mark.parametrize("alone", [0, 10])
def test_a_majority_outweighs_the_clock_but_is_warned_of(alone):
    ages, centre = play([0, BOOT, BOOT], alone)
    assert np.abs(ages[-30:] - BOOT).max() <= 5 * PERIOD
    assert "boot" in centre.alerts()


def test_a_rig_that_counts_from_boot_is_warned_of_and_an_old_recording_is_not():
    assert any("count from boot" in text for text in play([BOOT] * 2)[1].findings())
    assert not play([-(10**17)] * 2)[1].findings()


def test_a_stuck_stamp_and_a_delay_are_told_apart():
    stuck, late = play([0, 0, 0], stuck=2)[1], play([0, 0, -10 * PERIOD])[1]
    assert "stuck at 1700000000.500 s" in stuck.alerts()["stuck_stamp"]
    assert "a delay of 0.5 s" in late.alerts()["offset"]
    assert "offset" not in stuck.alerts() and "stuck_stamp" not in late.alerts()
    assert not any("offset" in text for text in stuck.findings())
