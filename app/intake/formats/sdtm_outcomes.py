"""Gathers each subject's discharge, death, withdrawal and last contact from the SDTM domains."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from app.intake.files.frames import Frame, left_out
from app.intake.formats.sdtm_domains import Domains, among
from app.intake.tables.cells import select_as_table
from app.intake.tables.extraction import Extraction
from app.intake.tables.mapping_language import Sdtm, lines_to_add
from app.intake.tables.row_flags.stays import names_icu
from app.intake.tables.stays import Discharges, Moment, Stay, moments, set_times
from app.intake.text import is_missing, list_codes, shown
from app.intake.values.times import in_words, same_day
from app.problems import Problem

_OF_TREATMENT = re.compile(
    r"(?i)(?<!post)(?<!post.)(?<!after )(treatment|drug|medication|product|therapy|dosing|intervention|\bimp\b|\beot\b)"
)
_OF_STUDY = re.compile(r"(?i)study|trial|participation|follow|consent|\beos\b")
_TIMED = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_Times = dict[str, list[Moment]]


class Outcomes:
    """Reads the times of one study. `unreadable` are the subjects who have a time that could not be read."""

    def __init__(self, domains: Domains, mapping: Sdtm, found: Extraction) -> None:
        self._domains, self._mapping, self._found = domains, mapping, found
        (self._dm,) = domains["DM"]
        self._ids = self._dm.cells["subject"]
        self.unreadable: set[str] = set()

    def of_dm(self, variable: str, *, dates: bool) -> _Times:
        return self._times([(self._dm, range(len(self._ids)))], variable, dates=dates)

    def dispositions(self, codes: Sequence[str], *, dates: bool) -> _Times:
        parts = [(ds, among(ds, range(len(ds.rows)), "DSDECOD", codes)) for ds in self._domains.get("DS", ())]
        return self._disposition_times(parts, dates=dates)

    def add(self, randomised: _Times) -> dict[str, Moment]:
        """Add the outcomes' frame, and return the deaths."""
        deaths, withdrawals = ({s: at[0] for s, at in t.items() if at} for t in (self._deaths(), self._withdrawals()))
        contact = self._mapping.last_seen_at or "RFPENDTC"
        seen = {subject: times[0] for subject, times in self.of_dm(contact, dates=True).items() if times}
        discharges, rule, staying = dict[str, Moment](), Discharges(self._found), set[str]()
        for subject, stays in self._stays(randomised).items():
            start = randomised[subject][0].at if randomised.get(subject) else None
            discharge, death = rule.settle(subject, stays, deaths.get(subject), start)
            discharges |= {subject: discharge} if discharge else {}
            deaths |= {subject: death} if death else {}
            staying |= {subject} if rule.is_in_icu(subject) else set()
        rule.add_readmissions()
        active = [s for s in self._ids if randomised.get(s) and not any(s in t for t in (seen, deaths, withdrawals))]
        for subject, last in self._last_contacts(active, staying, contact).items():
            if last > discharges.get(subject, randomised[subject][0]):
                seen[subject] = last
        times = {"discharged_at": discharges, "died_at": deaths, "withdrawn_at": withdrawals, "last_seen_at": seen}
        rows = [index for index, subject in enumerate(self._ids) if any(subject in own for own in times.values())]
        frame = select_as_table(self._dm, rows, {"patient_id": "subject"})
        set_times(frame, {c: map(own.get, frame.cells["patient_id"]) for c, own in times.items()}, self._found)
        sources = zip(times, ("HOENDTC", "DTHDTC", "DSSTDTC", contact), strict=True)
        frame.headings |= {column: f"{column} (from {variable})" for column, variable in sources}
        self._found.frames.append(("outcomes", frame))
        return deaths

    def _times(self, parts: Iterable[tuple[Frame, Sequence[int]]], variable: str, *, dates: bool) -> _Times:
        """Each subject's times in order. A subject whose rows have none gets an empty list."""
        times: _Times = defaultdict(list)
        for frame, rows in parts:
            part = select_as_table(frame, rows, {"patient_id": "subject", "time": variable.upper()})
            read = moments(part, "time", self._found, dates=dates)
            self._found.problems += part.problems
            self.unreadable |= {part.cells["patient_id"][index] for index in part.failed}
            for index, subject in enumerate(part.cells["patient_id"]):
                times[subject] += [read[index]] if index in read else []
        return {subject: sorted(own) for subject, own in times.items()}

    def _disposition_times(self, parts: Sequence[tuple[Frame, list[int]]], *, dates: bool) -> _Times:
        for ds, rows in parts:
            for index in (index for index in rows if is_missing(ds.cells["DSSTDTC"][index])):
                ds.error(index, "DSSTDTC", f"has no time for {shown(ds.cells['DSDECOD'][index])}")
        return self._times(parts, "DSSTDTC", dates=dates)

    def _withdrawals(self) -> _Times:
        """Return the times of withdrawal from the study. A patient who only stops the drug is still followed."""
        parts = []
        for ds in self._domains.get("DS", ()):
            rows = range(len(ds.rows))
            named, stopped = set(among(ds, rows, "DSDECOD", self._mapping.withdrawn)), self._of_treatment_only(ds)
            if gone := [ds.rows[index] for index in sorted(named & stopped)]:
                ds.add(left_out(ds.file, gone, "DSSCAT or EPOCH says that only the treatment was stopped"))
            for index, (code, kind, epoch) in enumerate(
                zip(*map(ds.column, ("DSDECOD", "DSSCAT", "EPOCH")), strict=True)
            ):
                if index in stopped:
                    continue
                if index not in named and "WITHDR" in code.upper():
                    ds.warn(index, "DSDECOD", "is not read as a withdrawal; if it is one, add it to sdtm.withdrawn")
                elif index in named and not is_missing(kind) and not _OF_STUDY.search(kind):
                    lines = lines_to_add("sdtm.domains.DS.codes.DSSCAT", {shown(kind): "MEANING"})
                    cause = "does not say whether the study or the treatment was left; to say STUDY or TREATMENT,"
                    ds.error(index, "DSSCAT", f"{cause} {lines}")
                elif index in named and is_missing(kind) and _OF_TREATMENT.search(epoch):
                    cause = "has a withdrawal that is read as leaving the study; if only the drug stopped, set DSSCAT"
                    ds.warn(index, "EPOCH", cause)
            parts.append((ds, sorted(named - stopped)))
        return self._disposition_times(parts, dates=True)

    def _of_treatment_only(self, ds: Frame) -> set[int]:
        """Find the rows whose DSSCAT names a treatment, or that end a treatment epoch which a later epoch follows."""
        drugs = {name.upper() for ex in self._domains.get("EX", ()) for name in ex.cells["EXTRT"]}
        rows = list(zip(*map(ds.column, ("subject", "DSSCAT", "EPOCH", "DSCAT", "DSSTDTC")), strict=True))
        later: dict[str, str] = defaultdict(str)
        for subject, _, epoch, category, at in rows:
            is_end = is_missing(category) or "DISPOSITION" in category.upper()
            if is_end and not (is_missing(epoch) or is_missing(at) or _OF_TREATMENT.search(epoch)):
                later[subject] = max(later[subject], at)
        return {
            index
            for index, (subject, kind, epoch, category, at) in enumerate(rows)
            if _OF_TREATMENT.search(category if is_missing(kind) else kind)
            or kind.upper() in drugs - {""}
            or (
                is_missing(kind)
                and _OF_TREATMENT.search(epoch)
                and later[subject] > at
                and not at.startswith(later[subject])
            )
        }

    def _deaths(self) -> _Times:
        """Return the times of death. DM and DS must agree on the day. A real time is preferred, and then DM's."""
        dm, deaths = self._dm, self.dispositions(["DEATH"], dates=True)
        dated = self.of_dm("DTHDTC", dates=True)
        flagged = set(among(dm, range(len(self._ids)), "DTHFL", ["Y"]))
        for index, subject in enumerate(self._ids):
            told = [*dated.get(subject, ()), *deaths.get(subject, ())]
            if other := next((m for m in told if not same_day(m.at, told[0].at, self._found.protocol)), None):
                dm.error(index, "DTHDTC", f"disagrees with a death in DS, on {in_words(other.at)}")
            if index in flagged and is_missing(dm.cells["DTHDTC"][index]) and not told:
                dm.error(index, "DTHFL", "says that the subject died, but DTHDTC gives no time")
            deaths[subject] = sorted(told, key=lambda moment: moment.hour_assumed)
        for ae in self._domains.get("AE", ()):
            alive = [index for index, subject in enumerate(ae.cells["subject"]) if deaths.get(subject) == []]
            for variable, code in (("AEOUT", "FATAL"), ("AESDTH", "Y")):
                for index in among(ae, alive, variable, [code]):
                    ae.warn(index, variable, "says that the subject died, but neither DM nor DS gives a death")
        return deaths

    def _stays(self, randomised: Mapping[str, list[Moment]]) -> dict[str, list[Stay]]:
        stays: dict[str, list[Stay]] = defaultdict(list)
        files, codes = self._domains.get("HO", []), {code.upper() for code in self._mapping.icu_stay}
        for ho in files:
            names = list(zip(ho.column("HOTERM"), ho.column("HODECOD"), strict=True))
            rows = [i for i, own in enumerate(names) if any(n.upper() in codes if codes else names_icu(n) for n in own)]
            if others := sorted(set(range(len(names))) - set(rows)):
                terms = list_codes({names[index][0].upper() for index in others})
                reason = f"HOTERM is {terms}; if any is an ICU, list every ICU under sdtm.icu_stay"
                ho.add(left_out(ho.file, [ho.rows[index] for index in others], reason))
            part = select_as_table(ho, rows, {"patient_id": "subject", "start": "HOSTDTC", "end": "HOENDTC"})
            # A start matters only for telling a transfer, so one that is partial is no error.
            starts = moments(Frame(part.file, part.rows, part.cells), "start", self._found, dates=True)
            ends = moments(part, "end", self._found, dates=True)
            self._found.problems += part.problems
            left_for = ho.column("HODISOUT")
            for index, subject in enumerate(part.cells["patient_id"]):
                moved = names_icu(left_for[rows[index]])
                stays[subject].append(Stay(starts.get(index), ends.get(index), part, index, moved))
        if files and self._ids and not stays:
            cause = f"has no stay named {' or '.join(self._mapping.icu_stay or ['ICU'])}; "
            cause += lines_to_add("sdtm.icu_stay", "HOTERM OF AN ICU")
            self._found.problems.append(Problem(cause, files[0].file, column="HOTERM"))
        for subject in dict.fromkeys((*self._ids, *stays)) if stays else ():
            if subject not in stays or subject not in randomised:
                state = (
                    "has an ICU stay but no randomisation" if subject in stays else "has no ICU stay, so no discharge"
                )
                name = shown(subject)
                cause = f"patient {name} {state}"
                self._found.problems.append(Problem(cause, files[0].file, patient_id=name, severity="warning"))
        return stays

    def _last_contacts(self, subjects: Sequence[str], staying: set[str], variable: str) -> dict[str, Moment]:
        """Follow each subject who is still in the trial to their latest record.

        An ICU stay with no end was still going on when the extract was made, which its latest record dates.
        """
        latest: dict[str, str] = defaultdict(str)
        for frame in (frame for frames in self._domains.values() for frame in frames) if subjects else ():
            for name in (name for name in frame.cells if name.endswith("DTC") and name != "EXENDTC"):
                for subject, at in zip(frame.cells["subject"], frame.cells[name], strict=True):
                    if at > latest[subject] and _TIMED.match(at):
                        latest[subject] = at
        scratch = Frame("", list(range(len(latest))), {"time": list(latest.values())})
        read = moments(scratch, "time", self._found, dates=False)
        last = {subject: read[index] for index, subject in enumerate(latest) if index in read}
        if not (subjects and last):
            return {}
        extracted = max(last.values())
        cause = (
            f"is empty for {len(subjects):,} patients who are still in the trial. Each is followed to their latest "
            f"record, or while an ICU stay is open to the extract's ({in_words(extracted.at)})"
        )
        self._dm.column_warning(variable.upper(), cause)
        return {s: extracted if s in staying else last[s] for s in subjects if s in staying or s in last}
