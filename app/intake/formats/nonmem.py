"""Reads NONMEM and Monolix style data files, which have one row per dose or observation.

Values stay in the file's units, and times are converted to hours.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from types import MappingProxyType

from app.intake import limits
from app.intake.formats.nonmem_columns import read_columns
from app.intake.formats.nonmem_covariates import categorical_covariate, numeric_covariate
from app.intake.formats.nonmem_doses import RESETS, DoseReader
from app.intake.formats.nonmem_rows import Conventions, Rows, code
from app.intake.formats.nonmem_samples import SampleReader, outputs_of, series
from app.intake.text import is_missing, shown
from app.intake.values import units
from app.intake.values.words import read_names
from app.problems import InvalidInputError, Problem
from models.pkpd.data import Subject
from models.pkpd.specification import Route, System
from models.pkpd.structural.language import TIME, parse
from models.pkpd.structural.systems import used_names
from rules.protocol import MAX_PATIENTS

__all__ = ["Conventions", "NonmemData", "read_nonmem"]

# 101 is RxODE's code for a dose into the first compartment.
_DOSE_EVENTS = (1, 101)
_AS_WRITTEN = Conventions()


@dataclass(frozen=True)
class NonmemData:
    """`levels` gives, for each categorical covariate, the code that stands for each level in `Subject.covariates`."""

    subjects: list[Subject]
    warnings: list[Problem]
    levels: Mapping[str, Mapping[str, float]] = field(default_factory=dict)


def read_nonmem(
    content: bytes,
    name: str,
    *,
    route: Route | None,
    with_pd: bool = False,
    outputs: Mapping[str, str] | None = None,
    drugs: Collection[str] = ("pk",),
    ignore: Sequence[str] = (),
    mapping: Mapping[str, str] = MappingProxyType({}),
    covariates: Sequence[str] = (),
    categories: Collection[str] = (),
    lloq: float | Mapping[str, float] | None = None,
    conventions: Conventions = _AS_WRITTEN,
    system: System | None = None,
) -> NonmemData:
    """Read the file's subjects, or raise InvalidInputError.

    A built-in model gives its `route`, and `with_pd` if it has a biomarker. A model in equations gives no route, each
    of its `outputs` with its DVID, and the `drugs` among them, which are zero until a dose. `mapping` is from role to
    column, as {"DV": "CONC"}. The `covariates` that are also in `categories` are read as such. `lloq` is by output, or
    else that of the drugs. The file's compartments and resets are checked against the `system`, if one is given.
    """
    name, dvids = shown(name), outputs or ({"pk": "1", "pd": "2"} if with_pd else {"pk": "1"})
    drugs = [output for output in dvids if output in drugs]
    if len(content) > limits.MAX_UPLOAD_BYTES:
        raise limits.too_large(name, limits.MAX_UPLOAD_BYTES)
    if not isinstance(lloq, Mapping):
        if lloq is not None and not 0 < lloq < math.inf:
            raise limits.refusal(f"cannot have {lloq:g} as its limit of quantification; that must be above 0", name)
        lloq = dict.fromkeys(drugs or list(dvids)[:1], lloq) if lloq else {}
    rows = Rows(read_columns(content, name, ignore, mapping, covariates, dosed=bool(drugs)), conventions)
    reader = _Reader(rows, route, dvids, drugs, system)
    found, levels = reader.subjects(lloq, covariates, categories)
    rows.report_notes()
    reader.check_contents(found)
    problems = sorted(rows.frame.problems, key=lambda problem: problem.row or 0)
    if errors := [problem for problem in problems if problem.severity == "error"]:
        raise InvalidInputError(errors)
    return NonmemData(found, problems, levels)


class _Reader:
    """This sorts the rows into subjects, doses and observations. `_members` has each subject's rows, in order."""

    def __init__(
        self, rows: Rows, route: Route | None, dvids: Mapping[str, str], drugs: Sequence[str], system: System | None
    ) -> None:
        self._rows, self._route, self._dvids, self._drugs, self._system = rows, route, dvids, drugs, system
        self._dosed: list[int] = []
        self._observed: list[int] = []
        self._members: dict[str, list[int]] = defaultdict(list)
        frame = rows.frame
        for index, subject in enumerate(map(code, read_names(frame, "ID"))):
            if subject in ("", "."):
                frame.error(index, "ID", "is empty; expected the subject's identifier")
            if rows.numbers["TIME"][index] is None:
                frame.error(index, "TIME", "has no value; expected a time in hours")
            if index not in frame.failed:
                self._classify(index)
                self._members[subject].append(index)
        if len(self._members) > MAX_PATIENTS:
            raise limits.refusal(f"has {len(self._members):,} subjects, past the limit of {MAX_PATIENTS:,}", frame.file)

    def _classify(self, index: int) -> None:
        rows, frame, numbers = self._rows, self._rows.frame, self._rows.numbers
        amount, event, unobserved = numbers["AMT"][index], numbers["EVID"][index], numbers["MDV"][index]
        censored = index in rows.below or bool(numbers["CENS"][index] or numbers["BLQ"][index])
        steady_infusion = not amount and numbers["SS"][index] == 1 and numbers["RATE"][index] and event not in (0, 2, 3)
        if unobserved not in (None, 0, 1):
            frame.error(index, "MDV", "must be 0 or 1")
        elif event not in (None, 0, 2, *RESETS, *_DOSE_EVENTS):
            rows.refuse(
                index, "EVID", "an event other than an observation (0), a dose (1), a note (2) or a reset (3, 4)"
            )
        elif amount and event in (0, 2, 3):
            frame.error(index, "AMT", f"is an amount on a row whose EVID, {event:g}, is not a dose")
        elif amount or steady_infusion or event in (4, *_DOSE_EVENTS):
            if steady_infusion or (amount or 0) > 0:
                self._dosed.append(index)
            elif amount == 0:
                rows.note(index, "AMT", "is a dose of nothing, and is not used")
            else:
                frame.error(index, "AMT", "must be above 0 on a dose's row")
            if not unobserved and (numbers["DV"][index] or index in rows.below):
                self._sample_on_a_dose_row(index, event, unobserved)
        elif event or unobserved:
            if censored and not event:
                rows.note(index, "MDV", "leaves out a value below the limit; with MDV 0 it is used as censored")
        elif censored or numbers["DV"][index] is not None:
            self._observed.append(index)
        elif unobserved == 0:
            frame.error(index, "DV", "has no value, on a row whose MDV is 0")
        else:
            rows.note(index, "DV", "has no value and no dose, so the row is not used")

    def _sample_on_a_dose_row(self, index: int, event: float | None, unobserved: float | None) -> None:
        rows = self._rows
        if rows.conventions.samples_on_dose_rows or (event is None and unobserved == 0):
            self._observed.append(index)
            if rows.frame.headings.get("AMT", "").upper().startswith("DOSE"):
                cause = "is on a sample's row, so it may only label the subject; name it AMT if each is a dose"
                rows.note(index, "AMT", cause, error=True)
        elif event is None and rows.numbers["DV"][index]:
            cause = "is on a dose's row, which NONMEM and Monolix read differently; to use it as Monolix does, pass"
            rows.note(index, "DV", f"{cause} --samples-on-dose-rows, or else give an MDV", error=True)
        else:
            rows.note(index, "DV", "is on a dose's row, and is not used")

    def subjects(
        self, lloqs: Mapping[str, float], covariates: Sequence[str], categories: Collection[str]
    ) -> tuple[list[Subject], dict[str, Mapping[str, float]]]:
        rows, built_in = self._rows, self._route is not None
        output_of = outputs_of(rows, self._observed, self._dvids, built_in)
        samples = SampleReader(rows, lloqs, signed=() if built_in else self._dvids.keys() - self._drugs)
        measured = {index: one for index, output in output_of.items() if (one := samples.read(index, output))}
        drug = {i for i, one in measured.items() if output_of[i] in self._drugs and one.value > 0 and one.side < 1}
        doses = DoseReader(rows, self._route, uses_time=bool(self._system and TIME in used_names(self._system)))
        dosed, own_labels = set(self._dosed), read_names(rows.frame, "PATIENT_ID")
        labels = [own_labels[indices[0]] or subject for subject, indices in self._members.items()]
        timelines = [doses.timeline(*each, dosed, drug) for each in zip(labels, self._members.values(), strict=True)]
        self._check_units(output_of)
        self._check_layout()
        self._check_compartment()

        in_time_order = [sorted(line.time_h, key=line.time_h.__getitem__) for line in timelines]
        values, levels = {}, {}
        for name in covariates:
            if name in categories:
                values[name], levels[name] = categorical_covariate(rows, name, in_time_order)
            else:
                values[name] = numeric_covariate(rows, name, in_time_order)
        found = []
        for place, (label, line) in enumerate(zip(labels, timelines, strict=True)):
            own = [(output_of[i], (time_h, measured[i])) for i, time_h in line.time_h.items() if i in measured]
            by_output = {
                output: series([sample for name, sample in own if name == output], rows.conventions.truncate)
                for output in self._dvids
            }
            baseline = {name: column[place] for name, column in values.items() if column}
            found.append(Subject.of(label, line.dosing, by_output, baseline))
        return found, levels

    def _check_units(self, output_of: Mapping[int, str]) -> None:
        """Values are not converted, so the doses, and each output's values, must share one unit."""
        rows, cells = self._rows, self._rows.frame.column("UNIT")
        firsts: dict[str | None, str] = {}
        for index, kind in (*((index, None) for index in self._dosed), *output_of.items()):
            unit = cells[index]
            if not is_missing(unit) and units.normalised(firsts.setdefault(kind, unit)) != units.normalised(unit):
                cause = f"is not {shown(firsts[kind])}, as on earlier rows of its kind; convert them to one unit"
                rows.note(index, "UNIT", f"{cause}, or pass --ignore {rows.frame.headings['UNIT']}", error=True)

    def _check_layout(self) -> None:
        rows, dosed = self._rows, set(self._dosed)
        for role, feature in (("CMT", "doses into a second compartment"), ("ADM", "a second kind of administration")):
            if second := rows.second_value(role, self._dosed):
                rows.refuse(second, role, f"two routes, by {feature}")
        if dated := [index for index, cell in enumerate(rows.frame.cells.get("DATE", ())) if not is_missing(cell)]:
            rows.refuse(dated[0], "DATE", "times by the calendar")
        for indices in self._members.values():
            if second := rows.second_value("OCC", indices):
                cause = "is a second occasion; variability between occasions is not modelled, so all share one η"
                rows.note(second, "OCC", cause)
                continue
            for earlier, later in pairwise(indices):
                goes_back = later > earlier + 1 and rows.time_h(later) < rows.time_h(earlier)
                if goes_back and later in dosed and rows.numbers["EVID"][later] not in RESETS:
                    rows.note(later, "ID", "comes back with an earlier dose; unlike in NONMEM, it is the same subject")

    def _check_compartment(self) -> None:
        """CMT does not place a dose, so warn where rxode2 would take it for another state than the model does."""
        if not (self._system and "CMT" in self._rows.frame.cells):
            return
        states, dosed = parse(self._system.equations).derivatives, self._system.doses_into
        by_cell = {cell: state for place, state in enumerate(states, 1) for cell in (state, str(place))}
        for index in self._dosed:
            if (state := by_cell.get(code(self._rows.frame.cells["CMT"][index]), dosed)) != dosed:
                cause = f"points to the state {state}, but doses go into {dosed}; to change that, set doses_into"
                self._rows.note(index, "CMT", cause)

    def check_contents(self, found: Sequence[Subject]) -> None:
        frame = self._rows.frame
        if any(problem.severity == "error" for problem in frame.problems):
            return
        labels = {"pk": "concentrations", "pd": "biomarker values (DVID 2)"} if self._route else {}
        lacks = ["doses"] if self._drugs and not self._dosed else []
        lacks += [
            labels.get(output) or f"values of {output} (DVID {shown(dvid)})"
            for output, dvid in self._dvids.items()
            if not any(len(subject.observations(output).value) for subject in found)
        ]
        infused = (one.dosing.duration_h.any() or any(r.duration_h for r in one.dosing.resets) for one in found)
        if self._route == "infusion" and not any(infused):
            lacks.append("RATE or duration above 0, but the route is infusion")
        frame.problems += [Problem(f"has no {what}", frame.file) for what in lacks]
