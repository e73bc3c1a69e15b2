"""Searching for patients, each patient's own page, and the export of the records."""

from fastapi import Response

from app.http.bodies import attachment
from app.service.access import Permission
from app.service.trial import data_entry, patients, queries, trials
from app.web import record_fields
from app.web.rendering import segment
from app.web.routing import Pages
from app.web.visit import Visit
from rules.protocol import Protocol

pages = Pages("/trials/{trial_id}")
_READERS = Permission.READ_RECORDS
_PER_PAGE = 100


@pages.get("/patients", _READERS)
def patient_list(visit: Visit, trial_id: str) -> Response:
    search, after = visit.asked("search").strip(), visit.number("after") or 0
    found, protocol = patients.search_patients(*visit.caller, trial_id, search), _protocol(visit, trial_id)
    return visit.page(
        "patients.html",
        patients=found[after : after + _PER_PAGE],
        total=len(found),
        search=search,
        after=after,
        when=lambda at: record_fields.local_time(at, protocol),
    )


# The identifier goes in the query, since a browser rewrites a path that holds ".." or a slash.
@pages.get("/patient", _READERS)
def patient_page(visit: Visit, trial_id: str) -> Response:
    patient = patients.read_patient(*visit.caller, trial_id, visit.typed("patient", visit.asked("id")))
    protocol = _protocol(visit, trial_id)
    return visit.page(
        "patient.html",
        patient=patient,
        protocol=protocol,
        baseline=record_fields.as_shown({"covariates": patient.covariates}, protocol),
        queries=[
            q for q in queries.list_queries(*visit.caller, trial_id) if q.problem.patient_id == patient.patient_id
        ],
        when=lambda at: record_fields.local_time(at, protocol),
        described=lambda entry: record_fields.as_event(entry.table, entry.column, entry.values, protocol),
    )


@pages.post("/patient", Permission.WRITE_RECORDS, patient_page)
def mark_randomised_in_error(visit: Visit, trial_id: str) -> Response:
    patient_id, in_error = visit.typed("patient"), visit.typed("step") != "unmark"
    data_entry.mark_randomised_in_error(*visit.caller, trial_id, patient_id, visit.typed("reason"), in_error)
    notice = "The patient is marked as randomised in error." if in_error else "The mark is taken off."
    return visit.go(f"/trials/{trial_id}/patient?id={segment(patient_id)}", notice)


@pages.get("/records.zip", _READERS)
def download_records(visit: Visit, trial_id: str) -> Response:
    return attachment(f"{trial_id}-records.zip", patients.export_records(*visit.caller, trial_id), "application/zip")


def _protocol(visit: Visit, trial_id: str) -> Protocol:
    return trials.read_protocol_version(*visit.caller, trial_id).protocol
