"""Writes a copy of a protocol file with some values changed, and with its comments and layout kept."""

import json
import re
import textwrap
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from app.intake.limits import refusal
from app.intake.protocols import protocol_yaml, read_protocol
from app.intake.text import find_encoding
from app.problems import InvalidInputError

Changes = Mapping[tuple[str, ...], Any]

_COMMENTED_LINE = re.compile(r"^(?P<key>[^#\n]+?:) +(?P<value>[^#\s][^#\n]*?) +(?P<comment>#[^\r\n]*)", re.MULTILINE)
_WRITTEN_FOR = "written for"


def changed_lines(changes: Changes) -> str:
    """Return the changes as YAML, under their sections. Each is a path of keys with its new value."""
    lines = []
    for key in dict.fromkeys(path[0] for path in changes):
        if (key,) in changes:
            lines.append(f"{_inline(key)}: {_inline(changes[key,])}\n")
        else:
            within = changed_lines({path[1:]: value for path, value in changes.items() if path[0] == key})
            lines.append(f"{_inline(key)}:\n{textwrap.indent(within, '  ')}")
    return "".join(lines)


def require_new_file(target: Path) -> None:
    if target.exists() or target.is_symlink():
        raise refusal("exists already, and is never overwritten; choose another name", str(target))


def write_changed_protocol(source: Path, target: Path, changes: Changes) -> bool:
    """Write the changed protocol to a new file, and say whether its comments were kept.

    They are lost only where an edit of the text would not read back as the change, as with YAML's aliases.
    """
    require_new_file(target)
    try:
        content = source.read_bytes()
    except OSError as error:
        raise refusal(f"cannot be read: {error.strerror}", str(source)) from None
    text, kept = changed_protocol(content, changes, str(source), str(target))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("xb") as file:
            file.write(text.encode())
    except OSError as error:
        raise refusal(f"cannot be written: {error.strerror}", str(target)) from None
    return kept


def changed_protocol(content: bytes, changes: Changes, source: str, target: str = "") -> tuple[str, bool]:
    """Return the changed protocol's text, and whether its comments were kept. The files' names are for errors."""
    tree = read_protocol(content, source).model_dump(mode="json", exclude_unset=True)
    for (*parents, key), value in changes.items():
        section = tree
        for parent in parents:
            section[parent] = section.get(parent) or {}
            section = section[parent]
        section[key] = value
    changed, kept = read_protocol(tree, target or source), False
    text = original = content.decode(find_encoding(content, source)).removeprefix("\ufeff")
    with suppress(yaml.YAMLError, InvalidInputError):
        for path, value in changes.items():
            root = yaml.compose(text, yaml.SafeLoader)
            assert root
            text = _edited(text, root, path, value)
        text = _with_dated_comments(text, original)
        kept = read_protocol(text) == changed
    return text if kept else protocol_yaml(changed), kept


def _with_dated_comments(text: str, original: str) -> str:
    """A comment beside a changed value may no longer be true, so it is given the value that it was written for."""
    values: dict[tuple[str, ...], list[str]] = {}
    for line in _COMMENTED_LINE.finditer(original):
        values.setdefault(line.group("key", "comment"), []).append(line["value"])

    def dated(line: re.Match[str]) -> str:
        before = values.get(line.group("key", "comment"))
        if not before or line["value"] in before or _WRITTEN_FOR in line["comment"]:
            return line[0]
        return f"{line[0].rstrip()} ({_WRITTEN_FOR} {before[0]})"

    return _COMMENTED_LINE.sub(dated, text)


def _edited(text: str, section: yaml.Node, path: tuple[str, ...], value: Any) -> str:
    """Set the value at `path` within one section of the text."""
    write = json.dumps if text.lstrip().startswith("{") else _inline
    key, node = next(((key, node) for key, node in section.value if key.value == path[0]), (None, None))
    if isinstance(node, yaml.MappingNode):
        if len(path) > 1:
            return _edited(text, node, path[1:], value)
        if isinstance(value, Mapping) and {inner.value for inner, _ in node.value} == set(value):
            # Value by value and from the end, so that comments between them stay and earlier places do not move.
            for inner, _ in reversed(node.value):
                text = _edited(text, node, (inner.value,), value[inner.value])
            return text
    for inner_key in reversed(path[1:]):
        value = {inner_key: value}
    if key and node:
        if isinstance(node, yaml.ScalarNode) and yaml.safe_load(yaml.serialize(node)) == value:
            return text
        return f"{text[: key.end_mark.index]}: {write(value)}{text[_end(node) :]}"
    entry = f"{write(path[0])}: {write(value)}"
    if getattr(section, "flow_style", False):
        at = section.start_mark.index + 1
        return f"{text[:at]}{entry}{', ' * bool(section.value)}{text[at:]}"
    newline = "\r\n" if "\r\n" in text else "\n"
    at = (text + newline).index(newline, _end(section))
    return f"{text[:at]}{newline}{' ' * section.value[0][0].start_mark.column}{entry}{text[at:]}"


def _end(node: yaml.Node) -> int:
    """Where a value's own text ends. The mark of a block runs on over the comments that follow it."""
    if isinstance(node, yaml.CollectionNode) and not node.flow_style:
        return _end(node.value[-1][1] if isinstance(node, yaml.MappingNode) else node.value[-1])
    return node.end_mark.index - (getattr(node, "style", None) in ("|", ">"))


def _inline(value: Any) -> str:
    return yaml.safe_dump([value], default_flow_style=True, sort_keys=False, allow_unicode=True, width=10**6)[1:-2]
