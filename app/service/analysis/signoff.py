"""The statistician's and the chair's signatures, and the chair's adoption.

Making a PDF takes seconds and may call a timestamp server, so it is done between two transactions. The second checks
again everything that the first did, and stores nothing if any of it has changed.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from sqlmodel import select

from app.db.tables import AnalysisRow, RunRow, SignatureRow
from app.service._store import documents
from app.service._store.lifecycle import set_status, waits_for
from app.service._store.notices import Notice, notify
from app.service._store.trial import Trial, WritableTrial, reading, writing
from app.service._text import optional_reason, required_reason
from app.service.access import Actor, Permission
from app.service.analysis._report_contexts import open_context
from app.service.analysis.analyses import AnalysisDetail, detail
from app.service.analysis.rulings import carry_out, plan_adoption
from app.service.core import Service
from app.service.errors import ConflictError, NotFoundError, UnavailableError
from app.service.roles import Role
from app.service.states import Status
from app.service.users.credentials import confirm_password
from reports.errors import ReportError
from rules.analysis.result import Analysis
from rules.analysis.rulings import Overruling, Ruling
from rules.arms import ArmHistory

_Signed = Literal["closed", "letter"]
MEANINGS: dict[tuple[_Signed, Role], str] = {
    ("closed", Role.STATISTICIAN): "I am responsible for this analysis, and approve this report.",
    ("closed", Role.DSMB_CHAIR): "I have reviewed this report on behalf of the DSMB.",
    ("letter", Role.DSMB_CHAIR): "I approve this letter as the DSMB's ruling.",
}


@dataclass(frozen=True)
class _SignatureSlot:
    """Where the actor's signature goes: on this revision of this document, in this role."""

    document: _Signed
    revision: int
    role: Role
    pdf: bytes


def sign(
    service: Service,
    actor: Actor,
    trial_id: str,
    number: int,
    run_id: int,
    password: str,
    reason: str | None = None,
    document: _Signed = "closed",
) -> AnalysisDetail:
    """Sign the closed report, as the statistician and then as the chair. The chair can also sign the letter."""
    actor.require(Permission.SIGN, trial_id)
    reason = optional_reason(reason)
    with reading(service, trial_id) as seen:
        slot = _next_signature_slot(seen, actor, number, run_id, document, reason)
    confirm_password(service, actor, password)
    at = service.now()
    pdf = _with_signature(service, actor, slot, at)
    with writing(service, actor, trial_id) as trial:
        if _next_signature_slot(trial, actor, number, run_id, document, reason) != slot:
            raise ConflictError("Someone else signed at the same moment. Read the analysis again.")
        analysis, run = trial.analysis(number), trial.run(number, run_id)
        _record_signature(trial, run, slot, pdf, reason, at)
        if slot.role is Role.STATISTICIAN and analysis.status == Status.READY:
            set_status(trial, analysis, Status.SIGNED)
            notify(trial, number, Notice.TO_ADOPT)
        answer = detail(trial, analysis)
    documents.keep_copy(service, run, document, pdf)
    return answer


def preview_adoption(
    service: Service, actor: Actor, trial_id: str, number: int, run_id: int, overruling: Overruling
) -> Ruling:
    """What `adopt` would do, for the chair to confirm."""
    actor.require(Permission.ADOPT, trial_id)
    with writing(service, actor, trial_id) as trial:
        analysis, result = _analysis_to_sign(trial, number, run_id)
        trial.audit("closed.read", {"what": "analysis", "runs": [run_id]})
        return plan_adoption(trial, analysis, result, overruling, trial.now)[0]


def adopt(
    service: Service,
    actor: Actor,
    trial_id: str,
    number: int,
    run_id: int,
    overruling: Overruling | None = None,
    reason: str | None = None,
    password: str | None = None,
) -> AnalysisDetail:
    """Carry out a signed run's recommendations, or overrule some with a reason, and write the sponsor's letter.

    With a password, the chair also signs the letter, and the report if they have not yet. Without one, the report
    must have their signature already, and the letter carries the service's seal until they sign it.
    """
    actor.require(Permission.ADOPT, trial_id)
    overruling, reason = overruling or Overruling(), optional_reason(reason)

    def plan(trial: Trial, now: datetime) -> tuple[Ruling, ArmHistory, _SignatureSlot | None]:
        analysis, result = _analysis_to_sign(trial, number, run_id)
        if analysis.status != Status.SIGNED:
            adopted = analysis.status == Status.ADOPTED
            raise ConflictError("It is adopted already." if adopted else "The statistician has not signed yet.")
        unsigned = None
        if Role.DSMB_CHAIR not in _signers(trial, run_id, "closed"):
            if password is None:
                raise ConflictError("Sign the report first, or give your password to sign and adopt.", "unsigned")
            unsigned = _next_signature_slot(trial, actor, number, run_id, "closed", None)
        ruling, history = plan_adoption(trial, analysis, result, overruling, now)
        ruling.reason = required_reason(reason, "to overrule a recommendation") if ruling.overruled else reason
        return ruling, history, unsigned

    with reading(service, trial_id) as seen:
        ruling, _, unsigned = plan(seen, service.now())
        run, protocol = seen.run(number, run_id), seen.protocol
        context = open_context(service, seen, run)
    if password is not None:
        confirm_password(service, actor, password)
    at = service.now()
    with _making_documents():
        changes = (ruling.closes, ruling.opens, ruling.stays_open, ruling.enrolment_ends)
        letter = service.toolkit.chair_letter(protocol, context, run.cut, actor.full_name, *changes)
        letter = service.toolkit.seal(letter, service.signing_key, at, service.settings.timestamp_url)
    slots = [unsigned, None if password is None else _SignatureSlot("letter", 1, Role.DSMB_CHAIR, letter)]
    signed = [(slot, _with_signature(service, actor, slot, at)) for slot in slots if slot]

    with writing(service, actor, trial_id) as trial:
        ruling_now, history, unsigned_now = plan(trial, trial.now)
        if (ruling_now, unsigned_now) != (ruling, unsigned):
            raise ConflictError("The trial changed while the letter was being written. Adopt again.")
        analysis = trial.analysis(number)
        digest = documents.store(trial, run, "letter", letter)
        trial.audit("letter.written", {"analysis": number, "run_id": run_id}, closed=digest)
        for slot, pdf in signed:
            _record_signature(trial, run, slot, pdf, reason if analysis.data_changed else None, at)
        carry_out(trial, analysis, run, ruling, history, automatic=False)
        answer = detail(trial, analysis)
    copies: dict[_Signed, bytes] = {"letter": letter}
    for kind, pdf in (copies | {slot.document: pdf for slot, pdf in signed}).items():
        documents.keep_copy(service, run, kind, pdf)
    return answer


def _analysis_to_sign(trial: Trial, number: int, run_id: int) -> tuple[AnalysisRow, Analysis]:
    """Return an analysis and its result, provided that it is next in order and `run_id` is still its run.

    This ensures that people sign and adopt the run that they read.
    """
    analysis = trial.analysis(number)
    result = documents.result_of(trial.session, analysis.run_id)
    if result is None or analysis.status not in (Status.READY, Status.SIGNED, Status.ADOPTED):
        raise ConflictError(f"The analysis is {analysis.status}, so it has no run to sign or adopt.", analysis.status)
    if run_id != analysis.run_id:
        raise ConflictError(f"The analysis's run is now {analysis.run_id}. Read that one first.", "stale_run")
    if earlier := waits_for(trial, analysis):
        raise ConflictError(
            f"Analyses are adopted in order, and analysis {earlier.number} comes first.", "out_of_order"
        )
    return analysis, result


def _signers(trial: Trial, run_id: int, document: _Signed) -> dict[str, str]:
    query = select(SignatureRow.role, SignatureRow.user_name).filter_by(run_id=run_id, document=document)
    return dict(trial.session.exec(query).all())


def _next_signature_slot(
    trial: Trial, actor: Actor, number: int, run_id: int, document: _Signed, reason: str | None
) -> _SignatureSlot:
    """Find where a document's next signature goes, and refuse the actor if it is not theirs to give."""
    _, result = _analysis_to_sign(trial, number, run_id)
    signers = _signers(trial, run_id, document)
    role = next((role for kind, role in MEANINGS if kind == document and role not in signers), None)
    if role is None or actor.name in signers.values():
        raise ConflictError("It has that signature already, and nobody signs in both roles.", "already_signed")
    if role not in actor.roles(trial.id):
        raise ConflictError(f"The next signature on it is the {role}'s.", "out_of_order")
    if role is Role.STATISTICIAN and result.reservations:
        required_reason(reason, f"to sign, because: {' '.join(result.reservations)}")
    row = documents.latest(trial.session, run_id, document)
    if row is None:
        raise NotFoundError("There is no letter until the chair adopts.", "no_document")
    return _SignatureSlot(document, row.revision, role, row.pdf)


@contextmanager
def _making_documents() -> Iterator[None]:
    try:
        yield
    except ReportError as error:
        raise UnavailableError(f"Nothing was signed or adopted. {error}") from error


def _with_signature(service: Service, actor: Actor, slot: _SignatureSlot, at: datetime) -> bytes:
    meaning, key = MEANINGS[slot.document, slot.role], service.signing_key
    with _making_documents():
        return service.toolkit.sign_personally(
            slot.pdf, key, slot.role.value, actor.full_name, meaning, at, service.settings.timestamp_url
        )


def _record_signature(
    trial: WritableTrial, run: RunRow, slot: _SignatureSlot, pdf: bytes, reason: str | None, at: datetime
) -> None:
    shown = {"role": slot.role, "full_name": trial.actor.full_name, "meaning": MEANINGS[slot.document, slot.role]}
    shown |= {"document": slot.document}
    trial.session.add(
        SignatureRow(**shown, run_id=run.id, trial_id=trial.id, user_name=trial.actor.name, reason=reason, at=at)
    )
    digest = documents.store(trial, run, slot.document, pdf, slot.revision + 1)
    details = {"analysis": run.analysis_number, "run_id": run.id, **shown}
    details |= {"data_changed": True} if trial.analysis(run.analysis_number).data_changed else {}
    trial.audit("document.signed", details, closed={"reason": reason, **digest})
