"""`permfusion inspect`: what a bag holds."""

from __future__ import annotations

import argparse

from permfusion_ros.cli.common import Outcome, Subparsers, Warnings, add_command, printable, table


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "inspect", "list the topics of a bag", run)
    parser.add_argument("bag", metavar="BAG", help="a ROS 2 or ROS 1 bag: a folder or a file")


def run(args: argparse.Namespace) -> Outcome:
    from permfusion_ros.formats.bags.reader import BagReader

    warnings = Warnings()
    with BagReader(args.bag, warnings.add) as bag:
        start, end = bag.start or 0, bag.end or 0
    duration = (end - start) / 1e9
    count = sum(topic.count for topic in bag.listing)
    data = {
        "storage": bag.storage,
        "files": bag.file_count,
        "messages": count,
        "start": None if bag.start is None else start / 1e9,
        "duration": duration,
        "topics": [
            {"name": topic.recorded_name, "type": topic.type, "count": topic.count}
            for topic in bag.listing
        ],
        "warnings": warnings,
    }
    files = "1 file" if bag.file_count == 1 else f"{bag.file_count} files"
    head = f"{args.bag}: {bag.storage}, {files}, {count:,} messages over {duration:,.3f} s"
    rows = [["topic", "type", "count", "Hz"]]
    for topic in bag.listing:
        rate = f"{topic.count / duration:.1f}" if duration > 0.01 and topic.count > 1 else ""
        rows.append([topic.recorded_name, topic.type, f"{topic.count:,}", rate])
    return Outcome(data, f"{printable(head)}\n{table(rows, '<<>>')}")
