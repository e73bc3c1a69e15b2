"""Writes the problems that the edit checks found as a list of data queries for the sites to answer."""

from collections.abc import Iterable

from app.intake.files.safe_csv import write_csv
from app.problems import Problem
from rules.records import Patient

_HEADER = ("site", "patient_id", "severity", "file", "row", "column", "value", "query", "answer")


def queries_csv(problems: Iterable[Problem], patients: Iterable[Patient]) -> str:
    """Return a CSV with one row per problem, sorted by site and patient, and an empty column for the answer."""
    sites: dict[str | None, str] = {patient.patient_id: patient.site or "" for patient in patients}
    ordered = sorted(problems, key=lambda p: (sites.get(p.patient_id, ""), p.patient_id or "", p.severity))
    return write_csv(
        _HEADER,
        (
            (sites.get(p.patient_id), p.patient_id, p.severity, p.file, p.row, p.column, p.value, p.message, None)
            for p in ordered
        ),
    )
