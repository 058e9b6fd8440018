"""What is published of a large map is what is near or was heard."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from permfusion_ros.analysis.report.run_log import RunLog
from permfusion_ros.api import Result, load_model, load_prior, make_centre, save_prior
from permfusion_ros.core.naming.result import Naming
from permfusion_ros.formats.messages import PosteriorFields

MODEL = load_model("poles")
NAMES = (*(sender.name for sender in MODEL.senders), "nobody")
NAMING = Naming(np.array([[13, 503], [13, 603], [20, 503]]), np.array([0.6, 0.3, 0.1]))
RESULT = Result(np.zeros(6), np.eye(6), NAMES, NAMING, 1.0)


def test_arrangements_list_only_the_steps_candidates():
    fields = PosteriorFields(MODEL, None, dict).of_step(SimpleNamespace(result=RESULT))
    assert fields["sensors"] == ["10", "17", "500", "nobody"]
    np.testing.assert_allclose(fields["sender_probabilities"], [0.9, 0.1, 0, 0, 0, 0, 0.7, 0.3])


def test_a_confidence_is_the_probability_of_the_sender_that_is_named():
    np.testing.assert_allclose(RESULT.confidences, RESULT.probabilities[[0, 1], [13, 503]])


def test_a_report_hears_a_large_maps_beacons_as_their_sensor():
    assert RunLog(MODEL).sources == (*MODEL.names, "nobody")


def test_the_nearest_beacons_are_found_within_a_reach():
    lidar = MODEL.sensors[-1]
    distances = np.hypot(*(np.array([each[1:3] for each in lidar.beacons]) - (50, -20)).T)
    assert lidar.nearest(50, -20, 5) == distances.argsort()[:5].tolist()
    assert len(lidar.nearest(50, -20, 1000, 30)) == (distances < 30).sum()


def test_the_prior_of_a_rig_that_has_only_a_map_is_saved_empty(tmp_path):
    prior = make_centre(replace(MODEL, sensors=MODEL.sensors[-1:])).fuser.prior
    save_prior(tmp_path / "prior.yaml", prior.snapshot())
    prior.restore(load_prior(tmp_path / "prior.yaml"))
    assert (tmp_path / "prior.yaml").stat().st_size < 300
