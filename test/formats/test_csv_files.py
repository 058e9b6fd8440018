"""Packets and fused estimates as CSV."""

import csv
import tracemalloc
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Sensor
from permfusion_ros.formats.fused_csv import write_fused
from permfusion_ros.formats.packets_csv import PacketFile, write_packets
from permfusion_ros.formats.table import Column, Table

EYE = np.eye(2)
MODEL = Model(0.05, ("x", "v"), EYE, EYE, (Sensor("a b", EYE, EYE), Sensor("=1+1", EYE, EYE)))
TABLE = "stamp,x,v\n1700000000.05,1.234,-2\n1700000000.100000001,1e-9,0.5\n"
ROWS = [(1700000000_050000000, [1.234, -2]), (1700000000_100000001, [1e-9, 0.5])]


def rows_of(path, model=MODEL):
    return [(stamp, values.tolist()) for stamp, values in PacketFile(path, model, pytest.fail, 2)]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", model=MODEL):
        path = tmp_path / "packets.csv"
        path.write_bytes(text.encode(encoding))
        return rows_of(path, model)

    return read


def each_line(pattern):
    return "".join(pattern.format(*line.split(",")) + "\n" for line in TABLE.splitlines())


SPELLINGS = {
    "plain": TABLE,
    "byte-order mark": "\ufeff" + TABLE,
    "CRLF": TABLE.replace("\n", "\r\n"),
    "CR": TABLE.replace("\n", "\r"),
    "no last line end": TABLE.rstrip(),
    "semicolons": TABLE.replace(",", ";"),
    "decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "quoted decimal commas": each_line('"{}"|"{}"|"{}"').replace(".", ",").replace("|", ","),
    "tabs": TABLE.replace(",", "\t"),
    "tabs and decimal commas": TABLE.replace(",", "\t").replace(".", ","),
    "numpy.savetxt": "# " + TABLE.replace(",", " "),
    "padding": each_line(" {} , {} , {} ,,"),
    "title": 'Run 7, "stamp; x\nsep=,\n\n' + TABLE,
    "empty rows": TABLE.replace("\n", "\n\n,,\n# a note\n"),
    "code fence": f"```csv\n{TABLE}```\n",
    "units in the header": TABLE.replace("stamp,x,v", "Time [s],x (m),v [m/s]"),
    "a row of units": TABLE.replace("\n", "\ns,m,m/s\n", 1),
    "a title like a header": "x and v against time\n" + TABLE,
    "thousands": TABLE.replace(",", ";").replace("1700000000", "1,700,000,000"),
    "files joined": TABLE.replace("-2\n", "-2\n\ufeffstamp,x,v\n"),
    "letter case": TABLE.upper(),
    "column order": each_line("{2},{0},{1}"),
    "other columns": each_line('7,{},{},"a, b",{}'),
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_spellings_agree(read, text):
    assert read(text) == ROWS


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_agree(read, encoding):
    assert read("Höhe\n" + TABLE, encoding) == ROWS


def test_states_that_differ_only_in_case_keep_their_columns(read):
    assert read("stamp,V,v\n1,2,3\n", model=replace(MODEL, states=("v", "V"))) == [(10**9, [3, 2])]


def test_damaged_rows_are_handed_on_to_be_counted(read):
    rows = read("stamp,x,v\n1.5,nan,-inf\n2,,1\n3,1\n4,1,2,3\n,1,2\ninf,1,2\n1e30,1,2\n")
    assert [stamp / 1e9 for stamp, _ in rows] == [1.5, 2, 3, 4, 0, 0, 9e9]
    assert [len(values) for _, values in rows] == [2, 2, 1, 3, 2, 2, 2]
    assert str(rows[0][1] + rows[1][1]) == "[nan, -inf, nan, 1.0]"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "found no header; it must name stamp, x, v"),
        ("1,2,3\n", "found no header"),
        ("Title\nstamp,x,speed\n", "line 2: the header lacks v (it has 'stamp', 'x', 'speed')"),
        ("stamp,x,v,x\n", "line 1: 2 columns are 'x'"),
        (TABLE + "\n3,4 m,5\n", "line 5: '4 m' in the column 'x' is not a number"),
        (TABLE + "#DIV/0!,4,5\n", "line 4: '#DIV/0!' in the column 'stamp' is not a number"),
        ("stamp;x;v\n1;1.234.567;2\n", "line 2: '1.234.567' in the column 'x' is not a number"),
        ("stamp,x,v\n0,05,1,5,2\n", "line 2: has 5 cells under a header of 3: its commas may be"),
        ("stamp;x;v\n0,05;1.234;2\n", "line 2: the point in 1.234 could mark decimals or thous"),
        ("stamp\tx\tv\n1\t1,234\t2\n", "line 2: the comma in 1,234 could mark decimals or thous"),
        ("stamp,x,v\n1.7e21,1,2\n", "write them in seconds"),
        ("stamp,x,v\n01/02/2024 10:00:00,1,2\n", "is not a time that is clear; write seconds, or"),
        ("stamp,x,v\n13:10.1,1,2\n", "'13:10.1' in the column 'stamp' is not a time that is clear"),
        ("stamp,state[0],state[1],state[2]\n", "its packets have more than the model's 2 state"),
        ("version https://git-lfs.github.com/spec/v1\n", "is a Git LFS pointer"),
        ("PK\x03\x04", "save it as CSV"),
        ("x" * 2_000_000, "line 1: is over 1,000,000 characters long"),
    ],
    ids=lambda value: value[:30],
)
def test_an_unclear_file_names_the_line_and_the_cause(read, text, message):
    with pytest.raises(PermfusionError, match=r"packets\.csv") as caught:
        read(text)
    assert message in str(caught.value)


def test_a_missing_file(tmp_path):
    with pytest.raises(PermfusionError, match=r"none\.csv: cannot be read: No such file"):
        rows_of(tmp_path / "none.csv")


PACKETS = st.tuples(
    st.integers(-(10**18), 4 * 10**18), st.lists(st.floats(allow_nan=False), min_size=2, max_size=2)
)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(rows=st.lists(PACKETS))
def test_what_is_written_is_read_back_exactly(tmp_path_factory, rows):
    path = tmp_path_factory.mktemp("csv") / "packets.csv"
    model = replace(MODEL, states=("=x", 'höhe, "m"'))
    with write_packets(path, model) as write:
        for stamp, values in rows:
            write(stamp, np.array(values))
    table = Table(path, [Column(name) for name in model.states])
    assert [(record.stamp, record.numbers) for record in table.records()] == rows


def test_reading_streams(tmp_path):
    path = tmp_path / "long.csv"
    path.write_text("stamp,x,v\n" + "".join(f"{k / 20},{'1' * 300},2\n" for k in range(5000)))
    tracemalloc.start()
    count = sum(1 for _ in PacketFile(path, MODEL, pytest.fail, 2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 5000
    assert peak < path.stat().st_size / 4


def test_fused_rows_keep_full_precision_and_one_word_of_text_for_each_sender(tmp_path):
    result = SimpleNamespace(
        state=np.array([1 / 3, -2]),
        covariance=np.array([[1, 0.1], [0.1, 2]]),
        senders=MODEL.names[::-1],
    )
    with write_fused(tmp_path / "fused.csv", MODEL) as write:
        write(SimpleNamespace(stamp=1700000000_000000001, result=result))
    assert list(csv.reader((tmp_path / "fused.csv").read_text().splitlines())) == [
        ["stamp", "x", "v", "cov_x_x", "cov_x_v", "cov_v_x", "cov_v_v", "senders"],
        ["1700000000.000000001", repr(1 / 3), "-2.0", "1.0", "0.1", "0.1", "2.0", "'=1+1 a_b"],
    ]


def test_fused_columns_must_differ(tmp_path):
    with (
        pytest.raises(PermfusionError, match="2 columns would be 'cov_x_x_x'"),
        write_fused(tmp_path / "fused.csv", replace(MODEL, states=("x", "x_x"))),
    ):
        pass
