"""Routes that order, lock, read, sign, adopt and reissue analyses, and download their documents."""

from typing import Annotated, Literal

from fastapi import Query, Response
from pydantic import Field

from app.http.bodies import PDF, Input, Reason, attachment
from app.http.guard import LARGEST_NUMBER, Caller, CurrentService, Number, guarded_router, opened_to
from app.service.access import Permission
from app.service.analysis import analyses, data_changes, signoff
from app.service.analysis.analyses import AnalysisDetail
from app.service.trial.trials import AnalysisOutline
from models.pkpd.results import FitDiagnostics
from rules.analysis.rulings import Overruling

router = guarded_router("Analyses", "/trials/{trial_id}")
_UNBLINDED = opened_to(Permission.READ_RESULTS)
EarlierRun = Annotated[int | None, Query(ge=1, le=LARGEST_NUMBER, description="An earlier run of this analysis.")]


class SafetyReview(Input):
    reason: str | None = None


class NewSignature(Input):
    run_id: int
    password: str
    reason: str | None = Field(None, description="Needed if it has reservations. The chair's, if its data changed.")
    document: Literal["closed", "letter"] = "closed"


class NewAdoption(Overruling):
    run_id: int
    reason: str | None = Field(None, description="Needed to overrule.")
    password: str | None = Field(None, description="Also signs the letter, and the report if the chair has not yet.")


@router.post("/safety-reviews", status_code=201, openapi_extra=opened_to(Permission.ORDER_SAFETY_REVIEW))
def order_safety_review(
    service: CurrentService, actor: Caller, trial_id: str, body: SafetyReview | None = None
) -> AnalysisOutline:
    """Open an analysis, cut now, that applies the safety rule alone."""
    return analyses.order_safety_review(service, actor, trial_id, body.reason if body else None)


@router.get("/analyses", openapi_extra=_UNBLINDED)
def list_analyses(service: CurrentService, actor: Caller, trial_id: str) -> list[AnalysisDetail]:
    """Every analysis, oldest first. Only the statistician sees provisional results."""
    return analyses.list_analyses(service, actor, trial_id)


@router.get("/analyses/{number}", openapi_extra=_UNBLINDED)
def read_analysis(service: CurrentService, actor: Caller, trial_id: str, number: Number) -> AnalysisDetail:
    """One analysis, with its present run and result."""
    return analyses.read_analysis(service, actor, trial_id, number)


@router.post("/analyses/{number}/lock", openapi_extra=opened_to(Permission.LOCK))
def lock_data(service: CurrentService, actor: Caller, trial_id: str, number: Number) -> analyses.Lock:
    """Declare the data complete up to the cut, and start the run of record."""
    return analyses.lock(service, actor, trial_id, number)


@router.get("/analyses/{number}/data-changes", openapi_extra=_UNBLINDED)
def list_data_changes(
    service: CurrentService, actor: Caller, trial_id: str, number: Number
) -> list[data_changes.DataChange]:
    """The records from before the cut that have changed since the statistician signed."""
    return data_changes.list_data_changes(service, actor, trial_id, number)


@router.get("/analyses/{number}/runs", openapi_extra=_UNBLINDED)
def list_runs(service: CurrentService, actor: Caller, trial_id: str, number: Number) -> list[analyses.Run]:
    """The analysis's runs, oldest first."""
    return analyses.list_runs(service, actor, trial_id, number)


@router.get("/analyses/{number}/runs/{run_id}", openapi_extra=_UNBLINDED)
def read_run(
    service: CurrentService, actor: Caller, trial_id: str, number: Number, run_id: Number
) -> analyses.RunWithResult:
    """One run, with its result."""
    return analyses.read_run(service, actor, trial_id, number, run_id)


@router.get("/analyses/{number}/runs/{run_id}/diagnostics", openapi_extra=_UNBLINDED)
def read_diagnostics(
    service: CurrentService, actor: Caller, trial_id: str, number: Number, run_id: Number
) -> FitDiagnostics:
    """The points of the PK/PD fit's diagnostic plots."""
    return analyses.read_diagnostics(service, actor, trial_id, number, run_id)


@router.get("/analyses/{number}/report", **PDF, openapi_extra=opened_to(Permission.READ_OPEN_REPORT))
def download_report(
    service: CurrentService,
    actor: Caller,
    trial_id: str,
    number: Number,
    session: Literal["closed", "open"] = "closed",
    run_id: EarlierRun = None,
) -> Response:
    """The sealed PDF. The closed one is only for the statistician and the DSMB."""
    document = analyses.read_document(service, actor, trial_id, number, session, run_id)
    return attachment(document.file_name, document.pdf)


@router.get("/analyses/{number}/letter", **PDF, openapi_extra=opened_to(Permission.READ_LETTER))
def download_letter(
    service: CurrentService, actor: Caller, trial_id: str, number: Number, run_id: EarlierRun = None
) -> Response:
    """The chair's letter to the sponsor: which arms close or open, with no numbers."""
    document = analyses.read_document(service, actor, trial_id, number, "letter", run_id)
    return attachment(document.file_name, document.pdf)


@router.post("/analyses/{number}/signatures", openapi_extra=opened_to(Permission.SIGN))
def sign(service: CurrentService, actor: Caller, trial_id: str, number: Number, body: NewSignature) -> AnalysisDetail:
    """Sign the run that `run_id` names: first the statistician, then the chair."""
    return signoff.sign(service, actor, trial_id, number, **dict(body))


@router.post("/analyses/{number}/adoption", openapi_extra=opened_to(Permission.ADOPT))
def adopt(service: CurrentService, actor: Caller, trial_id: str, number: Number, body: NewAdoption) -> AnalysisDetail:
    """Adopt a signed run's recommendations, or overrule some of them with a reason."""
    return signoff.adopt(service, actor, trial_id, number, body.run_id, body, body.reason, body.password)


@router.post("/analyses/{number}/reissue", openapi_extra=opened_to(Permission.REISSUE))
def reissue(service: CurrentService, actor: Caller, trial_id: str, number: Number, body: Reason) -> AnalysisDetail:
    """Run a signed analysis again on the present data, marked as amended."""
    return analyses.reissue(service, actor, trial_id, number, body.reason)
