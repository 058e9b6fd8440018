"""Checks, before a run starts, that its outputs can be written and harm no input."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bag_kind import METADATA, STORAGES, SUFFIXES
from permfusion_ros.formats.output import check_output
from permfusion_ros.formats.readings_files import is_readings_folder, is_table


def is_csv(output: Path, storage: str | None) -> bool:
    """Whether an output is to be CSV, and not a bag."""
    csv = output.suffix.lower() == ".csv"
    if csv and storage:
        raise PermfusionError(f"{output}: the name says CSV, but the storage is {storage}")
    return csv


def check_outputs(
    outputs: Iterable[Path | None],
    inputs: Iterable[Path | None],
    force: bool,
    bag: Path | None = None,
) -> None:
    """Refuse outputs that clash with each other or with an input, which no force allows.

    `bag` is the one of the outputs that is a bag, unless its name says CSV.
    """
    sources = [path.parent if path.name == METADATA else path for path in inputs if path]
    taken: list[Path] = []
    for output in filter(None, outputs):
        for source in sources:
            if _harms(output, source):
                raise PermfusionError(f"{output}: writing it would change the input {source}")
        place = output.resolve()
        if any(place.is_relative_to(other) or other.is_relative_to(place) for other in taken):
            raise PermfusionError(f"{output}: two outputs would go there; give each its own name")
        taken.append(place)
        check_output(output, force, folder=output == bag and _names_a_folder(output))


def _names_a_folder(bag: Path) -> bool:
    return bag.suffix.lower() not in (".csv", *STORAGES.values())


def _harms(output: Path, source: Path) -> bool:
    if not source.exists():
        return False
    if source.is_dir():
        if any(_harms(output, file) for file in source.iterdir() if _is_bag_file(file)):
            return True
        if _is_bag_file(output) and output.resolve().parent == source.resolve():
            return True  # it would be taken for a part of the bag
        inside = output.resolve().is_relative_to(source.resolve())
        if inside and is_readings_folder(source) and _may_hold_readings(output):
            return True
    return output.exists() and (
        output.samefile(source) or source.resolve().is_relative_to(output.resolve())
    )


def _is_bag_file(path: Path) -> bool:
    return path.name.endswith((METADATA, *SUFFIXES)) and not path.is_dir()


def _may_hold_readings(path: Path) -> bool:
    """Any table may, other than the fused steps of an earlier run."""
    if not (is_table(path) and path.is_file()):
        return False
    with path.open("rb") as file:
        return not file.readline(1 << 20).endswith(b",senders\n")
