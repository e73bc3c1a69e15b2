"""Safety between analyses: what the checks found, the chair's rulings on an arm, and each user's notices."""

from fastapi import Response

from app.http.bodies import attachment
from app.service.access import Permission
from app.service.board import notices, orders, suspensions
from app.service.errors import NotFoundError
from app.service.trial import conduct, trials
from app.web.routing import Pages
from app.web.visit import Visit

pages = Pages("/trials/{trial_id}")


@pages.get("/safety", Permission.READ_RESULTS)
def safety(visit: Visit, trial_id: str) -> Response:
    return visit.page(
        "safety.html",
        status=suspensions.read_safety(*visit.caller, trial_id),
        checks=suspensions.list_checks(*visit.caller, trial_id),
        arms=conduct.list_arms(*visit.caller, trial_id),
    )


@pages.get("/safety/ruling", Permission.RULE_ON_SAFETY)
def arm_ruling_forms(visit: Visit, trial_id: str) -> Response:
    name = visit.typed("arm") or visit.asked("arm")
    arms = [arm for arm in conduct.list_arms(*visit.caller, trial_id) if arm.status in ("suspended", "closed")]
    if not (arm := next((arm for arm in arms if arm.arm == name), None)):
        raise NotFoundError("No arm of that name is suspended or closed.")
    concerns = suspensions.read_safety(*visit.caller, trial_id).concerns
    return visit.page(
        "arm_ruling.html",
        arm=arm,
        concern=next((concern for concern in concerns if concern.arm == name), None),
        stopped=any(o.arm == name and o.stop and o.in_force for o in orders.list_orders(*visit.caller, trial_id)),
        regimen=trials.read_protocol_version(*visit.caller, trial_id).protocol.regimens[name],
        meanings={"stop": orders.STOP_MEANING, "go_on": orders.GO_ON_MEANING},
    )


@pages.post("/safety/treatment", Permission.RULE_ON_SAFETY, arm_ruling_forms)
def rule_on_treatment(visit: Visit, trial_id: str) -> Response:
    if (choice := visit.typed("treatment")) not in ("stop", "go_on"):
        raise visit.fault("treatment", "must be chosen")
    signed = {"reason": visit.typed("reason"), "password": visit.typed("password")}
    orders.rule_on_treatment(*visit.caller, trial_id, visit.typed("arm"), stop=choice == "stop", **signed)
    return visit.go(f"/trials/{trial_id}/safety", "You have signed, and your ruling is in force.")


@pages.post("/safety/reinstatement", Permission.RULE_ON_SAFETY, arm_ruling_forms)
def lift_suspension(visit: Visit, trial_id: str) -> Response:
    suspensions.lift_suspension(*visit.caller, trial_id, visit.typed("arm"), visit.typed("lifting_reason"))
    return visit.go(f"/trials/{trial_id}/safety", "Your ruling is in force.")


@pages.post("/safety/closure", Permission.RULE_ON_SAFETY, arm_ruling_forms)
def close_suspended_arm(visit: Visit, trial_id: str) -> Response:
    if visit.typed("closing_confirmation") != "yes":
        raise visit.fault("closing_confirmation", "must be ticked, since this cannot be undone")
    conduct.close_arm(*visit.caller, trial_id, visit.typed("arm"), visit.typed("closing_reason"))
    return visit.go(f"/trials/{trial_id}/safety", "The arm is closed.")


@pages.get("/notices", Permission.READ_ORDERS)
def notices_page(visit: Visit, trial_id: str) -> Response:
    found = notices.list_notices(*visit.caller, trial_id)
    return visit.page("notices.html", notices=found, orders=orders.list_orders(*visit.caller, trial_id))


@pages.post("/notices", Permission.READ_ORDERS, notices_page)
def acknowledge(visit: Visit, trial_id: str) -> Response:
    notices.acknowledge(*visit.caller, trial_id, visit.typed("ids").split())
    return visit.go(f"/trials/{trial_id}/notices", "You have acknowledged them.")


@pages.get("/orders/{number:id}/letter.pdf", Permission.READ_LETTER)
def download_order_letter(visit: Visit, trial_id: str, number: int) -> Response:
    document = orders.read_order_letter(*visit.caller, trial_id, number)
    return attachment(document.file_name, document.pdf)
