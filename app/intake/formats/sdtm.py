"""Extracts the trial's tables from CDISC SDTM domains."""

import re
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from hashlib import sha256
from itertools import pairwise

from app.intake import limits
from app.intake.files.frames import Frame, Layout, read_frame
from app.intake.files.sheets import Sheet, StoredNumber
from app.intake.formats.extracts import Extraction, Moment, list_codes, select_as_table, set_times
from app.intake.formats.mappings import Sdtm
from app.intake.tables.layouts import REQUIRED
from app.intake.tables.readers import split_censored
from app.intake.text import is_missing, shown, simplified
from app.intake.values.times import in_words, read_times, same_day
from app.problems import InvalidInputError, Problem
from rules.records import Analyte, hours_between

_PURPOSES = {
    "DM": "the patients, their arms and their deaths",
    "DS": "the times of randomisation and withdrawal",
    "EX": "the doses",
    "PC": "the concentrations",
    "LB": "the biomarker",
    "AE": "the adverse events",
    "HO": "the ICU stays, whose ends are the discharges",
}
_RESULTS = "--STRESC --STRESU --ORRES --ORRESU --LLOQ --SPEC --STAT"
# Each domain's required variables, then its optional ones.
_VARIABLES = {
    "DM": ("ARMCD DTHDTC", "SITEID DTHFL ARMNRS"),
    "DS": ("DSDECOD DSSTDTC", "DSSCAT"),
    "EX": ("EXTRT EXDOSE EXDOSU EXSTDTC", "EXENDTC EXDUR EXDOSFRQ EXOCCUR EXADJ"),
    "PC": ("PCTESTCD PCDTC", _RESULTS.replace("--", "PC")),
    "LB": ("LBTESTCD LBDTC", _RESULTS.replace("--", "LB")),
    "AE": ("AETERM AESTDTC AESER AEREL", "AEDECOD AETOXGR AESEV AEOCCUR AEOUT AESDTH"),
    "HO": ("HOTERM HOENDTC", "HODECOD HOOCCUR HOSTDTC"),
}
_DURATION = re.compile(r"PT(?:([0-9]{1,9}(?:\.[0-9]{1,9})?)H)?(?:([0-9]{1,9})M)?(?:([0-9]{1,9})S)?")
_SINGLE_DOSE = ("ONCE", "CONTINUOUS")
_LONGEST_SWALLOW_H = 1
_LONGEST_TRANSFER_H = 1
_OF_TREATMENT = re.compile(r"(?i)treatment|drug|medication")


def domain_of(name: str) -> str | None:
    """Return the SDTM domain that a file or a sheet is named after."""
    return next((part.upper() for part in reversed(name.split("/")) if part.upper() in _PURPOSES), None)


def extract_sdtm(sheets: Sequence[Sheet], mapping: Sdtm, source: str, found: Extraction) -> None:
    domains = _read_domains(sheets, mapping, source, found)
    if "DM" in domains:
        _Study(domains, mapping, found).extract()
    found.problems += [problem for frame in domains.values() for problem in frame.problems]


def _read_domains(sheets: Sequence[Sheet], mapping: Sdtm, source: str, found: Extraction) -> dict[str, Frame]:
    frames = {}
    for domain, (required, optional) in _VARIABLES.items():
        if domain == "LB" and not found.protocol.pkpd.pd_error:
            continue
        needed = required.split()
        if domain == "DM":
            needed += filter(None, (mapping.randomised_at, mapping.last_seen_at, *mapping.covariates.values()))
        names = {simplified(name): name.upper() for name in (*needed, *optional.split())}
        names[simplified(mapping.subject)] = "subject"
        own = [sheet for sheet in sheets if domain_of(sheet.name) == domain]
        try:
            if len(own) != 1:
                state = "more than one" if own else "no"
                raise limits.refusal(f"has {state} {domain} domain; an analysis needs {_PURPOSES[domain]}", source)
            layout = Layout(names, ("subject", *map(str.upper, needed)), warn_of_unused=False)
            frames[domain] = read_frame(own[0], layout)
        except InvalidInputError as error:
            found.problems += error.problems
    return frames


def _among(frame: Frame, indices: Iterable[int], variable: str, codes: Iterable[str]) -> list[int]:
    wanted, cells = {code.upper() for code in codes}, frame.column(variable)
    return [index for index in indices if cells[index].upper() in wanted]


def _first_given(frame: Frame, indices: Sequence[int], *variables: str) -> list[str]:
    columns = [frame.column(variable) for variable in variables]
    return [next((cells[i] for cells in columns if not is_missing(cells[i])), "") for i in indices]


def _ids_for_regradings(frame: Frame) -> list[str]:
    """SDTM gives an event a new row when its grade changes. All are kept, under identifiers made from their content."""
    rows = list(zip(*map(frame.column, REQUIRED["adverse_events"]), strict=True))
    gradings = Counter(row[:3] for row in set(rows))
    return [f"AE-{sha256(repr(row).encode()).hexdigest()[:16]}" if gradings[row[:3]] > 1 else "" for row in rows]


class _Study:
    def __init__(self, domains: Mapping[str, Frame], mapping: Sdtm, found: Extraction) -> None:
        self._domains, self._mapping, self._found = domains, mapping, found
        dm = self._dm = domains["DM"]
        everyone = range(len(dm.rows))
        failures = set(_among(dm, everyone, "ARMCD", mapping.not_randomised))
        arms, reasons = dm.column("ARMCD"), dm.column("ARMNRS")
        failures |= {index for index in everyone if is_missing(arms[index]) and not is_missing(reasons[index])}
        self._enrolled = [index for index in everyone if index not in failures]
        self._ids = [dm.cells["subject"][index] for index in self._enrolled]
        self._outsiders = {dm.cells["subject"][index] for index in failures} - set(self._ids)
        self._unreadable: set[str] = set()
        found.left_out(dm, len(failures), "subjects who were not randomised, in this and every other domain")

    def extract(self) -> None:
        randomised = self._patients()
        if "EX" in self._domains:
            self._doses(self._domains["EX"])
        if "PC" in self._domains:
            self._samples("PC", "pk", self._mapping.pk_test, self._mapping.pk_specimen)
        if "LB" in self._domains:
            self._samples("LB", "pd", self._mapping.pd_test, self._mapping.pd_specimen)
        if "AE" in self._domains:
            self._adverse_events(self._domains["AE"])
        self._outcomes(randomised)

    def _rows(self, domain: str) -> list[int]:
        """Select a domain's rows for randomised subjects, without those marked as not done or as not having occurred.

        Anyone who was dosed must be accounted for, so their doses stay in and are reported as an unknown patient's.
        """
        frame, outsiders = self._domains[domain], () if domain == "EX" else self._outsiders
        rows = [index for index, subject in enumerate(frame.cells["subject"]) if subject not in outsiders]
        void = {*_among(frame, rows, f"{domain}OCCUR", ["N"]), *_among(frame, rows, f"{domain}STAT", ["NOT DONE"])}
        self._found.left_out(frame, len(void), "marked as not done, or as not having occurred")
        return [index for index in rows if index not in void]

    def _chosen(self, frame: Frame, rows: list[int], variable: str, key: str, codes: Sequence[str]) -> list[int]:
        """Select the rows that have one of the mapping's codes. If it gives none, all rows must have the same code."""
        present = sorted({frame.column(variable)[index].upper() for index in rows})
        chosen = _among(frame, rows, variable, codes) if codes else rows
        if (codes and rows and not chosen) or (not codes and len(present) > 1):
            cause = f"has {list_codes(present)}; set sdtm.{key} in the mapping to the ones that this trial uses"
            self._found.problems.append(Problem(cause, frame.file, column=variable))
            return []
        others = set(present) - {code.upper() for code in codes}
        self._found.left_out(frame, len(rows) - len(chosen), f"{variable} is {list_codes(others)}")
        return chosen

    def _times(self, frame: Frame, rows: Sequence[int], variable: str, *, dates: bool) -> dict[str, list[Moment]]:
        """Each subject's times in order. A subject whose rows have none gets an empty list."""
        part = select_as_table(frame, rows, {"patient_id": "subject", "time": variable.upper()})
        moments = self._found.moments(part, "time", dates=dates)
        self._found.problems += part.problems
        self._unreadable |= {part.cells["patient_id"][index] for index in part.failed}
        times: dict[str, list[Moment]] = defaultdict(list)
        for index, subject in enumerate(part.cells["patient_id"]):
            times[subject] += [moments[index]] if index in moments else []
        return {subject: sorted(found) for subject, found in times.items()}

    def _dispositions(self, codes: Sequence[str], *, dates: bool, but: Container[int] = ()) -> dict[str, list[Moment]]:
        if not (ds := self._domains.get("DS")):
            return {}
        rows = [index for index in _among(ds, self._rows("DS"), "DSDECOD", codes) if index not in but]
        for index in rows:
            if is_missing(ds.cells["DSSTDTC"][index]):
                ds.error(index, "DSSTDTC", f"has no time for {shown(ds.cells['DSDECOD'][index])}")
        return self._times(ds, rows, "DSSTDTC", dates=dates)

    def _withdrawals(self) -> dict[str, list[Moment]]:
        """Return the times of withdrawal from the study. A patient who only stops the drug is still followed."""
        if not (ds := self._domains.get("DS")):
            return {}
        rows, codes, subcategories = self._rows("DS"), self._mapping.withdrawn, ds.column("DSSCAT")
        named = set(_among(ds, rows, "DSDECOD", codes))
        of_treatment = {index for index in rows if _OF_TREATMENT.search(subcategories[index])}
        self._found.left_out(ds, len(named & of_treatment), "DSSCAT says that only the treatment was stopped")
        for index in sorted(set(rows) - named - of_treatment):
            if "WITHDR" in ds.cells["DSDECOD"][index].upper():
                ds.warn(index, "DSDECOD", "is not read as a withdrawal; if it is one, add it to sdtm.withdrawn")
        return self._dispositions(codes, dates=True, but=of_treatment)

    def _deaths(self) -> dict[str, list[Moment]]:
        """Return the times of death. DM and DS must agree on the day. A real time is preferred, and then DM's."""
        dm, deaths = self._dm, self._dispositions(["DEATH"], dates=True)
        dated = self._times(dm, self._enrolled, "DTHDTC", dates=True)
        flagged = set(_among(dm, self._enrolled, "DTHFL", ["Y"]))
        for index, subject in zip(self._enrolled, self._ids, strict=True):
            told = [*dated.get(subject, ()), *deaths.get(subject, ())]
            if other := next((m for m in told if not same_day(m.at, told[0].at, self._found.protocol)), None):
                dm.error(index, "DTHDTC", f"disagrees with a death in DS, on {in_words(other.at)}")
            if index in flagged and is_missing(dm.cells["DTHDTC"][index]) and not told:
                dm.error(index, "DTHFL", "says that the subject died, but DTHDTC gives no time")
            deaths[subject] = sorted(told, key=lambda moment: moment.hour_assumed)
        if ae := self._domains.get("AE"):
            alive = [index for index, subject in enumerate(ae.cells["subject"]) if deaths.get(subject) == []]
            for variable, code in (("AEOUT", "FATAL"), ("AESDTH", "Y")):
                for index in _among(ae, alive, variable, [code]):
                    ae.warn(index, variable, "says that the subject died, but neither DM nor DS gives a death")
        return deaths

    def _patients(self) -> dict[str, list[Moment]]:
        mapping = self._mapping
        columns = {"patient_id": "subject", "arm": "ARMCD", "site": "SITEID"}
        frame = select_as_table(
            self._dm, self._enrolled, columns | {c: v.upper() for c, v in mapping.covariates.items()}
        )
        frame.named_by_mapping = True
        arms = {code.upper(): arm for code, arm in mapping.arms.items()}
        frame.cells["arm"] = [arms.get(code.upper(), code) for code in frame.cells["arm"]]
        if mapping.randomised_at:
            times = self._times(self._dm, self._enrolled, mapping.randomised_at, dates=False)
        else:
            times = self._dispositions(mapping.randomised, dates=False)
        set_times(frame, {"randomised_at": (next(iter(times.get(subject, ())), None) for subject in self._ids)})
        for index, subject in enumerate(self._ids):
            if subject in self._unreadable or not (mapping.randomised_at or "DS" in self._domains):
                frame.failed.add(index)
                frame.reported.add((index, "randomised_at"))
            elif len(set(times.get(subject, ()))) != 1:
                where = mapping.randomised_at or f"DS, where DSDECOD is {' or '.join(mapping.randomised)}"
                frame.error(index, "randomised_at", f"needs exactly one time in {where}")
        self._found.frames.append(("patients", frame))
        return times

    def _doses(self, ex: Frame) -> None:
        rows = self._rows("EX")
        given = [index for index in rows if not re.fullmatch(r"0+([.,]0*)?", ex.cells["EXDOSE"][index])]
        self._found.left_out(ex, len(rows) - len(given), "EXDOSE is 0")
        rows = self._chosen(ex, given, "EXTRT", "treatment", self._mapping.treatment)
        columns = {"patient_id": "subject", "dosed_at": "EXSTDTC", "amount_mg": "EXDOSE", "unit": "EXDOSU"}
        frame = select_as_table(ex, rows, columns | {"end": "EXENDTC", "length": "EXDUR", "frequency": "EXDOSFRQ"})
        confirmed = set(_among(ex, rows, "EXADJ", self._mapping.confirmed_deviation))
        frame.cells["deviation"] = ["yes" if index in confirmed else "no" for index in rows]
        frame.cells["duration_h"] = self._durations(frame)
        self._found.frames.append(("doses", frame))

    def _durations(self, frame: Frame) -> list[str]:
        """Return each infusion's duration, and refuse a row that spans a run of doses without giving their times."""
        protocol = self._found.protocol
        infused = protocol.pkpd.route == "infusion"
        longest_h = max(_LONGEST_SWALLOW_H, *(2 * max(regimen.durations_h) for regimen in protocol.regimens.values()))
        scratch = Frame(frame.file, frame.rows, frame.cells)
        starts, ends = (read_times(scratch, column, protocol).values for column in ("dosed_at", "end"))
        cells = zip(*map(frame.column, ("dosed_at", "end", "length", "frequency")), strict=True)
        durations: list[str] = []
        for index, (start_text, end_text, length, frequency) in enumerate(cells):
            start, end = starts[index], ends[index]
            span_h = hours_between(start, end) if start and end else None
            if span_h is None and (parts := _DURATION.fullmatch(length)):
                span_h = sum(float(part or 0) / 60**place for place, part in enumerate(parts.groups()))
            once = frequency.upper() in _SINGLE_DOSE
            other_day = span_h is None and not is_missing(end_text) and end_text[:10] != start_text[:10]
            if other_day or (span_h and span_h > longest_h and not (once and infused)):
                frame.error(index, "end", "ends a run of doses; each dose needs a row of its own, with its time")
            elif span_h and span_h < 0:
                frame.error(index, "end", "is before the dose started")
            elif span_h is None and not once and not is_missing(frequency) and start:
                frame.warn(index, "frequency", "is on a row with no end time, which is read as one dose")
            durations.append(StoredNumber.of(span_h) if infused and span_h else "")
        return durations

    def _samples(self, domain: str, analyte: Analyte, tests: Sequence[str], specimens: Sequence[str]) -> None:
        source = self._domains[domain]
        rows = self._chosen(source, self._rows(domain), f"{domain}TESTCD", f"{analyte}_test", tests)
        rows = self._chosen(source, rows, f"{domain}SPEC", f"{analyte}_specimen", specimens)
        result = next((r for r in ("STRES", "ORRES") if {f"{domain}{r}", f"{domain}{r}C"} & set(source.cells)), None)
        unit = f"{domain}{result}U"
        if result is None or unit not in source.cells:
            cause = f"needs {domain}STRESC with {domain}STRESU, or {domain}ORRES with {domain}ORRESU"
            self._found.problems.append(Problem(cause, source.file))
            return
        columns = {"patient_id": "subject", "sampled_at": f"{domain}DTC", "unit": unit}
        columns["value"] = f"{domain}STRESC" if result == "STRES" else f"{domain}ORRES"
        # SDTM gives the limit in the standard unit, which need not be the original one.
        if source.cells.get(f"{domain}STRESU", source.cells[unit]) == source.cells[unit]:
            columns["lloq"] = f"{domain}LLOQ"
        elif f"{domain}LLOQ" in source.cells:
            source.column_warning(f"{domain}LLOQ", f"is not used, since it is not in the unit of {columns['value']}")
        frame = select_as_table(source, rows, columns)
        # A standard result may be blank, or a stand-in number, where the original is below the limit.
        _, below = split_censored(_first_given(source, rows, f"{domain}ORRES"))
        frame.cells["blq"] = ["yes" if index in below else "no" for index in range(len(rows))]
        frame.cells["analyte"] = [analyte] * len(rows)
        self._found.frames.append(("samples", frame))

    def _adverse_events(self, ae: Frame) -> None:
        rows = self._rows("AE")
        columns = {"patient_id": "subject", "onset_at": "AESTDTC", "serious": "AESER", "related": "AEREL"}
        frame = select_as_table(ae, rows, columns)
        for column, variables in (("term", ("AEDECOD", "AETERM")), ("grade", ("AETOXGR", "AESEV"))):
            frame.cells[column] = _first_given(ae, rows, *variables)
            frame.headings[column] = " or ".join(variables)
        meanings = {"NONE": "no"} | {code.upper(): "no" for code in self._mapping.unrelated}
        meanings |= {code.upper(): "yes" for code in self._mapping.related}
        frame.cells["related"] = [meanings.get(code.upper(), code) for code in frame.cells["related"]]
        frame.cells["record_id"] = _ids_for_regradings(frame)
        self._found.frames.append(("adverse_events", frame))

    def _transfers(self, ho: Frame, rows: Sequence[int]) -> set[int]:
        """Find the ICU stays that end as another starts: within an hour, or that day if either gives a date alone."""
        part = select_as_table(ho, rows, {"start": "HOSTDTC", "end": "HOENDTC"})
        texts = part.column("start"), part.column("end")
        starts, ends = (read_times(part, column, self._found.protocol).values for column in ("start", "end"))
        stays: dict[str, list[int]] = defaultdict(list)
        for place in sorted(range(len(rows)), key=lambda place: (texts[0][place], texts[1][place] or "ongoing")):
            stays[ho.cells["subject"][rows[place]]].append(place)
        found = set()
        for earlier, later in (pair for places in stays.values() for pair in pairwise(places)):
            end, start, day = ends[earlier], starts[later], texts[1][earlier][:10]
            if end and start:
                joined = abs(hours_between(end, start)) <= _LONGEST_TRANSFER_H
            else:
                joined = not is_missing(day) and day == texts[0][later][:10]
            found |= {rows[earlier]} if joined else set()
        return found

    def _discharges(self, randomised: Mapping[str, list[Moment]]) -> dict[str, list[Moment]]:
        """Return the end times of the ICU stays that were not over at randomisation."""
        if not (ho := self._domains.get("HO")):
            return {}
        rows, codes = self._rows("HO"), self._mapping.icu_stay
        decoded = set(_among(ho, rows, "HODECOD", codes))
        rows = sorted(decoded.union(_among(ho, rows, "HOTERM", codes)))
        if self._ids and not rows:
            cause = f"has no stay named {' or '.join(codes)}; set sdtm.icu_stay in the mapping"
            self._found.problems.append(Problem(cause, ho.file, column="HOTERM"))
            return {}
        transfers = self._transfers(ho, rows)
        self._found.left_out(ho, len(transfers), "ICU stays that end in a transfer to another")
        rows = [index for index in rows if index not in transfers]
        ongoing = {ho.cells["subject"][index] for index in rows if is_missing(ho.cells["HOENDTC"][index])}
        ends = self._times(ho, rows, "HOENDTC", dates=True)
        for subject in dict.fromkeys((*self._ids, *ends)):
            if subject not in ends or subject not in randomised:
                state = (
                    "has an ICU stay but no randomisation" if subject in ends else "has no ICU stay, so no discharge"
                )
                name = shown(subject)
                self._found.problems.append(
                    Problem(f"patient {name} {state}", ho.file, None, None, None, name, "warning")
                )
            elif start := randomised[subject]:
                later = [end for end in ends[subject] if end.at >= start[0].at]
                # If every stay was over by then, the last end is kept, for the check on the order of events to report.
                ends[subject] = later or ([] if subject in ongoing else ends[subject][-1:])
        return ends

    def _outcomes(self, randomised: Mapping[str, list[Moment]]) -> None:
        mapping, dm = self._mapping, self._dm
        sources = {
            "discharged_at": ("HOENDTC", self._discharges(randomised)),
            "died_at": ("DTHDTC", self._deaths()),
            "withdrawn_at": ("DSSTDTC", self._withdrawals()),
            "last_seen_at": (mapping.last_seen_at, self._times(dm, self._enrolled, mapping.last_seen_at, dates=True)),
        }
        firsts = {column: {s: at[0] for s, at in times.items() if at} for column, (_, times) in sources.items()}
        for subject, death in firsts["died_at"].items():
            # A stay that ends in death is no discharge.
            if subject in firsts["discharged_at"] and firsts["discharged_at"][subject].at == death.at:
                del firsts["discharged_at"][subject]
        rows = [index for index in self._enrolled if any(dm.cells["subject"][index] in f for f in firsts.values())]
        frame = select_as_table(dm, rows, {"patient_id": "subject"})
        set_times(frame, {column: map(times.get, frame.cells["patient_id"]) for column, times in firsts.items()})
        frame.headings |= {column: f"{column} (from {variable})" for column, (variable, _) in sources.items()}
        self._found.frames.append(("outcomes", frame))
