"""Reading, registering and amending a protocol, and what its priors predict."""

import threading
from functools import lru_cache
from typing import TYPE_CHECKING

from fastapi import Response

from app.http.bodies import attachment
from app.intake.protocols import protocol_yaml, read_protocol
from app.intake.template import protocol_template
from app.service.access import Permission
from app.service.errors import ConflictError, NotFoundError
from app.service.trial import amendments, trials
from app.web.routing import Pages
from app.web.visit import Visit, fingerprint
from app.worker.child import CallFailedError, Child
from reports.protocol_changes import ProtocolChange, protocol_changes
from rules.protocol import Protocol

if TYPE_CHECKING:
    from rules.analysis.prior_predictions import PriorPredictions

pages = Pages()
_ONE_CHILD, _CHILD_NICENESS, _CHILD_TIMEOUT_S = threading.Lock(), 5, 180
_PROTOCOL = "/trials/{trial_id}/protocol"


@pages.get(_PROTOCOL, Permission.READ_TRIAL)
def protocol_page(visit: Visit, trial_id: str) -> Response:
    shown = trials.read_protocol_version(*visit.caller, trial_id, visit.number("version"))
    versions = trials.list_protocol_versions(*visit.caller, trial_id)
    return visit.page(
        "protocol.html",
        shown=shown,
        versions=versions,
        text=protocol_yaml(shown.protocol),
        changes=protocol_changes(versions[shown.version - 2].protocol, shown.protocol) if shown.version > 1 else [],
        proposals=amendments.list_proposals(*visit.caller, trial_id),
        may_amend=_may_amend(visit, trial_id),
    )


@pages.get(f"{_PROTOCOL}.yaml", Permission.READ_TRIAL)
def download_protocol(visit: Visit, trial_id: str) -> Response:
    shown = trials.read_protocol_version(*visit.caller, trial_id, visit.number("version"))
    text = protocol_yaml(shown.protocol)
    return attachment(f"{trial_id}-protocol-{shown.version}.yaml", text.encode(), "application/yaml")


@pages.get(f"{_PROTOCOL}/priors", Permission.READ_TRIAL)
def priors(visit: Visit, trial_id: str) -> Response:
    shown = trials.read_protocol_version(*visit.caller, trial_id, visit.number("version"))
    return visit.page("priors.html", shown=shown, predicted=_predictions(shown.protocol.model_dump_json()))


@pages.get("/register", Permission.REGISTER)
def registration_form(visit: Visit) -> Response:
    example = protocol_template(recommended=False)
    return visit.page("protocol_form.html", text=_sent_text(visit) or example, needs_reason=False)


@pages.post("/register", Permission.REGISTER, registration_form)
def register(visit: Visit) -> Response:
    if visit.typed("step") == "edit":
        return registration_form(visit)
    protocol = _sent_protocol(visit)
    visit.actor.require(Permission.REGISTER, protocol.id)
    if any(trial.id == protocol.id for trial in trials.list_trials(*visit.caller)):
        raise ConflictError(f"{protocol.id} is registered already. Choose another id, or amend it from its own page.")
    if visit.typed("step") != "confirm":
        return _preview(visit, protocol, changes=None)
    trials.register(*visit.caller, _sent_text(visit))
    return visit.go(f"/trials/{protocol.id}", "The protocol is registered.")


@pages.get(f"{_PROTOCOL}/amendment", Permission.REGISTER)
def amendment_form(visit: Visit, trial_id: str) -> Response:
    if under_way := _is_under_way(visit, trial_id):
        visit.actor.require(Permission.AMEND, trial_id)
    text = _sent_text(visit) or protocol_yaml(trials.read_protocol_version(*visit.caller, trial_id).protocol)
    return visit.page("protocol_form.html", text=text, needs_reason=under_way)


@pages.post(f"{_PROTOCOL}/amendment", Permission.REGISTER, amendment_form)
def amend(visit: Visit, trial_id: str) -> Response:
    if visit.typed("step") == "edit":
        return amendment_form(visit, trial_id)
    if _is_under_way(visit, trial_id):
        visit.actor.require(Permission.AMEND, trial_id)
    protocol = _sent_protocol(visit)
    in_force = trials.read_protocol_version(*visit.caller, trial_id).protocol
    changes = protocol_changes(in_force, protocol)
    if not changes:
        raise ConflictError("This is the protocol in force: nothing in it has changed.")
    if visit.typed("step") != "confirm" or visit.typed("seen") != fingerprint(changes):
        return _preview(visit, protocol, changes, in_force)
    waits = trials.amend(*visit.caller, trial_id, _sent_text(visit), visit.typed("reason")).waiting_amendment
    return visit.go(f"/trials/{trial_id}/protocol", "It is sent to the chair." if waits else "The protocol is amended.")


@pages.get("/trials/{trial_id}/amendments/{number:id}", Permission.READ_TRIAL)
def proposal_page(visit: Visit, trial_id: str, number: int) -> Response:
    proposals = amendments.list_proposals(*visit.caller, trial_id)
    if number > len(proposals):
        raise NotFoundError("The trial has no such amendment.")
    meanings = {"approve": amendments.APPROVAL_MEANING, "refuse": amendments.REFUSAL_MEANING}
    return visit.page("amendment.html", proposal=proposals[number - 1], meanings=meanings)


@pages.post("/trials/{trial_id}/amendments/{number:id}", Permission.APPROVE_AMENDMENT, proposal_page)
def rule_on_proposal(visit: Visit, trial_id: str, number: int) -> Response:
    if (choice := visit.typed("ruling")) not in ("approve", "refuse"):
        raise visit.fault("ruling", "must be chosen")
    signed = {"password": visit.typed("password"), "reason": visit.typed("reason")}
    amendments.rule_on_proposal(*visit.caller, trial_id, number, approve=choice == "approve", **signed)
    return visit.go(f"/trials/{trial_id}/amendments/{number}", "You have signed.")


def _is_under_way(visit: Visit, trial_id: str) -> bool:
    trial = trials.read_trial(*visit.caller, trial_id)
    return bool(trial.enrolled or trial.analyses)


def _may_amend(visit: Visit, trial_id: str) -> bool:
    return visit.may("AMEND" if _is_under_way(visit, trial_id) else "REGISTER")


def _sent_protocol(visit: Visit) -> Protocol:
    """Read the protocol from the chosen file, or else from the text box."""
    for _, file in visit.files:
        return read_protocol(file.content, file.name)
    return read_protocol(visit.typed("protocol"), "protocol")


def _sent_text(visit: Visit) -> str:
    """What goes back into the text box: a file's own text, comments and all, unless it is in some other encoding."""
    for _, file in visit.files:
        try:
            return file.content.decode("utf-8-sig")
        except UnicodeDecodeError:
            return "" if visit.failure else protocol_yaml(_sent_protocol(visit))
    return visit.typed("protocol")


def _preview(
    visit: Visit, protocol: Protocol, changes: list[ProtocolChange] | None, in_force: Protocol | None = None
) -> Response:
    return visit.page(
        "protocol_preview.html",
        protocol=protocol,
        text=_sent_text(visit),
        changes=changes,
        needs_the_chair=in_force and amendments.needs_the_chair(in_force, protocol),
        replaces=in_force and trials.read_trial(*visit.caller, in_force.id).waiting_amendment,
        seen=fingerprint(changes),
        predicted=_predictions(protocol.model_dump_json()),
    )


@lru_cache(maxsize=32)
def _predictions(protocol_json: str) -> "PriorPredictions | None":
    """Compute what a protocol's priors predict, or None if that fails.

    Equations are compiled and solved in a child process, one at a time, and never in the process that serves pages.
    """
    protocol = Protocol.model_validate_json(protocol_json)
    if not protocol.pkpd.in_equations:
        return _predicted(protocol)
    with _ONE_CHILD:
        child = Child(_CHILD_NICENESS)
        try:
            return child.call(_predicted, (protocol,), _CHILD_TIMEOUT_S, lambda _progress: None)
        except CallFailedError:
            return None
        finally:
            child.stop()


def _predicted(protocol: Protocol) -> "PriorPredictions | None":
    from models.quadrature import QuadratureError
    from rules.analysis.prior_predictions import prior_predictions  # it brings in the models

    try:
        return prior_predictions(protocol)
    except QuadratureError:
        return None
