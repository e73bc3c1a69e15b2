"""Describes in words how two versions of a protocol differ.

It walks the protocol's own fields, so a new key needs no entry here unless its name is a poor description of it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel

from reports import formats
from rules.protocol import Protocol, Regimen

_NOT_SET = "Not set"
_UNITS = {"_g_mol": "g/mol", "_mg_per_kg": "mg/kg", "_mg": "mg", "_h": "hours"}
# A dotted key, or else its last part, whose name does not explain it.
_KEYS = {
    "adoption": "who adopts recommendations",
    "alerts": "what a grave alert does",
    "amendments": "who decides on amendments",
    "engine": "how posteriors are computed",
    "enrolment.maximum": "most patients",
    "interim_every": "patients between interims",
    "interim_at": "numbers of patients at the interims",
    "minimum_per_arm": "fewest patients on an arm that graduates",
    "max_added_arms": "most arms that may be added",
    "extra_per_added_arm": "extra patients for each added arm",
    "least_share": "smallest share of patients that an arm gets",
    "control_share": "share of patients that control gets",
    "added_exposure_limit": "limit on an added arm's exposure, as a multiple of the highest tried",
    "planned_per_month": "patients planned per month",
    "each_event": "safety check after each toxicity or death",
    "stop_probability": "probability at which an arm stops",
    "observed_stop_probability": "probability at which an arm stops on its own counts",
    "warn_probability": "probability at which a warning is given",
    "graduate_probability": "probability of benefit at which an arm graduates",
    "futility_probability": "probability of benefit below which an arm stops",
    "margin": "smallest gain over control that counts as benefit",
    "counts": "events that count",
    "related_only": "only events related to treatment",
    "sustained_h": "time that a patient must stay out of the ICU and alive (hours)",
    "follow_up_h": "follow-up (hours)",
    "initial": "initial values",
    "fixed": "fixed values",
}
# A word of a key, or a whole value that is chosen from a list.
_WORDS = {
    "pkpd": "PK/PD",
    "pk": "PK",
    "pd": "PD",
    "sd": "standard deviation",
    "lloq": "limit of quantification",
    "dsmb": "the DSMB",
    "nuts": "NUTS",
    "chair_approves": "the sponsor, with the chair's signature",
    "sponsor": "the sponsor alone",
}


@dataclass(frozen=True)
class ProtocolChange:
    """One changed value. `key` is its dotted key in the protocol, and the rest is in words."""

    key: str
    what: str
    before: str
    after: str


def protocol_changes(old: Protocol, new: Protocol) -> list[ProtocolChange]:
    return list(_changes(old, new, "", ()))


def key_in_words(key: str) -> str:
    """Describe a dotted key: `toxicity.follow_up_h` is "Toxicity: follow-up (hours)"."""
    parts = key.split(".")
    return _heading(tuple(_field_in_words(".".join(parts[: end + 1])) for end in range(len(parts))))


def _changes(old: Any, new: Any, key: str, words: tuple[str, ...], *, chosen: bool = False) -> Iterator[ProtocolChange]:
    """Compare two values. `chosen` says that they come from a list of choices, and are not names that a user gave."""
    if old == new:
        return
    either = new if old is None else old
    if isinstance(either, BaseModel) and not isinstance(either, Regimen) and {type(old), type(new)} <= _or_none(either):
        for name, field in type(either).model_fields.items():
            inner = f"{key}.{name}".lstrip(".")
            values = getattr(old, name, None), getattr(new, name, None)
            yield from _changes(*values, inner, (*words, _field_in_words(inner)), chosen=_is_choice(field.annotation))
    elif isinstance(old, Mapping) and isinstance(new, Mapping):
        for name in {**old, **new}:
            yield from _changes(old.get(name), new.get(name), f"{key}.{name}", (*words, str(name)))
    else:
        before, after = _in_words(old, chosen), _in_words(new, chosen)
        if before == after:  # a regimen's summary can hide the change, so each of its fields is given
            before, after = _fields_in_words(old), _fields_in_words(new)
        yield ProtocolChange(key, _heading(words), before, after)


def _or_none(value: object) -> set[type]:
    return {type(value), type(None)}


def _is_choice(annotation: Any) -> bool:
    return get_origin(annotation) is Literal or any(map(_is_choice, get_args(annotation)))


def _heading(words: tuple[str, ...]) -> str:
    text = words[0] + (f": {', '.join(words[1:])}" if words[1:] else "")
    return text[0].upper() + text[1:]


def _field_in_words(key: str) -> str:
    name = key.rpartition(".")[2]
    if known := _KEYS.get(key) or _KEYS.get(name):
        return known
    suffix = next((suffix for suffix in _UNITS if name.endswith(suffix)), "")
    words = " ".join(_WORDS.get(word, word) for word in name.removesuffix(suffix).split("_"))
    return f"{words} ({_UNITS[suffix]})" if suffix else words


def _in_words(value: Any, chosen: bool = False) -> str:
    match value:
        case None:
            return _NOT_SET
        case bool():
            return "Yes" if value else "No"
        case int() | float():
            return f"{value:.15g}"
        case str():
            return _WORDS.get(value, value.replace("_", " ")) if chosen else value
        case Regimen():
            return formats.regimen(value)
        case BaseModel():
            return _fields_in_words(value)
        case Mapping():
            return "; ".join(f"{name}: {_in_words(each)}" for name, each in value.items()) or "None"
    nested = any(isinstance(each, BaseModel | tuple) for each in value)
    return ("; " if nested else ", ").join(_in_words(each, chosen) for each in value) or "None"


def _fields_in_words(value: Any) -> str:
    if not isinstance(value, BaseModel):
        return _in_words(value)
    return ", ".join(f"{_field_in_words(name)} {_in_words(each)}" for name, each in value if each is not None)
