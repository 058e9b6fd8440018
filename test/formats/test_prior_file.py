"""A learned prior, saved and loaded."""

import numpy as np
import pytest
import yaml

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.naming.orders import Arrangement
from permfusion_ros.core.prior.order_prior import PriorSnapshot
from permfusion_ros.formats.prior_file import load_prior, save_prior

NAMES = ("null", 'höhe, "m" #1 🛰')
SAVED = """\
version: 1
sensors: [a, b]
batches: 3
places: [[0.25, 0.75], [0.75, 0.25]]
"""


def test_a_table_comes_back_exactly_and_is_plain_yaml(tmp_path):
    table = Arrangement(NAMES, 1 / 3), Arrangement(NAMES[::-1], 2 / 3)
    save_prior(tmp_path / "prior.yaml", PriorSnapshot(NAMES, 7, table, None))
    loaded = load_prior(tmp_path / "prior.yaml")
    assert (loaded.sensors, loaded.batches, loaded.arrangements) == (NAMES, 7, table)
    assert loaded.places is None
    assert yaml.safe_load((tmp_path / "prior.yaml").read_bytes())["sensors"] == list(NAMES)


def test_places_come_back_exactly_over_an_older_file(tmp_path):
    places = np.array([[1e-9, 1 - 1e-9], [1 - 1e-9, 1e-9]])
    (tmp_path / "prior.yaml").write_text(SAVED)
    assert load_prior(tmp_path / "prior.yaml").places.tolist() == [[0.25, 0.75], [0.75, 0.25]]
    save_prior(tmp_path / "prior.yaml", PriorSnapshot(NAMES, 0, (), places))
    assert load_prior(tmp_path / "prior.yaml").places.tolist() == places.tolist()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version: 1", "version: 2\nmore: 1", "version: this release reads up to 1"),
        ("version: 1", "", "version: is missing"),
        ("[a, b]", "[a, a]", "sensors: must name each anonymous sensor once"),
        ("batches: 3", "batches: 2.5", "batches: is 2.5; write a whole number"),
        ("[0.25, 0.75]", "[0.5, 0.75]", "places: each row must hold probabilities"),
        ("0.25]]", "0.2", "not valid YAML"),
    ],
)
def test_a_damaged_prior_is_refused(tmp_path, old, new, message):
    (tmp_path / "prior.yaml").write_text(SAVED.replace(old, new))
    with pytest.raises(PermfusionError, match=message):
        load_prior(tmp_path / "prior.yaml")
