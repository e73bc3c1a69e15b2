"""Applies a mapping's forms to a sheet, and returns frames that have the tables' own columns.

A file with no mapping is read by an empty form, and so every plain file and REDCap export passes through here.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import pairwise, starmap
from typing import Any

from app.intake import limits
from app.intake.files.data_rows import UnreadCells
from app.intake.files.frames import (
    MISSING_COLUMN,
    Frame,
    Header,
    Layout,
    find_headers,
    left_out,
    no_header,
    read_places,
    split_note,
)
from app.intake.files.sheets import Sheet
from app.intake.tables.cells import filtered_out, passing, select_as_table, translate, with_clocks, without_label_rows
from app.intake.tables.extraction import Extraction
from app.intake.tables.headings import Source, find_columns, long_views, numbered_column, time_note, unit_note
from app.intake.tables.joins import join
from app.intake.tables.layouts import REQUIRED, layout, mapped_columns
from app.intake.tables.mapping_language import ANY, Form, Join, lines_for_form, lines_to_add, matches
from app.intake.tables.samples import take_units_from_analytes
from app.intake.text import is_missing, shown, simplified
from app.intake.values import units
from app.problems import InvalidInputError, Problem
from rules.records import Table

_PLACEHOLDER = "HEADING"


@dataclass
class _Part:
    """A form as it applies to one header. A wide sheet has a part for each set of columns."""

    table: Table
    form: Form
    sources: dict[str, Source]
    constants: dict[str, str]
    tested: dict[str, int]

    @property
    def places(self) -> set[int]:
        return {place for column, source in self.sources.items() if column != "patient_id" for place in source.places}


def is_named(sheet: Sheet, patterns: Sequence[str]) -> bool:
    """Say whether a pattern names the sheet: its file, with or without the suffix, or its own name in a workbook."""
    file = sheet.file.partition(", sheet ")[0].rpartition("/")[2]
    return any(matches(name, patterns) for name in (file, sheet.name, *sheet.name.split("/")))


def header_of(sheet: Sheet, names: Sequence[str], usual: Layout | None = None) -> Header | None:
    """Find the row that has most of these headings, and of a table's usual ones."""
    wanted = {simplified(name): name for name in names if ANY not in name}
    usual = usual or Layout({}, ())
    patterns = [name for name in names if ANY in name]

    def guess(heading: str) -> str | None:
        return heading if matches(heading, patterns) else usual.guess(heading) or numbered_column(usual, heading)

    both = replace(usual, names={**usual.names, **wanted}, guess=guess)
    if len(wanted) > 1:
        both = replace(both, required=tuple(wanted.values()))
    (header,) = find_headers(sheet, [both])
    if header is None and wanted:
        # A file may have only one heading that is known, such as its key.
        (header,) = find_headers(sheet, [replace(both, required=tuple(wanted.values()), guess=str)])
    return header


def named_headings(form: Form) -> list[str]:
    return [*(name for names in form.fields.values() for name in names), *form.where, *form.unless]


def place_of(name: str, headings: Sequence[str]) -> int | None:
    """Find the one heading that a mapping's name means: as written, else in another case, spacing or note."""
    ways: tuple[Callable[[str], str], ...] = (str, str.casefold, simplified, lambda h: simplified(split_note(h)[0]))
    for way in ways:
        wanted = way(name)
        if places := [place for place, heading in enumerate(headings) if heading and way(heading) == wanted]:
            return places[0] if len(places) == 1 else None
    return None


def _own_keys(part: _Part) -> dict[str, Any]:
    """Return the keys by which the lines that a refusal shows find this part's form: its file, and its result."""
    file, value = (
        list(names) if names[1:] else "".join(names) for names in (part.form.file, part.form.fields.get("value", ()))
    )
    return ({"file": file} if file else {}) | ({"fields": {"value": value}} if value else {})


def _refuse_results_with_no_unit(sets: Sequence[tuple[_Part, Frame]]) -> None:
    """Refuse a wide sheet's results that have no unit, if other results of that form and analyte need converting."""
    stated = {
        (id(part.form), part.constants.get("analyte")): unit
        for part, frame in sets
        if units.normalised(unit := frame.notes.get("value", "")) not in ("", "mg/l")
    }
    for part, frame in sets:
        unit = stated.get((id(part.form), part.constants.get("analyte")), "")
        if unit and frame.rows and not ("value" in frame.notes or "unit" in frame.cells):
            lines = lines_for_form(frame.form, f"files.{part.table}", {"units": {"value": unit}})
            frame.column_error("value", f"has no unit, while other results are in {unit}; if these are too, {lines}")


class SheetReader:
    """Reads one sheet by its forms. `section` is where they stand in the mapping: `files`, or `redcap`."""

    def __init__(self, sheet: Sheet, forms: Sequence[tuple[Table, Form]], section: str, found: Extraction) -> None:
        self._sheet, self._forms, self._section, self._found = sheet, forms, section, found
        self._is_plain = section == "files"
        self._problems: list[Problem] = []
        self._ignored = (*found.mapping.ignore, *(name for _, form in forms for name in form.ignore))
        table = forms[0][0]
        names = [name for _, form in forms for name in named_headings(form)]
        header = header_of(sheet, names, layout(table, found.protocol) if self._is_plain else None)
        if header is None:
            lines = lines_to_add(f"{section}.{table}.fields", dict.fromkeys(REQUIRED[table], _PLACEHOLDER))
            raise no_header(sheet, REQUIRED[table], f"; if it has other headings, {lines}")
        self._header, self.headings = header, list(header.headings)
        self._joined: tuple[Sheet, Header, Join] | None = None
        for other in {form.join for _, form in forms if form.join}:
            self._add_join(other)

    def read(self) -> list[tuple[Table, Frame]]:
        """Return a frame for each part. Raises InvalidInputError if the header does not fit the forms."""
        parts = [part for table, form in self._forms for part in self._parts(table, form)]
        if self._problems:
            raise InvalidInputError(dict.fromkeys(self._problems))
        source = self._read_source(parts)
        identifiers = [str(part.sources["patient_id"].place) for part in parts if "patient_id" in part.sources]
        source, notes = without_label_rows(source, identifiers)
        selected = []
        for table in dict.fromkeys(part.table for part in parts):
            own = [part for part in parts if part.table == table]
            for part, rows in self._rows(source, own, alone=len(parts) == 1):
                self._found.count_rows(len(rows), source.file)
                selected.append((part, rows))
        self._found.problems += sorted(source.problems, key=lambda problem: problem.row or 0)
        frames = [(part.table, self._frame(source, part, rows, notes)) for part, rows in selected]
        _refuse_results_with_no_unit([(part, frame) for (part, _), (_, frame) in zip(selected, frames, strict=True)])
        own_table = parts[0].table
        usual = layout(own_table, self._found.protocol) if self._is_plain else None
        unread = [name for name in source.unread if not (matches(name, self._ignored) or name.startswith("redcap_"))]
        self._found.name_unread(frames[0][1], unread, usual)
        return frames

    def _add_join(self, wanted: Join) -> None:
        others = [sheet for sheet in self._found.sheets if sheet is not self._sheet and is_named(sheet, [wanted.file])]
        if self._joined or len(others) != 1:
            state = "is a second file" if self._joined else f"names {len(others)} files, and must name one"
            raise limits.refusal(f'is to be joined to "{shown(wanted.file)}", which {state}', self._sheet.file)
        header = header_of(others[0], wanted.key, layout(self._forms[0][0], self._found.protocol))
        for sheet, headings in ((self._sheet, self.headings), (others[0], header.headings if header else [])):
            if lacking := [name for name in wanted.key if place_of(name, headings) is None]:
                raise limits.refusal(f'has no column "{shown(lacking[0])}" to join on', sheet.file)
        assert header is not None
        self._joined = others[0], header, wanted
        ours = set(map(simplified, self.headings))
        self.headings += ["" if simplified(heading) in ours else heading for heading in header.headings]

    def _parts(self, table: Table, form: Form) -> Iterator[_Part]:
        known = mapped_columns(table, self._found.protocol)
        for column in (name for name in (*form.fields, *form.constants, *form.codes) if name not in known):
            cause = f"is not a column of {table}, which has {', '.join(known)}"
            self._problems.append(Problem(cause, "mapping", column=f"{self._section}.{table}.{column}"))
        for name in (name for name in form.units if name not in (*known, *self._found.protocol.pkpd.assays)):
            cause = f"is neither a column of {table} nor an analyte"
            self._problems.append(Problem(cause, "mapping", column=f"{self._section}.{table}.units.{name}"))
        tested = {name: self._place(name, f"the rows of {table}") for name in (*form.where, *form.unless)}
        repeats = self._repeats(form)
        starred = [name for names in form.fields.values() for name in names if ANY in name]
        for text in repeats:
            named = {}
            for column, names in form.fields.items():
                places = [self._place(name.replace(ANY, text), f"{table}.{column}") for name in names]
                headings = [self.headings[place] for place in places]
                note = time_note(*headings) if column.endswith("_at") else unit_note(column, headings[0])
                named[column] = Source(places[0], note, places[1] if places[1:] else None, named=True)
            constants = {column: value.replace(ANY, text) for column, value in form.constants.items()}
            if not self._is_plain:
                yield _Part(table, form, named, constants, tested)
                continue
            taken = {place for source in named.values() for place in source.places}
            ignored = {name.casefold() for name in self._ignored}
            rest = [
                "" if place in taken or heading.casefold() in ignored or matches(heading, starred) else heading
                for place, heading in enumerate(self.headings)
            ]
            for sources, implied in self._inferred(table, rest, {*named, *constants}):
                part = _Part(table, form, sources | named, implied | constants, tested)
                self._check_complete(part, rest)
                yield part

    def _repeats(self, form: Form) -> list[str]:
        """Return each text that the `*` in a form's headings stands for, or `*` itself if none repeats."""
        starred = [name for names in form.fields.values() for name in names if ANY in name]
        texts: dict[str, None] = {}
        for name in (name for name in starred if name not in self.headings):
            pattern = re.compile("(.*)".join(map(re.escape, name.split(ANY))), re.IGNORECASE)
            headings = (heading for heading in self.headings if heading and not matches(heading, self._ignored))
            texts |= dict.fromkeys(match[1] for match in map(pattern.fullmatch, headings) if match)
        return list(texts) or [ANY]

    def _place(self, name: str, use: str) -> int:
        place = place_of(name, self.headings)
        if place is None:
            state = "is given twice" if name in self.headings else "is not a field of the export"
            cause = f"{state}; an analysis needs it for {use}"
            if self._is_plain and name not in self.headings:
                cause = f"is missing, and the mapping names it for {use}; a form's `file` says which files it is for"
            self._problems.append(Problem(cause, self._sheet.file, column=shown(name)))
        return place or 0

    def _inferred(
        self, table: Table, headings: list[str], given: set[str]
    ) -> Iterator[tuple[dict[str, Source], dict[str, str]]]:
        """Find the columns that the form leaves to the headings, once for each set of a wide sheet."""
        usual = layout(table, self._found.protocol)
        usual = replace(usual, names={name: column for name, column in usual.names.items() if column not in given})
        shaped = given.intersection(REQUIRED[table]) - {"patient_id", "analyte"}
        for view, implied in [(headings, {})] if shaped else long_views(table, usual, headings, self._found.protocol):
            sources = find_columns(table, usual, view, self._sheet.file, self._header.row)
            yield {column: source for column, source in sources.items() if column not in given}, implied

    def _check_complete(self, part: _Part, headings: Sequence[str]) -> None:
        """Report the required columns that a part lacks, and show the mapping that would name them."""
        required = REQUIRED[part.table][: 1 if part.table == "outcomes" and self._found.keep_stored else None]
        lacking = [column for column in required if column not in part.sources and column not in part.constants]
        used = {place for source in part.sources.values() for place in source.places}
        spare = {heading.lower()[:80]: heading for place, heading in enumerate(headings) if place not in used}
        fields = {}
        for column in lacking:
            longer = [name for name in spare if name.startswith(column)]
            close = longer or get_close_matches(column, spare, n=1, cutoff=0.8)
            # Several headings that start alike are a wide sheet, and naming one of them would lose the others.
            fields[column] = f"{column}*" if longer[1:] else shown(spare[close[0]]) if close else _PLACEHOLDER
        for column in lacking:
            if remedy := self._join_that_gives(part.table, column):
                cause = f"{MISSING_COLUMN}; {remedy}"
            else:
                meant = f'if "{fields[column]}" is meant' if fields[column] != _PLACEHOLDER else "to name its heading"
                lines = lines_for_form(_own_keys(part), f"files.{part.table}", {"fields": fields})
                cause = f"{MISSING_COLUMN}; {meant}, {lines}"
            self._problems.append(Problem(cause, self._sheet.file, self._header.row, column))

    def _join_that_gives(self, table: Table, column: str) -> str | None:
        """Look among the other files for one that has the column, and a key in common."""
        usual = layout(table, self._found.protocol)
        keys = [h for h in self.headings if h and (usual.match(h) or ("record_id",))[0] == "record_id"]
        for sheet in (*self._found.sheets, *self._found.spare_sheets()) if keys and not self._joined else ():
            header = header_of(sheet, keys[:50], usual) if sheet is not self._sheet else None
            if header and column in header.columns and (common := [k for k in keys if k in header.headings]):
                name = sheet.name.rpartition("/")[2] if ", sheet " in sheet.file else sheet.file.rpartition("/")[2]
                lines = lines_to_add(f"files.{table}.join", {"file": name, "key": shown(common[0])})
                return f"to take it from {sheet.file}, {lines}"
        return None

    def _read_source(self, parts: Sequence[_Part]) -> Frame:
        """Read every column that a part uses, under its position as a name."""
        places = {place for part in parts for s in part.sources.values() for place in s.places}
        places |= {place for part in parts for place in part.tested.values()}
        width = len(self._header.headings)
        pairs: list[tuple[int, int]] = []
        if self._joined:
            ours = {simplified(heading): place for place, heading in enumerate(self._header.headings) if heading}
            keys = [place_of(name, self._header.headings) for name in self._joined[2].key]
            theirs = enumerate(map(simplified, self._joined[1].headings), width)
            pairs = [(ours[name], place) for place, name in theirs if name in ours]
            pairs = [pair for pair in pairs if pair[0] in places or pair[0] in keys]
            places |= {place for pair in pairs for place in pair}
        first = [part.sources["patient_id"].place for part in parts if "patient_id" in part.sources]
        own = {str(place): place for place in (*first, *sorted(places)) if place < width}
        required = (s.place for p in parts for column, s in p.sources.items() if column in REQUIRED[p.table])
        needed = max((place + 1 for place in required if place < width), default=1) if self._is_plain else width
        source = read_places(self._sheet, self._header, own or {"0": 0}, needed, keep_unread=True)
        if self._joined:
            sheet, header, _ = self._joined
            wanted = {str(place): place - width for place in sorted(places) if place >= width}
            other = read_places(sheet, header, wanted, max(wanted.values()) + 1, keep_unread=True)
            by_key = ([(str(a), str(b)) for a, b in pairs if (a in keys) == is_key] for is_key in (True, False))
            join(source, other, *by_key)
        return source

    def _rows(self, source: Frame, parts: Sequence[_Part], *, alone: bool) -> Iterator[tuple[_Part, Sequence[int]]]:
        """Share the rows out among one table's parts. A row goes to each part whose own fields it fills."""
        every = range(len(source.rows))
        if alone and not parts[0].tested:
            yield parts[0], every
            return
        users = Counter(place for part in parts for place in part.places)
        filled = {place: self._filled(source, place) for place in users}
        chosen, waiting, refused = [], list[set[int]](), {}
        for part in parts:
            typed = [place for place in part.places if not self.headings[place].startswith("redcap_")]
            own = [place for place in typed if users[place] == 1] or typed
            rows = set(every) if alone or not typed else set().union(*map(filled.__getitem__, typed))

            def cells_of(name: str, part: _Part = part) -> list[str]:
                return source.cells[str(part.tested[name])]

            passed = set(passing(rows, part.form, cells_of))
            chosen.append(passed if alone or not own else passed & set().union(*map(filled.__getitem__, own)))
            # A row with only shared fields, such as a sample's time with no result, is still accounted for once.
            waiting.append(set() if waiting and not part.tested else passed)
            if typed or alone:
                refused[id(part)] = part, rows - passed, cells_of
        taken = set().union(*chosen)
        for part, rows, others in zip(parts, chosen, waiting, strict=True):
            yield part, sorted(rows | (others - taken))
            taken |= others
        for part, rows, cells in refused.values():
            if gone := sorted(rows - taken):
                reason = f"{part.table} where {filtered_out(gone, part.form, cells)}"
                if part.form.events:
                    reason = f"{part.table} at events that the mapping does not list: {reason.partition(' is ')[2]}"
                source.add(left_out(source.file, [source.rows[index] for index in gone], reason))
                taken.update(gone)

    def _filled(self, source: Frame, place: int) -> set[int]:
        # REDCap writes 0 for a checkbox even where its form is blank.
        blank = "0" if "___" in self.headings[place] else ""
        return {i for i, cell in enumerate(source.cells[str(place)]) if cell and cell != blank and not is_missing(cell)}

    def _frame(self, source: Frame, part: _Part, rows: Sequence[int], notes: dict[str, str]) -> Frame:
        frame = select_as_table(source, rows, {column: str(s.place) for column, s in part.sources.items()})
        for column, where in part.sources.items():
            below = next(filter(None, (notes.get(str(place)) for place in where.places)), "")
            stated = [note for note in (where.note, below, part.form.units.get(column)) if note]
            if not all(starmap(units.is_same, pairwise(filter(units.is_unit, stated)))):
                frame.column_error(column, f"is given the units {' and '.join(map(shown, stated))}; keep one")
            if stated:
                frame.notes[column] = stated[-1]
            if where.clock is not None:
                clocks = source.cells[str(where.clock)]
                joined = with_clocks(frame.cells[column], [clocks[index] for index in rows])
                if joined != frame.cells[column] or where.named:
                    frame.headings[column] += f" and {source.headings[str(where.clock)]}"
                elif any(joined) and any(clocks):
                    source.unread.setdefault(source.headings[str(where.clock)], UnreadCells())
                frame.cells[column] = joined
        frame.notes |= {name: unit for name, unit in part.form.units.items() if name not in part.sources}
        frame.cells |= {column: [constant] * len(rows) for column, constant in part.constants.items()}
        frame.form = _own_keys(part)
        if part.table == "samples":
            take_units_from_analytes(frame)
        open_ended = [column for column in frame.cells if column.endswith("_at") or column in ("value", "lloq")]
        translate(frame, part.form, exhaustive=set(frame.cells) - set(open_ended))
        frame.named_by_mapping = {column for column, where in part.sources.items() if where.named}
        frame.named_by_mapping -= {"amount_mg"} if "unit" in frame.cells else set()
        unread = {name: cells for name, cells in source.unread.items() if self._is_beside(name, part)}
        for name in part.form.unless:
            # A code that is not listed yet may be as telling as those that are.
            cells = unread[source.headings[str(part.tested[name])]] = UnreadCells()
            cells.extend(source.rows, [] if part.tested[name] in part.places else source.cells[str(part.tested[name])])
        frame.unread = {name: cells for name, cells in unread.items() if not matches(name, self._ignored)}
        return self._found.screened(part.table, frame, f"{self._section}.{part.table}")

    def _is_beside(self, heading: str, part: _Part) -> bool:
        """Say whether a column is on the same form as a part. In REDCap, a `_complete` field ends each form."""
        if self._is_plain or heading not in self.headings:
            return True
        ends = [place for place, name in enumerate(self.headings) if name.endswith("_complete")]

        def form_at(place: int) -> int:
            return sum(end < place for end in ends)

        return not heading.startswith("redcap_") and form_at(self.headings.index(heading)) in map(form_at, part.places)
