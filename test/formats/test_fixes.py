"""Satellite fixes as metres, and back."""

import math
from types import SimpleNamespace

import pytest

from permfusion_ros.core.rig.sensors import Datum, Input
from permfusion_ros.formats.fixes import DIRECTIONS, FIX, LocalFrame
from permfusion_ros.formats.readings import ReadingMapper


def fix(latitude, longitude, altitude=0.0):
    place = {"latitude": latitude, "longitude": longitude, "altitude": altitude}
    return SimpleNamespace(**place, status=SimpleNamespace(status=0), position_covariance_type=0)


@pytest.mark.parametrize("datum", [None, Datum(48, 11)])
def test_zero_degrees_twice_is_no_reading_before_the_first_fix_or_after_it(datum):
    frame = LocalFrame(datum)
    assert frame.metres(fix(0.0, 0.0), "east") is None
    assert frame.metres(fix(48.0, 11.0), "east") == 0
    assert frame.metres(fix(0.0, 0.0, 500.0), "east") is None
    assert frame.metres(fix(48.0, 0.0), "east") < -800e3
    assert frame.altitude == 0


def test_a_fix_with_no_altitude_takes_the_last_one_and_is_unsure_of_it():
    mapper = ReadingMapper(Input("fix", FIX, DIRECTIONS, datum=Datum(46, 8)))
    whole, flat = fix(46.1, 8.1, 3000.0), fix(46.1, 8.1, math.nan)
    assert mapper.values(flat) is None
    assert mapper.values(whole) == mapper.values(flat)
    assert mapper.variances(whole) is None
    east, north, up = mapper.variances(flat)
    assert east == north == 0 and up > 100


@pytest.mark.parametrize("datum", [Datum(60, 22, 12), Datum(-33, 179.99, 4000), Datum(89.99, 0)])
def test_metres_lead_back_to_their_fix(datum):
    frame = LocalFrame(datum)
    for metres in ([0, 0, 0], [30, -40, 5], [40e3, 70e3, -900]):
        assert frame.local(*frame.geodetic(*metres)) == pytest.approx(metres, abs=1e-4)
        level = frame.geodetic(*metres[:2])
        assert level.altitude == pytest.approx(datum.altitude, abs=1e-4)
        assert frame.local(*level)[:2] == pytest.approx(metres[:2], abs=1e-4)
