"""A map gives the same beacons however it was saved."""

import numpy as np
import pytest

from permfusion_ros.api import PermfusionError, load_model
from permfusion_ros.cli.main import main
from permfusion_ros.core.rig.sensors import Datum
from permfusion_ros.formats.beacons_csv import read_beacons


def read(tmp_path, text, encoding="utf-8", datum=None):
    (tmp_path / "map.csv").write_text(text, encoding)
    return read_beacons(tmp_path / "map.csv", datum)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "x,y\n1.5,-2\n30,4\n",
        "1.5 -2\r\n30 4",
        "Poles of the yard\n\nID;Northing;Easting\n0;-2;1,5\n1;4;30\nTotal;2;31,5\n",
        "# x [mm]\ty [mm]\n1500\t-2000\n# moved\n30000\t4000\n",
        "x,y\ncm,cm\n150,-200\nx,y\n3000,400\n",
        ",tag_id,position.x,position.y,orientation.x,orientation.y\n0,0.0,1.5,-2,0,0\n1,1.0,30,4,0,0",
    ],
)
def test_the_forms_in_which_people_save_a_map(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == (("0", 1.5, -2, 0), ("1", 30, 4, 0))


def test_degrees_become_metres_from_the_datum(tmp_path):
    (beacon,) = read(tmp_path, "name,lat,lon,z\ngate,45.001,7.001,3\n", datum=Datum(45, 7))
    assert beacon.name == "gate"
    np.testing.assert_allclose(beacon[1:], [78.845, 111.132, 3], atol=2e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n", "does not name x and y"),
        ("x,y\n1,\n", "line 2: y is ''"),
        ("x,y\n1,5,2,5\n", "write decimals with a point"),
        ("id,x,y\na,1,2\na,3,4\n", "line 3: the name 'a' is repeated from line 2"),
        ("true_x,true_y,seen_x,seen_y\n1,2,3,4\n", "2 columns are x"),
        ("lat,lon\n45,7\n", "give the model a `datum`"),
        ("x,y\n", "has no beacons"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, message):
    with pytest.raises(PermfusionError, match=message):
        read(tmp_path, text)


def test_a_shipped_model_is_copied_with_its_map(tmp_path):
    assert main(["models", "poles", "--out", str(tmp_path / "mine.yaml")]) == 0
    assert load_model(tmp_path / "mine.yaml").model_id == load_model("poles").model_id
