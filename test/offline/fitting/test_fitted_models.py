"""The shipped models that `fit` tuned, on their public recordings."""

from pathlib import Path

import pytest
from offline_tools import result

from permfusion_ros.formats.model_file import load_model


def test_fit_hands_over_turtlebots_that_lose_no_packet(recordings):
    result("fit", "turtlebots", recordings / "turtlebots", "--out", "tuned.yaml")
    outcome = result("replay", "tuned.yaml", recordings / "turtlebots", "--from-sensors")
    assert outcome["identified"] > 0.99 and outcome["fused"] > 0.99 * outcome["received"]
    assert 0.1 < outcome["misfit"] < 1.25


@pytest.mark.parametrize(
    ("name", "path", "options"),
    [
        ("rover", "rover/rover.bag", ("--timeout", 0.5)),
        ("turtlebots", "turtlebots", ()),
    ],
)
def test_a_fitted_model_suits_its_recording(recordings, name, path, options):
    outcome = result("replay", f"{name}_fitted", recordings / path, "--from-sensors", *options)
    assert outcome["identified"] > 0.99 and outcome["fused"] > 0.99 * outcome["received"]
    assert 0.5 < outcome["misfit"] < 1.25
    assert load_model(f"{name}_fitted").model_id != load_model(name).model_id


def test_the_fitted_quadrotors_imus_agree(recordings):
    Path("opening").mkdir()
    for table in (recordings / "quadrotor").glob("*.csv"):
        Path("opening", table.name).write_text("\n".join(table.read_text().splitlines()[:600]))
    outcome = result("replay", "quadrotor_fitted", "opening", "--from-sensors")
    assert outcome["identified"] > 0.99 and outcome["fused"] > 0.99 * 4 * 599
    assert 0.5 < outcome["misfit"] < 2
