"""The order of arrival across topics, from senders' stamps on clocks that disagree."""

import pytest

from permfusion_ros.nodes.arrival import ArrivalTimes

SECOND = 10**9
PERIOD = SECOND // 20
NOW = 1_700_000_000 * SECOND
LATENCY = 2_000_000


def errors_after_a_stall(offsets, *, before=None, silent_for=0):
    """Hosts with these clock `offsets` each send every step, and 100 steps wait to be taken."""
    times = ArrivalTimes()
    for step in range(-300, 0):
        for offset in before or offsets:
            times.of([NOW + step * PERIOD + offset], NOW + step * PERIOD + LATENCY)
    true = [(NOW + step * PERIOD, offset) for step in range(100) for offset in offsets]
    found = times.of([sum(each) for each in true], NOW + 99 * PERIOD + LATENCY + silent_for)
    assert found == sorted(found)
    return [abs(arrival - moment) for arrival, (moment, _) in zip(found, true, strict=True)]


@pytest.mark.parametrize("offset", [0, -3 * SECOND, 3600 * SECOND, -NOW + 60 * SECOND])
@pytest.mark.parametrize("silent_for", [0, 4 * SECOND])
def test_a_hosts_clock_may_be_anything(offset, silent_for):
    assert max(errors_after_a_stall([offset], silent_for=silent_for)) <= LATENCY


def test_hosts_that_share_a_topic_may_disagree():
    assert max(errors_after_a_stall([-40 * SECOND, 7 * SECOND, 0])) <= PERIOD


def test_a_clock_that_was_set_forward_is_followed_at_once():
    assert max(errors_after_a_stall([3600 * SECOND], before=[0])) <= LATENCY


def test_a_clock_that_was_set_back_is_followed_soon():
    times = ArrivalTimes()
    times.of([NOW + 3600 * SECOND], NOW)
    moments = [NOW + step * PERIOD for step in range(1, 400)]
    found = [times.of([moment], moment)[0] for moment in moments]
    assert all(
        0 <= moment - arrival <= PERIOD for moment, arrival in zip(moments, found, strict=True)
    )
    assert found[-1] == moments[-1]
