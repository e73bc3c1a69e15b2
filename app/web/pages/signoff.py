"""Signing, adopting or overruling, and reissuing. Each form names the run that its reader saw."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal

from fastapi import Response
from pydantic import ValidationError

from app.problems import InvalidInputError
from app.service.access import Permission
from app.service.analysis import analyses, signoff
from app.service.analysis.analyses import AnalysisDetail, Run
from app.service.analysis.data_changes import DataChange, list_data_changes
from app.service.errors import ConflictError, RefusedError
from app.service.roles import Role
from app.service.states import Status
from app.service.trial import conduct, trials
from app.web.routing import Pages
from app.web.visit import Visit, fingerprint
from reports import formats, summary
from rules.analysis.result import Analysis
from rules.analysis.rulings import Overruling, Ruling
from rules.schedule import possible_decisions

pages = Pages("/trials/{trial_id}/analyses/{number:id}")


@pages.get("/signature", Permission.SIGN)
def signature_form(visit: Visit, trial_id: str, number: int) -> Response:
    analysis, result = _analysis_as_read(visit, trial_id, number)
    document = _document(visit)
    role = Role.STATISTICIAN if analysis.status is Status.READY and document == "closed" else Role.DSMB_CHAIR
    if role not in visit.actor.roles(trial_id):
        raise ConflictError(f"The analysis is {analysis.status}, and does not wait for your signature.")
    changed = _changed_data(visit, trial_id, number)
    return visit.page(
        "sign.html",
        changed=changed,
        seen=fingerprint(changed),
        analysis=analysis,
        headline=_headline(result),
        document=document,
        meaning=signoff.MEANINGS[document, role],
        reservations=analysis.reservations if role is Role.STATISTICIAN else [],
    )


@pages.post("/signature", Permission.SIGN, signature_form)
def sign(visit: Visit, trial_id: str, number: int) -> Response:
    run_id, password, reason = visit.number("run") or 0, visit.typed("password"), visit.typed("reason")

    def has_signed(run: Run) -> bool:
        return any((each.document, each.user_name) == (_document(visit), visit.actor.name) for each in run.signatures)

    with _unless_done_already(visit, trial_id, number, has_signed):
        if changed := _changed_data(visit, trial_id, number):
            stale = "Records changed after you opened this page. They are shown below."
            visit.require_seen(fingerprint(changed), stale)
            _require_reason(visit)
        signoff.sign(*visit.caller, trial_id, number, run_id, password, reason, _document(visit))
    return visit.go(f"/trials/{trial_id}/analyses/{number}", "You have signed.")


@pages.get("/adoption", Permission.ADOPT)
def ruling_form(visit: Visit, trial_id: str, number: int) -> Response:
    analysis, result = _analysis_as_read(visit, trial_id, number)
    if analysis.status is not Status.SIGNED:
        raise ConflictError(f"Only a signed analysis can be adopted, and this one is {analysis.status}.")
    protocol = trials.read_protocol_version(*visit.caller, trial_id).protocol
    tried = {arm.arm for arm in conduct.list_arms(*visit.caller, trial_id)}
    untried = [name for name in protocol.regimens if name not in tried or name == result.add_arm]
    return visit.page(
        "ruling.html",
        analysis=analysis,
        result=result,
        headline=_headline(result),
        protocol=protocol,
        reviewed=list(result.arms_under_review),
        decisions={each.value: formats.decision(each) for each in possible_decisions(analysis.kind)},
        untried={name: f"{name}: {formats.regimen(protocol.regimens[name])}" for name in untried},
        ruled_out=_is_addition_ruled_out(visit, trial_id, analysis, result),
    )


def _confirmation(visit: Visit, trial_id: str, number: int) -> Response:
    analysis, result = _analysis_as_read(visit, trial_id, number)
    try:
        ruling = _preview(visit, trial_id, analysis, _overruling(visit, result))
    except InvalidInputError:
        if not visit.failure:
            raise
        return ruling_form(visit, trial_id, number)
    suspended = {arm.arm for arm in conduct.list_arms(*visit.caller, trial_id) if arm.status == "suspended"}
    changed = _changed_data(visit, trial_id, number)
    return visit.page(
        "adopt.html",
        changed=changed,
        analysis=analysis,
        result=result,
        ruling=ruling,
        seen=fingerprint(ruling, changed),
        ruled=_ruling_fingerprint(ruling),
        ruled_out=_is_addition_ruled_out(visit, trial_id, analysis, result),
        still_suspended=suspended - analysis.suspended.keys(),
        protocol=trials.read_protocol_version(*visit.caller, trial_id).protocol,
        choices={
            name: value for name, value in visit.form.items() if name.startswith(("decisions.", "add_", "equal_"))
        },
    )


@pages.post("/adoption", Permission.ADOPT, _confirmation)
def adopt(visit: Visit, trial_id: str, number: int) -> Response:
    if visit.typed("step") == "edit":
        return ruling_form(visit, trial_id, number)
    if visit.typed("step") != "confirm":
        return _confirmation(visit, trial_id, number)

    def has_ruled(run: Run) -> bool:
        done = run.adoption
        return bool(done and (done.chair, _ruling_fingerprint(done.ruling)) == (visit.actor.name, visit.typed("ruled")))

    with _unless_done_already(visit, trial_id, number, has_ruled):
        analysis, result = _analysis_as_read(visit, trial_id, number)
        overruling = _overruling(visit, result)
        ruling = _preview(visit, trial_id, analysis, overruling)
        changed = _changed_data(visit, trial_id, number)
        stale = "The trial changed after your preview. This is what would happen now."
        visit.require_seen(fingerprint(ruling, changed), stale)
        if changed:
            _require_reason(visit)
        run_id, password, reason = visit.number("run") or 0, visit.typed("password"), visit.typed("reason")
        signoff.adopt(*visit.caller, trial_id, number, run_id, overruling, reason, password)
    return visit.go(
        f"/trials/{trial_id}/analyses/{number}", "Your ruling is in force, and the sponsor has your letter."
    )


@pages.get("/reissue", Permission.REISSUE)
def reissue_form(visit: Visit, trial_id: str, number: int) -> Response:
    return visit.page("reissue.html", analysis=analyses.read_analysis(*visit.caller, trial_id, number))


@pages.post("/reissue", Permission.REISSUE, reissue_form)
def reissue(visit: Visit, trial_id: str, number: int) -> Response:
    analyses.reissue(*visit.caller, trial_id, number, visit.typed("reason"))
    return visit.go(f"/trials/{trial_id}/analyses/{number}", "The analysis is being run again.")


@contextmanager
def _unless_done_already(visit: Visit, trial_id: str, number: int, is_done: Callable[[Run], bool]) -> Iterator[None]:
    """Ignore a refusal if the form's own purpose has been met.

    A double click sends the form twice. The first does the work, and the browser shows only the second's answer.
    """
    try:
        yield
    except (ConflictError, InvalidInputError):
        run = analyses.read_analysis(*visit.caller, trial_id, number).run
        if not (run and run.id == visit.number("run") and is_done(run)):
            raise


def _analysis_as_read(visit: Visit, trial_id: str, number: int) -> tuple[AnalysisDetail, Analysis]:
    analysis = analyses.read_analysis(*visit.caller, trial_id, number)
    if analysis.result is None or analysis.provisional:
        raise ConflictError(f"The analysis is {analysis.status}, so it has no run to sign or adopt.")
    if visit.number("run") not in (None, analysis.run_id):
        raise ConflictError("The analysis has been run again since you opened it. Read the new run first.")
    return analysis, analysis.result


def _changed_data(visit: Visit, trial_id: str, number: int) -> list[DataChange]:
    """The changes that whoever signs the report must see. The letter is signed after the ruling, so it needs none."""
    return list_data_changes(*visit.caller, trial_id, number) if _document(visit) == "closed" else []


def _ruling_fingerprint(ruling: Ruling) -> str:
    return fingerprint(ruling.model_dump(mode="json", exclude={"reason"}))


def _require_reason(visit: Visit) -> None:
    if not visit.typed("reason").strip():
        raise visit.fault("reason", "is needed, since the data have changed after the statistician signed")


def _document(visit: Visit) -> Literal["closed", "letter"]:
    return "letter" if visit.typed("document", visit.asked("document")) == "letter" else "closed"


def _headline(result: Analysis) -> str:
    return summary.headline(result, {name: name for name in (*result.arms, *result.candidates)})


def _overruling(visit: Visit, result: Analysis) -> Overruling:
    """Read from the form the chair's choices that differ from the recommendations."""
    chosen = {arm: visit.typed(f"decisions.{arm}", advised) for arm, advised in result.decisions.items()}
    addition = visit.typed("add_arm", result.add_arm) or None
    insists = visit.typed("add_despite_review") == "yes"
    try:
        return Overruling(
            decisions={arm: decision for arm, decision in chosen.items() if decision != result.decisions[arm]},
            add_arm=None if addition == result.add_arm and not insists else addition,
            add_no_arm=bool(result.add_arm and not addition),
            equal_allocation=visit.typed("equal_allocation") == "yes",
        )
    except ValidationError:
        raise RefusedError("A choice is not one of those offered.") from None


def _is_addition_ruled_out(visit: Visit, trial_id: str, analysis: AnalysisDetail, result: Analysis) -> bool:
    """Whether a later safety review rules out the recommended regimen, so that adding it is an overruling."""
    try:
        return bool(_preview(visit, trial_id, analysis, Overruling(add_arm=result.add_arm)).overruled)
    except InvalidInputError:
        return False


def _preview(visit: Visit, trial_id: str, analysis: AnalysisDetail, overruling: Overruling) -> Ruling:
    return signoff.preview_adoption(*visit.caller, trial_id, analysis.number, analysis.run_id or 0, overruling)
