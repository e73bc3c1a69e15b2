"""Every route against every caller. The routes come from the application, and who may call them is written out here."""

import re

import pytest
from fastapi.routing import iter_route_contexts

from app.http.guard import guarded_router
from app.service.roles import Role
from app.service.users import accounts
from tests.support.harness import OPERATOR, PASSWORD, Caller, ok, protocol_document
from tests.support.stand_ins import TELLTALE, UNSIGNED_REPORTS

UNBLINDED = "statistician dsmb dsmb_chair"
ALL_BUT_ADMIN = f"data_manager sponsor randomiser {UNBLINDED}"
EVERY_USER = f"admin {ALL_BUT_ADMIN} outsider"
WHO_MAY = {
    "POST /login": f"{EVERY_USER} nobody",
    "POST /logout": EVERY_USER,
    "GET /me": EVERY_USER,
    "PUT /me/password": EVERY_USER,
    "POST /me/second-factor": EVERY_USER,
    "POST /me/second-factor/confirmation": EVERY_USER,
    "POST /me/second-factor/recovery-codes": EVERY_USER,
    "POST /me/second-factor/removal": EVERY_USER,
    "DELETE /users/{name}/second-factor": "admin",
    "GET /users": "admin",
    "POST /users": "admin",
    "PATCH /users/{name}": "admin",
    "PUT /users/{name}/password": "admin",
    "POST /users/{name}/grants": "admin",
    "DELETE /users/{name}/grants/{grant_id}": "admin",
    "POST /users/{name}/tokens": "admin",
    "GET /users/{name}/tokens": "admin",
    "DELETE /users/{name}/tokens/{token_id}": "admin",
    "GET /audit": "admin",
    "GET /audit/verification": "admin",
    "POST /trials": "sponsor statistician",
    "GET /trials": f"{ALL_BUT_ADMIN} outsider",
    "GET /trials/{trial_id}": ALL_BUT_ADMIN,
    "GET /trials/{trial_id}/protocol": ALL_BUT_ADMIN,
    "PUT /trials/{trial_id}/protocol": "sponsor statistician",
    "GET /trials/{trial_id}/protocol/versions": ALL_BUT_ADMIN,
    "GET /trials/{trial_id}/protocol/versions/{version}": ALL_BUT_ADMIN,
    "POST /trials/{trial_id}/enrolment/pause": "sponsor dsmb_chair",
    "POST /trials/{trial_id}/enrolment/resume": "sponsor dsmb_chair",
    "POST /trials/{trial_id}/enrolment/end": "sponsor dsmb_chair",
    "GET /trials/{trial_id}/arms": ALL_BUT_ADMIN,
    "POST /trials/{trial_id}/arms/{arm}/closure": "sponsor dsmb_chair",
    "POST /trials/{trial_id}/arms/{arm}/activation": "sponsor",
    "POST /trials/{trial_id}/uploads": "data_manager",
    "PUT /trials/{trial_id}/mapping": "data_manager",
    "GET /trials/{trial_id}/mapping": f"data_manager {UNBLINDED}",
    "GET /trials/{trial_id}/mapping/versions": f"data_manager {UNBLINDED}",
    "POST /trials/{trial_id}/records/{table}": "data_manager",
    "GET /trials/{trial_id}/records/{table}": f"data_manager {UNBLINDED}",
    "GET /trials/{trial_id}/records/{table}/{id}/versions": f"data_manager {UNBLINDED}",
    "POST /trials/{trial_id}/records/{table}/{id}/correction": "data_manager",
    "POST /trials/{trial_id}/retractions": "data_manager",
    "GET /trials/{trial_id}/queries": f"data_manager {UNBLINDED}",
    "GET /trials/{trial_id}/queries.csv": f"data_manager {UNBLINDED}",
    "GET /trials/{trial_id}/queries/all": f"data_manager {UNBLINDED}",
    "POST /trials/{trial_id}/queries/{query_id}/answers": "data_manager",
    "GET /trials/{trial_id}/patients": f"data_manager {UNBLINDED}",
    "GET /trials/{trial_id}/patients/{patient_id}": f"data_manager {UNBLINDED}",
    "POST /trials/{trial_id}/patients/{patient_id}/randomised-in-error": "data_manager",
    "GET /trials/{trial_id}/records.zip": f"data_manager {UNBLINDED}",
    "GET /trials/{trial_id}/unblindings": UNBLINDED,
    "GET /trials/{trial_id}/release": ALL_BUT_ADMIN,
    "POST /trials/{trial_id}/release": "dsmb_chair",
    "GET /trials/{trial_id}/allocation": f"randomiser {UNBLINDED}",
    "GET /trials/{trial_id}/allocation/next": f"randomiser {UNBLINDED}",
    "GET /trials/{trial_id}/randomisations/{patient_id}": f"randomiser {UNBLINDED}",
    "GET /trials/{trial_id}/allocations": f"randomiser {UNBLINDED}",
    "POST /trials/{trial_id}/randomisations": "randomiser",
    "GET /trials/{trial_id}/randomisations": f"randomiser {UNBLINDED}",
    "POST /trials/{trial_id}/safety-reviews": "statistician dsmb_chair",
    "GET /trials/{trial_id}/analyses": UNBLINDED,
    "GET /trials/{trial_id}/analyses/{number}": UNBLINDED,
    "POST /trials/{trial_id}/analyses/{number}/lock": "data_manager",
    "GET /trials/{trial_id}/analyses/{number}/runs": UNBLINDED,
    "GET /trials/{trial_id}/analyses/{number}/runs/{run_id}": UNBLINDED,
    "GET /trials/{trial_id}/analyses/{number}/runs/{run_id}/diagnostics": UNBLINDED,
    "GET /trials/{trial_id}/analyses/{number}/report": UNBLINDED,
    "GET /trials/{trial_id}/analyses/{number}/report?session=open": f"sponsor data_manager {UNBLINDED}",
    "GET /trials/{trial_id}/analyses/{number}/letter": f"sponsor {UNBLINDED}",
    "POST /trials/{trial_id}/analyses/{number}/signatures": "statistician dsmb_chair",
    "POST /trials/{trial_id}/analyses/{number}/adoption": "dsmb_chair",
    "POST /trials/{trial_id}/analyses/{number}/reissue": "statistician",
    "GET /trials/{trial_id}/analyses/{number}/data-changes": UNBLINDED,
    "GET /trials/{trial_id}/safety": UNBLINDED,
    "GET /trials/{trial_id}/safety-checks": UNBLINDED,
    "POST /trials/{trial_id}/arms/{arm}/reinstatement": "dsmb_chair",
    "POST /trials/{trial_id}/arms/{arm}/treatment": "dsmb_chair",
    "GET /trials/{trial_id}/orders": f"sponsor data_manager {UNBLINDED}",
    "GET /trials/{trial_id}/orders/{number}/letter": f"sponsor {UNBLINDED}",
    "GET /trials/{trial_id}/notices": f"sponsor data_manager {UNBLINDED}",
    "POST /trials/{trial_id}/notices/acknowledgement": f"sponsor data_manager {UNBLINDED}",
    "GET /trials/{trial_id}/amendments": ALL_BUT_ADMIN,
    "POST /trials/{trial_id}/amendments/{number}/ruling": "dsmb_chair",
    "GET /trials/{trial_id}/audit": f"sponsor data_manager {UNBLINDED}",
    "GET /trials/{trial_id}/audit/verification": f"sponsor data_manager {UNBLINDED}",
    "POST /simulations": "statistician outsider",
    "GET /simulations": "statistician outsider",
    "GET /simulations/{id}": "statistician outsider",
    "GET /simulations/{id}/report": "statistician outsider",
    "POST /simulations/{id}/cancellation": "statistician outsider",
    "GET /openapi.json": f"{EVERY_USER} nobody",
    "GET /docs": f"{EVERY_USER} nobody",
}
PLACES = {"trial_id": "T", "name": "bystander", "table": "patients", "arm": "r2", "patient_id": "p1"}
BODIES = {"POST /login": {"name": "bystander", "password": PASSWORD}, "POST /trials": protocol_document()}


def api_routes(app):
    routes = (route for route in iter_route_contexts(app.routes) if route.path_format.startswith("/v1/"))
    return {f"{method} {route.path_format.removeprefix('/v1')}" for route in routes for method in route.methods}


def test_every_route_against_every_role_no_token_and_a_user_of_another_trial(make_unit):
    unit = make_unit(toolkit=UNSIGNED_REPORTS)
    assert api_routes(unit.http.app) == {route.partition("?")[0] for route in WHO_MAY}
    unit.register()
    unit.script.unsafe = {"r8"}
    unit.enrol(40)
    unit.decide(1)
    unit.add_user("bystander", "sponsor", "OTHER")
    outsider = unit.add_user("outsider", "statistician", "OTHER")
    for role in (Role.DSMB_CHAIR, Role.RANDOMISER):
        accounts.grant_role(unit.service, OPERATOR, "outsider", role, "OTHER")
    callers = {role.value: getattr(unit, role) for role in Role} | {"outsider": outsider, "nobody": unit.nobody}
    callers["forger"] = Caller(unit, None, "prop_" + "A" * 43)

    for route in sorted(WHO_MAY, key=lambda route: (route == "POST /logout", not route.startswith("GET"))):
        method, template = route.split()
        path = re.sub(r"\{(\w+)\}", lambda found: PLACES.get(found[1], "1"), template)
        path = path.replace("grants/1", "grants/999").replace("tokens/1", "tokens/999")
        admitted = set()
        for name, caller in callers.items():
            response = caller.request(method, path, json=None if method == "GET" else BODIES.get(route, {}))
            assert response.status_code < 500, (route, name)
            if response.status_code in (401, 403):
                assert response.status_code == (401 if name in ("nobody", "forger") else 403), (route, name)
            else:
                admitted.add("nobody" if name == "forger" else name)
            if name not in UNBLINDED.split():
                assert str(TELLTALE)[3:] not in response.text, (route, name)
        assert admitted == set(WHO_MAY[route].split()), route


def test_a_list_of_trials_holds_only_ones_own(unit):
    unit.register()
    unit.register(id="OTHER")
    assert [trial["id"] for trial in ok(unit.add_user("local", "sponsor", "OTHER").get("/trials"))] == ["OTHER"]


def test_a_route_that_does_not_say_who_may_call_it_cannot_be_added():
    with pytest.raises(TypeError, match="must say who may call it"):
        guarded_router("Forgotten").get("/results")(lambda: None)
