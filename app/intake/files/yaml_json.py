"""Parses YAML and JSON into plain data, within limits on size, and without YAML's implicit types (`no` stays text)."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import yaml

from app.intake import limits
from app.intake.limits import refusal
from app.intake.text import find_encoding, shown
from app.problems import InvalidInputError, Problem

_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?([eE][+-]?[0-9]{1,3})?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_TEXT_TAG = "tag:yaml.org,2002:str"
_MOST_FORMS = 200
_TOO_DEEP = f"is nested deeper than the limit of {limits.MAX_DOCUMENT_DEPTH} levels"
_TOO_MANY = f"holds more than the limit of {limits.MAX_DOCUMENT_VALUES:,} values, with its aliases written out"


@dataclass(frozen=True, slots=True)
class Unquoted:
    """A YAML word that is a number or a truth value, unless the schema wants text in its place."""

    text: str
    value: float | bool


def parse_document(
    content: bytes | str | Mapping[str, Any], source: str, *, add_up: bool = False
) -> tuple[Any, list[Problem]]:
    """Return a new tree of dicts, lists and scalars, and a problem for each key that was given twice.

    With `add_up`, a key at the top may be given again, unless its values contradict each other.
    """
    repeats: list[Problem] = []
    tree: Any = content
    if isinstance(content, bytes | str):
        if len(content) > limits.MAX_DOCUMENT_BYTES:
            raise limits.too_large(source, limits.MAX_DOCUMENT_BYTES)
        text = content.decode(find_encoding(content, source)) if isinstance(content, bytes) else content
        text = text.removeprefix("\ufeff")
        try:
            tree = json.loads(text, object_pairs_hook=_Pairs)
        except RecursionError:
            raise refusal(_TOO_DEEP, source) from None
        except ValueError:
            tree = _YamlReader(source).read(text)
    return _Expansion(source, repeats, add_up).of(tree, ()), repeats


class _Pairs(list[tuple[Any, Any]]):
    """A mapping as it was written, repeated keys and all."""


class _YamlReader:
    """Builds the tree from the parser's events. An alias shares its anchor's node, so nothing is expanded here."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._anchors: dict[str, Any] = {}
        self._aliases = 0
        self._values = 0

    def read(self, text: str) -> Any:
        try:
            events = iter(yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)))
            starts = (event for event in events if isinstance(event, yaml.DocumentStartEvent))
            documents = [self._node(next(events), events, 0) for _ in starts]
        except yaml.MarkedYAMLError as error:
            row = error.problem_mark.line + 1 if error.problem_mark else None
            cause = f"is not valid YAML: {error.problem}; look at the indentation (no tabs), colons and quotes"
            raise refusal(_TOO_DEEP if "nesting depth" in cause else cause, self._source, row) from None
        except (yaml.YAMLError, ValueError):
            raise refusal("is not valid YAML: it holds a control character", self._source) from None
        documents = [document for document in documents if document is not None]
        if len(documents) != 1:
            raise refusal("holds several YAML documents; give one" if documents else "is empty", self._source)
        return documents[0]

    def _refusal(self, cause: str, event: Any) -> InvalidInputError:
        return refusal(cause, self._source, event.start_mark.line + 1)

    def _node(self, event: Any, events: Iterator[Any], depth: int) -> Any:
        self._values += 1
        if self._values > 2 * limits.MAX_DOCUMENT_VALUES:
            raise self._refusal(_TOO_MANY, event)
        if depth > limits.MAX_DOCUMENT_DEPTH:
            raise self._refusal(_TOO_DEEP, event)
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        if event.tag not in (None, "!", _TEXT_TAG):
            raise self._refusal(f"has the tag {shown(event.tag)}, and only plain values are read", event)
        node: Any
        if isinstance(event, yaml.ScalarEvent):
            node = event.value if event.style or event.tag else _plain(event.value)
        else:
            node = []
            while not isinstance(inner := next(events), yaml.CollectionEndEvent):
                node.append(self._node(inner, events, depth + 1))
            if isinstance(event, yaml.MappingStartEvent):
                node = _Pairs(zip(node[::2], node[1::2], strict=True))
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _alias(self, event: Any) -> Any:
        self._aliases += 1
        if self._aliases > limits.MAX_DOCUMENT_ALIASES:
            raise self._refusal(f"has more than the limit of {limits.MAX_DOCUMENT_ALIASES} aliases", event)
        if event.anchor not in self._anchors:
            raise self._refusal(f"the alias *{shown(event.anchor)} names no finished anchor above it", event)
        return self._anchors[event.anchor]


def _plain(text: str) -> Any:
    """Read an unquoted word. Only JSON's spellings have a type, so 007, no and 12:30 are text."""
    if text.lower() in _WORDS:
        value = _WORDS[text.lower()]
        return None if value is None else Unquoted(text, value)
    return Unquoted(text, json.loads(text)) if _NUMBER.fullmatch(text) else text


class _Expansion:
    """Copies a tree, and stops as soon as the copy passes a limit."""

    def __init__(self, source: str, repeats: list[Problem], add_up: bool) -> None:
        self._add_up = add_up
        self._source = source
        self._repeats = repeats
        self._values = 0

    def of(self, node: Any, path: tuple[str, ...]) -> Any:
        self._values += 1
        if self._values > limits.MAX_DOCUMENT_VALUES:
            raise refusal(_TOO_MANY, self._source)
        if len(path) > limits.MAX_DOCUMENT_DEPTH:
            raise refusal(_TOO_DEEP, self._source)
        if isinstance(node, _Pairs | Mapping):
            return self._mapping(node if isinstance(node, _Pairs) else list(node.items()), path)
        if isinstance(node, list | tuple):
            return [self.of(item, (*path, str(place))) for place, item in enumerate(node, 1)]
        return node

    def _mapping(self, pairs: list[tuple[Any, Any]], path: tuple[str, ...]) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for written, node in pairs:
            if written is None or isinstance(written, list):
                raise refusal(f"has a key that is not a name, under {'.'.join(path) or 'the top level'}", self._source)
            key = written.text if isinstance(written, Unquoted) else str(written)
            value = self.of(node, (*path, key))
            bases = value if isinstance(value, list) else [value]
            if key == "<<" and all(isinstance(base, dict) for base in bases):
                for base in bases:
                    merged = base | merged
                continue
            if key in own and self._add_up and not path and (both := _added(own[key], value)) is not None:
                value = both
            elif key in own:
                cause = "is given twice" + ", with values that differ; keep one" * (self._add_up and not path)
                self._repeats.append(Problem(cause, self._source, column=shown(".".join((*path, key)))))
            own[key] = value
        return merged | own


def _added(old: Any, new: Any) -> Any:
    """Return two values of a mapping as one, or None if they contradict each other."""
    olds, news = (value if isinstance(value, list) else [value] for value in (old, new))
    if not all(isinstance(item, dict) for item in (*olds, *news)):
        is_list = isinstance(old, list) or isinstance(new, list)
        return [*olds, *(item for item in news if item not in olds)] if is_list else old if old == new else None
    if max(len(olds), len(news)) > _MOST_FORMS:
        return None
    # Lines go to each form of the same file that they fit. Lines for another file are a form of their own.
    changed: dict[int, list[Any]] = defaultdict(list)
    for lines in news:
        rivals = {i: _united(form, lines) for i, form in enumerate(olds) if form.get("file") == lines.get("file")}
        fitting = {i: form for i, form in rivals.items() if form is not None} if rivals else {len(olds): lines}
        if not fitting or (len(fitting) > 1 and len(news) > 1):
            return None
        for index, form in fitting.items():
            changed[index].append(form)
    forms = [form for index in range(len(olds) + 1) for form in changed.get(index, olds[index : index + 1])]
    return forms[0] if len(forms) == 1 else forms


def _united(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any] | None:
    shared = {key: _added(old[key], new[key]) for key in old.keys() & new.keys()}
    return None if None in shared.values() else old | new | shared
