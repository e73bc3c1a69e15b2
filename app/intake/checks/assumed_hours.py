"""Where the hour assumed for a date alone would decide whether something counts, the site is asked."""

from collections.abc import Iterator
from datetime import timedelta
from zoneinfo import ZoneInfo

from app.intake.checks.patient_records import Casebook
from app.intake.values.times import in_words, same_day
from app.problems import Problem
from rules.follow_up import counts_as_toxicity
from rules.protocol import Protocol


def decided_by_assumption(book: Casebook, protocol: Protocol) -> Iterator[Problem]:
    yield from _discharge_on_day_of_death(book, protocol)
    yield from _toxicities_left_out(book, protocol)


def _discharge_on_day_of_death(book: Casebook, protocol: Protocol) -> Iterator[Problem]:
    """Exports end a stay at the time of death, and often date the death alone. That must not pass for a recovery."""
    outcome = book.outcome
    if not (outcome and outcome.hour_assumed and outcome.discharged_at and outcome.died_at):
        return
    times = outcome.discharged_at, outcome.died_at
    # The mark is the row's, and may stand for another of its times. An assumed one is on the hour.
    may_be_assumed = any(time.astimezone(ZoneInfo(protocol.time_zone)).minute == time.second == 0 for time in times)
    if may_be_assumed and outcome.discharged_at < outcome.died_at and same_day(*times, protocol):
        cause = f"is on the day that patient {outcome.patient_id} died, and an hour was assumed for a date alone"
        remedy = "give both real times, or leave it empty if the death was in the ICU"
        yield book.rows["outcomes"][-1].problem("discharged_at", f"{cause}; {remedy}")


def _toxicities_left_out(book: Casebook, protocol: Protocol) -> Iterator[Problem]:
    dated = [(row, event) for row, event in book.pairs("adverse_events") if event.hour_assumed]
    if not (dated and book.rows["doses"]):
        return
    start = min(dose.dosed_at for _, dose in book.pairs("doses"))
    end = start + timedelta(hours=protocol.toxicity.follow_up_h)
    if book.outcome and book.outcome.withdrawn_at:
        end = min(end, book.outcome.withdrawn_at)
    for row, event in dated:
        if start <= event.onset_at <= end or not counts_as_toxicity(event, protocol):
            continue
        edge, side = (start, "before the first dose") if event.onset_at < start else (end, "after follow-up ended")
        if same_day(event.onset_at, edge, protocol):
            cause = f"is no toxicity only because its assumed hour is {side} ({in_words(edge)}); give the real time"
            yield row.warning("onset_at", cause)
