"""Every page against every caller. The routes come from the application, and who may open them is written out here."""

import re

import pytest

from app.web import cookies
from app.web.routing import Page as Route
from tests.app.web.reader import Page, Reader
from tests.support.harness import PASSWORD, ok, protocol_document

DM, SPONSOR, ADMIN, STAT, DSMB, CHAIR = "data_manager", "sponsor", "admin", "statistician", "dsmb", "dsmb_chair"
MACHINE = "randomiser"
UNBLINDED = {STAT, DSMB, CHAIR}
IN_TRIAL = {DM, SPONSOR, MACHINE, *UNBLINDED}
# Each has an unblinded role, in another trial.
OTHER_STAT, OTHER_CHAIR = "other_statistician", "other_chair"
USERS = {*IN_TRIAL, ADMIN, OTHER_STAT, OTHER_CHAIR}
ANYONE = {*USERS, None}
T, A, R = "/trials/{trial_id}", "/trials/{trial_id}/analyses/{number}", "/trials/{trial_id}/records/{table}"

WHO_MAY = [
    (ANYONE, ["GET /static/{file}", "GET /login", "POST /login"]),
    (USERS, ["GET /", "GET /account", "POST /account", "POST /account/tokens/{token_id}/revocation", "POST /logout"]),
    ({ADMIN}, ["GET /users", "GET /new-user", "POST /new-user", "GET /users/{name}", "POST /users/{name}"]),
    ({ADMIN}, ["POST /users/{name}/password", "POST /users/{name}/grants", "POST /users/{name}/tokens"]),
    ({ADMIN}, ["POST /users/{name}/grants/{grant_id}/revocation", "POST /users/{name}/tokens/{token_id}/revocation"]),
    ({ADMIN}, ["GET /audit", "GET /audit.json", "GET /audit/verification"]),
    ({SPONSOR, STAT, OTHER_STAT}, ["GET /register", "POST /register"]),
    ({STAT, OTHER_STAT}, ["GET /simulations", "GET /simulations/new", "POST /simulations/new"]),
    ({STAT, OTHER_STAT}, ["GET /simulations/{simulation_id}", "GET /simulations/{simulation_id}/report.pdf"]),
    ({STAT, OTHER_STAT}, ["POST /simulations/{simulation_id}/cancellation"]),
    (IN_TRIAL, [f"GET {T}", f"GET {T}/protocol", f"GET {T}/protocol.yaml", f"GET {T}/protocol/priors"]),
    ({SPONSOR}, [f"GET {T}/protocol/amendment", f"POST {T}/protocol/amendment", f"POST {T}/arm-activation"]),
    ({SPONSOR, CHAIR}, [f"GET {T}/conduct", f"POST {T}/arm-closure", f"POST {T}/enrolment/end"]),
    ({SPONSOR, CHAIR}, [f"POST {T}/enrolment/pause", f"POST {T}/enrolment/resume"]),
    ({STAT, CHAIR}, [f"GET {T}/safety-review", f"POST {T}/safety-review", f"GET {A}/signature", f"POST {A}/signature"]),
    ({DM}, [f"GET {T}/upload/mapping", f"POST {T}/upload/mapping"]),
    ({DM}, [f"GET {T}/upload", f"POST {T}/upload", f"POST {T}/upload/confirmation", f"GET {A}/lock", f"POST {A}/lock"]),
    ({DM}, [f"GET {R}/new", f"POST {R}/new", f"POST {R}/{{record}}/retraction"]),
    ({DM}, [f"GET {R}/{{record}}/correction", f"POST {R}/{{record}}/correction"]),
    ({DM, *UNBLINDED}, [f"GET {R}", f"GET {R}/{{record}}", f"GET {T}/queries", f"GET {T}/queries.csv"]),
    ({DM, *UNBLINDED}, [f"GET {T}/patients", f"GET {T}/patient", f"GET {T}/records.zip"]),
    ({DM, *UNBLINDED}, [f"GET {T}/queries/{{query_id}}"]),
    ({DM}, [f"POST {T}/patient", f"POST {T}/queries/{{query_id}}"]),
    (UNBLINDED, [f"GET {T}/firewall"]),
    ({CHAIR}, [f"POST {T}/release"]),
    (USERS, ["GET /account/second-factor", "POST /account/second-factor"]),
    (USERS, ["POST /account/second-factor/confirmation", "POST /account/second-factor/change"]),
    ({ADMIN}, ["POST /users/{name}/second-factor/reset"]),
    ({MACHINE, *UNBLINDED}, [f"GET {T}/allocation"]),
    (UNBLINDED, [f"GET {A}", f"GET {A}/report/{{section}}", f"GET {A}/closed.pdf"]),
    (UNBLINDED, [f"GET {A}/runs", f"GET {A}/runs/{{run_id}}/result.json"]),
    ({SPONSOR, *UNBLINDED}, [f"GET {A}/letter.pdf"]),
    ({SPONSOR, DM, *UNBLINDED}, [f"GET {A}/open.pdf", f"GET {T}/audit", f"GET {T}/audit.json"]),
    ({SPONSOR, DM, *UNBLINDED}, [f"GET {T}/audit/verification"]),
    ({CHAIR}, [f"GET {A}/adoption", f"POST {A}/adoption"]),
    (UNBLINDED, [f"GET {T}/safety"]),
    ({CHAIR}, [f"GET {T}/safety/ruling", f"POST {T}/safety/treatment", f"POST {T}/safety/reinstatement"]),
    ({CHAIR}, [f"POST {T}/safety/closure", f"POST {T}/amendments/{{number}}"]),
    (IN_TRIAL, [f"GET {T}/amendments/{{number}}"]),
    ({SPONSOR, DM, *UNBLINDED}, [f"GET {T}/notices", f"POST {T}/notices"]),
    ({SPONSOR, *UNBLINDED}, [f"GET {T}/orders/{{number}}/letter.pdf"]),
    ({STAT}, [f"GET {A}/reissue", f"POST {A}/reissue"]),
]
ALLOWED = {route: who for who, routes in WHO_MAY for route in routes}
# What the scripted analysis and the chair say, in each form that a page or a download could give it.
CLOSED = ["90.1%", "50.1%", "0731597", "top for safety", "stop_safety", "uspended", "Stop arm", "chair's own words"]


def routes_of(unit):
    found = [route for route in unit.http.app.routes if isinstance(route, Route)]
    return {f"{route.method} {route.path_format}": route for route in found}


def send(reader, route, parts, **form):
    method, _, path = route.partition(" ")
    path += "?arm=r6" if path.endswith("/safety/ruling") else ""
    path += "?id=p1" if path.endswith("/patient") else ""
    return reader.http.request(method, path.format(**parts), data=form or None, follow_redirects=False)


@pytest.fixture
def parts(unit):
    """A trial whose first analysis was adopted with an overruling, and whose second has suspended an arm."""
    unit.register_small(amendments="chair_approves")
    unit.register_small()  # which waits for the chair
    ok(unit.sponsor.post("/trials", protocol_document(id="OTHER")))
    unit.add_user(OTHER_STAT, STAT, "OTHER")
    unit.add_user(OTHER_CHAIR, CHAIR, "OTHER")
    unit.add_user("someone", DM, "OTHER")
    unit.script.unsafe = {"r8"}
    unit.enrol(4)
    first = unit.decide(1, equal_allocation=True, reason="The chair's own words")
    unit.script.unsafe = {"r8", "r6"}
    unit.enrol(4, arms=("control", "r2", "r6"))
    unit.run(2)
    ok(
        unit.dsmb_chair.post(
            "arms/r8/treatment", {"stop": True, "reason": "The chair's own words", "password": PASSWORD}
        )
    )
    record = ok(unit.data_manager.get("records/patients"))[0]["id"]
    known = {"trial_id": "T", "number": 1, "run_id": first["run_id"], "table": "patients", "record": record}
    ok(
        unit.data_manager.post(
            "records/doses", [{"patient_id": "p2", "dosed_at": unit.clock.now.isoformat(), "amount_mg": 7}]
        )
    )
    known["query_id"] = ok(unit.data_manager.get("queries/all"))[0]["id"]
    return (
        known
        | {"section": "appendix", "file": "site.css", "name": "someone"}
        | dict.fromkeys(("token_id", "grant_id", "simulation_id"), 999)
    )


def test_the_table_names_every_page(unit):
    assert routes_of(unit).keys() == ALLOWED.keys()


def test_each_page_opens_to_its_roles_alone_and_shows_the_others_nothing_closed(unit, parts):
    # Reading comes first, since a form that is let through may change the trial. Logging out comes last.
    in_order = sorted(routes_of(unit), key=lambda route: (route == "POST /logout", route.startswith("POST")))
    readers = {name: Reader(unit, name) for name in sorted(ANYONE, key=str)}
    readers[None].open("/login")
    seen = dict.fromkeys(readers, "")
    for route in in_order:
        for name, reader in readers.items():
            cookie = (
                reader.http.cookies[cookies.BEFORE_LOGIN if "/login" in route else cookies.SESSION]
                if name or "/login" in route
                else ""
            )
            form = {"csrf": cookies.form_token(cookie)} if route.startswith("POST") else {}
            for number in (1, 2) if "{number}" in route and not form else (1,):
                response = send(reader, route, parts | {"number": number}, **form)
                if name in ALLOWED[route]:
                    # An empty form has no password, which is refused too, but in other words.
                    assert "Only " not in response.text or response.status_code != 403, (route, name)
                    assert response.status_code < 500, (route, name)
                    assert response.status_code != 403 or "password is wrong" in response.text, (route, name)
                    is_there = not form and number == 1 and not re.search("simulation_id|signature|adoption", route)
                    assert response.status_code == 200 or not is_there, (route, name)
                elif name:
                    assert (response.status_code, " may " in response.text) == (403, True), (route, name)
                elif form:
                    assert response.status_code == 401, route
                else:
                    assert response.headers["location"].startswith("/login"), route
                assert response.headers["cache-control"] == "no-store" or "/static" in route
                assert "default-src 'none'" in response.headers["content-security-policy"]
                if "text/html" in response.headers.get("content-type", ""):
                    assert_nothing_inline_or_foreign(Page(response))
                # The priors' page applies the same rules, to no data.
                if not route.endswith(("/priors", "site.css", "{file}")):
                    seen[name] += response.text.replace("&#39;", "'")
    for name, text in seen.items():
        assert [value for value in CLOSED if value in text] == (CLOSED if name in UNBLINDED else []), name


def assert_nothing_inline_or_foreign(page):
    for tag, attributes in page.tags:
        assert tag != "style" and not any(name == "style" or name.startswith("on") for name in attributes)
        assert tag != "script" or attributes["src"] == "/static/progress.js"
        assert "http-equiv" not in attributes
        for address in filter(None, map(attributes.get, ("href", "src", "action"))):
            assert re.match(r"/(?!/)|#|data:image/svg", address), address
    assert all(form.fields["csrf"] for form in page.forms if form.method == "post")


def test_no_form_is_taken_without_its_token_or_from_another_site(unit, parts):
    readers = {name: Reader(unit, name) for name in sorted(USERS)}
    for route in (route for route in routes_of(unit) if route.startswith("POST")):
        reader = readers[min(ALLOWED[route] - {None})]
        cookie = reader.http.cookies[cookies.BEFORE_LOGIN if "/login" in route else cookies.SESSION]
        refusals = [send(reader, route, parts, **form) for form in ({}, {"csrf": cookies.form_token("another")})]
        reader.http.headers["sec-fetch-site"] = "cross-site"
        refusals.append(send(reader, route, parts, csrf=cookies.form_token(cookie), lure="Ring this number"))
        del reader.http.headers["sec-fetch-site"]
        assert {(r.status_code, "from another site" in r.text, "Ring" in r.text) for r in refusals} == {
            (403, True, False)
        }, route


def test_blind_roles_see_the_same_pages_whether_or_not_an_arm_is_unsafe(unit):
    pages = {}
    for trial_id, unsafe in (("SAFE", set()), ("HARM", {"r2", "r6", "r8"})):
        unit.clock.now = unit.clock.now.replace(hour=0)
        unit.register_small(id=trial_id)
        unit.script.unsafe = unsafe
        unit.enrol(4)
        unit.run(1)
        for name in (SPONSOR, DM):
            reader = Reader(unit, name)
            for path in ("", "/conduct", "/queries", "/analyses/1", "/analyses/1/lock", "/analyses/1/letter.pdf"):
                pages.setdefault(trial_id, []).append(
                    reader.open(f"/trials/{trial_id}{path}").text.replace(trial_id, "")
                )
    assert pages["SAFE"] == pages["HARM"]


def test_only_the_statistician_sees_a_provisional_run(unit):
    unit.register_small()
    unit.script.unsafe = {"r8"}
    unit.enrol(4)
    unit.work()
    page = Reader(unit, STAT).open("/trials/T/analyses/1")
    assert "Stop arm r8 for safety" in page.text and "nothing may be decided on them" in page.text
    assert "Sign" not in page.links
    chair, run_id = Reader(unit, CHAIR), unit.analysis(1)["run_id"]
    assert "There is no result yet" in chair.open("/trials/T/analyses/1").text
    for path in (f"?run={run_id}", f"/report/safety?run={run_id}", f"/runs/{run_id}/result.json"):
        assert chair.open(f"/trials/T/analyses/1{path}").status == 404
