"""Typed values from a YAML tree, with errors that name the file, the line and the key."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array, symmetric
from permfusion_ros.core.phrases import listed
from permfusion_ros.formats import text
from permfusion_ros.formats.yaml_tree import Node, read_tree

MAX_NAME_LENGTH = 200
MAX_MAGNITUDE = 1e50  # products of several such numbers still fit a float

_COMMA_HINT = "inside [ ] and { } a comma separates values, so write decimals with a point"


@dataclass(frozen=True)
class Entry:
    """One value of a file, and its place there."""

    path: Path
    key: str
    node: Node

    @classmethod
    def read(cls, path: Path) -> Entry:
        """A whole file."""
        return cls(path, "", read_tree(path))

    def error(self, problem: str) -> PermfusionError:
        """The error to raise about this value."""
        key = f"{self.key}: " if self.key else ""
        return PermfusionError(f"{self.path}, line {self.node.line}: {key}{problem}")

    def child(self, key: str, node: Node) -> Entry:
        """The value under one of this mapping's keys."""
        return Entry(self.path, f"{self.key}.{key}" if self.key else key, node)

    def check_version(self, supported: int) -> None:
        """Refuse a later format, before any of its keys can be called unknown."""
        if isinstance(self.node.value, dict):
            for key, node in self.node.value.items():
                entry = self.child(key, node)
                if key.casefold() == "version" and entry.integer(1) > supported:
                    raise entry.error(f"this release reads up to {supported}; install a later one")

    def section(self, *keys: str) -> Section:
        """A mapping with some of the given keys, in any letter case. Empty values are omitted."""
        if not isinstance(self.node.value, dict):
            raise self.error(f"{self._found()}; write keys and values, of {listed(keys)}")
        seen: dict[str, Entry] = {}
        for written, node in self.node.value.items():
            place = text.find_name(written, keys)
            if place is None:
                mend = _COMMA_HINT if written.isdigit() else text.suggest(written, keys)
                raise self.child(text.quoted(written)[1:-1], node).error(f"unknown key; {mend}")
            key = keys[place]
            if key in seen:
                problem = f"is repeated from line {seen[key].node.line}; keep one"
                raise self.child(written, node).error(problem)
            seen[key] = self.child(key, node)
        return Section(self, {key: e for key, e in seen.items() if e.node.value is not None})

    def items(self) -> list[Entry]:
        """A list's values. A lone value counts as a list of one."""
        nodes = self.node.value
        if not isinstance(nodes, list):
            return [self]
        return [Entry(self.path, f"{self.key}[{i}]", node) for i, node in enumerate(nodes)]

    def name(self) -> str:
        """A line of text."""
        if not isinstance(self.node.value, str) or not self.node.value.strip():
            raise self.error(f"{self._found()}; write a name, in quotes if it has punctuation")
        name = text.tidy(self.node.value)
        if text.UNDECODED in name:
            raise self.error(f"cannot read {text.quoted(name)}: {text.NOT_UNICODE}")
        if not name.isprintable():
            raise self.error(f"{text.quoted(name)} has a character that does not print; remove it")
        if len(name) > MAX_NAME_LENGTH:
            raise self.error(f"is too long; use at most {MAX_NAME_LENGTH} characters")
        return name

    def choice(self, names: Sequence[str], kind: str) -> int:
        """The place of this name among `names`."""
        name = self.name()
        place = text.find_name(name, names)
        if place is None:
            raise self.error(f"{text.quoted(name)} is not {kind}; {text.suggest(name, names)}")
        return place

    def flag(self) -> bool:
        """True or false, or YAML's yes or no."""
        return bool(self.choice(("false", "true", "no", "yes"), "true or false") % 2)

    def number(self, least: float = -MAX_MAGNITUDE, most: float = MAX_MAGNITUDE) -> float:
        """A finite number, which may be written as a fraction."""
        written = self.node.value
        if not isinstance(written, str):
            raise self.error(f"{self._found()}; write a number")
        if "," in written and text.may_be_thousands(written):
            readings = f"{written.replace(',', '.')} or {written.replace(',', '')}"
            raise self.error(f"{written} is ambiguous; write {readings}")
        value = _value(written)
        if value is None:
            raise self.error(f"{self._found()}; write a number, such as 0.5, 1e-9 or 1/15")
        if not math.isfinite(value):
            raise self.error(f"{text.quoted(written)} is not finite; write a finite number")
        if not least <= value <= most:
            bound = f"at least {least:g}" if value < least else f"at most {most:g}"
            raise self.error(f"is {value:g}; it must be {bound}")
        return value

    def bound(self) -> float:
        """A number that may be infinite."""
        value = _value(self.node.value) if isinstance(self.node.value, str) else None
        return value if value is not None and math.isinf(value) else self.number()

    def integer(self, least: int, most: float = MAX_MAGNITUDE) -> int:
        """A whole number."""
        value = self.number(least, most)
        if not value.is_integer():
            raise self.error(f"is {value:g}; write a whole number")
        return int(value)

    def numbers(self, count: int, each: str, least: float = -MAX_MAGNITUDE) -> Array:
        """One number for each of `count` things; a lone number stands for all of them."""
        if not isinstance(self.node.value, list):
            return np.full(count, self.number(least))
        return self._row(count, each, least)

    def matrix(self, columns: int, each: str) -> Array:
        """A list of rows. A flat list is one row."""
        self._refuse_matlab(columns, flat=True)
        rows = self.items() if self._is_nested() else [self]
        return np.array([row._row(columns, each) for row in rows])

    def square(self, size: int, each: str) -> Array:
        """A square matrix."""
        self._refuse_matlab(size, flat=False)
        matrix = self.matrix(size, each)
        if len(matrix) != size:
            raise self.error(f"has {len(matrix)} row(s); write {size}, one for each {each}")
        return matrix

    def covariance(self, size: int, each: str, *, definite: bool) -> Array:
        """A matrix, its diagonal, or one variance for the whole diagonal."""
        self._refuse_matlab(size, flat=not self._is_nested(), valid=_may_be_covariance)
        matrix = self.square(size, each) if self._is_nested() else np.diag(self.numbers(size, each))
        kind = "positive definite" if definite else "positive semidefinite"
        variances = np.diag(matrix)
        if variances.min() < 0 or (definite and variances.min() == 0):
            mend = "above 0" if definite else "0 or more"
            problem = f"it has a variance of {variances.min():g}; make each {mend}"
            raise self.error(f"is not {kind}: {problem}")
        # Correlations are tested, so that the states' units do not matter.
        deviations = np.sqrt(np.where(variances > 0, variances, 1e-20 * variances.max() or 1e-200))
        correlation = matrix / np.outer(deviations, deviations)
        asymmetry = np.abs(correlation - correlation.T)
        if asymmetry.max() > 1e-6:
            i, j = divmod(int(asymmetry.argmax()), size)
            values = f"[{i}][{j}] is {matrix[i, j]:.9g} but [{j}][{i}] is {matrix[j, i]:.9g}"
            raise self.error(f"is not symmetric: {values}; make them equal")
        if np.linalg.eigvalsh(symmetric(correlation))[0] < (1e-12 if definite else -1e-6):
            mend = "make the entries off the diagonal smaller, or write more digits"
            raise self.error(f"is not {kind}; {mend}")
        return symmetric(matrix)

    def _is_nested(self) -> bool:
        nodes = self.node.value
        return isinstance(nodes, list) and any(isinstance(node.value, list) for node in nodes)

    def _refuse_matlab(
        self, columns: int, *, flat: bool, valid: Callable[[Array], bool] = lambda _: True
    ) -> None:
        """[1,0;0,1] is a matrix in MATLAB, but 1.0 and 0.1 to those who write decimal commas.

        `flat` says that a flat list would do here, and `valid` whether a matrix would.
        """
        cells = self.items()[0].items() if len(self.items()) == 1 else self.items()
        if not all(isinstance(cell.node.value, str) for cell in cells):
            return
        written = ",".join(str(cell.node.value) for cell in cells)
        rows = [row.replace(",", " ").split() for row in written.strip("; ").split(";")]
        values = [[_value(cell) for cell in row] for row in rows]
        if len(rows) < 2 or any(len(row) != columns or None in row for row in values):
            return
        nested = ", ".join(f"[{', '.join(row)}]" for row in rows)
        mend = f"write the matrix as [{nested if len(nested) < 200 else '[...], [...]'}]"
        numbers = [text.plain_number(part) for part in written.split(";")]
        if not (flat and len(numbers) == columns and all(numbers)):
            raise self.error(f"has rows separated by semicolons, as in MATLAB; {mend}")
        if valid(np.array(values, dtype=float)):
            listed = ", ".join(map(str, numbers))
            raise self.error(f"is ambiguous; {mend} or, if those are decimal commas, [{listed}]")

    def _row(self, count: int, each: str, least: float = -MAX_MAGNITUDE) -> Array:
        cells = self.items()
        written = [cell.node.value for cell in cells if isinstance(cell.node.value, str)]
        if len(written) == len(cells) and ";" in (joined := ",".join(written)):
            # YAML has cut [0,5; 1,5] at its decimal commas.
            parts = [Node(part.strip(), self.node.line) for part in joined.split(";")]
            cells = Entry(self.path, self.key, Node(parts, self.node.line)).items()
        values = [cell.number(least) for cell in cells]
        if len(values) != count:
            cut = len(values) > count and all(value.is_integer() for value in values)
            hint = f" ({_COMMA_HINT})" if cut else ""
            raise self.error(
                f"has {len(values)} number(s); write {count}, one for each {each}{hint}"
            )
        return np.array(values)

    def _found(self) -> str:
        value = self.node.value
        if isinstance(value, str):
            return f"found {text.quoted(value)}"
        return (
            "is empty" if not value else f"found a {'list' if type(value) is list else 'mapping'}"
        )


@dataclass(frozen=True)
class Section:
    """A mapping whose keys have been checked."""

    entry: Entry
    entries: dict[str, Entry]

    def get(self, key: str) -> Entry | None:
        """An optional value."""
        return self.entries.get(key)

    def require(self, key: str, what: str) -> Entry:
        """A value that must be there; `what` tells the user what to write."""
        if key not in self.entries:
            raise self.entry.child(key, self.entry.node).error(f"is missing; add {what}")
        return self.entries[key]

    def one_of(self, keys: Sequence[str], what: str) -> tuple[str, Entry]:
        """The one that is given, of several ways to say the same thing."""
        given = [key for key in keys if key in self.entries] or [keys[0]]
        if len(given) > 1:
            raise self.entries[given[1]].error(f"says the same as {given[0]}; keep one of them")
        return given[0], self.require(given[0], what)


def _may_be_covariance(matrix: Array) -> bool:
    if not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T, rtol=1e-6, atol=0):
        return False
    return bool(np.linalg.eigvalsh(matrix)[0] >= -1e-6 * np.abs(matrix).max())


def _value(written: str) -> float | None:
    """A number or a fraction, also with YAML's own spellings: 1_000, .inf and .nan."""
    spelt = written.lower().replace("_", "").replace(".inf", "inf").replace(".nan", "nan")
    above, slash, below = spelt.partition("/")
    numerator, denominator = text.plain_number(above), text.plain_number(below if slash else "1")
    if numerator is None or denominator is None:
        return None
    return float(numerator) / float(denominator) if float(denominator) else math.inf
