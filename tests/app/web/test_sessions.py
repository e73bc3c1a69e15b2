"""Logins, error pages, and the admin's work."""

import re

import pytest

from app.web.routing import own_address
from tests.app.web.reader import Reader
from tests.support.harness import PASSWORD, Caller, ok, refused


def test_a_login_returns_to_the_page_that_asked_for_it(unit):
    unit.register_small()
    reader = Reader(unit)
    assert reader.open("/trials/T/records/doses?patient=a%2Fb").path == "/login"
    page = reader.press("Log in", name="data_manager", password="a wrong password")
    assert (page.status, page.forms[0].fields["name"]) == (401, "data_manager")
    assert "a wrong password" not in page.html
    assert "Doses, patient a/b" in reader.press("Log in", password=PASSWORD).text


@pytest.mark.parametrize(
    "wanted",
    [
        "https://example.invalid",
        "//example.invalid",
        "/\\example.invalid",
        "/\t/example.invalid",
        "javascript:1",
        "/a\n",
        "",
    ],
)
def test_a_login_never_leads_to_another_site(wanted):
    assert own_address(wanted) == "/"


def test_a_login_form_that_names_another_site_leads_to_the_start_page(unit):
    reader = Reader(unit)
    reader.open("/login")
    page = reader.press("Log in", name="dsmb", password=PASSWORD, next="//example.invalid")
    assert page.response.history[0].headers["location"] == "/"


def test_a_browser_that_dropped_the_cookie_is_told_why(unit):
    reader = Reader(unit)
    reader.open("/login")
    reader.http.cookies.clear()
    assert "an address that starts with https://" in reader.press("Log in", name="dsmb", password=PASSWORD).text


def test_logging_out_ends_the_login_on_the_server_too(unit):
    reader = Reader(unit, "dsmb")
    kept = dict(reader.http.cookies)
    assert "You are logged out" in reader.press("Log out").text
    assert "You are logged out" not in reader.open("/login").text
    reader.http.cookies.update(kept)
    assert reader.open("/account").path == "/login"


def test_the_cookie_does_not_open_the_api(unit):
    refused(Reader(unit, "dsmb").http.get("/v1/me"), 401)


def test_a_login_that_ends_under_a_form_gives_back_what_was_typed(unit):
    unit.register_small()
    reader = Reader(unit, "sponsor")
    reader.open("/trials/T/conduct")
    unit.clock.advance(hours=9)
    page = reader.press("Pause enrolment", pause_reason="A long <reason>")
    assert page.status == 401 and "A long <reason>" in page.text
    assert unit.trial()["enrolment"] == "open"


@pytest.mark.parametrize(
    "address",
    [
        "/nowhere",
        "/trials/NONE",
        "/trials/T/analyses/7",
        "/trials/T/analyses/99999999999999999999",
        "/trials/T/records/cats",
        "/trials/%00",
        "/static/site.py",
    ],
)
def test_a_wrong_address_gets_a_page(unit, address):
    unit.register_small()
    page = Reader(unit, "statistician").open(address)
    assert page.status == 404 and "Not found" in page.text


def test_the_api_keeps_its_own_errors(unit):
    refused(Reader(unit).http.get("/v1/nowhere"), 404)
    refused(unit.http.get("/nowhere"), 404)


def test_a_crash_gets_a_page_without_its_message(unit, monkeypatch, caplog):
    reader, secret = Reader(unit, "sponsor"), "r8 is " + "toxic"

    def crash(*_):
        raise ValueError(secret)

    monkeypatch.setattr("app.service.trial.trials.list_trials", crash)
    page = reader.open("/")
    assert page.status == 500 and "The server has a problem" in page.text
    assert secret not in page.html + caplog.text


def test_an_admin_adds_a_user_who_must_then_choose_a_password(unit):
    unit.register_small()
    admin = Reader(unit, "admin")
    admin.open("/new-user")
    typed = {"name": "Zoë O'Neil", "full_name": "Dr <Zoë>", "password": "only temporary", "role": "data_manager"}
    page = admin.press("Add the user", typed)
    assert page.status == 422 and "must name one trial" in page.text
    page = admin.press("Add the user", password="only temporary", trial_id="T")
    assert "User Zoë O'Neil" in page.text and "Data manager T" in page.text
    assert "Revoke it first" in admin.press("Grant the role", role="dsmb", trial_id="T").text

    user = Reader(unit, "Zoë O'Neil", "only temporary")
    assert user.open("/trials/T").path == "/account"
    change = {"current_password": "only temporary", "password": PASSWORD}
    assert "is not the same" in user.press("Change the password", change, repeated_password="mistyped").text
    assert "Your password is changed" in user.press("Change the password", change, repeated_password=PASSWORD).text
    assert user.open("/trials/T").status == 200

    admin.press("Revoke Data manager")
    assert user.open("/trials/T").status == 403
    admin.press("Set the password", password="temporary again")
    assert Reader(unit, "Zoë O'Neil", "temporary again").page.path == "/account"
    admin.press("Save the details", disabled="yes")
    assert Reader(unit, "Zoë O'Neil", "temporary again").page.status == 401


def test_a_token_is_shown_once_works_and_can_be_revoked(unit):
    admin = Reader(unit, "admin")
    admin.open("/users/randomiser")
    assert "must be a whole number" in admin.press("Issue a token", label="sites", days="a year").text
    token = re.search(r"prop_[\w-]{40,}", admin.press("Issue a token", days="30").text)[0]
    assert ok(Caller(unit, "", token).get("/me"))["name"] == "randomiser"
    assert token not in admin.open("/users/randomiser").html
    admin.press("Revoke sites")
    refused(Caller(unit, "", token).get("/me"), 401)
    assert "Issue a token" not in admin.open("/users/dsmb").text


def test_the_audit_trail_pages_back_to_its_first_entry(unit):
    for _ in range(30):
        unit.add_user(f"user{_}", "sponsor")
    admin = Reader(unit, "admin")
    admin.open("/audit")
    numbers = []
    while True:
        numbers += map(int, re.findall(r"<td>(\d+)</td><td>2026", admin.page.html))
        if "Older entries" not in admin.page.links:
            break
        admin.follow("Older entries")
    assert numbers == list(range(ok(unit.admin.get("/audit"))["head"]["sequence"], 0, -1))
