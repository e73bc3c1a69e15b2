"""These functions format numbers, times and the trial's terms. Each is also a template filter."""

from datetime import UTC, datetime
from itertools import groupby, pairwise

from models.distributions import Summary
from rules import wording
from rules.arms import Decision
from rules.regimens import Band, Regimen

ABSENT = "–"

_DECISIONS = {
    Decision.CONTINUE: "Continue",
    Decision.GRADUATE: "Graduate",
    Decision.STOP_SAFETY: "Stop for safety",
    Decision.STOP_FUTILITY: "Stop for futility",
    Decision.INCONCLUSIVE: "Inconclusive",
    Decision.CLOSED: "Closed",
}
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def percent(fraction: float | None, *thresholds: float) -> str:
    """One decimal, and more where that would round across a threshold. Only 0 is 0%, and only 1 is 100%."""
    if fraction is None:
        return ABSENT
    if fraction in (0, 1):
        return f"{fraction:.0%}"
    return probability(fraction, *thresholds)


def probability(value: float | None, *thresholds: float) -> str:
    """As `percent`, for a model's probability: that is never certain, even where arithmetic gives 0 or 1."""
    if value is None:
        return ABSENT
    return wording.percent(value, *thresholds).replace("under ", "<").replace("over ", ">")


def threshold(fraction: float) -> str:
    """A protocol's own value: 70%, 97.5%."""
    return wording.limit_percent(fraction)


def estimate(summary: Summary | None, *thresholds: float) -> str:
    """A probability with its 95% interval: 52.8% (37.2 to 68.2)."""
    if summary is None:
        return ABSENT
    lower, upper = (probability(end).removesuffix("%") for end in (summary.lower, summary.upper))
    return f"{probability(summary.mean, *thresholds)} ({lower} to {upper})"


def points(difference: float, *thresholds: float) -> str:
    """A difference between two probabilities, in percentage points, with its sign."""
    if difference == 0:
        return "0.0"
    if 0.001 <= difference <= 0.999:
        return "+" + probability(difference, *thresholds).removesuffix("%")
    return f"{difference * 100:+.1f}".replace("-", "−")


def difference(summary: Summary | None, *thresholds: float) -> str:
    """A difference with its 95% interval, in percentage points: +9.7 (−1.2 to +20.3)."""
    if summary is None:
        return ABSENT
    return f"{points(summary.mean, *thresholds)} ({points(summary.lower)} to {points(summary.upper)})"


def number(value: float | None, digits: int = 3) -> str:
    """`digits` significant digits, with an exponent only for the very large and the very small."""
    if value is None:
        return ABSENT
    text = f"{value:#.{digits}g}".removesuffix(".")
    if "e+" in text and abs(value) < 1e7:
        text = f"{float(text):.0f}"
    return text.replace("-", "−") if value else "0"


def tenths(value: float | None) -> str:
    return ABSENT if value is None else f"{value:.1f}".replace("-", "−")


def exact(value: float) -> str:
    """A number that someone typed, with nothing added or rounded away."""
    return f"{value:.12g}".replace("-", "−")


def count(n: int, noun: str, plural: str | None = None) -> str:
    return f"{n} {plural}" if plural and n != 1 else wording.count_of(n, noun)


def hours(value_h: float) -> str:
    """A protocol's length of time: 36 hours, or 28 days."""
    return count(int(value_h // 24), "day") if value_h >= 48 and not value_h % 24 else f"{exact(value_h)} hours"


def day(at: datetime) -> str:
    at = at.astimezone(UTC)
    return f"{at.day} {_MONTHS[at.month - 1]} {at.year}"


def moment(at: datetime | None) -> str:
    return f"{day(at)}, {at.astimezone(UTC):%H:%M} UTC" if at else ABSENT


def decision(value: Decision | str) -> str:
    return _DECISIONS[Decision(value)]


def regimen(value: Regimen) -> str:
    """A regimen as a prescriber would say it: 200 mg every 24 h, 4 doses."""
    amounts = _by_band(value) if value.bands else _amounts(value, value)
    return _with_times(value, amounts) + ", stopped at discharge" * value.stop_at_discharge


def _by_band(value: Regimen) -> str:
    """600 mg for crcl from 60; 400 mg from 30; 200 mg from 0;"""
    return " ".join(
        f"{_amounts(value, band)}{f' for {value.dose_by}' * (place == 0)} from {exact(band.at_least)};"
        for place, band in enumerate(reversed(value.bands or ()))
    )


def _amounts(value: Regimen, order: Regimen | Band) -> str:
    unit = "mg/kg" if order.dose_mg_per_kg else "mg"
    amounts = value.per_dose(order.dose_mg_per_kg or order.dose_mg or ())
    cap = f" (at most {exact(value.max_dose_mg)} mg)" if order.dose_mg_per_kg and value.max_dose_mg else ""
    runs = [(amount, len(list(run))) for amount, run in groupby(amounts)]
    if len(runs) == 1:
        return f"{exact(runs[0][0])} {unit}{cap}"
    if len(runs) <= 4:
        steps = (f"{exact(amount)} {unit}" + (f" × {times}" if times > 1 else "") for amount, times in runs)
        return f"{', then '.join(steps)}{cap},"
    return f"{exact(min(amounts))} to {exact(max(amounts))} {unit}{cap}"


def _with_times(value: Regimen, amounts: str) -> str:
    doses = len(value.at_h)
    if any(value.durations_h):
        lengths = dict.fromkeys((min(value.durations_h), max(value.durations_h)))
        amounts += f" infused over {' to '.join(map(exact, lengths))} h"
    gaps_h = {round(later - earlier, 6) for earlier, later in pairwise(value.at_h)}
    if doses == 1:
        return f"{amounts} single dose" if amounts.endswith(";") else f"{amounts}, single dose"
    if len(gaps_h) == 1:
        return f"{amounts} every {exact(gaps_h.pop())} h, {doses} doses"
    if doses <= 6:
        return f"{amounts} at {', '.join(map(exact, value.at_h))} h"
    return f"{amounts} in {doses} doses from 0 to {exact(value.at_h[-1])} h"


FILTERS = {
    write.__name__: write
    for write in (
        *(percent, probability, threshold, estimate, points, difference, number, tenths, exact, count, hours),
        *(day, moment, decision, regimen, wording.listed, wording.model_title),
    )
}
