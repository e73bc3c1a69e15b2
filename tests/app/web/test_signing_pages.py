"""What the pages on which people sign must show: data that changed after signing, and grave alerts."""

import pytest

from tests.app.web.reader import Reader
from tests.support.harness import PASSWORD, ok
from tests.support.stand_ins import UNSIGNED_REPORTS


@pytest.fixture
def unit(make_unit):
    return make_unit(toolkit=UNSIGNED_REPORTS)


def late_death(unit, patient):
    ok(unit.data_manager.post("records/outcomes", [{"patient_id": patient, "died_at": "2026-06-01T03:30Z"}]))


@pytest.mark.parametrize("steps", [["Only sign"], ["Adopt or overrule", "See the resulting arms"]])
def test_the_chair_sees_data_that_changed_after_the_statistician_signed_and_gives_a_reason(unit, steps):
    unit.register_small()
    unit.enrol(4)
    unit.run(1)
    ok(unit.sign(1))
    late_death(unit, "p2")
    chair = Reader(unit, "dsmb_chair")
    chair.open("/trials/T/analyses/1")
    chair.follow(steps[0])
    page = chair.press(steps[1]) if steps[1:] else chair.page
    assert "p2 Outcomes Not yet entered Died at 2026-06-01" in page.text
    assert chair.press("Sign", password=PASSWORD).status == 422
    late_death(unit, "p3")
    page = chair.press("Sign", password=PASSWORD, reason="One death changes nothing.")
    assert page.status == 409 and "p3 Outcomes" in page.text
    assert chair.press("Sign", password=PASSWORD, reason="Nor do two.").status == 200
    assert unit.analysis(1)["run"]["signatures"][1]["reason"] == "Nor do two."


def test_a_client_of_the_first_release_still_adopts_changed_data_without_a_reason(unit):
    unit.register_small()
    unit.enrol(4)
    unit.run(1)
    ok(unit.sign(1))
    late_death(unit, "p2")
    assert [change["patient_id"] for change in ok(unit.dsmb.get("analyses/1/data-changes"))] == ["p2"]
    assert ok(unit.adopt(1))["status"] == "adopted"
