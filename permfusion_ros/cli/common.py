"""What the commands share: their result, their usual options and the types of their arguments."""

from __future__ import annotations

import argparse
import math
import sys
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeVar

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bag_kind import STORAGES

if TYPE_CHECKING:
    from permfusion_ros.sim.readings import Conditions

Item = TypeVar("Item")
Number = TypeVar("Number", int, float)
Subparsers = Any  # argparse gives the result of add_subparsers() no public type
CONDITIONS = ("rate", "polling", "strangers", "reach", "missed", "clutter")


@dataclass(frozen=True)
class Outcome:
    """A command's result: `data` is printed with --json, and `text` without."""

    data: dict[str, Any]
    text: str
    status: int = 0


def add_command(
    subparsers: Subparsers, name: str, summary: str, run: Callable[[argparse.Namespace], Outcome]
) -> argparse.ArgumentParser:
    """A new command's parser, with --json."""
    parser: argparse.ArgumentParser = subparsers.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
    )
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    parser.set_defaults(run=run)
    return parser


def add_model(parser: argparse.ArgumentParser) -> None:
    """The positional argument MODEL."""
    parser.add_argument(
        "model", metavar="MODEL", help="a model file, or a name from `permfusion models`"
    )


def add_time_column(parser: argparse.ArgumentParser) -> None:
    """`main` has it apply to every CSV file that the command opens."""
    parser.add_argument(
        "--time-column",
        metavar="NAME",
        action="append",
        help="the column of stamps, in the CSV files that have it; may be repeated",
    )


def add_force(parser: argparse.ArgumentParser) -> None:
    """The option --force, for a command that writes files."""
    parser.add_argument("--force", action="store_true", help="overwrite outputs that exist")


def add_storage(parser: argparse.ArgumentParser) -> None:
    """The option --storage, for a command that writes a bag."""
    parser.add_argument("--storage", choices=STORAGES, help="of a written bag (default: mcap)")


def add_conditions(parser: argparse.ArgumentParser) -> None:
    """The options in `CONDITIONS`, for a command that simulates."""
    add = parser.add_argument_group("a rig of readings").add_argument
    add(
        "--rate",
        metavar="SENSOR=HZ",
        type=_rate,
        action="append",
        help="a sensor's readings in a second (default: one each period); may be repeated",
    )
    add(
        "--polling",
        metavar="HOW",
        help="several senders on one input are heard in turns (default), at random, or together",
    )
    add(
        "--strangers",
        metavar="P",
        type=number(float, 0, 1),
        help="outliers' share of such readings",
    )
    add("--reach", metavar="M", type=number(float, 1e-3), help="how far a detector sees")
    add(
        "--missed",
        metavar="P",
        type=number(float, 0, 1),
        help="of what it could see (default: 0.1)",
    )
    add(
        "--clutter", metavar="P", type=number(float, 0, 1), help="its share of a set (default: 0.3)"
    )


def conditions(args: argparse.Namespace) -> Conditions:
    """What `add_conditions` and --loss ask for."""
    from permfusion_ros.sim.readings import Conditions

    rates = dict(args.rate or ())
    given = {name: value for name in CONDITIONS[1:] if (value := getattr(args, name)) is not None}
    return Conditions(rates, loss=args.loss, **given)


def _rate(text: str) -> tuple[str, float]:
    name, _, rate = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(
            f"expected a sensor and its rate, as gyro=50, not {text!r}"
        )
    return name, number(float, 1e-6)(rate)


def refuse_options(args: argparse.Namespace, options: Iterable[str], home: str, here: str) -> None:
    """Refuse the first of `options` that was given: it goes with `home`."""
    for option in options:
        if getattr(args, option) is not None and getattr(args, option) is not False:
            raise PermfusionError(f"--{option.replace('_', '-')} goes with {home}, not with {here}")


def number(kind: type[Number], lowest: float, highest: float = math.inf) -> Callable[[str], Number]:
    """An argument type: a finite int or float from `lowest` to `highest`, both included."""
    noun = "a whole number" if kind is int else "a number"
    span = f"of at least {lowest:g}" if highest == math.inf else f"from {lowest:g} to {highest:g}"

    def convert(text: str) -> Number:
        try:
            value = kind(text)
            if lowest <= value <= highest and math.isfinite(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"expected {noun} {span}, not {text!r}")

    return convert


def warn(message: str) -> None:
    """Tell the user of something that did not stop the command."""
    clear = "\r\x1b[K" if sys.stderr.isatty() else ""  # a progress bar may be on this line
    print(f"{clear}permfusion: warning: {printable(message)}", file=sys.stderr)


class Warnings(list[str]):
    """Warnings that are shown at once, and kept for the JSON result."""

    def add(self, message: str) -> None:
        self.append(message)
        warn(message)


def progress(items: Iterable[Item], total: int | None, unit: str) -> Iterable[Item]:
    """`items`, with a progress bar where standard error is a terminal and tqdm is installed."""
    if not sys.stderr.isatty() or find_spec("tqdm") is None:
        return items
    from tqdm import tqdm

    bar: Iterable[Item] = tqdm(items, total=total, unit=f" {unit}", unit_scale=True, leave=False)
    return bar


def printable(text: str) -> str:
    """`text` on one line, with nothing in it that a terminal would act on."""
    line = " ".join(part.strip() for part in text.splitlines())
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in line)


def paragraph(text: str) -> str:
    """`text`, printable and wrapped."""
    return textwrap.fill(printable(text), 96, break_on_hyphens=False)


def table(rows: list[list[str]], align: str) -> str:
    """Rows as columns of text; `align` has a `<` or a `>` for each column."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(f"{c:{a}{w}}" for c, a, w in zip(row, align, widths, strict=True)).rstrip()
        for row in cells
    )
