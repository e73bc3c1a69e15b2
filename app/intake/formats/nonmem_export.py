"""Writes the subjects that an analysis fits as a file that NONMEM, nlmixr2 and `prop fit` can read."""

from collections.abc import Iterator, Mapping, Sequence

from app.intake.files.safe_csv import write_csv
from models.pkpd.data import Subject
from models.pkpd.specification import CovariateEffect
from rules.analysis.subjects import subjects
from rules.cut import DataAtCut
from rules.follow_up import courses
from rules.protocol import Protocol

# nlmixr2 refuses a row with both RATE and DUR, and NONMEM has no DUR. It stays, empty, for readers that count columns.
_EVENT_COLUMNS = ("TIME", "EVID", "MDV", "AMT", "RATE", "DUR", "DV", "DVID", "CENS")


def write_nonmem(protocol: Protocol, data_at_cut: DataAtCut) -> str:
    """ID is a number, as NONMEM needs, and PATIENT_ID is the trial's own. A cell that does not apply is a point."""
    used = dict(_covariate_columns(protocol.pkpd.model.covariates))
    known = {name for patient in data_at_cut.data.patients for name in patient.covariates}
    names = list(dict.fromkeys((*(name for name in protocol.covariate_names if name in known or name in used), *used)))
    rows = []
    for number, subject in enumerate(subjects(protocol, courses(protocol, data_at_cut)), 1):
        values = [
            _as_fitted(used[name], subject) if name in used else subject.covariates.get(name, ".") for name in names
        ]
        origin_h = subject.dosing.origin_h if protocol.pkpd.in_equations else 0.0
        rows += [(number, *event, *values, subject.id) for event in _events(subject, protocol.pkpd.dvids, origin_h)]
    return write_csv(("ID", *_EVENT_COLUMNS, *names, "PATIENT_ID"), rows)


def _covariate_columns(effects: Sequence[CovariateEffect]) -> Iterator[tuple[str, CovariateEffect]]:
    """An effect with a second reference for the same covariate fills gaps differently, and gets its own column."""
    first: dict[str, CovariateEffect] = {}
    for effect in effects:
        if first.setdefault(effect.covariate, effect) is effect:
            yield effect.covariate, effect
        elif effect.reference != first[effect.covariate].reference:
            yield f"{effect.covariate}_{effect.parameter}", effect


def _as_fitted(effect: CovariateEffect, subject: Subject) -> float:
    value = subject.covariates.get(effect.covariate)
    return value if value is not None and effect.accepts(value) else effect.reference


def _events(subject: Subject, dvids: Mapping[str, str], origin_h: float) -> list[tuple[float | str, ...]]:
    """List a subject's rows by time. A sample precedes a dose at the same time, so NONMEM reads it as a trough."""
    rows: list[tuple[float | str, ...]] = []
    for output, dvid in dvids.items():
        seen = subject.observations(output)
        for at, (time_h, value, censored) in enumerate(zip(seen.time_h, seen.value, seen.censored, strict=True)):
            side = -1 if seen.above is not None and seen.above[at] else int(censored)
            rows.append((time_h - origin_h, 0, 0, ".", ".", ".", value, dvid, side))
    dosing = subject.dosing
    for time_h, amount_mg, duration_h in zip(dosing.time_h, dosing.amount_mg, dosing.duration_h, strict=True):
        rate = amount_mg / duration_h if duration_h else "."
        rows.append((time_h - origin_h, 1, 1, amount_mg, rate, ".", ".", ".", "."))
    return sorted(rows, key=lambda row: row[:2]) or [(0, 2, 1, ".", ".", ".", ".", ".", ".")]
