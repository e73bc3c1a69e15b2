"""Reads and writes NONMEM and Monolix style data files, which have one row per dose or observation.

Values stay in the file's units, and times are converted to hours.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from types import MappingProxyType

import numpy as np

from app.intake import limits
from app.intake.files.frames import Frame
from app.intake.files.safe_csv import write_csv
from app.intake.formats.nonmem_columns import covariate_column, read_columns
from app.intake.tables.readers import split_censored
from app.intake.text import is_missing, shown
from app.intake.values import units
from app.intake.values.numbers import read_numbers
from app.intake.values.words import read_names, read_words, vocabulary
from app.problems import InvalidInputError, Problem
from models.pkpd.data import Dosing, Observations, Subject
from models.pkpd.specification import Route
from rules.analysis.subjects import subjects
from rules.cut import DataAtCut
from rules.follow_up import courses
from rules.protocol import MAX_PATIENTS, Protocol

__all__ = ["NonmemData", "read_nonmem", "write_nonmem"]

_NUMERIC = ("TIME", "AMT", "EVID", "MDV", "RATE", "DUR", "ADDL", "II", "SS", "CENS", "LIMIT", "BLQ", "LLOQ")
_ANALYTES = vocabulary({"pk": "1, pk, cp, conc, y1", "pd": "2, pd, pca, effect, response, y2"})
# 101 is RxODE's code for a dose into the first compartment.
_DOSE_EVENTS = (1, 101)
_RESETS = (3, 4)
_MISSING_CODES = (-99, -999, -9999)
_UNIT_ENDING = re.compile(r"(?i).+[_. ](min|mins|minutes|d|day|days)")
_PRINTED_WHOLE = re.compile(r"[0-9]{1,15}\.0+|[0-9]\.[0-9]+[eE]\+0[0-9]")


@dataclass(frozen=True)
class NonmemData:
    subjects: list[Subject]
    warnings: list[Problem]


@dataclass
class _Events:
    """One subject's rows. A dose is (time, amount, duration); an observation is (time, value, censored, floor)."""

    label: str
    rows: list[int] = field(default_factory=list)
    doses: dict[float, tuple[float, float, float]] = field(default_factory=dict)
    observed: dict[str, list[tuple[float, float, bool, float]]] = field(default_factory=lambda: defaultdict(list))


def read_nonmem(
    content: bytes,
    name: str,
    *,
    route: Route,
    with_pd: bool,
    ignore: Sequence[str] = (),
    mapping: Mapping[str, str] = MappingProxyType({}),
    covariates: Sequence[str] = (),
    lloq: float | None = None,
) -> NonmemData:
    """Read the file's subjects, or raise InvalidInputError.

    `mapping` is from role to column, as {"DV": "CONC"}. `lloq` is the concentrations' lower limit of quantification.
    """
    name = shown(name)
    if len(content) > limits.MAX_UPLOAD_BYTES:
        raise limits.too_large(name, limits.MAX_UPLOAD_BYTES)
    if lloq is not None and not 0 < lloq < math.inf:
        raise limits.refusal(f"cannot have {lloq:g} as its limit of quantification; that must be above 0", name)
    frame = read_columns(content, name, ignore, mapping, covariates)
    found = _Reader(_without_comments(frame), route, with_pd, lloq).subjects(covariates)
    problems = sorted(frame.problems, key=lambda problem: problem.row or 0)
    if errors := [problem for problem in problems if problem.severity == "error"]:
        raise InvalidInputError(errors)
    return NonmemData(found, problems)


def _without_comments(frame: Frame) -> Frame:
    """Drop the rows that are commented out, with a # in front or with a C in a column named C."""
    marks = zip(frame.column("ID"), frame.column("C"), strict=True)
    keep = [not (subject.startswith("#") or mark.upper().startswith(("C", "#"))) for subject, mark in marks]
    if all(keep):
        return frame
    cause = f"is marked as a comment, and was passed over{_more(keep.count(False))}"
    frame.add(Problem(cause, frame.file, frame.rows[keep.index(False)], severity="warning"))
    return frame.only([index for index, kept in enumerate(keep) if kept])


def _code(cell: str) -> str:
    """Read 7.0000E+00 and 7.0, as NONMEM and pandas print them, as 7. Other spellings, such as 007, stay as typed."""
    return f"{float(cell):.0f}" if _PRINTED_WHOLE.fullmatch(cell) and float(cell).is_integer() else cell


def _more(rows: int) -> str:
    return f" (the first of {rows:,} such rows)" if rows > 1 else ""


class _Reader:
    def __init__(self, frame: Frame, route: Route, with_pd: bool, lloq: float | None) -> None:
        self._frame, self._route, self._with_pd, self._lloq = frame, route, with_pd, lloq
        blank = [None] * len(frame.rows)
        self._numbers: dict[str, Sequence[float | None]] = {
            role: read_numbers(frame, role, None) if role in frame.cells else blank for role in _NUMERIC
        }
        texts, self._below = split_censored(frame.column("DV"))
        self._numbers["DV"] = read_numbers(frame, "DV", None, texts, "a number, BLQ, or a limit such as <0.05")
        self._dose_rows: list[int] = []
        self._observation_rows: list[int] = []
        self._doses_left = limits.MAX_ROWS
        self._noted: dict[tuple[str, str, bool], list[int]] = defaultdict(list)
        for role in ("TIME", "DUR", "II"):
            self._to_hours(role)

    def _unit_of(self, role: str) -> str | None:
        """Return the unit of time in a heading such as `Time (min)` or `TIME_MIN`."""
        ending = _UNIT_ENDING.fullmatch(self._frame.headings.get(role, ""))
        return self._frame.notes.get(role) or (ending[1] if ending else None)

    def _to_hours(self, role: str) -> None:
        unit = self._unit_of(role) or self._unit_of("TIME") or "h"
        try:
            factor = units.factor(unit, "h")
        except units.UnitError as error:
            self._frame.column_error(role, f"is in {shown(unit)}, which {error}")
            return
        if role == "TIME":
            self._numbers["RATE"] = [rate and (rate / factor if rate > 0 else rate) for rate in self._numbers["RATE"]]
        self._numbers[role] = [value and units.scaled(value, factor) for value in self._numbers[role]]

    def _note(self, index: int, role: str, cause: str, *, error: bool = False) -> None:
        """Note a problem that may recur on many rows. It is reported once, at its first row, with a count."""
        self._noted[role, cause, error].append(index)

    def _refuse(self, index: int, role: str, feature: str) -> None:
        remedy = f"; if the column only labels rows, read the file with --ignore {self._frame.headings[role]}"
        self._note(index, role, f"asks for {feature}, which is not modelled{remedy * (role != 'EVID')}", error=True)

    def subjects(self, covariates: Sequence[str]) -> list[Subject]:
        frame = self._frame
        ids, labels = list(map(_code, read_names(frame, "ID"))), read_names(frame, "PATIENT_ID")
        everyone: dict[str, _Events] = {}
        for index, subject in enumerate(ids):
            if subject in ("", "."):
                frame.error(index, "ID", "is empty; expected the subject's identifier")
            if self._numbers["TIME"][index] is None:
                frame.error(index, "TIME", "has no value; expected a time in hours")
            if index not in frame.failed:
                events = everyone.get(subject) or everyone.setdefault(subject, _Events(labels[index] or subject))
                self._classify(index, events)
                events.rows.append(index)
        if len(everyone) > MAX_PATIENTS:
            raise limits.refusal(f"has {len(everyone):,} subjects, past the limit of {MAX_PATIENTS:,}", frame.file)
        analytes = dict(zip(self._observation_rows, self._analytes(), strict=True))
        for index, analyte in analytes.items():
            self._observe(index, analyte, everyone[ids[index]])
        self._check_units(analytes)
        self._check_subjects(everyone)
        self._check_layout(everyone)
        values = {name: read_numbers(frame, covariate_column(name), None) for name in covariates}
        found = [
            Subject(
                events.label,
                Dosing(*np.array(sorted(events.doses.values()), dtype=float).reshape(-1, 3).T.copy()),
                _observations(events.observed["pk"]),
                _observations(events.observed["pd"]),
                dict(self._baseline(events, values)),
            )
            for events in everyone.values()
        ]
        for (role, cause, error), indices in self._noted.items():
            (frame.error if error else frame.warn)(indices[0], role, cause + _more(len(indices)))
        self._check_contents(found)
        return found

    def _classify(self, index: int, events: _Events) -> None:
        frame, numbers = self._frame, self._numbers
        amount, event, unobserved = numbers["AMT"][index], numbers["EVID"][index], numbers["MDV"][index]
        censored = index in self._below or bool(numbers["CENS"][index] or numbers["BLQ"][index])
        measured = censored or numbers["DV"][index] is not None
        if unobserved not in (None, 0, 1):
            frame.error(index, "MDV", "must be 0 or 1")
        elif event in _RESETS and events.rows:
            self._refuse(index, "EVID", "a reset of the compartments")
        elif event not in (None, 0, 2, *_RESETS, *_DOSE_EVENTS):
            self._refuse(index, "EVID", "an event other than an observation (0), a dose (1, 101) or a note (2)")
        elif amount and event in (0, 2, 3):
            frame.error(index, "AMT", f"is an amount on a row whose EVID, {event:g}, is not a dose")
        elif amount or event in (4, *_DOSE_EVENTS):
            self._dose(index, events)
            if event is None and unobserved == 0 and numbers["DV"][index]:
                self._observation_rows.append(index)
                if frame.headings["AMT"].upper().startswith("DOSE"):
                    cause = "is on a sample's row, so it may only label the subject; name it AMT if each is a dose"
                    self._note(index, "AMT", cause, error=True)
            elif numbers["DV"][index] and not unobserved and event is None:
                cause = "is on a dose's row, which NONMEM and Monolix read differently; give it its own row, or an MDV"
                self._note(index, "DV", cause, error=True)
            elif numbers["DV"][index] and not unobserved:
                self._note(index, "DV", "is on a dose's row, and is not used")
        elif event or unobserved:
            if censored and not event:
                self._note(index, "MDV", "leaves out a value below the limit; with MDV 0 it is used as censored")
        elif measured:
            self._observation_rows.append(index)
        elif unobserved == 0:
            frame.error(index, "DV", "has no value, on a row whose MDV is 0")
        else:
            self._note(index, "DV", "has no value and no dose, so the row is not used")

    def _dose(self, index: int, events: _Events) -> None:
        frame = self._frame
        time_h, amount, rate, duration_h, extra, interval_h, steady = (
            self._numbers[role][index] or 0.0 for role in ("TIME", "AMT", "RATE", "DUR", "ADDL", "II", "SS")
        )
        if amount <= 0:
            if amount == 0 and self._numbers["AMT"][index] is not None:
                return self._note(index, "AMT", "is a dose of nothing, and is not used")
            return frame.error(index, "AMT", "must be above 0 on a dose's row")
        self._dose_rows.append(index)
        if steady:
            self._refuse(index, "SS", "steady-state dosing (SS)")
        if rate < 0:
            self._refuse(index, "RATE", "an estimated rate or duration (RATE -1 or -2)")
        elif duration_h < 0:
            frame.error(index, "DUR", "must not be negative")
        elif rate and duration_h and not math.isclose(amount / rate, duration_h, rel_tol=0.01):
            frame.error(index, "RATE", "disagrees with the row's amount and duration")
        elif (rate or duration_h) and self._route != "infusion":
            cause = f"makes this dose an infusion, but the route is {self._route}"
            self._note(index, "RATE" if rate else "DUR", cause, error=True)
        if extra < 0 or extra != int(extra) or extra >= self._doses_left:
            return frame.error(index, "ADDL", f"must be a whole number, and keep the doses within {limits.MAX_ROWS:,}")
        if extra and interval_h <= 0:
            return frame.error(index, "ADDL", "needs II, the hours between doses, above 0")
        if interval_h and not (extra or steady):
            self._note(index, "II", "has no ADDL, so the row is one dose")
        self._doses_left -= int(extra) + 1
        duration_h = duration_h or (amount / rate if rate > 0 else 0.0)
        for repeat in range(int(extra) + 1):
            at_h = time_h + repeat * interval_h
            if at_h in events.doses:
                cause = f"gives subject {events.label} a second dose at {at_h:g} h; if the clock restarts, use a new ID"
                return frame.error(index, "TIME", cause)
            events.doses[at_h] = (at_h, amount, duration_h)

    def _analytes(self) -> list[str | None]:
        frame, rows = self._frame, self._observation_rows
        cells = [frame.cells["DVID"][index] for index in rows] if "DVID" in frame.cells else []
        if all(map(is_missing, cells)):
            if second := self._second_value("CMT", rows):
                cause = "is a second observed compartment; add a DVID column (1 concentration, 2 biomarker)"
                self._note(second, "CMT", cause, error=True)
            return ["pk"] * len(rows)
        kinds = Frame(frame.file, [frame.rows[index] for index in rows], {"DVID": cells})
        analytes = read_words(kinds, "DVID", _ANALYTES, "")
        for index, analyte in zip(rows, analytes, strict=True):
            if analyte is None:
                self._note(index, "DVID", "must be 1 (concentration) or 2 (biomarker) on an observation", error=True)
        return analytes

    def _observe(self, index: int, analyte: str | None, events: _Events) -> None:
        if analyte == "pd" and not self._with_pd:
            self._note(index, "DVID", "marks a biomarker value, which a fit of concentrations alone does not use")
        if analyte is None or (analyte == "pd" and not self._with_pd):
            return
        time_h, value, censoring, floor, flagged, own_limit = (
            self._numbers[role][index] for role in ("TIME", "DV", "CENS", "LIMIT", "BLQ", "LLOQ")
        )
        limit = own_limit or (self._lloq if analyte == "pk" else None)
        if censoring not in (None, 0, 1):
            return self._refuse(index, "CENS", "censoring from above")
        if censoring or index in self._below:
            limit = value if value and value > 0 else limit
        elif flagged and value and limit and value > limit:
            return self._frame.error(index, "DV", f"is above the limit, {limit:g}, yet is flagged as below it")
        censored = bool(censoring or flagged or index in self._below or (limit and value is not None and value < limit))
        value = limit if censored else value
        if value is None or (censored and value <= 0):
            cause = "is below a limit of quantification that is given nowhere; give it as <0.05, in LLOQ, or by --lloq"
            return self._frame.error(index, "DV", cause)
        if censored and floor is not None and floor >= value:
            return self._frame.error(index, "LIMIT", f"must be below the limit of quantification, {value:g}")
        if self._route == "bolus" and analyte == "pk" and value and not censored and time_h in events.doses:
            self._note(index, "TIME", "is that of a bolus, so the sample counts as drawn before it, in any row order")
        if value in _MISSING_CODES:
            self._note(index, "DV", "is fitted as a value; if it stands for none, write a point in its place")
        floor = floor if censored and floor is not None else -math.inf
        events.observed[analyte].append((time_h or 0.0, value, censored, floor))

    def _second_value(self, role: str, rows: Sequence[int]) -> int | None:
        """Find the first of `rows` whose cell differs from the earlier ones, ignoring 0, which is NONMEM's default."""
        cells = self._frame.cells.get(role)
        named = [(i, code) for i in rows if not is_missing(code := _code(cells[i])) and code != "0"] if cells else []
        return next((index for index, cell in named if cell != named[0][1]), None)

    def _check_units(self, analytes: Mapping[int, str | None]) -> None:
        """Values are not converted, so the doses, and each analyte's values, must share one unit."""
        cells = self._frame.column("UNIT")
        firsts: dict[str | None, str] = {}
        for index, kind in (*((index, "dose") for index in self._dose_rows), *analytes.items()):
            unit = cells[index]
            if not is_missing(unit) and units.normalised(firsts.setdefault(kind, unit)) != units.normalised(unit):
                cause = f"is not {shown(firsts[kind])}, as on earlier rows of its kind; convert them to one unit"
                self._note(index, "UNIT", f"{cause}, or pass --ignore {self._frame.headings['UNIT']}", error=True)

    def _check_subjects(self, everyone: Mapping[str, _Events]) -> None:
        dosed, times = set(self._dose_rows), self._numbers["TIME"]
        for events in everyone.values():
            if not events.doses and any(value > 0 and not below for _, value, below, _ in events.observed["pk"]):
                self._note(events.rows[0], "ID", "has concentrations, but no doses")
            for earlier, later in pairwise(events.rows):
                if later in dosed and later > earlier + 1 and (times[later] or 0) < (times[earlier] or 0):
                    self._note(later, "ID", "comes back with an earlier dose; unlike in NONMEM, it is the same subject")

    def _check_layout(self, everyone: Mapping[str, _Events]) -> None:
        frame = self._frame
        for role, feature in (("CMT", "doses into a second compartment"), ("ADM", "a second kind of administration")):
            if second := self._second_value(role, self._dose_rows):
                self._refuse(second, role, feature)
        if dated := [index for index, cell in enumerate(frame.cells.get("DATE", ())) if not is_missing(cell)]:
            self._refuse(dated[0], "DATE", "times by the calendar")
        times = self._numbers["TIME"]
        for events in everyone.values() if "OCC" in frame.cells else ():
            spans: dict[str, list[float]] = defaultdict(list)
            for index in events.rows:
                spans[frame.cells["OCC"][index]].append(times[index] or 0.0)
            ordered = sorted((min(span), max(span)) for span in spans.values())
            if any(later[0] < earlier[1] for earlier, later in pairwise(ordered)):
                self._refuse(events.rows[-1], "OCC", "occasions whose clocks overlap")

    def _check_contents(self, found: Sequence[Subject]) -> None:
        if any(problem.severity == "error" for problem in self._frame.problems):
            return
        lacks = {
            "has no doses": not self._dose_rows,
            "has no concentrations": not any(len(subject.pk.time_h) for subject in found),
            "has no biomarker values (DVID 2)": self._with_pd and not any(len(s.pd.time_h) for s in found),
            "has no RATE or duration above 0, but the route is infusion": self._route == "infusion"
            and not any(subject.dosing.duration_h.any() for subject in found),
        }
        self._frame.problems += [Problem(cause, self._frame.file) for cause, holds in lacks.items() if holds]

    def _baseline(self, events: _Events, values: Mapping[str, Sequence[float | None]]) -> Iterator[tuple[str, float]]:
        rows = sorted(events.rows, key=lambda index: self._numbers["TIME"][index] or 0.0)
        for name, column in values.items():
            given = [(index, value) for index in rows if (value := column[index]) is not None]
            if not given:
                self._note(rows[0], covariate_column(name), "is missing for a subject, who gets the reference value")
                continue
            yield name, given[0][1]
            if changed := next((index for index, value in given if value != given[0][1]), None):
                self._note(changed, covariate_column(name), "changes within a subject; the earliest value is used")


def _observations(rows: list[tuple[float, float, bool, float]]) -> Observations:
    """Sort observations by time, then replicates by value with censored ones last, whatever the file's order."""
    rows = sorted(rows, key=lambda row: (row[0], row[2], row[1]))
    time_h, value, censored, floor = np.array(rows, dtype=float).reshape(-1, 4).T.copy()
    return Observations(time_h, value, censored.astype(bool), floor if np.isfinite(floor).any() else None)


def write_nonmem(protocol: Protocol, data_at_cut: DataAtCut) -> str:
    """Write the subjects that an analysis fits. ID is a number, as NONMEM needs, and PATIENT_ID is the trial's own."""
    covariates = [
        name for name in protocol.covariate_names if any(name in p.covariates for p in data_at_cut.data.patients)
    ]
    header = ("ID", "TIME", "EVID", "MDV", "AMT", "RATE", "DUR", "DV", "DVID", "CENS", *covariates, "PATIENT_ID")
    rows = [
        (number, *event, *(subject.covariates.get(name, ".") for name in covariates), subject.id)
        for number, subject in enumerate(subjects(protocol, courses(protocol, data_at_cut)), 1)
        for event in _event_rows(subject)
    ]
    return write_csv(header, rows)


def _event_rows(subject: Subject) -> list[tuple[float | str, ...]]:
    """List a subject's rows by time. A sample precedes a dose at the same time, so NONMEM reads it as a trough."""
    rows: list[tuple[float | str, ...]] = []
    for kind, seen in ((1, subject.pk), (2, subject.pd)):
        for time_h, value, censored in zip(seen.time_h, seen.value, seen.censored, strict=True):
            rows.append((time_h, 0, 0, ".", ".", ".", value, kind, int(censored)))
    dosing = subject.dosing
    for time_h, amount_mg, duration_h in zip(dosing.time_h, dosing.amount_mg, dosing.duration_h, strict=True):
        rate, length = (amount_mg / duration_h, duration_h) if duration_h else (".", ".")
        rows.append((time_h, 1, 1, amount_mg, rate, length, ".", ".", "."))
    return sorted(rows, key=lambda row: row[:2]) or [(0, 2, 1, ".", ".", ".", ".", ".", ".")]
