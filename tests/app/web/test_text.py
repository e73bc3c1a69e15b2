"""Whatever people type appears as they typed it."""

from tests.app.web.reader import Reader
from tests.support.harness import PASSWORD, ok, protocol_document

TITLE = '<script>alert("t")</script> {{ 7*7 }} {% if %} $x^2$ &amp; 試験 اختبار <h1>a</h1> style="b"'
ARM = "<i>r/8</i> {{a}} $b$ 高"
PATIENT = "01/ü 7?&#%<u>"
TERM = "<img src=x> ${c}$ {# d #} кашель"
REASON = '</textarea><em>"why"</em> {{ e }} γιατί'


def test_hostile_text_stays_text_on_every_page_that_shows_it(unit):
    regimens = protocol_document()["regimens"]
    unit.register_small(title=TITLE, regimens={ARM: regimens["r8"]}, starting_regimens=["r2", "r6", ARM])
    unit.script.unsafe = {ARM}

    def shows(page, *texts):
        assert page.status in (200, 422), page.text
        for text in texts:
            assert text in page.text and text not in page.html
        assert [tag for tag, _ in page.tags if tag in ("u", "em", "script", "h1")] == ["h1"]

    manager = Reader(unit, "data_manager")
    shows(manager.page, TITLE)
    manager.open("/trials/T/upload")
    patients = f"patient_id,arm,randomised_at\n{PATIENT},{ARM},2026-05-01T10:00Z\n"
    shows(
        manager.press("Check the files", files={"patients": ("<em>.csv", patients.replace(ARM, TERM))}),
        TERM,
        PATIENT,
        "<em>.csv",
    )
    manager.press("Check the files", files={"patients": ("patients.csv", patients)})
    shows(manager.press("Store"), TITLE, ARM)
    shows(manager.open("/trials/T/queries"), PATIENT)
    manager.follow("Open: query")
    shows(manager.press("Close the query", reason=REASON), PATIENT, REASON)
    manager.follow("Patients")
    manager.follow(PATIENT)
    shows(manager.press("Mark as randomised in error", reason=REASON), PATIENT, ARM, REASON)
    manager.follow("Enter an adverse event")
    event = {"term": TERM, "grade": "4", "serious": "yes", "related": "yes", "reason": REASON}
    fields = manager.press("Store the record", event, onset_at="never").form("Store")[0].fields
    assert fields.items() >= (event | {"patient_id": PATIENT}).items()
    manager.press("Store the record", onset_at="2026-05-01 12:00")
    shows(manager.follow("See the records"), PATIENT, TERM)
    shows(manager.follow("Open"), PATIENT, TERM, REASON)

    unit.enrol(3, arms=("control", "r2", "r6"))
    unit.run(1)
    ok(unit.sign(1))
    chair = Reader(unit, "dsmb_chair")
    shows(chair.open("/trials/T/analyses/1"), TITLE, ARM)
    shows(chair.open("/trials/T/analyses/1/report/safety"), TERM, PATIENT)
    shows(chair.follow("the patients page"), ARM)
    shows(chair.follow("Adopt or overrule"), ARM)
    shows(chair.press("See the resulting arms", {f"decisions.{ARM}": "continue"}), ARM)
    shows(chair.press("Sign and adopt", password=PASSWORD, reason=REASON), REASON)
    shows(chair.open("/trials/T/allocation"), ARM)
    shows(chair.open("/trials/T/audit"), REASON)
    shows(chair.open("/trials/T/protocol"), TITLE, ARM)
    chair.open("/trials/T/conduct")
    chair.press("Close the arm", arm=ARM, closing_reason=REASON, closing_confirmation="yes")
    assert {arm["arm"]: arm["status"] for arm in ok(unit.sponsor.get("arms"))}[ARM] == "closed"
