"""Changes numbers in a YAML file's text, and leaves its comments, order and layout as they are."""

from __future__ import annotations

import codecs
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from permfusion_ros.formats.text import open_text

Place = Sequence[str | int]  # keys, in any letter case, and places in lists

# What the model's reader lets pass and YAML does not, with stand-ins of the same length.
_AS_PARSED = {0xA0: " ", 0x1A: " ", 0x09: " "} | dict.fromkeys(range(0xDC80, 0xDD00), "?")


@dataclass(eq=False)
class _Node:
    """`start` and `end` bound its text. A mapping's children are keys and values by turns."""

    event: Any
    start: int
    end: int
    children: list[_Node] = field(default_factory=list)

    def is_a(self, kind: type) -> bool:
        return isinstance(self.event, kind)

    def walk(self) -> Iterator[_Node]:
        yield self
        for child in self.children:
            yield from child.walk()


class YamlText:
    """A value that aliases share is written out for each of them, before it changes."""

    def __init__(self, text: str) -> None:
        self._mark = "\ufeff" if text.startswith("\ufeff") else ""
        self._text = text.removeprefix("\ufeff")
        self._newline = "\r\n" if "\r\n" in text else "\n"
        try:
            self._parse()
        except yaml.YAMLError:  # tabs and spaces are mixed in its indents
            self._text = next(filter(_is_yaml, map(self._text.expandtabs, (2, 4, 8))), self._text)
            self._parse()

    @classmethod
    def read(cls, path: Path) -> YamlText:
        """Bytes that are not UTF-8 are kept; UTF-16 and gzip become plain UTF-8."""
        raw = path.read_bytes()
        if b"\0" in raw or raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            with open_text(path) as stream:
                return cls(stream.read())
        return cls(raw.decode("utf-8", "surrogateescape"))

    def __bytes__(self) -> bytes:
        return (self._mark + self._text).encode("utf-8", "surrogateescape")

    def depth(self, place: Place) -> int | None:
        """0 for a lone value, 1 for a list, 2 for a list of lists; None where nothing is."""
        trail = self._trail(place)
        if trail is None or self._is_empty(node := self._resolved(trail[-1])):
            return None
        inner = [self._resolved(child) for child in node.children]
        return sum((node.is_a(yaml.SequenceStartEvent), any(each.children for each in inner)))

    def scalar(self, place: Place) -> str:
        """The text at a place; empty unless that holds a lone value."""
        trail = self._trail(place)
        return (
            str(self._resolved(trail[-1]).event.value) if trail and self.depth(place) == 0 else ""
        )

    def change(self, place: Place, old: Any, new: Any) -> None:
        """Write a number, a list or a matrix. Numbers that stay keep their spelling."""
        if np.array_equal(old, new):
            return
        if self._trail(place) is None:
            self._add(self._own(place[:-1]), str(place[-1]), _written(new))
            return
        node = self._own(place)
        cells = [self._resolved(child) for child in node.children]
        cut = any(";" in getattr(cell.event, "value", "") for cell in cells)  # as in [0,5; 1]
        if np.ndim(new) and len(cells) == len(new) and not cut:
            for number, pair in enumerate(zip(old, new, strict=True)):
                self.change([*place, number], *pair)
        elif cells and not np.ndim(new):
            self._splice(node.start, node.end, f"[{_written(new)}]")
        else:
            space = " " if node.start == node.end else ""
            self._splice(node.start, node.end, space + _written(new))

    def put(self, place: Place, value: Any) -> None:
        """Write a value anew, whatever is there. It may be a mapping, or a text."""
        if self._trail(place) is None:
            self._add(self._own(place[:-1]), str(place[-1]), _written(value))
            return
        node = self._own(place)
        # A block that starts on the line below its key may not be indented.
        start = len(self._text[: node.start].rstrip())
        start = start if self._text[start - 1] == ":" else node.start
        self._splice(start, node.end, " " + _written(value))

    def _parse(self) -> None:
        events = yaml.parse(self._text.translate(_AS_PARSED), Loader=yaml.SafeLoader)
        roots = [_node(event, events) for event in events if isinstance(event, yaml.NodeEvent)]
        self._root = max(roots, key=lambda root: len(root.children))

    def _splice(self, start: int, end: int, text: str) -> None:
        self._text = self._text[:start] + text + self._text[end:]
        self._parse()

    def _is_empty(self, node: _Node) -> bool:
        return node.is_a(yaml.ScalarEvent) and node.event.value.lower() in ("", "~", "null")

    def _resolved(self, node: _Node) -> _Node:
        if not node.is_a(yaml.AliasEvent):
            return node
        return [
            each
            for each in self._root.walk()
            if each.start < node.start
            and each.event.anchor == node.event.anchor
            and not each.is_a(yaml.AliasEvent)
        ][-1]

    def _trail(self, place: Place, node: _Node | None = None) -> list[_Node] | None:
        """The nodes on the way to a place, with the aliases that lead there."""
        node = node or self._root
        if not place:
            return [node]
        children, step = self._resolved(node).children, place[0]
        if isinstance(step, int):
            ways = [(place[1:], children[step])]
        else:
            pairs = list(zip(children[::2], children[1::2], strict=True))
            keys = [self._resolved(key).event.value.casefold() for key, _ in pairs]
            if step.casefold() in keys:
                ways = [(place[1:], pairs[keys.index(step.casefold())][1])]
            elif "<<" in keys:
                merged = pairs[keys.index("<<")][1]
                several = self._resolved(merged).is_a(yaml.SequenceStartEvent)
                count = len(self._resolved(merged).children)
                ways = (
                    [([n, *place], merged) for n in range(count)] if several else [(place, merged)]
                )
            else:
                ways = []
        trails = (self._trail(*way) for way in ways)
        return next(([node, *trail] for trail in trails if trail), None)

    def _own(self, place: Place) -> _Node:
        """The node at a place, once nothing else shares it."""
        while True:
            trail = self._trail(place)
            assert trail is not None
            aliases = [
                each
                for each in self._root.walk()
                if each.is_a(yaml.AliasEvent) and (each in trail or self._resolved(each) in trail)
            ]
            if not aliases:
                return trail[-1]
            self._splice(aliases[-1].start, aliases[-1].end, self._flow(aliases[-1]))

    def _flow(self, node: _Node) -> str:
        node = self._resolved(node)
        parts = [self._flow(child) for child in node.children]
        if node.is_a(yaml.MappingStartEvent):
            return "{" + ", ".join(map("{}: {}".format, parts[::2], parts[1::2])) + "}"
        if node.is_a(yaml.SequenceStartEvent):
            return f"[{', '.join(parts)}]"
        value = node.event.value
        plain = not node.event.style and re.fullmatch(r"[\w./<~+-]*", value)
        return value if plain else json.dumps(value, ensure_ascii=False)

    def _add(self, mapping: _Node, key: str, value: str) -> None:
        """After the mapping's last entry, and in a block also after that entry's comment."""
        end = mapping.children[-1].end
        if mapping.event.flow_style:
            self._splice(end, end, f", {key}: {value}")
            return
        first = mapping.children[0].start
        before = re.split(r"[\r\n]", self._text[:first])[-1]
        indent = re.sub(r"\S", " ", before)
        end += len(re.split(r"[\r\n\x1a]", self._text[end:], maxsplit=1)[0])
        self._splice(end, end, f"{self._newline}{indent}{key}: {value}")


def _node(event: Any, events: Iterator[Any]) -> _Node:
    node = _Node(event, event.start_mark.index, event.end_mark.index)
    if isinstance(event, yaml.CollectionStartEvent):
        while isinstance(child := next(events), yaml.NodeEvent):
            node.children.append(_node(child, events))
        node.end = child.end_mark.index if event.flow_style else node.children[-1].end
    return node


def _is_yaml(text: str) -> bool:
    try:
        return any(list(yaml.parse(text.translate(_AS_PARSED), Loader=yaml.SafeLoader)))
    except yaml.YAMLError:
        return False


def _written(value: Any) -> str:
    """With no exponent, which some readers of YAML take for text."""
    if isinstance(value, str):
        plain = (
            re.fullmatch(r"[A-Za-z][\w./-]*", value, re.ASCII) and yaml.safe_load(value) == value
        )
        return value if plain else json.dumps(value, ensure_ascii=False)
    if isinstance(value, dict):
        return (
            f"{{{', '.join(f'{_written(key)}: {_written(each)}' for key, each in value.items())}}}"
        )
    if np.ndim(value):
        return f"[{', '.join(map(_written, value))}]"
    return np.format_float_positional(float(f"{value:.15g}") + 0.0, trim="-")
