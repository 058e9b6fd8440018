"""Stamps in any unit and rows in any order give the same packets, and the same truth."""

import os
import random
import threading
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Sensor
from permfusion_ros.formats.packets_csv import PacketFile
from permfusion_ros.formats.table import time_columns
from permfusion_ros.formats.truth_csv import TruthFile

ONE = np.eye(1)
MODEL = Model(0.1, ("x",), ONE, ONE, (Sensor("a", ONE, ONE), Sensor("b", ONE, ONE)))
PERIOD = 10**8
DATE = 1_700_000_000 * 10**9


def packets(steps=range(1, 41), start=0):
    return [(start + step * PERIOD, 2 * step + sender) for step in steps for sender in (0, 1)]


@pytest.fixture
def read(tmp_path):
    def read(rows, header="stamp,x", line=lambda ns, x: f"{ns / 1e9:.3f},{x}"):
        path, warnings = tmp_path / "packets.csv", []
        path.write_text("\n".join([header, *(line(*row) for row in rows)]))
        found = PacketFile(path, MODEL, warnings.append, 2)
        return [(stamp, values.item()) for stamp, values in found], " ".join(warnings)

    return read


def date(ns, hours=0):
    zone = timezone(timedelta(hours=hours))
    return datetime.fromtimestamp(ns / 1e9, zone).isoformat(timespec="milliseconds")


FORMS = {
    "epoch ms": ("timestamp,x", lambda ns, x: f"{ns // 10**6},{x}"),
    "epoch us": ("t,x", lambda ns, x: f"{ns // 10**3},{x}"),
    "stated ns": ("#timestamp [ns],x", lambda ns, x: f"{ns},{x}"),
    "two parts": ("sec,nanosec,x", lambda ns, x: "{},{},{}".format(*divmod(ns, 10**9), x)),
    "ISO": ("stamp,x", lambda ns, x: f"{date(ns, -5)},{x}"),
    "pandas": (",time,x", lambda ns, x: f"0,{date(ns)[:-6].replace('T', ' ')},{x}"),
    "rostopic": ("%time,field.header.stamp,field.state0", lambda ns, x: f"{ns + 7},{ns},{x}"),
    "ros2 topic echo": ("", lambda ns, x: "{},{},odom,0,{}".format(*divmod(ns, 10**9), x)),
    "PlotJuggler": (
        "__time,/r1/estimates/header/stamp,/r1/estimates/state[0],/r1/truth/state[0]",
        lambda ns, x: f"5,{ns / 1e9:.3f},{x},\n6,,,-1",
    ),
}


@pytest.mark.parametrize(("header", "line"), FORMS.values(), ids=FORMS)
def test_dates_in_any_form(read, header, line):
    assert read(packets(start=DATE), header, line) == (packets(start=DATE), "")


@pytest.mark.parametrize("start", [0, 1_800 * 10**9, 20 * 86_400 * 10**9])
@pytest.mark.parametrize(("tick", "name"), [(10**6, "milli"), (10**3, "micro"), (1, "nano")])
def test_stamps_since_boot_are_read_in_their_unit_which_is_named(read, start, tick, name):
    rows, warning = read(packets(start=start), line=lambda ns, x: f"{ns // tick},{x}")
    assert rows == packets(start=start)
    assert f"read as {name}seconds" in warning


def test_a_stated_unit_is_believed(read):
    sparse = packets(range(1000, 9000, 1000))
    assert read(sparse, "stamp_s,x") == (sparse, "")
    assert read(packets(), "time,x\nms,m", lambda ns, x: f"{ns // 10**6},{x}") == (packets(), "")


def test_counts_in_place_of_stamps_get_a_warning(read):
    _, warning = read(packets(), line=lambda ns, x: f"{ns // PERIOD},{x}")
    assert "its packets come every 1 s, but the period is 0.1 s" in warning
    assert not read(packets(sorted(random.Random(0).sample(range(1, 400), 40))))[1]


def test_a_clock_with_no_date_runs_past_midnight(read):
    rows = packets(start=86_398 * 10**9)
    assert read(rows, line=lambda ns, x: f"{date(ns)[11:-6]},{x}") == (rows, "")


@pytest.mark.parametrize(
    ("stamp", "message"),
    [
        (lambda ns: f"{ns / 1e9:.2E}", "seem to have been rounded"),
        (lambda ns: f"{ns:.5E}", "seem to have been rounded"),
        (lambda ns: ns // 10**9, "no stamp has a digit below 1 s"),
        (lambda ns: date(ns)[:19], "no stamp has a digit below 1 s"),
        (lambda ns: ns / 86_400e9 + 25_569, "a spreadsheet's days"),
    ],
)
def test_stamps_that_a_spreadsheet_spoilt_are_refused(read, stamp, message):
    with pytest.raises(PermfusionError, match=message):
        read(packets(start=DATE), line=lambda ns, x: f"{stamp(ns)},{x}")


@pytest.mark.parametrize("steps", [40, 3000])
def test_joined_reversed_and_shuffled_rows_are_sorted(read, steps):
    rows = packets(range(1, steps))
    for changed, cause in ((rows[::2] + rows[1::2], "joined"), (rows[::-1], "newest first")):
        found, warning = read(changed)
        assert found == rows
        assert cause in warning
    found, warning = read(random.Random(0).sample(rows, len(rows)))
    assert [stamp for stamp, _ in found] == [stamp for stamp, _ in rows]
    assert "no order" in warning


def test_what_a_network_can_do_to_the_order_is_kept(read):
    rows = packets()
    late = [(stamp - 10 * PERIOD * (x % 2), x) for stamp, x in packets(range(11, 51))]
    restarted = packets(start=DATE) + rows
    stray = [*rows[:9], (DATE, 0), (0, 0), *rows[9:]]
    for order in (rows + rows, late, restarted, stray):
        assert read(order) == (order, "")


def test_a_pipe_is_read_like_a_file(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=pipe.write_text, args=["stamp,x\n0.1,4\n"])
    writer.start()
    assert [(stamp, x.item()) for stamp, x in PacketFile(pipe, MODEL, pytest.fail, 2)] == [
        (PERIOD, 4)
    ]
    writer.join()


def truth(folder, text, span=None):
    (folder / "truth.csv").write_text(text)
    warnings = []
    file = TruthFile(folder / "truth.csv", ("x", "y", "yaw"), 0.1, warnings.append, span)
    rows = [(stamp / 1e9, np.nan_to_num(values, nan=-1).tolist()) for stamp, values in file]
    return file.states, rows, " ".join(warnings)


@pytest.mark.parametrize(
    "text",
    [
        "stamp,Y,x\n0,2,1\n0.37,,3\n",
        "stamp,x,y\n0.37,3,nan\n,5,5\n0,1,2\n",
        "# timestamp tx ty tz qx qy qz qw\n0 1 2 0 0 0 0 1\n0.37 3 inf 0 0 0 0 1\n",
        "%time,field.pose.position.x,field.pose.position.y,field.pose.orientation.x\n"
        "0,1,2,9\n370000000,3,,9\n",
    ],
)
def test_a_truth_holds_some_states_at_times_of_its_own(tmp_path, text):
    assert truth(tmp_path, text) == ((0, 1), [(0, [1, 2, -1]), (0.37, [3, -1, -1])], "")


def test_a_truth_takes_the_unit_that_puts_it_beside_the_recording(tmp_path):
    span = 0, 400 * 10**9
    assert truth(tmp_path, "t,x\n100,1\n200,1\n300,1\n", span)[1][-1][0] == 300
    assert truth(tmp_path, "t,x\n100000,1\n200000,1\n300000,1\n", span)[1][-1][0] == 300


def test_a_truths_column_in_another_unit_is_not_scored_in_silence(tmp_path):
    states, _, warning = truth(tmp_path, "stamp,x,yaw [deg]\n1,2,90\n")
    assert states == (0,)
    assert "'yaw [deg]' is not scored" in warning
    with pytest.raises(PermfusionError, match="the header lacks any of x, y, yaw"):
        truth(tmp_path, "stamp,east,north\n1,2,3\n")


def digits(ns, places, point=""):
    time = datetime.fromtimestamp(ns / 1e9, timezone.utc)
    return f"{time:%H%M%S}{point}{f'{time:%f}'[:places]}".lstrip("0") or "0"


@pytest.mark.parametrize("second", [9 * 3600 + 58, 14 * 3600 - 2, 86_400 - 2, 58])
@pytest.mark.parametrize("form", [(3, ""), (2, ""), (6, ""), (2, ".")])
def test_a_clocks_digits_are_no_count_once_a_minute_turns(read, second, form):
    rows = packets(start=second * 10**9)
    assert read(rows, "ts,x", lambda ns, x: f"{digits(ns, *form)},{x}") == (rows, "")


def test_a_clocks_digits_within_one_minute_need_the_header_or_another_file(read, tmp_path):
    rows = packets(start=49_510 * 10**9)
    assert read(rows, "time [hhmmssmmm],x", lambda ns, x: f"{digits(ns, 3)},{x}") == (rows, "")
    (tmp_path / "truth.csv").write_text("time,x\n134510500,1\n134511500,2\n")
    truth = TruthFile(tmp_path / "truth.csv", ["x"], 0.1, pytest.fail, (rows[0][0], rows[-1][0]))
    assert [stamp for stamp, _ in truth] == [49_510_500 * 10**6, 49_511_500 * 10**6]


def test_milliseconds_with_an_outage_stay_milliseconds(read):
    rows = packets([*range(1, 500), *range(1000, 1500)])
    assert read(rows, line=lambda ns, x: f"{ns // 10**6},{x}")[0] == rows


def test_the_time_column_can_be_named_with_its_unit(read):
    with pytest.raises(PermfusionError, match="give --time-column"):
        read(packets(), "Zeit,x")
    with time_columns(["other", "Zeit", "GPS (ms)"]):
        assert read(packets(), "stamp,zeit,x", lambda ns, x: f"7,{ns / 1e9},{x}")[0] == packets()
        assert read(packets(), "GPS (ms),x", lambda ns, x: f"{ns // 10**6},{x}") == (packets(), "")
        assert read(packets()) == (packets(), "")
