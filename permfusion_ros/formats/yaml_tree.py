"""YAML as a tree of text with line numbers, within fixed limits.

The tree is built from the parser's events, so no object is ever constructed, and no scalar is
given a type by its looks: `1e-9` is a number where one is wanted, and `no` or `007` can be names.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import yaml

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.text import open_text, quoted

MAX_CHARACTERS = 16_000_000
MAX_VALUES = 1_000_000  # with every alias expanded
MAX_DEPTH = 16

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_PLAIN_TAGS = {None, "!"} | {
    f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map")
}
_FENCE = re.compile(r"^```\w*$", re.MULTILINE)  # comes along with an example that is copied
_NULLS = ("", "~", "null", "Null", "NULL")


@dataclass(slots=True)
class Node:
    """A scalar's text, a list, a mapping, or None where the value was omitted."""

    value: str | list[Node] | dict[str, Node] | None
    line: int = field(compare=False)


def read_tree(path: Path) -> Node:
    """The one document in a YAML file."""
    with open_text(path) as stream:
        text = stream.read(MAX_CHARACTERS + 1)
    if len(text) > MAX_CHARACTERS:
        raise PermfusionError(f"{path}: is over the limit of {MAX_CHARACTERS:,} characters")
    text = _FENCE.sub("", text.replace("\u00a0", " ").rstrip("\x1a"))
    try:
        return _Builder(path, text).document()
    except yaml.YAMLError as error:
        tree = _with_tabs_as_spaces(path, text) if "\t" in text else None
        if tree is None:
            raise _syntax_error(path, text, error) from error
        return tree


def _with_tabs_as_spaces(path: Path, text: str) -> Node | None:
    """YAML forbids indenting by tabs. Accept them where their width makes no difference."""
    trees = []
    for width in (2, 4, 8):
        try:
            trees.append(_Builder(path, text.expandtabs(width)).document())
        except yaml.YAMLError:
            continue
    return trees[0] if trees and all(tree == trees[0] for tree in trees) else None


def _syntax_error(path: Path, text: str, error: yaml.YAMLError) -> PermfusionError:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return PermfusionError(f"{path}: is not YAML text: it holds control characters")
    line = error.problem_mark.line
    problem = error.problem
    if error.context and error.context_mark:
        problem = f"{problem} {error.context} that starts on line {error.context_mark.line + 1}"
    if "\t" in "".join(text.split("\n")[line : line + 1]):
        mend = "indent with spaces, not tabs"
    else:
        mend = "check the indents and brackets, start a title with #, and quote unusual names"
    return PermfusionError(f"{path}, line {line + 1}: not valid YAML: {problem}; {mend}")


class _Builder:
    def __init__(self, path: Path, text: str) -> None:
        self._path = path
        self._events: Iterator[yaml.Event] = yaml.parse(text, Loader=_LOADER)
        self._anchors: dict[str, tuple[Node, int]] = {}
        self._values = 0

    def document(self) -> Node:
        found = Node(None, 1)
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                node = self._node(event, 1)
                if found.value is None:
                    found = node
                elif node.value is not None:
                    raise self._error(node.line, "a second document starts here; remove the ---")
        return found

    def _node(self, event: yaml.NodeEvent, depth: int) -> Node:
        line = event.start_mark.line + 1 if event.start_mark else 0
        before = self._values
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(line, f"*{event.anchor} must come after all of &{event.anchor}")
            node, size = self._anchors[event.anchor]
            self._count(size, line)
            return node
        self._count(1, line)
        tag = getattr(event, "tag", None)
        if tag not in _PLAIN_TAGS:
            raise self._error(line, f"the tag {quoted(str(tag))} is not allowed; remove it")
        if isinstance(event, yaml.ScalarEvent):
            node = Node(None if not event.style and event.value in _NULLS else event.value, line)
        elif depth > MAX_DEPTH:
            raise self._error(line, f"nested deeper than the limit of {MAX_DEPTH} levels")
        else:
            children = []
            while isinstance(child := next(self._events), yaml.NodeEvent):
                children.append(self._node(child, depth + 1))
            is_mapping = isinstance(event, yaml.MappingStartEvent)
            node = Node(self._mapping(children) if is_mapping else children, line)
        if event.anchor:
            self._anchors[event.anchor] = node, self._values - before
        return node

    def _mapping(self, children: list[Node]) -> dict[str, Node]:
        """Pair keys with values. A value takes its key's line, which is where a user looks."""
        mapping: dict[str, Node] = {}
        for key, node in zip(children[::2], children[1::2], strict=True):
            if not isinstance(key.value, str):
                raise self._error(key.line, "a key must be a plain word")
            if key.value in mapping:
                first = mapping[key.value].line
                problem = f"the key {quoted(key.value)} is repeated from line {first}; keep one"
                raise self._error(key.line, problem)
            mapping[key.value] = Node(node.value, key.line)
        if merged := mapping.pop("<<", None):
            for source in merged.value if isinstance(merged.value, list) else [merged]:
                if not isinstance(source.value, dict):
                    raise self._error(merged.line, "<< takes a mapping, or a list of mappings")
                for name, node in source.value.items():
                    mapping.setdefault(name, node)
        return mapping

    def _count(self, values: int, line: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            problem = f"over the limit of {MAX_VALUES:,} values, with aliases expanded"
            raise self._error(line, problem)

    def _error(self, line: int, problem: str) -> PermfusionError:
        return PermfusionError(f"{self._path}, line {line}: {problem}")
