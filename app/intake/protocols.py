"""Reads protocols, scenarios and import mappings. Each is validated against its schema, with errors in plain words."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from app.intake.files.yaml_json import Unquoted, parse_document
from app.intake.text import shown
from app.problems import InvalidInputError, Problem
from rules.protocol import Protocol

__all__ = ["protocol_yaml", "read_document", "read_protocol"]

Document = TypeVar("Document", bound=BaseModel)
_Path = tuple[str | int, ...]

_KINDS = {
    "a number": ("float_type", "float_parsing", "finite_number"),
    "a whole number": ("int_type", "int_parsing", "int_from_float", "int_parsing_size"),
    "true or false": ("bool_type", "bool_parsing"),
    "text": ("string_type", "string_unicode"),
    "a list, such as [a, b]": ("tuple_type", "list_type", "set_type", "frozen_set_type"),
    "a group of keys with their values": ("dict_type", "model_type", "model_attributes_type", "mapping_type"),
}
_EXPECTED_KIND = {error_type: kind for kind, error_types in _KINDS.items() for error_type in error_types}
_CAUSES = {
    "missing": "is needed",
    "greater_than": "must be above {gt:g}",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than": "must be below {lt:g}",
    "less_than_equal": "must be at most {le:g}",
    "too_short": "has too few entries; it needs at least {min_length}",
    "too_long": "has more than the limit of {max_length} entries",
    "string_too_short": "must not be empty",
    "string_too_long": "is longer than the limit of {max_length} characters",
    "value_error": "{error}",
}


def read_protocol(content: bytes | str | Mapping[str, Any], source: str = "protocol.yaml") -> Protocol:
    return read_document(content, source, Protocol)


def read_document(content: bytes | str | Mapping[str, Any], source: str, schema: type[Document]) -> Document:
    """Read YAML or JSON. Raises InvalidInputError with each fault's dotted key; list entries count from 1."""
    tree, problems = parse_document(content, source, add_up=getattr(schema, "repeats_add_up", False))
    while True:
        try:
            document = schema.model_validate(_typed(tree))
        except ValidationError as invalid:
            errors = [(_path(error, tree), error) for error in invalid.errors(include_url=False)]
        else:
            if problems:
                raise InvalidInputError(problems)
            return document
        # Each repair lets the next pass reach the checks that the fault was hiding.
        repaired = False
        for path, error in errors:
            parent = _at(tree, path[:-1])
            if error["type"] == "extra_forbidden" and isinstance(parent, dict) and path and path[-1] in parent:
                problems.append(Problem(_unknown_key(schema, path), source, column=_dotted(path)))
                del parent[path[-1]]
                repaired = True
            elif error["type"] == "string_type" and path and isinstance(word := _at(tree, path), Unquoted):
                parent[path[-1]] = word.text
                repaired = True
        if not repaired:
            raise InvalidInputError([*problems, *_explained(errors, tree, source)])


def protocol_yaml(protocol: Protocol) -> str:
    """Write the keys that were set as YAML, which reads back to an equal protocol."""
    tree = protocol.model_dump(mode="json", exclude_unset=True)
    return yaml.safe_dump(tree, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)


def _typed(node: Any) -> Any:
    if isinstance(node, dict):
        return {key: _typed(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_typed(item) for item in node]
    return node.value if isinstance(node, Unquoted) else node


def _holds(node: Any, part: str | int) -> bool:
    return part in node if isinstance(node, dict) else isinstance(node, list) and part in range(len(node))


def _at(node: Any, path: _Path) -> Any:
    for part in path:
        node = node[part] if _holds(node, part) else None
    return node


def _path(error: ErrorDetails, tree: Any) -> _Path:
    """Return an error's place in the document, without the names that Pydantic gives to a union's branches."""
    path: list[str | int] = []
    for place, part in enumerate(error["loc"], 1):
        if isinstance(tree, list) and isinstance(part, str) and part.isdigit():
            part = int(part)
        names_absent_key = error["type"] == "conflict" or (error["type"] == "missing" and place == len(error["loc"]))
        if _holds(tree, part) or names_absent_key:
            path.append(part)
            tree = _at(tree, (part,))
    return tuple(path)


def _dotted(path: _Path) -> str | None:
    return shown(".".join(str(part + 1) if isinstance(part, int) else part for part in path)) or None


def _explained(errors: list[tuple[_Path, ErrorDetails]], tree: Any, source: str) -> Iterator[Problem]:
    by_path = defaultdict(list)
    for path, error in errors:
        by_path[path].append(error)
    parents = {path[:length] for path in by_path for length in range(len(path))}
    for path, found in by_path.items():
        node = _at(tree, path)
        value = None if node is None or isinstance(node, dict | list) else shown(getattr(node, "text", node))
        kinds = list(dict.fromkeys(filter(None, map(_expected_kind, found))))
        specific = [e for e in found if not _expected_kind(e) and not (path in parents and e["type"] == "too_short")]
        for error in specific:
            quoted = None if error["type"] == "conflict" or "[key]" in error["loc"] else value
            yield Problem(_cause(error), source, column=_dotted(path), value=quoted)
        # A union reports every branch; those of the wrong kind say nothing once another has said more.
        if kinds and not specific and path not in parents:
            cause = f"{'is empty, and ' if node is None else ''}must be {' or '.join(kinds)}"
            cause += "; put it in quotes" if kinds == ["text"] and value else ""
            yield Problem(cause, source, column=_dotted(path), value=value)


def _expected_kind(error: ErrorDetails) -> str | None:
    if error["type"] in ("literal_error", "enum"):
        return str(error["ctx"]["expected"]).replace("'", '"')
    return _EXPECTED_KIND.get(error["type"])


def _cause(error: ErrorDetails) -> str:
    if error["type"] == "string_pattern_mismatch":
        if "A-Za-z0-9" in error["ctx"]["pattern"]:
            return "must be up to 64 letters, digits, dots, hyphens or underscores, and start with a letter or digit"
        return "must have no control characters, and no space at either end"
    if error["type"] in _CAUSES:
        return _CAUSES[error["type"]].format(**error.get("ctx", {}))
    return error["msg"].replace("Input should", "must")


def _sections(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _sections(inner)


def _unknown_key(schema: type[BaseModel], path: _Path) -> str:
    for part in path[:-1]:
        if part in schema.model_fields:
            schema = next(_sections(schema.model_fields[str(part)].annotation), schema)
    known = [field.alias or name for name, field in schema.model_fields.items()]
    if close := get_close_matches(str(path[-1])[:80], known, n=1):
        return f"is not a known key; did you mean {close[0]}?"
    return f"is not a known key; the keys here are {', '.join(known)}"
