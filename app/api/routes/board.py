"""Routes for safety between analyses: checks, suspensions, orders about treatment, and notices."""

from fastapi import Response
from pydantic import Field

from app.http.bodies import PDF, Input, Reason, attachment
from app.http.guard import Caller, CurrentService, Number, guarded_router, opened_to
from app.service.access import Permission
from app.service.board import notices, orders, suspensions

router = guarded_router("Safety", "/trials/{trial_id}")
_UNBLINDED = opened_to(Permission.READ_RESULTS)
_CHAIR = opened_to(Permission.RULE_ON_SAFETY)
_STAFF = opened_to(Permission.READ_ORDERS)


class NewTreatmentRuling(Input):
    stop: bool = Field(description="Whether the arm's patients stop treatment. False also lets it resume after a stop.")
    reason: str = Field(description="Only the statistician and the DSMB can read it.")
    password: str


class Acknowledgement(Input):
    ids: list[str]


@router.get("/safety", openapi_extra=_UNBLINDED)
def read_safety(service: CurrentService, actor: Caller, trial_id: str) -> suspensions.SafetyStatus:
    """The arms that are suspended or closed for safety, with the reasons, and any failure of a safety check."""
    return suspensions.read_safety(service, actor, trial_id)


@router.get("/safety-checks", openapi_extra=_UNBLINDED)
def list_safety_checks(service: CurrentService, actor: Caller, trial_id: str) -> list[suspensions.SafetyCheckRun]:
    """Every safety check that followed a toxicity or a death, oldest first."""
    return suspensions.list_checks(service, actor, trial_id)


@router.post("/arms/{arm:path}/reinstatement", openapi_extra=_CHAIR)
def lift_suspension(
    service: CurrentService, actor: Caller, trial_id: str, arm: str, body: Reason
) -> suspensions.SafetyStatus:
    """Lift a safety check's suspension of an arm."""
    return suspensions.lift_suspension(service, actor, trial_id, arm, body.reason)


@router.post("/arms/{arm:path}/treatment", openapi_extra=_CHAIR)
def rule_on_treatment(
    service: CurrentService, actor: Caller, trial_id: str, arm: str, body: NewTreatmentRuling
) -> suspensions.SafetyStatus:
    """Sign whether the patients of a suspended or closed arm stop treatment. An order to stop is disclosed."""
    return orders.rule_on_treatment(service, actor, trial_id, arm, **dict(body))


@router.get("/orders", openapi_extra=_STAFF)
def list_orders(service: CurrentService, actor: Caller, trial_id: str) -> list[orders.TreatmentOrder]:
    """The chair's orders to stop or resume treatment. Those who may read records also get the patients."""
    return orders.list_orders(service, actor, trial_id)


@router.get("/orders/{number}/letter", **PDF, openapi_extra=opened_to(Permission.READ_LETTER))
def download_order_letter(service: CurrentService, actor: Caller, trial_id: str, number: Number) -> Response:
    """An order's signed letter to the sponsor. It names the arm, and no patient."""
    document = orders.read_order_letter(service, actor, trial_id, number)
    return attachment(document.file_name, document.pdf)


@router.get("/notices", openapi_extra=_STAFF)
def list_notices(service: CurrentService, actor: Caller, trial_id: str) -> list[notices.Notice]:
    """What your roles must read: deaths and severe related events, amendments, and orders about treatment."""
    return notices.list_notices(service, actor, trial_id)


@router.post("/notices/acknowledgement", openapi_extra=_STAFF)
def acknowledge_notices(
    service: CurrentService, actor: Caller, trial_id: str, body: Acknowledgement
) -> list[notices.Notice]:
    """Confirm that you have read these notices."""
    return notices.acknowledge(service, actor, trial_id, body.ids)
