"""Lost messages, by sequence numbers that do not name their publisher."""

import numpy as np
import pytest

from permfusion_ros.nodes.losses import Losses


@pytest.mark.parametrize("starts", [[1], [1, 1, 1], [5, 900, 7, 40]])
def test_it_never_counts_too_many_and_all_in_the_end(starts):
    random, numbers = np.random.default_rng(0), list(starts)
    losses, lost = Losses(lambda: range(len(starts))), 0
    everyone = [(sender, False) for sender in range(len(starts))]
    chances = zip(random.integers(len(starts), size=500), random.random(500) < 0.3, strict=True)
    for sender, is_lost in [*everyone, *chances, *everyone]:
        if is_lost:
            lost += 1
        else:
            losses.note(numbers[sender])
        numbers[sender] += 1
        assert losses.count <= lost
    assert losses.count == lost


def test_a_publisher_that_comes_or_restarts_has_lost_nothing():
    present = ["a"]
    losses = Losses(lambda: present)
    for present[:], numbers in [("a", [3, 4]), ("ab", [7000, 5, 7001]), ("bc", [9, 10, 7002])]:
        for number in numbers:
            losses.note(number)
    assert losses.count == 0
    losses.note(7010)
    assert losses.count == 7
