"""The pages of daily work, as a browser without scripts uses them."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.app.web.reader import Page, Reader
from tests.support.authenticator import code_at
from tests.support.harness import PASSWORD, ok


def click_twice(reader, button, at_once, **typed):
    form, adds = reader.page.form(button)
    with ThreadPoolExecutor(2 if at_once else 1) as pool:
        answers = pool.map(
            lambda _: reader.http.post(form.action, data=form.fields | adds | typed, follow_redirects=False), range(2)
        )
        return [answer.status_code for answer in answers]


@pytest.mark.parametrize("at_once", [False, True])
def test_a_double_click_on_sign_or_adopt_ends_on_the_success_page_but_another_ruling_does_not(unit, at_once):
    unit.register_small()
    unit.script.futile = {"r8"}
    unit.enrol(4)
    unit.run(1)
    statistician, chair, other_tab = (Reader(unit, name) for name in ("statistician", "dsmb_chair", "dsmb_chair"))
    statistician.open("/trials/T/analyses/1/signature")
    assert click_twice(statistician, "Sign", at_once, password=PASSWORD) == [303, 303]
    for reader, choices in ((chair, {}), (other_tab, {"decisions.r8": "continue"})):
        reader.open("/trials/T/analyses/1/adoption")
        reader.press("See the resulting arms", choices)
    assert click_twice(chair, "Sign and", at_once, password=PASSWORD) == [303, 303]
    assert other_tab.press("Sign and", password=PASSWORD, reason="Go on").response.is_client_error
    assert len(unit.analysis(1)["run"]["signatures"]) == 3


def test_a_required_second_factor_is_set_up_at_the_first_login_and_asked_for_at_the_next(make_unit):
    unit = make_unit(require_second_factor=True)
    member = Reader(unit, "dsmb")
    assert member.open("/trials/T").path == "/account/second-factor"
    secret = re.search(r"(?:[A-Z2-7]{4} ?){8}", member.press("Set up", password=PASSWORD).text)[0].replace(" ", "")
    assert "The code is wrong" in member.press("Turn it on", code="1").text
    (recovery, *_) = re.findall(
        r"(?:\w{4}-){3}\w{4}", member.press("Turn it on", code=code_at(secret, unit.clock.now)).text
    )
    assert member.open("/").path == "/"
    again = Reader(unit, "dsmb")
    assert "Give the code" in again.page.text
    assert again.press("Log in", password=PASSWORD, code=recovery).path == "/"


def test_the_sponsor_s_accrual_plot_depends_on_the_times_of_randomisation_alone(unit):
    plots = []
    for trial_id, arms in (("ONE", ["control"]), ("TWO", ["r2", "r8"])):
        unit.clock.now = unit.clock.now.replace(hour=0)
        unit.register_small(id=trial_id, enrolment={"planned_per_month": 10})
        unit.script.futile, unit.script.promising = set(arms) & {"r8"}, {"r3"}
        unit.enrol(4, arms)
        unit.decide(1)
        page = Reader(unit, "sponsor").open(f"/trials/{trial_id}")
        plots.append([attributes for tag, attributes in page.tags if tag == "img"])
    assert [each["maximum"] for each in ok(unit.sponsor.get("/trials"))] == [12, 16]
    assert plots[0] == plots[1] != []


def test_the_api_s_page_opens_with_an_example_and_contents_that_lead_somewhere(unit):
    page = Page(unit.http.get("/docs"))
    assert page.text.index("curl") < page.text.index("Contents") < page.text.index("POST /v1/login")
    anchors = {attributes.get("id") for _, attributes in page.tags}
    assert {link[1:] for link in page.links.values() if link.startswith("#")} <= anchors
    assert "Randomisation" in page.links
