"""A real fusion node, behind senders of the user's own that have no test of their readings."""

import faulty_senders
import pytest
from ros_nodes import Fusion

from permfusion_ros.api import load_model

START, PERIOD = 1_700_000_000 * 10**9, 10**8
RIG = """period: 0.1
motion: {type: constant_velocity, dimensions: 2, noise: 0.3}
sensors:
- {name: a, measures: [x, y], std: 0.03}
- {name: b, measures: [x, y], std: 0.1}
- {name: c, measures: [x, y], std: 0.3}
"""


def test_a_faulty_sensor_is_named_and_taken_back(bench, tmp_path):
    path = tmp_path / "rig.yaml"
    path.write_text(RIG)
    fault = faulty_senders.during(0, lambda y, *_: y + 5, start=30, end=60)
    run = faulty_senders.sent(load_model(path), fault, seed=1, steps=90)
    fusion = Fusion(bench, path).connected()

    def play(numbers):
        for number in numbers:
            for values in run[number].packets:
                fusion.send(START + number * PERIOD, values)
        fusion.output_for(START + number * PERIOD)
        assert fusion.fused[-1].state[:2] == pytest.approx(run[number].truth[:2], abs=0.25)

    play(range(50))
    fusion.watch.says("contradict it: a")
    play(range(50, 90))
    fusion.watch.up_to_now()
    assert "contradict" not in fusion.watch.statuses[-1].message
    assert fusion.watch["left out: a"] == pytest.approx(30, abs=3)
