"""A prior takes one line, unless its orders differ enough to be worth a list."""

from itertools import permutations

import pytest

from permfusion_ros.analysis.kinds import kind_of
from permfusion_ros.core.naming.orders import Arrangement
from permfusion_ros.formats.model_file import load_model


@pytest.mark.parametrize(
    ("chances", "count", "words"),
    [
        ([1 / 6] * 6, 1, "about uniform over the 6 orders"),
        ([0.22, 0.21, 0.17, 0.16, 0.14, 0.10], 1, "each of the 6 orders has 0.10 to 0.22"),
        ([4 / 15] * 3 + [1 / 15] * 3, 7, "Likeliest orders"),
        ([0.5, 0.5], 3, "Likeliest orders"),
    ],
)
def test_only_an_uneven_prior_is_listed(chances, count, words):
    orders = [*map(Arrangement, permutations("abc"), chances)]
    lines = kind_of(load_model("aircraft")).prior_lines(orders)
    assert len(lines) == count
    assert words in lines[0]
