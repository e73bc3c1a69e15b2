"""These edit checks query a date without a time when the hour assumed for it would change an endpoint."""

from collections.abc import Iterator
from datetime import timedelta
from zoneinfo import ZoneInfo

from app.intake.checks.patient_records import PatientRecords
from app.intake.values.times import in_words, same_day
from app.problems import Problem
from rules.follow_up import counts_as_toxicity
from rules.protocol import Protocol


def check_assumed_hours(records: PatientRecords, protocol: Protocol) -> Iterator[Problem]:
    """Report each discharge or toxicity that counts, or fails to count, only because of an assumed hour."""
    yield from _discharge_on_day_of_death(records, protocol)
    yield from _toxicities_left_out(records, protocol)


def _discharge_on_day_of_death(records: PatientRecords, protocol: Protocol) -> Iterator[Problem]:
    """Refuse a discharge on the day of death if an hour was assumed.

    Exports often end the stay at the time of death and give only a date for the death. The patient would then appear to
    have left the ICU alive.
    """
    outcome = records.outcome
    if not (outcome and outcome.hour_assumed and outcome.discharged_at and outcome.died_at):
        return
    times = outcome.discharged_at, outcome.died_at
    # hour_assumed covers the whole row, so it may refer to another time. An assumed time is always on the hour.
    may_be_assumed = any(time.astimezone(ZoneInfo(protocol.time_zone)).minute == time.second == 0 for time in times)
    if may_be_assumed and outcome.discharged_at < outcome.died_at and same_day(*times, protocol):
        cause = f"is on the day that patient {outcome.patient_id} died, and an hour was assumed for a date alone"
        remedy = "give both real times, or leave it empty if the death was in the ICU"
        yield records.rows["outcomes"][-1].problem("discharged_at", f"{cause}; {remedy}")


def _toxicities_left_out(records: PatientRecords, protocol: Protocol) -> Iterator[Problem]:
    """Warn of an event that falls outside the toxicity window only because of its assumed hour."""
    dated = [(row, event) for row, event in records.pairs("adverse_events") if event.hour_assumed]
    if not (dated and records.rows["doses"]):
        return
    start = min(dose.dosed_at for _, dose in records.pairs("doses"))
    end = start + timedelta(hours=protocol.toxicity.follow_up_h)
    if records.outcome and records.outcome.withdrawn_at:
        end = min(end, records.outcome.withdrawn_at)
    for row, event in dated:
        if start <= event.onset_at <= end or not counts_as_toxicity(event, protocol):
            continue
        edge, side = (start, "before the first dose") if event.onset_at < start else (end, "after follow-up ended")
        if same_day(event.onset_at, edge, protocol):
            cause = f"is no toxicity only because its assumed hour is {side} ({in_words(edge)}); give the real time"
            yield row.warning("onset_at", cause)
