"""Writes bags of every kind with other people's writers, for the reader to be tested on."""

import sqlite3
from contextlib import closing

import zstandard
from mcap.writer import CompressionType, IndexType
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from permfusion_ros.formats.bags.reader import BagReader

STRING = "std_msgs/msg/String"
ROS1, ROS2 = get_typestore(Stores.ROS1_NOETIC), get_typestore(Stores.ROS2_JAZZY)


def chatter(count, size=40):
    """(topic, time, text) rows on two topics. Every text is different."""
    return [
        (f"/{'ab'[k % 2]}", 1_000 + 10 * k, f"{k} ".ljust(size, chr(97 + k % 26)))
        for k in range(count)
    ]


def cdr(text):
    return bytes(ROS2.serialize_cdr(ROS2.types[STRING](text), STRING))


def write_mcap(path, rows, compression=CompressionType.NONE, chunk_size=2_000, **options):
    with path.open("wb") as file:
        writer = McapWriter(file, chunk_size=chunk_size, compression=compression, **options)
        writer.start("ros2")
        schema = writer.register_schema(STRING, "ros2msg", b"string data")
        channels = {
            name: writer.register_channel(name, "cdr", schema)
            for name in sorted({row[0] for row in rows})
        }
        for name, time, text in rows:
            writer.add_message(channels[name], time, cdr(text), time)
        writer.finish()
    return path


def write_ros1(path, rows, compression=None, chunk_size=2_000):
    writer = rosbag1.Writer(path)
    writer.chunk_threshold = chunk_size
    if compression:
        writer.set_compression(writer.CompressionFormat[compression])
    with writer:
        connections = {
            name: writer.add_connection(name, STRING, typestore=ROS1)
            for name in sorted({row[0] for row in rows})
        }
        for name, time, text in rows:
            data = ROS1.serialize_ros1(ROS1.types[STRING](text), STRING)
            writer.write(connections[name], time, data)
    return path


def write_sqlite(path, rows):
    folder = path.with_name(f"{path.stem}_folder")
    with rosbag2.Writer(folder, version=8) as writer:
        connections = {
            name: writer.add_connection(name, STRING, typestore=ROS2)
            for name in sorted({row[0] for row in rows})
        }
        for name, time, text in rows:
            writer.write(connections[name], time, cdr(text))
    next(folder.glob("*.db3")).rename(path)
    (folder / "metadata.yaml").unlink()
    folder.rmdir()
    return path


def write_bare_sqlite(path, type_name, messages, topic="/a"):
    """As Foxy to Humble record: no definitions."""
    with closing(sqlite3.connect(path)) as database, database:
        database.executescript(
            "CREATE TABLE topics(id INTEGER PRIMARY KEY, name, type, serialization_format);"
            "CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id, timestamp, data);"
        )
        database.execute("INSERT INTO topics VALUES(1, ?, ?, 'cdr')", (topic, type_name))
        rows = [(time, bytes(data)) for time, data in enumerate(messages, 1)]
        database.executemany("INSERT INTO messages VALUES(NULL, 1, ?, ?)", rows)
    return path


def compress_file(path):
    target = path.with_name(f"{path.name}.zstd")
    target.write_bytes(zstandard.compress(path.read_bytes()))
    path.unlink()
    return target


MAKERS = {
    "mcap": lambda folder, rows: write_mcap(folder / "x.mcap", rows),
    "mcap-zstd": lambda folder, rows: write_mcap(folder / "x.mcap", rows, CompressionType.ZSTD),
    "mcap-lz4": lambda folder, rows: write_mcap(folder / "x.mcap", rows, CompressionType.LZ4),
    "mcap-unchunked": lambda folder, rows: write_mcap(folder / "x.mcap", rows, use_chunking=False),
    "mcap-unindexed": lambda folder, rows: write_mcap(
        folder / "x.mcap", rows, index_types=IndexType.NONE, use_statistics=False
    ),
    "mcap-file-zstd": lambda folder, rows: compress_file(write_mcap(folder / "x.mcap", rows)),
    "sqlite3": lambda folder, rows: write_sqlite(folder / "x.db3", rows),
    "sqlite3-file-zstd": lambda folder, rows: compress_file(write_sqlite(folder / "x.db3", rows)),
    "ros1": lambda folder, rows: write_ros1(folder / "x.bag", rows),
    "ros1-bz2": lambda folder, rows: write_ros1(folder / "x.bag", rows, "BZ2"),
    "ros1-lz4": lambda folder, rows: write_ros1(folder / "x.bag", rows, "LZ4"),
}


def read_rows(path, names=None):
    """The bag's rows as `chatter` gives them, and the reader's warnings."""
    warnings = []
    with BagReader(path, warnings.append) as bag:
        rows = [(t.name, time, m.data) for t, time, m in bag.messages(names or bag.topics)]
    return rows, warnings


def snapshot(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}
