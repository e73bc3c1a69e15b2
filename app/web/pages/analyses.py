"""Reading an analysis: its progress, the closed report's own sections, its runs and its documents."""

import json

from fastapi import Response

from app.http.bodies import attachment
from app.service.access import Permission
from app.service.analysis import analyses
from app.service.errors import NotFoundError
from app.service.states import WorkStatus
from app.web.rendering import report_part
from app.web.routing import Pages
from app.web.visit import Visit

pages = Pages("/trials/{trial_id}/analyses/{number:id}")
_UNBLINDED = Permission.READ_RESULTS
_SECTIONS = {
    "page_one": "Summary",
    "patients": "Patients",
    "safety": "Safety",
    "efficacy": "Efficacy",
    "trust": "How far to trust it",
    "pkpd": "PK/PD fit",
    "appendix": "Appendix",
}


@pages.get("", _UNBLINDED)
def summary(visit: Visit, trial_id: str, number: int) -> Response:
    return _analysis_page(visit, trial_id, number, "page_one")


@pages.get("/report/{section}", _UNBLINDED)
def report_section(visit: Visit, trial_id: str, number: int, section: str) -> Response:
    if section not in _SECTIONS:
        raise NotFoundError("The report has no such section.")
    return _analysis_page(visit, trial_id, number, section)


@pages.get("/runs", _UNBLINDED)
def runs(visit: Visit, trial_id: str, number: int) -> Response:
    return visit.page("runs.html", number=number, runs=analyses.list_runs(*visit.caller, trial_id, number))


@pages.get("/runs/{run_id:id}/result.json", _UNBLINDED)
def download_result(visit: Visit, trial_id: str, number: int, run_id: int) -> Response:
    result = analyses.read_run(*visit.caller, trial_id, number, run_id).result
    if result is None:
        raise NotFoundError("This run has no result.")
    text = json.dumps(result.document(), indent=1, ensure_ascii=False)
    return attachment(f"{trial_id}-analysis-{number}-run-{run_id}.json", text.encode(), "application/json")


@pages.get("/closed.pdf", _UNBLINDED)
def download_closed_report(visit: Visit, trial_id: str, number: int) -> Response:
    document = analyses.read_document(*visit.caller, trial_id, number, "closed", visit.number("run"))
    return attachment(document.file_name, document.pdf)


@pages.get("/open.pdf", Permission.READ_OPEN_REPORT)
def download_open_report(visit: Visit, trial_id: str, number: int) -> Response:
    document = analyses.read_document(*visit.caller, trial_id, number, "open", visit.number("run"))
    return attachment(document.file_name, document.pdf)


@pages.get("/letter.pdf", Permission.READ_LETTER)
def download_letter(visit: Visit, trial_id: str, number: int) -> Response:
    document = analyses.read_document(*visit.caller, trial_id, number, "letter", visit.number("run"))
    return attachment(document.file_name, document.pdf)


def _analysis_page(visit: Visit, trial_id: str, number: int, section: str) -> Response:
    """Show one section of an analysis. Its links name the run, so that a reader never changes runs unawares."""
    analysis, wanted = analyses.read_analysis(*visit.caller, trial_id, number), visit.number("run")
    run = analysis.run
    if wanted is not None and wanted != analysis.run_id:
        run = analyses.read_run(*visit.caller, trial_id, number, wanted)

    def address_of(name: str) -> str:
        path = "" if name == "page_one" else f"/report/{name}"
        return f"/trials/{trial_id}/analyses/{number}{path}?run={run.id if run else ''}"

    part = None
    if run and run.finished_at and run.status is not WorkStatus.FAILED:
        from reports.closed import closed_values  # it brings in Matplotlib

        inputs = analyses.read_report_inputs(*visit.caller, trial_id, number, run.id)
        values = closed_values(inputs.protocol, inputs.data_at_cut, inputs.analysis, inputs.context, section)
        values |= {"density": "roomy", "brief": False, "warnings_shown": len(inputs.analysis.warnings)}
        part = report_part(f"closed/{section}.html", **values, address_of=address_of)
    return visit.page(
        "analysis.html",
        analysis=analysis,
        run=run,
        part=part,
        section=section,
        sections=_SECTIONS,
        address_of=address_of,
        now=visit.service.now(),
    )
