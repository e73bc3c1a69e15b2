"""The hour that is assumed for a date alone never makes a true record impossible."""

import pytest

from app.intake.checks.errors import check_trial
from app.intake.tables.batches import read_json_records
from rules.cut import at_cut
from rules.follow_up import AtRisk, courses
from tests.support.intake.uploads import NOW, amended, errors, upload, utc, warnings

PROTOCOL = amended(data={"assumed_hour": 12})


def checked(onset, death):
    batch = upload(
        PROTOCOL,
        patients="\nA,r2,2026-01-05 07:00",
        doses="\nA,2026-01-05 08:00,100",
        adverse_events=f"\nA,{onset},Cardiac arrest,5,yes,yes",
        outcomes=f"\nA,,{death},,",
    )
    return batch, errors([*batch.problems, *check_trial(batch, {}, PROTOCOL, NOW)])


@pytest.mark.parametrize(
    ("onset", "death", "hours"), [("2026-01-06", "2026-01-06 06:00", 22), ("2026-01-06 15:00", "2026-01-06", 28)]
)
def test_an_event_on_the_day_of_death_is_a_toxicity_by_then(onset, death, hours):
    batch, found = checked(onset, death)
    assert found == []
    assert courses(PROTOCOL, at_cut(batch.data, NOW))[0].toxicity == AtRisk(hours, event=True)


@pytest.mark.parametrize(("onset", "death"), [("2026-01-07", "2026-01-06"), ("2026-01-06 15:00", "2026-01-06 12:00")])
def test_an_event_that_is_known_to_follow_the_death_is_refused(onset, death):
    assert "is after patient A died" in checked(onset, death)[1][0]


@pytest.mark.parametrize("row", [{"died_at": "2026-01-06"}, {"died_at": "2026-01-06T12:00Z", "hour_assumed": True}])
def test_a_date_is_accepted_from_the_start_of_its_day(row):
    today, eve = (
        read_json_records("outcomes", [{"patient_id": "A", **row}], PROTOCOL, now)
        for now in (utc(2026, 1, 6, 3), utc(2026, 1, 5, 23))
    )
    assert [outcome.died_at for outcome in today.data.outcomes] == [utc(2026, 1, 6, 12)]
    assert "counts only from its assumed hour" in warnings(today.problems)[0]
    assert "is in the future" in errors(eve.problems)[0]
