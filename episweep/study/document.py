"""YAML files as plain data that remembers its line numbers.

Every scalar stays text and the schemas convert it. YAML's own guesses would turn Norway's code
`NO` into false, the region `010` into 8 and `1e-5` into a string.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from episweep.core import limits
from episweep.core.errors import InputError
from episweep.core.text import decode, read_bytes

KeyPath = tuple[str | int, ...]


@dataclass
class Document:
    data: Any
    name: str
    lines: dict[KeyPath, int] = field(default_factory=dict)

    def describe(self, place: KeyPath) -> str:
        """Name a place, for example `study.yaml, line 12, regions[0].population`."""
        known = place
        while known and known not in self.lines:
            known = known[:-1]
        steps = [f"[{key}]" if isinstance(key, int) else f".{key}" for key in place]
        path = "".join(steps).lstrip(".")
        line = f"line {self.lines[known]}" if known else ""
        return ", ".join(filter(None, [self.name, line, path[:200]]))


def read_document(path: Path, what: str) -> Document:
    text = decode(read_bytes(path, limits.STUDY_BYTES, what), str(path))
    return parse_document(text, str(path))


def parse_document(text: str, name: str) -> Document:
    if len(text) > limits.STUDY_BYTES:
        raise InputError(f"{name} is longer than {limits.STUDY_BYTES:,} characters. Shorten it.")
    document = Document(None, name)
    try:
        events = yaml.parse(
            text.replace("\u00a0", " "), Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader)
        )
        builder = _Builder(events, document)
        for event in events:
            if isinstance(event, yaml.NodeEvent):
                if document.data is not None:
                    raise InputError(f"{name} holds several YAML documents. Keep one in a file.")
                document.data = builder.build(event, ())
    except (yaml.YAMLError, UnicodeError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{name}, line {mark.line + 1}" if mark else name
        raise InputError(
            f"{where}: not valid YAML ({getattr(error, 'problem', None) or error}). Indent with "
            "spaces, not tabs, close every bracket, and quote text that holds ':' or '#'."
        ) from None
    if not isinstance(document.data, dict):
        raise InputError(f"{name} holds no `key: value` lines. Check that it is the right file.")
    return document


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


class _Builder:
    def __init__(self, events: Iterator[Any], document: Document) -> None:
        self.events = events
        self.document = document
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = 0

    def refuse(self, event: Any, problem: str) -> InputError:
        return InputError(f"{self.document.name}, line {_line(event)}: {problem}")

    def build(self, event: Any, place: KeyPath) -> Any:
        before = self.values
        self.values += 1
        if len(place) > limits.STUDY_DEPTH:
            raise self.refuse(event, f"nested deeper than {limits.STUDY_DEPTH}. Flatten it.")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.refuse(event, f"define &{event.anchor} above this use of it.")
            value, size = self.anchors[event.anchor]
            self.values += size
        else:
            value = self.node(event, place)
            if event.anchor:
                self.anchors[event.anchor] = value, self.values - before
        if self.values > limits.STUDY_VALUES:
            raise self.refuse(
                event, f"more than {limits.STUDY_VALUES:,} values. Use ranges, not long lists."
            )
        return value

    def node(self, event: Any, place: KeyPath) -> Any:
        if event.tag and event.tag.rpartition(":")[2] not in ("str", "int", "float", "!"):
            raise self.refuse(event, f"the YAML tag {event.tag} is not allowed. Remove it.")
        if isinstance(event, yaml.ScalarEvent):
            return None if not event.style and event.value in ("", "~", "null") else event.value
        if isinstance(event, yaml.MappingStartEvent):
            return self.mapping(place)
        items: list[Any] = []
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            self.document.lines[(*place, len(items))] = _line(event)
            items.append(self.build(event, (*place, len(items))))
        return items

    def mapping(self, place: KeyPath) -> dict[str, Any]:
        items: dict[str, Any] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self.refuse(event, "a key must be plain text. Check the brackets.")
            key = event.value.strip()
            if key in items:
                raise self.refuse(event, f"the key '{key}' appears twice. Keep one.")
            self.document.lines[(*place, key)] = _line(event)
            items[key] = self.build(next(self.events), (*place, key))
        if isinstance(items.get("<<"), dict):
            return {**items.pop("<<"), **items}
        return items
