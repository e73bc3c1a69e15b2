"""Works out what a sheet's headings mean with no mapping: a date and a time in two columns, and wide sheets."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from app.intake.files.frames import Layout, place_columns, split_note
from app.intake.tables.layouts import FALLBACKS, TIME_COLUMNS, analyte_names, time_heading, unit_in_name
from app.intake.text import simplified
from app.intake.values import units
from app.intake.values.times import is_time_note
from rules.protocol import Protocol
from rules.records import Table

_NUMBERED = re.compile(r"(.*?[^\W\d_])[ _.#-]*\(?(\d{1,3})\)?([ _][^\W\d]+)?")
_CONCENTRATION = re.compile(r"(?i)(?<![a-z])((?:[mµμunp]|mc)(?:g|mol))[ _/]*(?:per[ _]?)?([md]?l)(?![a-z])")
MAIN_COLUMNS = {"doses": "amount_mg", "samples": "value", "adverse_events": "term"}
# These describe a whole row of a wide sheet, unless each set of columns has its own.
_SHARED = ("patient_id", "analyte", "unit", "lloq", "time_zone")


@dataclass(frozen=True)
class Source:
    """Where a column's cells stand. A time may have its time of day at `clock`. `named` means by the mapping."""

    place: int
    note: str = ""
    clock: int | None = None
    named: bool = False

    @property
    def places(self) -> tuple[int, ...]:
        return (self.place,) if self.clock is None else (self.place, self.clock)


def time_note(*headings: str) -> str:
    """Return the note of a date's and a time's headings. A time zone matters more than a format."""
    notes = [note for _, note in map(split_note, headings) if note and is_time_note(note)]
    return next((note for note in notes if not re.match("(?i)[ymdh]{2}|24|local|iso", note)), notes[0] if notes else "")


def unit_note(column: str, heading: str) -> str:
    """Return the unit in a heading that a mapping names: in brackets, or as in `conc_ng_ml` and `weight_lb`."""
    if units.is_unit(note := split_note(heading)[1]):
        return note
    words = words_in(heading)
    if column == "value":
        if re.search("(?i)log_?10", heading):
            return "log10"
        spelt = _CONCENTRATION.search(heading)
        return f"{spelt[1]}/{spelt[2]}" if spelt else next(iter(re.findall(r"(?<![^\W_])[nµμu]M\b", heading)), "")
    if column == "amount_mg" and (sizes := {"kg", "m2", "mgkg"}.intersection(words)):
        return f"mg/{min(sizes).removeprefix('mg')}"
    usual = "mg" if column == "amount_mg" else unit_in_name(column)
    # In `duration_day_1`, the day is a visit.
    named = (word for word in words[1:] if word != usual and units.is_unit(word) and not word.startswith("day"))
    return next((word for word in named if usual and units.is_like(word, usual)), "")


def words_in(heading: str) -> list[str]:
    return re.findall(r"[^\W_]+", heading[:200].lower())


def find_columns(table: Table, layout: Layout, headings: Sequence[str], file: str, row: int) -> dict[str, Source]:
    """Find the columns that the headings name, and pair each date with the time of day that belongs to it."""
    found = {column: Source(*at) for column, at in place_columns(layout, headings, file, row).items()}
    taken = {source.place for source in found.values()}
    spare = {simplified(split_note(heading)[0]): place for place, heading in enumerate(headings) if place not in taken}
    for column in (name for name in layout.required if name in FALLBACKS and name not in found):
        if names := [name for name in map(simplified, FALLBACKS[column].split(",")) if name in spare]:
            found[column] = Source(spare[names[0]])
    dates: dict[str, list[int]] = defaultdict(list)
    clocks: dict[str, list[int]] = defaultdict(list)
    for place, heading in enumerate(headings):
        if place not in taken and (meaning := time_heading(table, heading)):
            (dates if meaning[1] else clocks)[meaning[0]].append(place)
    for column in dict.fromkeys((*dates, *clocks)):
        if column not in found and len(options := dates[column] or clocks.pop(column)) == 1:
            found[column] = Source(options[0], split_note(headings[options[0]])[1])
        if column in found and len(clocks[column]) == 1:
            date, (clock,) = found[column], clocks[column]
            found[column] = Source(date.place, time_note(headings[date.place], headings[clock]) or date.note, clock)
    return found


def long_views(
    table: Table, layout: Layout, headings: Sequence[str], protocol: Protocol
) -> Iterator[tuple[list[str], dict[str, str]]]:
    """Yield the sheet's headings once for each record that a row holds, with the constants that those imply.

    In each view one set of columns has its plain names, and the other sets are blank. A long sheet has one view.
    """
    columns = [_column_of(layout, heading) for heading in headings]
    sets: dict[str, dict[int, str]] = {}
    by_analyte = table == "samples" and "value" not in columns and "analyte" not in columns
    if by_analyte:
        sets = _sets_by_analyte(layout, headings, analyte_names(protocol))
    elif table in MAIN_COLUMNS:
        sets = _numbered_sets(table, layout, headings, columns)
    in_sets = {place for own in sets.values() for place in own}
    rest = ["" if place in in_sets else heading for place, heading in enumerate(headings)]
    plain = {column for column, heading in zip(columns, rest, strict=True) if heading}
    if not sets or (not by_analyte and {TIME_COLUMNS[table][0], MAIN_COLUMNS[table]} <= plain):
        yield rest, {}
        rest = [heading if column in _SHARED else "" for heading, column in zip(rest, columns, strict=True)]
    # One identifier cannot name several records, nor one unit or limit describe several analytes.
    barred = ("record_id", *(("unit", "lloq", "blq") if by_analyte else ())) if len(sets) > 1 else ()
    shared = {place: _role(table, layout, heading) for place, heading in enumerate(rest) if heading and sets}
    for name, own in sets.items():
        hidden = {_role(table, layout, heading) for heading in own.values()}
        view = [own.get(place, "") for place in range(len(headings))]
        for place, role in shared.items():
            view[place] = "" if role[0] in barred or role in hidden else rest[place]
        yield view, {"analyte": name} if by_analyte else {}


def _role(table: Table, layout: Layout, heading: str) -> tuple[str | None, bool]:
    """Return a heading's column, and whether it is only a time of day, which may share its date with others."""
    meaning = time_heading(table, heading)
    return _column_of(layout, heading), bool(meaning and not meaning[1])


def _column_of(layout: Layout, heading: str) -> str | None:
    if match := layout.match(heading):
        return match[0]
    return column if (column := layout.guess(heading)) and column.endswith("_at") else None


def _split_number(layout: Layout, heading: str) -> tuple[str, str] | None:
    """Split a heading such as `value_2` or `Dose 2 date` into its number, and the heading that it is without it."""
    for name, note in ((heading[:200], ""), split_note(heading[:200])):
        if numbered := _NUMBERED.fullmatch(name):
            plain = _with_note(numbered[1] + (numbered[3] or ""), note)
            if _column_of(layout, plain) not in (None, "patient_id"):
                return numbered[2], plain
    return None


def numbered_column(layout: Layout, heading: str) -> str | None:
    return _column_of(layout, split[1]) if (split := _split_number(layout, heading)) else None


def _with_note(name: str, note: str) -> str:
    return f"{name} ({note})" if note else name


def _numbered_sets(
    table: Table, layout: Layout, headings: Sequence[str], columns: Sequence[str | None]
) -> dict[str, dict[int, str]]:
    """Group headings such as `sampled_at_2` and `value_2` by their number. A set needs a time.

    Doses may share one amount, but a sample or an event needs more than its time.
    """
    sets: dict[str, dict[int, str]] = defaultdict(dict)
    for place, heading in enumerate(headings):
        if not columns[place] and (split := _split_number(layout, heading)):
            sets[split[0]][place] = split[1]
    named = {number: {_column_of(layout, heading) for heading in own.values()} for number, own in sets.items()}
    return {
        n: own
        for n, own in sets.items()
        if TIME_COLUMNS[table][0] in named[n]
        and (len(named[n]) > 1 or (table == "doses" and headings[min(own)][-1] in "0123456789)"))
    }


def _sets_by_analyte(layout: Layout, headings: Sequence[str], analytes: Mapping[str, str]) -> dict[str, dict[int, str]]:
    """Group headings such as `pk (mg/L)` and `pk_lloq` by the analyte that they start with."""
    sets: dict[str, dict[int, str]] = defaultdict(dict)
    for place, heading in enumerate(headings):
        name, note = split_note(heading)
        words = re.findall(r"[^\W_]+", name[:200])
        for length in range(len(words), 0, -1):
            rest = " ".join(words[length:]) or "value"
            if (analyte := analytes.get(simplified("".join(words[:length])))) and _column_of(layout, rest):
                sets[analyte][place] = _with_note(rest, note)
                break
    return {name: own for name, own in sets.items() if "value" in (_column_of(layout, h) for h in own.values())}
