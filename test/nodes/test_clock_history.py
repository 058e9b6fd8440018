"""The simulated time of a message's arrival."""

from permfusion_ros.nodes.clock_history import ClockHistory

MS = 10**6


def noted(*pairs):
    history = ClockHistory()
    for system, ros in pairs:
        history.note(system * MS, ros * MS)
    return history


def test_it_is_the_last_clock_before_the_message():
    history = noted((100, 5000), (150, 6000), (200, 1000))
    assert [history.at(ms * MS) / MS for ms in (0, 149, 150, 199, 900)] == [5e3, 5e3, 6e3, 6e3, 1e3]
    assert history.went_back
    history.keep_last()
    assert not history.went_back and history.at(0) == 1000 * MS


def test_the_clocks_that_a_stall_hid_are_made_up():
    assert noted((1000, 5000), (3000, 9000)).at(1500 * MS) == 6000 * MS
    assert noted((1000, 0), (3000, 9000)).at(1500 * MS) == 0  # there was none before
