import pytest

from app.intake.values.times import read_time
from app.problems import InvalidInputError
from rules.records import hours_between
from tests.support.intake.uploads import PROTOCOL, amended, errors, upload, utc, warnings

PARIS = amended(time_zone="Europe/Paris")


def doses_at(*cells, protocol=PROTOCOL):
    batch = upload(protocol, doses="".join(f'\n{number},"{cell}",100' for number, cell in enumerate(cells)))
    return [dose.dosed_at for dose in batch.data.doses], errors(batch.problems)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("2026-01-14 09:30", utc(2026, 1, 14, 8, 30)),
        ("2026-07-14T09:30", utc(2026, 7, 14, 7, 30)),
        ("2026-07-14T09:30Z", utc(2026, 7, 14, 9, 30)),
        ("2026-07-14 09:30:00 -0500", utc(2026, 7, 14, 14, 30)),
        ("2026-07-14 09:30 UTC+5:30", utc(2026, 7, 14, 4, 0)),
        ("2026-07-14 09:30:01,25+00", utc(2026, 7, 14, 9, 30, 1, 250000)),
        ("2026-01-14 24:00", utc(2026, 1, 14, 23)),
        ("14 févr. 2026 9h05", utc(2026, 2, 14, 8, 5)),
        ("1/14/26 12:05 AM", utc(2026, 1, 13, 23, 5)),
        ("Jan 14th, 2026 at 12:05 p.m.", utc(2026, 1, 14, 11, 5)),
        ("03/03/2026 09:30", utc(2026, 3, 3, 8, 30)),
        ("14/01/2026 à 09:30", utc(2026, 1, 14, 8, 30)),
        ("20260114093005", utc(2026, 1, 14, 8, 30, 5)),
        ("202601140930-0500", utc(2026, 1, 14, 14, 30)),
        ("2026-01-14 09:30-05:00", utc(2026, 1, 14, 14, 30)),
        ("2026-10-25 02:30 CEST", utc(2026, 10, 25, 0, 30)),
        ("2026-10-25 02:30 CET", utc(2026, 10, 25, 1, 30)),
    ],
)
def test_a_time_without_an_offset_is_in_the_protocols_zone(cell, expected):
    assert doses_at(cell, protocol=PARIS) == ([expected], [])


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("2026-10-25 02:30", "occurs twice in Europe/Paris, as the clocks went back; add its offset, +02:00 or +01:00"),
        ("2026-03-29 02:30", "never occurred in Europe/Paris"),
        ("2026-07-14 09:30 EST", "give an offset"),
        ("2026-07-14 09:00-10:00", "an offset or in a second time"),
        ("14/07/2026 9:00-9:30", "an offset or in a second time"),
        ("2026-02-30 09:30", "not a date in the calendar"),
        ("2026-02-03 25:30", "does not exist"),
        ("2026-02-03 13:30 PM", "does not exist"),
        ("2026-02-03T09", "hours and minutes"),
        ("0026-02-03 09:30", "in the year 26"),
        ("2026-12-02 09:30", "is in the future"),
        ("2026-02", "only part of a date"),
        ("46033,5", "count of days"),
    ],
)
def test_a_doubtful_time_is_queried(cell, cause):
    times, (error,) = doses_at(cell, protocol=PARIS)
    assert times == []
    assert error.startswith(f'doses.csv, row 2, dosed_at: "{cell}"')
    assert cause in error


def test_elapsed_hours_are_true_across_a_daylight_saving_change():
    times, _ = doses_at("2026-03-28 08:00", "2026-03-29 08:00", "2026-10-24 08:00", "2026-10-25 08:00", protocol=PARIS)
    assert (hours_between(*times[:2]), hours_between(*times[2:])) == (23, 25)


def test_day_and_month_are_never_guessed():
    times, found = doses_at("03/04/2026 08:00", "05/04/2026 08:00")
    assert times == []
    assert ["no day in the column is above 12" in error for error in found] == [True, True]


def test_one_day_above_twelve_settles_the_column():
    assert doses_at("03/04/2026 08:00", "13/04/2026 08:00")[0][0] == utc(2026, 4, 3, 8)
    assert doses_at("03/04/2026 08:00", "04/13/2026 08:00")[0][0] == utc(2026, 3, 4, 8)


def test_a_column_in_both_orders_settles_nothing():
    times, found = doses_at("03/04/2026 08:00", "13/04/2026 08:00", "04/14/2026 08:00")
    assert (times, len(found)) == ([], 3)


def test_the_protocols_order_holds_and_a_date_against_it_is_an_error():
    times, (error,) = doses_at(
        "03/04/2026 08:00", "04/13/2026 08:00", protocol=amended(data={"date_order": "day_first"})
    )
    assert times == [utc(2026, 4, 3, 8)]
    assert "data.date_order" in error


def test_a_heading_that_contradicts_the_protocols_order_is_an_error():
    table = "patient_id,dosed_at (MM/DD/YYYY),amount_mg\n1,03/04/2026 08:00,1"
    assert (
        "is headed with the month first"
        in errors(upload(amended(data={"date_order": "day_first"}), doses=table).problems)[0]
    )


def test_only_events_and_outcomes_take_the_assumed_hour():
    batch = upload(
        amended(time_zone="Europe/Paris", data={"assumed_hour": 12}),
        patients="\n1,r2,2026-01-05",
        doses="\n1,2026-01-05,100",
        samples="\n1,2026-01-05,pk,1",
        adverse_events="\n1,2026-01-06,Rash,1,no,no\n1,2026-01-07 12:00,Rash,1,no,no",
        outcomes="\n1,2026-01-08,,,2026-01-09 10:00",
    )
    assert [error.split(",")[0] for error in errors(batch.problems)] == ["patients.csv", "doses.csv", "samples.csv"]
    assert [(e.onset_at.hour, e.hour_assumed) for e in batch.data.adverse_events] == [(11, True), (11, False)]
    assert batch.data.outcomes[0].hour_assumed


@pytest.mark.parametrize(
    "table", ["patient_id,dosed_at (UTC),amount_mg\n1,{},1", "patient_id,dosed_at,amount_mg,Time zone\n1,{},1,UTC"]
)
def test_a_zone_that_the_file_states_wins_over_the_protocols(table):
    assert upload(PARIS, doses=table.format("2026-01-05 08:00")).data.doses[0].dosed_at == utc(2026, 1, 5, 8)


def test_an_option_is_read_as_a_cell_is():
    assert read_time("2026-01-05 08:00", PARIS, "--cut") == utc(2026, 1, 5, 7)
    with pytest.raises(InvalidInputError, match='--cut: "soon" is not a date'):
        read_time("soon", PARIS, "--cut")


@pytest.mark.parametrize("cell", ["3/4/2026 8:00 AM", "03.04.2026 08:00"])
def test_one_sites_dates_do_not_settle_anothers(cell):
    times, (error,) = doses_at("13/04/2026 08:00", cell)
    assert times == [utc(2026, 4, 13, 8)]
    assert "is written unlike the dates that settle it" in error


@pytest.mark.parametrize(("last", "is_queried"), [("00:00", True), ("08:00", False)])
def test_a_column_of_midnights_is_queried(last, is_queried):
    rows = "".join(f"\n1,2026-01-0{day} {clock},100" for day, clock in enumerate(("00:00", "00:00", last), 1))
    assert ["is midnight on every row" in w for w in warnings(upload(PARIS, doses=rows).problems)] == [
        True
    ] * is_queried
