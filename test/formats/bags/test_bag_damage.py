"""Recordings that a crash cut off, or that were damaged later."""

import random
import shutil
import sqlite3
import struct
from contextlib import closing

import pytest
from bag_makers import (
    MAKERS,
    cdr,
    chatter,
    compress_file,
    read_rows,
    snapshot,
    write_mcap,
    write_ros1,
    write_sqlite,
)

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bags.reader import BagReader


def noise(count, size):
    """Rows that hardly compress, so that a compressed file's length says how many it holds."""
    generator = random.Random(0)
    return [(name, time, generator.randbytes(size // 2).hex()) for name, time, _ in chatter(count)]


@pytest.mark.parametrize("kind", MAKERS)
def test_a_cut_file_gives_its_beginning_and_one_warning(tmp_path, kind):
    rows = noise(600, 2_000)
    path = MAKERS[kind](tmp_path, rows)
    whole = path.read_bytes()
    for share in (0.37, 0.81):
        path.write_bytes(whole[: int(share * len(whole))])
        before = snapshot(tmp_path)
        found, (warning,) = read_rows(path)
        assert found == rows[: len(found)]
        assert len(found) > (share - (0.15 if "file-zstd" in kind else 0.02)) * len(rows)
        assert "cut off" in warning
        assert snapshot(tmp_path) == before


@pytest.mark.parametrize("kind", ["mcap", "mcap-unchunked", "ros1"])
def test_every_whole_message_is_kept_wherever_the_cut_falls(tmp_path, kind):
    rows = chatter(60)
    path = MAKERS[kind](tmp_path, rows)
    whole = path.read_bytes()
    end = 0 if kind == "ros1" else 1  # a string in CDR ends with a zero
    ends = [whole.index(text.encode()) + len(text) + end for _, _, text in rows]
    for length in [*range(9, len(whole), 127), ends[7] - 1, ends[7], len(whole) - 1]:
        path.write_bytes(whole[:length])
        found, warnings = read_rows(path)
        assert found == rows[: sum(each <= length for each in ends)], length
        assert len(warnings) == 1


def test_sqlite_keeps_every_whole_row_even_of_several_pages(tmp_path):
    rows = [(n, t, text * (1 + 150 * (t % 70 == 0))) for n, t, text in noise(1_000, 60)]
    path = write_sqlite(tmp_path / "x.db3", rows)
    whole = path.read_bytes()
    for length in (len(whole) // 3, len(whole) // 2 // 4096 * 4096, len(whole) - 1):
        path.write_bytes(kept := whole[:length])
        found, _ = read_rows(path)
        assert set(found) <= set(rows)
        assert set(found) >= {row for row in rows if cdr(row[2]) in kept}
        assert any(len(text) > 8192 for _, _, text in found)


def test_sqlite_rows_that_are_only_in_the_write_ahead_log(tmp_path):
    rows = chatter(50)
    path = write_sqlite(tmp_path / "x.db3", rows[:2])
    (crashed := tmp_path / "crashed").mkdir()
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        for name, time, text in rows[2:]:
            values = (1 if name == "/a" else 2, time, cdr(text))
            database.execute("INSERT INTO messages VALUES(NULL, ?, ?, ?)", values)
        database.commit()
        for file in tmp_path.glob("x.db3*"):
            shutil.copy(file, crashed)
    before = snapshot(crashed)
    found, (warning,) = read_rows(crashed)
    assert found == rows
    assert "cut off" in warning
    assert snapshot(crashed) == before


def test_ros1_as_its_recorder_leaves_it(tmp_path):
    """No index is named in the header, and the last chunk's sizes are still zero."""
    rows = chatter(20)
    data = bytearray(write_ros1(tmp_path / "x.bag", rows, chunk_size=10**6).read_bytes())
    position = data.index(b"index_pos=") + 10
    data[position : position + 8] = bytes(8)
    position = data.index(b"size=") + 5
    data[position : position + 8] = bytes(8)
    (tmp_path / "x.bag").unlink()
    (tmp_path / "x.bag.active").write_bytes(data[: data.index(rows[-1][2].encode()) + 3])
    found, (warning,) = read_rows(tmp_path)
    assert found == rows[:-1]
    assert "cut off" in warning


@pytest.mark.parametrize("kind", ["mcap", "ros1"])
def test_a_file_that_ends_in_zeros(tmp_path, kind):
    rows = chatter(100)
    path = MAKERS[kind](tmp_path, rows)
    whole = path.read_bytes()
    end = whole.index(rows[60][2].encode()) + 10
    path.write_bytes(whole[:end] + bytes(5_000))
    found, (_,) = read_rows(path)
    assert found == rows[:60]


def test_a_damaged_chunk_is_lost_alone(tmp_path):
    rows = chatter(200)
    path = write_mcap(tmp_path / "x.mcap", rows)
    path.write_bytes(path.read_bytes().replace(b"100 www", b"100 wWw"))
    found, (warning,) = read_rows(path)
    assert set(found) < set(rows)
    assert len(found) > 170
    assert found[-1] == rows[-1]
    assert "damaged" in warning


def test_a_crash_while_splitting_or_compressing(tmp_path):
    rows = chatter(30)
    compress_file(write_mcap(tmp_path / "run_0.mcap", rows[:10]))
    write_mcap(tmp_path / "run_1.mcap", rows[10:])
    (tmp_path / "run_1.mcap.zstd").write_bytes(struct.pack("<I", 0xFD2FB528))
    (tmp_path / "run_2.mcap").touch()
    found, (warning,) = read_rows(tmp_path)
    assert found == rows
    assert "run_2.mcap: the file is empty" in warning


@pytest.mark.parametrize("kind", MAKERS)
def test_any_damage_gives_messages_or_a_clear_error(tmp_path, kind):
    path = MAKERS[kind](tmp_path, chatter(30))
    whole = path.read_bytes()
    generator = random.Random(kind)
    for _ in range(40):
        data = bytearray(whole)
        position = generator.randrange(len(data))
        data[position : position + 8] = generator.choice([generator.randbytes(8), b"\xff" * 8])
        path.write_bytes(data[: generator.choice([None, generator.randrange(len(data))])])
        try:
            with BagReader(path, warn=len) as bag:
                assert len(list(bag.messages(bag.topics))) <= 30
        except PermfusionError as error:
            assert path.name in str(error)
