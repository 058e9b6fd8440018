"""A bag's metadata.yaml, read with none of the libraries that bags need."""

from __future__ import annotations

from pathlib import Path, PurePosixPath
from typing import NamedTuple

import yaml


class Metadata(NamedTuple):
    """What a bag's metadata.yaml promises."""

    files: list[str]  # their names, without `.zstd`
    messages: int


def read_metadata(path: Path) -> Metadata | None:
    """None where the file is missing, or is not rosbag2's."""
    if not path.is_file():
        return None
    try:
        information = yaml.safe_load(path.read_bytes())["rosbag2_bagfile_information"]
        # Some versions put the folder's name, as it then was, before each file's.
        names = [
            PurePosixPath(name.replace("\\", "/")).name.removesuffix(".zstd")
            for name in information["relative_file_paths"]
        ]
        return Metadata(names, int(information["message_count"]))
    except (yaml.YAMLError, KeyError, TypeError, ValueError, AttributeError, RecursionError):
        return None
