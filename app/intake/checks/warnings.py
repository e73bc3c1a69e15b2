"""These edit checks give warnings: the data may be true, but the site should confirm them.

Each warning is about one patient, so none reveals results by arm.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from functools import cached_property, lru_cache
from itertools import chain, groupby, islice, pairwise
from statistics import median

from app.intake.checks.patient_records import PatientRecords
from app.intake.checks.stopped_treatment import TreatmentStop
from app.intake.tables.rows import Batch, RecordsByKey, SourceRow
from app.intake.values.times import in_words
from app.problems import Problem
from rules.arms import ArmHistory
from rules.follow_up import (
    ENTRY_GRACE_H,
    counts_as_toxicity,
    course_ends_at,
    follow_up_owed,
    lasting_outcome,
    sustained_window,
)
from rules.protocol import CONTROL, MAX_REGIMENS, Protocol
from rules.records import RECORD_TYPES, Analyte, Dose, Sample, hours_between
from rules.regimens import DosingCovariateError

_LONGEST_SCREENING = timedelta(days=30)
# Hospital systems end a stay at a death, and two clerks seldom write down the same minute.
_CLERICAL_GAP = timedelta(hours=1)
_DOSE_TOLERANCE = 0.01
# "About 1,000 times", with room for a real change of threefold between neighbours.
_UNIT_ERROR_RATIO = 300
# A drug may fall this fast between a dose and its trough, so such a fall says nothing about the unit.
_SHORT_HALF_LIFE_H = 1.0
_SAMPLES_FOR_TYPICAL = 5000
_LEAST_AT_A_TIME = 5


class WarningChecks:
    """Runs the edit checks that give warnings, one patient at a time."""

    def __init__(
        self,
        protocol: Protocol,
        now: datetime,
        history: ArmHistory | None,
        batch: Batch,
        stored: RecordsByKey,
        stops: Sequence[TreatmentStop] = (),
    ) -> None:
        self._stops, self._assays = stops, protocol.pkpd.assays
        self._protocol, self._now, self._due = protocol, now, now - timedelta(hours=ENTRY_GRACE_H)
        self._covariates = protocol.pkpd.covariate_names
        self._arms = {arm.arm: arm for arm in history.arms} if history else None
        records = chain(stored.get("samples", {}).values(), (row.record for row in batch.rows.get("samples", ())))
        samples = [record for record in islice(records, _SAMPLES_FOR_TYPICAL) if isinstance(record, Sample)]
        values = {a: [s.value for s in samples if s.analyte == a and s.value and s.value > 0] for a in self._assays}
        self._typical = {analyte: median(found) for analyte, found in values.items() if found}
        self._compared, self._batch, self._stored = samples, batch, stored

    @cached_property
    def _typical_by_time(self) -> dict[tuple[Analyte, int | None], float]:
        """The median of each analyte at each stage after a dose, where there are enough samples to give one."""
        dosed_at: defaultdict[str, list[datetime]] = defaultdict(list)
        doses = chain(self._stored.get("doses", {}).values(), (row.record for row in self._batch.rows.get("doses", ())))
        for dose in sorted((dose for dose in doses if isinstance(dose, Dose)), key=lambda dose: dose.dosed_at):
            dosed_at[dose.patient_id].append(dose.dosed_at)
        values = defaultdict(list)
        for sample in self._compared:
            if sample.value and sample.value > 0:
                values[sample.analyte, _stage(sample, dosed_at[sample.patient_id])].append(sample.value)
        return {key: median(found) for key, found in values.items() if len(found) >= _LEAST_AT_A_TIME}

    def for_patient(self, records: PatientRecords) -> Iterator[Problem]:
        doses = sorted(records.pairs("doses"), key=lambda pair: pair[1].dosed_at)
        yield from self._enrolment(records)
        yield from self._outcome(records)
        yield from self._doses(records, doses)
        drawn = sorted(records.pairs("samples"), key=lambda pair: pair[1].sampled_at)
        for analyte in self._assays:
            samples = [pair for pair in drawn if pair[1].analyte == analyte]
            yield from self._samples(records, analyte, samples, doses[0][1] if doses else None)
            yield from self._unit_errors(analyte, samples, [dose.dosed_at for _, dose in doses])
            if doses and not records.partial:
                yield from self._missing_samples(records, analyte, doses[0][1].dosed_at, samples)
        if not records.partial:
            yield from self._missing_doses(records, [dose for _, dose in doses])
            yield from self._overdue(records, doses[0][1] if doses else None)

    def _enrolment(self, records: PatientRecords) -> Iterator[Problem]:
        patient, row, at = records.patient, records.rows["patients"][-1], records.patient.randomised_at
        if self._protocol.sites and not self._protocol.listed_site(patient.site or ""):
            missing = f"is missing for patient {patient.patient_id}, and the protocol lists its sites"
            yield row.warning("site", "is not one of the protocol's sites" if patient.site else missing)
        if self._arms is not None and patient.arm in self._protocol.regimens:
            arm = self._arms.get(patient.arm)
            if arm is None:
                yield row.warning("arm", "is a regimen of the protocol, but was never opened as an arm")
            elif not (arm.opened_at or at) <= at <= (arm.closed_at or at):
                yield row.warning("arm", f"was not open when patient {patient.patient_id} was randomised")
        if patient.arm != CONTROL or records.rows["doses"]:
            for name in self._covariates:
                if name not in patient.covariates:
                    cause = f"is missing for patient {patient.patient_id}, so the PK/PD model uses its reference value"
                    yield row.warning(name, cause)
        earliest = at - _LONGEST_SCREENING
        for rows, column in ((records.rows["samples"], "sampled_at"), (records.rows["adverse_events"], "onset_at")):
            for row in rows:
                if getattr(row.record, column) < earliest:
                    cause = f"is over {_LONGEST_SCREENING.days} days before patient {patient.patient_id} was randomised"
                    yield row.warning(column, cause)

    def _outcome(self, records: PatientRecords) -> Iterator[Problem]:
        outcome = records.outcome
        if not (outcome and outcome.died_at) and not records.partial:
            for row, event in records.pairs("adverse_events"):
                if event.grade == 5:
                    yield row.warning("grade", f"means death, but patient {event.patient_id} has no time of death")
        if outcome is None:
            return
        row, died_at, discharged_at = records.rows["outcomes"][-1], outcome.died_at, outcome.discharged_at
        if died_at and died_at == discharged_at:
            yield row.warning("discharged_at", "is also the time of death, so it counts as a death in the ICU")
        elif died_at and discharged_at and died_at - _CLERICAL_GAP <= discharged_at < died_at:
            cause = "is within an hour of the death, yet counts as leaving the ICU alive; if not, leave it empty"
            yield row.warning("discharged_at", cause)
        if died_at and outcome.last_seen_at and outcome.last_seen_at > died_at:
            yield row.warning("last_seen_at", f"is after patient {outcome.patient_id} died")
        if outcome.withdrawn_at and discharged_at and discharged_at > outcome.withdrawn_at:
            yield row.warning("discharged_at", "is after the patient withdrew, so the discharge does not count")

    def _doses(self, records: PatientRecords, doses: Sequence[tuple[SourceRow, Dose]]) -> Iterator[Problem]:
        regimen = self._protocol.regimens.get(records.patient.arm)
        withdrawn_at = records.outcome.withdrawn_at if records.outcome else None
        taken = set()
        ends_at = records.outcome.discharged_at if records.outcome and regimen and regimen.stop_at_discharge else None
        try:
            planned = regimen.planned_doses(records.patient.covariates) if regimen else ()
        except DosingCovariateError as error:
            planned = ()
            cause = f"{error.cause}, so the amounts given to patient {records.patient.patient_id} cannot be checked"
            yield records.rows["patients"][-1].warning(error.covariate, cause)
        for row, dose in doses:
            if stop := self._stop_at(records, dose.dosed_at):
                order = f"the order to stop the treatment of patient {dose.patient_id} ({in_words(stop.since)})"
                yield row.warning("dosed_at", f"is after {order}")
            if withdrawn_at and dose.dosed_at > withdrawn_at:
                yield row.warning("dosed_at", f"is after patient {dose.patient_id} withdrew ({in_words(withdrawn_at)})")
            if regimen is None or records.partial:
                continue
            time_h = hours_between(doses[0][1].dosed_at, dose.dosed_at)
            place = _nearest(regimen.at_h, time_h)
            planned_mg, repeated = planned[place].amount_mg if planned else dose.amount_mg, place in taken
            taken.add(place)
            if dose.deviation:
                continue
            off = f"is off patient {dose.patient_id}'s regimen"
            if repeated or abs(time_h - regimen.at_h[place]) > _window_h(regimen.at_h):
                yield row.warning("dosed_at", f"{off}, which has no dose due {time_h:.1f} h after the first")
            elif ends_at and dose.dosed_at > ends_at:
                yield row.warning("dosed_at", f"{off}, which stopped at their discharge ({in_words(ends_at)})")
            if abs(dose.amount_mg - planned_mg) > _DOSE_TOLERANCE * planned_mg:
                wrong_unit = max(dose.amount_mg / planned_mg, planned_mg / dose.amount_mg) >= _UNIT_ERROR_RATIO
                yield row.warning(
                    "amount_mg", f"{off}, which gives {planned_mg:g} mg" + "; check the unit" * wrong_unit
                )
            planned_h = regimen.durations_h[place]
            if dose.duration_h and planned_h and not 1 / 2 <= dose.duration_h / planned_h <= 2:
                yield row.warning("duration_h", f"{off}, whose infusion lasts {planned_h:g} h")

    def _samples(
        self,
        records: PatientRecords,
        analyte: Analyte,
        samples: Sequence[tuple[SourceRow, Sample]],
        first_dose: Dose | None,
    ) -> Iterator[Problem]:
        patient = records.patient
        if samples and not self._assays[analyte].error:
            cause = f"is not used for patient {patient.patient_id}, since the protocol has no biomarker model"
            yield samples[0][0].warning("analyte", cause)
        for (_, earlier), (row, sample) in pairwise(samples):
            if earlier.sampled_at == sample.sampled_at:
                kind = "an identical" if earlier.value == sample.value else "a"
                cause = f"has {kind} replicate: another {analyte} sample of patient {patient.patient_id} at that time"
                yield row.warning("sampled_at", f"{cause}; both are used")
        for row, sample in samples if self._assays[analyte].is_drug and not records.partial else ():
            if first_dose and sample.sampled_at > first_dose.dosed_at:
                break
            if sample.value and sample.value >= (sample.lloq or 0):
                yield row.warning("value", f"is a concentration before any dose of patient {patient.patient_id}")

    def _unit_errors(
        self, analyte: Analyte, samples: Sequence[tuple[SourceRow, Sample]], dosed_at: Sequence[datetime]
    ) -> Iterator[Problem]:
        """Warn of a likely wrong unit: a value far from its neighbours, or a series far from other patients'."""
        series = [(row, s) for row, s in samples if s.value and s.value > 0 and not s.above_limit]
        values = [sample.value or 0.0 for _, sample in series]
        if not values:
            return
        typical = self._typical.get(analyte, median(values))
        if max(values) / min(values) >= _UNIT_ERROR_RATIO:
            is_drug = self._assays[analyte].is_drug
            halvings = [_half_lives_since_dose(sample, dosed_at) * is_drug for _, sample in series]
            for place, ((row, _), value) in enumerate(zip(series, values, strict=True)):
                others = [other for other in range(max(place - 2, 0), min(place + 3, len(values))) if other != place]
                ratios = [_unexplained(value / values[other], halvings[place] - halvings[other]) for other in others]
                ratio = median([*ratios, value / typical] if len(ratios) % 2 == 0 else ratios)
                if not 1 / _UNIT_ERROR_RATIO < ratio < _UNIT_ERROR_RATIO:
                    yield row.warning(
                        "value", f"is {_ratio_in_words(ratio)} its neighbours; check the unit and decimal mark"
                    )
        ratio = median(values) / typical
        if self._assays[analyte].is_drug and not 1 / _UNIT_ERROR_RATIO < ratio < _UNIT_ERROR_RATIO:
            # A patient may have only troughs, or only peaks, so compare like with like.
            usual = (self._typical_by_time.get((analyte, _stage(s, dosed_at)), typical) for _, s in series)
            ratio = median(value / like for value, like in zip(values, usual, strict=True))
        if not 1 / _UNIT_ERROR_RATIO < ratio < _UNIT_ERROR_RATIO:
            row = series[0][0]
            cause = f"starts patient {row.record.patient_id}'s {analyte} values"
            yield row.warning("value", f"{cause}, which are {_ratio_in_words(ratio)} the usual; check the unit")

    def _expected_until(self, records: PatientRecords, first_dose_at: datetime, *, until_toxicity: bool) -> datetime:
        """Return the time up to which records are expected.

        None is expected after a death or a withdrawal, and no dose or concentration after a toxicity.
        """
        ends = [self._due]
        if outcome := records.outcome:
            ends += [time for time in (outcome.died_at, outcome.withdrawn_at) if time]
        for _, event in records.pairs("adverse_events") if until_toxicity else ():
            if event.onset_at >= first_dose_at and counts_as_toxicity(event, self._protocol):
                ends.append(event.onset_at)
        return min(ends)

    def _missing_samples(
        self,
        records: PatientRecords,
        analyte: Analyte,
        first_dose_at: datetime,
        samples: Sequence[tuple[SourceRow, Sample]],
    ) -> Iterator[Problem]:
        assay = self._assays[analyte]
        if not assay.error:
            return
        planned = sorted(assay.sampling_h)
        if not samples and first_dose_at < self._due:
            yield _missing_record(records, "samples", f"has been dosed, but has no {analyte} samples")
        elif planned:
            until_h = hours_between(
                first_dose_at, self._expected_until(records, first_dose_at, until_toxicity=assay.is_drug)
            )
            drawn = {planned[_nearest(planned, hours_between(first_dose_at, s.sampled_at))] for _, s in samples}
            if missing := [time_h for time_h in planned if time_h < until_h and time_h not in drawn]:
                yield _missing_record(
                    records, "samples", f"has no {analyte} sample near {_hours(missing)} after the first dose"
                )

    def _missing_doses(self, records: PatientRecords, doses: Sequence[Dose]) -> Iterator[Problem]:
        regimen = self._protocol.regimens.get(records.patient.arm)
        randomised_at = records.patient.randomised_at
        stopped_at_once = self._stop_at(records, randomised_at + timedelta(days=1))
        if regimen and not doses and randomised_at < self._due and not stopped_at_once:
            yield _missing_record(records, "doses", "has no doses")
        if not (regimen and doses):
            return
        start = doses[0].dosed_at
        until = self._expected_until(records, start, until_toxicity=True)
        until = min(until, course_ends_at(self._protocol, records.patient.arm, records.outcome) or until)
        until_h = hours_between(start, until) - _window_h(regimen.at_h)
        given = {_nearest(regimen.at_h, hours_between(start, dose.dosed_at)) for dose in doses}
        latest = [start + timedelta(hours=time_h + _window_h(regimen.at_h)) for time_h in regimen.at_h if self._stops]
        given |= {place for place, at in enumerate(latest) if self._stop_at(records, at)}  # rightly withheld
        if missing := [time_h for place, time_h in enumerate(regimen.at_h) if time_h < until_h and place not in given]:
            yield _missing_record(records, "doses", f"has no dose near {_hours(missing)} after the first")

    def _stop_at(self, records: PatientRecords, at: datetime) -> TreatmentStop | None:
        return next((stop for stop in self._stops if stop.arm == records.patient.arm and stop.forbids(at)), None)

    def _overdue(self, records: PatientRecords, first_dose: Dose | None) -> Iterator[Problem]:
        outcome, dosed_at = records.outcome, first_dose.dosed_at if first_dose else None
        if outcome and (outcome.died_at or outcome.withdrawn_at):
            return
        stays = sorted((stay for _, stay in records.pairs("readmissions")), key=lambda stay: stay.readmitted_at)
        outcome = outcome and lasting_outcome(outcome, stays, self._protocol.efficacy.sustained_h)
        onsets = (e.onset_at for _, e in records.pairs("adverse_events") if counts_as_toxicity(e, self._protocol))
        window = follow_up_owed(
            self._protocol,
            records.patient.randomised_at,
            dosed_at,
            discharged=bool(outcome and outcome.discharged_at),
            had_toxicity=dosed_at is not None and any(onset >= dosed_at for onset in onsets),
        )
        seen = max(filter(None, (outcome.last_seen_at, outcome.discharged_at)), default=None) if outcome else None
        lasting = outcome and sustained_window(self._protocol, outcome, records.patient.randomised_at)
        if window := next((w for w in (window, lasting) if w and w.is_overdue(seen, self._now)), None):
            state = f"was last seen {in_words(seen)}" if seen else "has no outcome"
            yield _missing_record(records, "outcomes", f"{state}, and follow-up to {in_words(window.end)} is overdue")


def _half_lives_since_dose(sample: Sample, dosed_at: Sequence[datetime]) -> float:
    before = bisect_left(dosed_at, sample.sampled_at)
    return min(hours_between(dosed_at[before - 1], sample.sampled_at) / _SHORT_HALF_LIFE_H, 100) if before else 0


def _stage(sample: Sample, dosed_at: Sequence[datetime]) -> int | None:
    """Group times since the last dose into stages, each twice as long as the one before."""
    half_lives = _half_lives_since_dose(sample, dosed_at)
    return round(math.log2(1 + half_lives)) if half_lives else None


def _unexplained(ratio: float, half_lives_later: float) -> float:
    """Return the part of a ratio of two concentrations that elimination since their doses cannot account for."""
    if ratio < 1:
        return min(ratio * 2 ** max(half_lives_later, 0), 1)
    return max(ratio / 2 ** max(-half_lives_later, 0), 1)


def _missing_record(records: PatientRecords, table: str, cause: str) -> Problem:
    patient_id = records.patient.patient_id
    return Problem(f"patient {patient_id} {cause}", table, patient_id=patient_id, severity="warning")


def is_missing_record(problem: Problem) -> bool:
    """Say whether a warning asks for a record that is due. Only such a warning depends on the date of the check."""
    return problem.severity == "warning" and problem.file in RECORD_TYPES and not (problem.row or problem.column)


def _nearest(times_h: Sequence[float], time_h: float) -> int:
    after = min(bisect_left(times_h, time_h), len(times_h) - 1)
    return after - 1 if after and time_h - times_h[after - 1] < times_h[after] - time_h else after


@lru_cache(maxsize=MAX_REGIMENS)
def _window_h(at_h: tuple[float, ...]) -> float:
    """A dose is on time within a quarter of the regimen's shortest interval."""
    return min((later - earlier for earlier, later in pairwise(at_h)), default=24) / 4


def _hours(times_h: Sequence[float]) -> str:
    return ", ".join(f"{time_h:g}" for time_h, _ in groupby(times_h)) + " h"


def _ratio_in_words(ratio: float) -> str:
    size = float(f"{max(ratio, 1 / ratio):.1g}") if ratio else float("inf")
    return f"about {size:,.0f} times {'above' if ratio > 1 else 'below'}"
