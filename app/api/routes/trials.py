"""Routes that register and amend a protocol, and read what every role may know of a trial."""

from fastapi import Response
from pydantic import Field

from app.http.bodies import Input, yaml_or_json
from app.http.guard import Caller, CurrentService, Number, RawBody, guarded_router, opened_to
from app.service.access import Permission
from app.service.trial import amendments, trials

router = guarded_router("Trials", "/trials")
_AUTHORS = opened_to(Permission.REGISTER, requestBody=yaml_or_json("Protocol"))
_READERS = opened_to(Permission.READ_TRIAL)


class NewAmendmentRuling(Input):
    approve: bool
    password: str
    reason: str | None = Field(None, description="Needed to refuse. Only the statistician and the DSMB can read it.")


@router.post("", status_code=201, responses={200: {"model": trials.TrialOutline}}, openapi_extra=_AUTHORS)
def register_trial(
    service: CurrentService, actor: Caller, body: RawBody, response: Response, reason: str | None = None
) -> trials.TrialOutline:
    """Register a protocol, whose id names the trial. If that trial exists, this amends it, and answers 200."""
    outline, is_new = trials.register(service, actor, body, reason)
    response.status_code = 201 if is_new else 200
    return outline


@router.get("", openapi_extra=_READERS)
def list_trials(service: CurrentService, actor: Caller) -> list[trials.TrialOutline]:
    """The trials in which you have a role."""
    return trials.list_trials(service, actor)


@router.get("/{trial_id}", openapi_extra=_READERS)
def read_trial(service: CurrentService, actor: Caller, trial_id: str) -> trials.TrialOutline:
    """Enrolment, the next threshold, and each analysis's cut and status. No results."""
    return trials.read_trial(service, actor, trial_id)


@router.get("/{trial_id}/protocol", openapi_extra=_READERS)
def read_protocol(service: CurrentService, actor: Caller, trial_id: str) -> trials.ProtocolVersion:
    """The protocol in force."""
    return trials.read_protocol_version(service, actor, trial_id)


@router.put("/{trial_id}/protocol", openapi_extra=_AUTHORS)
def amend_protocol(
    service: CurrentService, actor: Caller, trial_id: str, body: RawBody, reason: str | None = None
) -> trials.TrialOutline:
    """Amend the protocol. Once a patient is in, only the sponsor may, with a reason.

    Under `amendments: chair_approves` the version stays, and `waiting_amendment` names what the chair must sign.
    """
    return trials.amend(service, actor, trial_id, body, reason)


@router.get("/{trial_id}/protocol/versions", openapi_extra=_READERS)
def list_protocol_versions(service: CurrentService, actor: Caller, trial_id: str) -> list[trials.ProtocolVersion]:
    """Every version of the protocol, oldest first."""
    return trials.list_protocol_versions(service, actor, trial_id)


@router.get("/{trial_id}/protocol/versions/{version}", openapi_extra=_READERS)
def read_protocol_version(
    service: CurrentService, actor: Caller, trial_id: str, version: Number
) -> trials.ProtocolVersion:
    """One version of the protocol."""
    return trials.read_protocol_version(service, actor, trial_id, version)


@router.get("/{trial_id}/amendments", openapi_extra=_READERS)
def list_proposed_amendments(
    service: CurrentService, actor: Caller, trial_id: str
) -> list[amendments.ProposedAmendment]:
    """The amendments that needed the chair's signature, oldest first, each with its changes in words."""
    return amendments.list_proposals(service, actor, trial_id)


@router.post("/{trial_id}/amendments/{number}/ruling", openapi_extra=opened_to(Permission.APPROVE_AMENDMENT))
def rule_on_amendment(
    service: CurrentService, actor: Caller, trial_id: str, number: Number, body: NewAmendmentRuling
) -> amendments.ProposedAmendment:
    """Sign your approval of the amendment that waits, which puts it in force, or your refusal."""
    return amendments.rule_on_proposal(service, actor, trial_id, number, **dict(body))
