"""Pausing, resuming and ending enrolment, closing and activating arms, and ordering a safety review."""

from fastapi import Response

from app.service.access import Permission
from app.service.analysis import analyses
from app.service.trial import conduct, trials
from app.web.routing import Pages
from app.web.visit import Visit

pages = Pages("/trials/{trial_id}")


@pages.get("/conduct", Permission.HALT)
def conduct_forms(visit: Visit, trial_id: str) -> Response:
    trial = trials.read_trial(*visit.caller, trial_id)
    return visit.page(
        "conduct.html",
        trial=trial,
        protocol=trials.read_protocol_version(*visit.caller, trial_id).protocol,
        arms=conduct.list_arms(*visit.caller, trial_id),
        paused_by_me=bool(visit.actor.roles(trial_id).intersection(trial.paused_by)),
    )


@pages.post("/enrolment/pause", Permission.HALT, conduct_forms)
def pause_enrolment(visit: Visit, trial_id: str) -> Response:
    conduct.pause_enrolment(*visit.caller, trial_id, visit.typed("pause_reason"))
    return visit.go(f"/trials/{trial_id}", "Enrolment is paused.")


@pages.post("/enrolment/resume", Permission.HALT, conduct_forms)
def resume_enrolment(visit: Visit, trial_id: str) -> Response:
    conduct.resume_enrolment(*visit.caller, trial_id, visit.typed("pause_reason"))
    return visit.go(f"/trials/{trial_id}", "Your pause is lifted.")


@pages.post("/enrolment/end", Permission.HALT, conduct_forms)
def end_enrolment(visit: Visit, trial_id: str) -> Response:
    _require_tick(visit, "ending_confirmation")
    conduct.end_enrolment(*visit.caller, trial_id, visit.typed("end_reason"))
    return visit.go(f"/trials/{trial_id}", "Enrolment has ended.")


@pages.post("/arm-closure", Permission.HALT, conduct_forms)
def close_arm(visit: Visit, trial_id: str) -> Response:
    _require_tick(visit, "closing_confirmation")
    conduct.close_arm(*visit.caller, trial_id, visit.typed("arm"), visit.typed("closing_reason"))
    return visit.go(f"/trials/{trial_id}", "The arm is closed.")


@pages.post("/arm-activation", Permission.ACTIVATE_ARM, conduct_forms)
def activate_arm(visit: Visit, trial_id: str) -> Response:
    conduct.activate_arm(*visit.caller, trial_id, visit.typed("added_arm"))
    return visit.go(f"/trials/{trial_id}", "The arm is active, and takes patients from now.")


@pages.get("/safety-review", Permission.ORDER_SAFETY_REVIEW)
def safety_review_form(visit: Visit, trial_id: str) -> Response:
    trials.read_trial(*visit.caller, trial_id)
    return visit.page("safety_review.html")


@pages.post("/safety-review", Permission.ORDER_SAFETY_REVIEW, safety_review_form)
def order_safety_review(visit: Visit, trial_id: str) -> Response:
    opened = analyses.order_safety_review(*visit.caller, trial_id, visit.typed("reason"))
    return visit.go(f"/trials/{trial_id}/analyses/{opened.number}", "The safety review is open.")


def _require_tick(visit: Visit, name: str) -> None:
    if visit.typed(name) != "yes":
        raise visit.fault(name, "must be ticked, since this cannot be undone")
