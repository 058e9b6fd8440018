"""What every figure shares: style, colours, safe labels and output."""

from __future__ import annotations

import contextlib
import io
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogFormatter, MaxNLocator

WIDTH = 11.0  # inches
MAX_LABELS = 64
BLUE, ORANGE, GREEN, RED, PURPLE = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"
SKY, YELLOW, BROWN, GREY, INK = "#56b4e9", "#c9bc1f", "#8c564b", "#8a8a8a", "#222222"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, YELLOW, BROWN)
SHADES = LinearSegmentedColormap.from_list("shades", ["white", BLUE])

METHOD_STYLES: dict[str, dict[str, Any]] = {
    "track": {"color": BLUE, "linewidth": 2.0},
    "bayes": {"color": ORANGE},
    "sEM": {"color": RED, "linestyle": "-."},
    "greedy": {"color": GREEN},
    "map": {"color": PURPLE},
    "direct": {"color": BROWN},
    "average": {"color": SKY},
    "oracle": {"color": GREY, "linestyle": "--"},
    "limit": {"color": INK, "linestyle": ":"},
}

STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.formatter.limits": (-4, 7),
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.xmargin": 0,
    "figure.constrained_layout.use": True,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "font.size": 9,
    "grid.color": "#e6e6e6",
    "image.aspect": "auto",
    "image.interpolation": "none",
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "svg.fonttype": "none",
    "svg.hashsalt": "permfusion",  # the same run gives the same file
}


class Picture(NamedTuple):
    """A figure, and the words that go under it."""

    figure: Figure
    caption: str


@contextlib.contextmanager
def style() -> Iterator[None]:
    """Figures are made and saved inside this, so that a user's own settings do not reach them."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        # An SVG holds text, which the browser draws in whichever font has the letters.
        warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        warnings.filterwarnings("ignore", "Auto-removal of grids")  # 3.5, of any colour bar
        yield


def panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Any]:
    """A figure as wide as the page, and its axes as a two-dimensional array."""
    figure = Figure(figsize=(WIDTH, height))
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def label(text: str, longest: int = 24) -> str:
    """A user's name as Matplotlib must be given it: short, printable, and never mathematics."""
    if len(text) > longest:
        text = f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"
    text = "".join(char if char.isprintable() else "?" for char in text).replace("$", r"\$")
    # Legends leave out a label that starts with an underscore.
    return f" {text}" if text.startswith("_") else text


def label_rows(axes: Any, names: Sequence[str]) -> None:
    """Name an image's rows; of very many, evenly spaced ones and the last."""
    stride = -(-len(names) // (MAX_LABELS + 1))
    rows = range((len(names) - 1) % stride, len(names), stride)
    axes.set_yticks(rows)
    axes.set_yticklabels([label(names[row]) for row in rows], size=9 if len(rows) < 20 else 7.5)
    axes.grid(False)


def rows_height(rows: int) -> float:
    """The inches that an image with named rows needs."""
    return 0.9 + max(0.25 * min(rows, 10), 0.125 * min(rows, MAX_LABELS + 1))


def legend_beside(axes: Any, **options: Any) -> None:
    """A legend to the right of the axes, where it hides nothing."""
    axes.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0), **options)


def whole_numbers() -> MaxNLocator:
    """Ticks for an axis that counts."""
    return MaxNLocator(5, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)


def log_scale(axes: Any) -> None:
    """A logarithmic y axis, labelled in plain numbers."""
    if axes.dataLim.ymax > 0:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(_PlainMinorLabels(minor_thresholds=(2, 0.5)))
        axes.grid(which="minor", axis="y", color="#f2f2f2")


class _PlainMinorLabels(LogFormatter):
    """Labels the minor ticks that Matplotlib would, but as 0.2 and not 2e-01."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def svg(figure: Figure) -> bytes:
    """The figure as an SVG file."""
    file = io.BytesIO()
    figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    return file.getvalue()
