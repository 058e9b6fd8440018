"""What is done when the centre cannot follow a recording with the fitted model."""

import numpy as np
import pytest

from permfusion_ros.formats.model_file import load_model
from permfusion_ros.offline.fitting.gathering import Following
from permfusion_ros.offline.fitting.trial import widened_to_follow
from permfusion_ros.offline.fitting.unknowns import Kind, Unknowns
from permfusion_ros.offline.fitting.verdicts import Status, Verdict

SOUND = Following(np.zeros(3))
LOST = Following(np.array([0, 0, 0.5]), lost=0.5)
SHUT_OUT = Following(np.array([0, 0, 0.5]), shut_out=0.5)


@pytest.mark.parametrize(
    ("ill", "cured_at", "factor", "trouble"),
    [(LOST, 1, 1, 0), (LOST, 10, 16, 0), (LOST, 1e3, 1, 0.5), (SHUT_OUT, 10, 1, 0.5)],
)
def test_noises_are_raised_only_where_and_if_that_helps(ill, cured_at, factor, trouble):
    unknowns = Unknowns(load_model("robot"))
    verdicts = [Verdict(value, 0.1, Status.FITTED) for value in unknowns.given]

    def follow(values):
        return ill if values[0] < cured_at else SOUND

    tried = widened_to_follow(unknowns, verdicts, follow, SOUND, lambda: None)
    raised = [n for n in unknowns.of(Kind.NOISE, Kind.STD) if unknowns.items[n].sensor in (None, 2)]
    expected = unknowns.given.copy()
    expected[raised] = factor
    assert [verdict.value for verdict in tried.verdicts] == expected.tolist()
    assert tried.trouble == trouble
