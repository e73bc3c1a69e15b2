import json
from dataclasses import replace

import pytest

from app.intake.folders import load_folder
from app.intake.formats.nonmem import read_nonmem, write_nonmem
from app.problems import InvalidInputError
from rules.analysis.subjects import subjects
from rules.cut import at_cut
from rules.follow_up import courses
from tests.support.intake.outcomes_of_forms import plain
from tests.support.intake.uploads import NOW, PROTOCOL, TOXIC_ARMS, upload


def read(text, route="oral", with_pd=False, **options):
    """Rows are separated by slashes, and cells by spaces."""
    return read_nonmem(text.replace(" / ", "\n").encode(), "pk.txt", route=route, with_pd=with_pd, **options)


def only(text, **options):
    (subject,) = plain(read(text, **options).subjects).values()
    return subject


def counts(data):
    return len(data.subjects), *(
        sum(len(getattr(s, part).time_h) for s in data.subjects) for part in ("dosing", "pk", "pd")
    )


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("theophylline/theo_sd.csv", (12, 12, 132, 0)),
        ("theophylline/theophylline_data.txt", (12, 12, 120, 0)),
        ("warfarin/warfarin_PKS.csv", (32, 32, 251, 0)),
        ("warfarin/warfarin_data.csv", (32, 32, 247, 232)),
        ("warfarin/warfarin_dat.csv", (32, 32, 251, 232)),
    ],
)
def test_real_files_give_their_published_counts(shared, file, expected):
    content = (shared / "data/public" / file).read_bytes()
    assert counts(read_nonmem(content, file, route="oral", with_pd=bool(expected[3]))) == expected


@pytest.mark.parametrize("name", ["Oral_1CPT", "Oral_1CPTMM", "Oral_2CPT", "Bolus_1CPT"])
def test_acop_files_give_the_observations_that_nonmem_used(shared, name):
    file, public = f"acop2016/{name}.csv", shared / "data/public"
    reference = json.loads((public / "references.json").read_text())["files"][file]["fits"][0]
    route = "bolus" if "Bolus" in name else "oral"
    data = read_nonmem((public / file).read_bytes(), file, route=route, with_pd=False, ignore=["SS", "II"])
    assert counts(data) == (120, 120 * 8, reference["n_observations"], 0)
    assert data.warnings == []


def test_a_sample_at_a_doses_time_is_the_trough_in_either_row_order():
    dose, sample = "1 24 100 .", "1 24 . 0.5"
    first, second = (
        only(f"ID TIME AMT DV / 1 0 100 . / {a} / {b}", route="bolus") for a, b in ((dose, sample), (sample, dose))
    )
    assert first == second
    assert (first[0]["time_h"], first[1]["time_h"]) == ([0, 24], [24])


def test_addl_and_rate_give_each_infusion():
    dosing, *_ = only("ID TIME AMT DV RATE ADDL II / 1 1 100 . 50 2 12 / 1 2 . 3 . . .", route="infusion")
    assert dosing == {"time_h": [1, 13, 25], "amount_mg": [100] * 3, "duration_h": [2] * 3}


def test_times_and_rates_in_minutes_become_hours():
    dosing, pk, *_ = only("ID,Time (min),AMT,DV,RATE / 1,0,60,.,2 / 1,90,.,3,.", route="infusion")
    assert (dosing["duration_h"], pk["time_h"]) == ([0.5], [1.5])


def test_a_mapped_column_keeps_the_unit_that_ends_its_name():
    assert only("ID TIME_MIN AMT DV / 1 0 9 . / 1 90 . 3", mapping={"TIME": "TIME_MIN"})[1]["time_h"] == [1.5]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("1 2 . -99", "if it stands for none"),
        ("C1 2 . 5", "has concentrations, but no doses"),
        ("2 0 9 . / 1 0.5 9 .", "unlike in NONMEM, it is the same subject"),
    ],
)
def test_a_doubtful_row_is_read_with_a_warning(rows, cause):
    (warning,) = read(f"ID TIME AMT DV / 1 0 9 . / 1 1 . 2 / {rows}").warnings
    assert cause in warning.message


def test_every_way_to_say_below_the_limit_is_censored():
    rows = "1 1 . 0.2 1 0 / 1 2 . <0.3 . . / 1 3 . BLQ . . / 1 4 . 0.01 0 . / 1 5 . 4 0 0"
    _, pk, *_ = only(f"ID TIME AMT DV CENS LIMIT / 1 0 9 . . . / {rows}", lloq=0.1)
    assert (pk["value"], pk["censored"]) == ([0.2, 0.3, 0.1, 0.1, 4], [True] * 4 + [False])
    assert pk["lower_limit"] == [0] + [float("-inf")] * 4


def test_evid_2_mdv_1_and_comments_are_not_observations():
    rows = ". 1 0 9 0 101 1 / . 1 1 0 5 2 1 / . 1 2 0 6 0 1 / C 1 3 0 7 0 0 / . 1 4 0 8 0 0"
    assert only(f"C ID TIME AMT DV EVID MDV / {rows}")[1]["value"] == [8]


def test_any_column_can_be_mapped_and_covariates_are_taken_at_baseline():
    text = "who TIME hr AMT DV level wt / a 9 0 5 . . . / a 9 2 . 1 7 72 / a 9 1 . 1 8 70"
    _, pk, _, covariates = only(text, mapping={"id": "who", "TIME": "HR", "DV": "level"}, covariates=["WT"])
    assert (pk["time_h"], pk["value"], covariates) == ([1, 2], [8, 7], {"WT": 70})


def test_identifiers_are_text_but_for_a_printed_decimal_point():
    rows = " / ".join(f"{name} 0 1 . / {name} 1 . 1" for name in ("007", "7", "1e3", "NA", "8.0000E+00", "9.0"))
    assert [s.id for s in read(f"ID TIME AMT DV / {rows}").subjects] == ["007", "7", "1e3", "NA", "8", "9"]


@pytest.mark.parametrize(
    ("column", "cells", "cause"),
    [
        ("SS", "1 . .", "steady-state dosing (SS), which is not modelled; if the column only labels rows"),
        ("RATE", "-2 . .", "estimated rate or duration"),
        ("RATE", "5 . .", "an infusion, but the route is oral"),
        ("EVID", "1 0 4", "reset"),
        ("EVID", "10101 0 1", "an event other than"),
        ("EVID", "0 0 1", "is not a dose"),
        ("CMT", "1 2 2", "doses into a second compartment"),
        ("ADM", "1 . 2", "second kind of administration"),
        ("ADDL", "2 . .", "needs II"),
        ("ADDL", "1e9 . .", "within 1,000,000"),
        ("CENS", ". -1 .", "censoring from above"),
        ("BLQ", ". 1 .", "given nowhere"),
        ("DVID", ". 3 .", "must be 1 (concentration) or 2"),
        ("DATE", "1/2 1/2 1/3", "times by the calendar"),
        ("OCC", "1 2 1", "clocks overlap"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(column, cells, cause):
    text = "ID TIME AMT DV {} / 1 0 9 . {} / 1 1 . 2 {} / 1 2 9 . {}".format(column, *cells.split())
    with pytest.raises(InvalidInputError) as caught:
        read(text)
    assert cause in str(caught.value)
    assert counts(read(text, ignore=[column.lower()])) == (1, 2, 1, 0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ID TIME AMT DV / 1 0 9 . / 1 1 . 2 / 1 0 9 .", "second dose at 0 h"),
        ("ID TIME AMT DV / 1 0 9 3 / 1 1 . 2", "NONMEM and Monolix read differently"),
        ("ID TIME AMT DV CMT / 1 0 9 . 1 / 1 1 . 2 2 / 1 1 . 90 3", "second observed compartment"),
        ("ID TIME AMT DV BLQ LLOQ / 1 0 9 . . . / 1 1 . 2 1 0.1", "yet is flagged as below it"),
        ("ID TIME DOSE DV MDV / 1 0 9 . 1 / 1 1 9 2 0", "may only label the subject"),
        ("ID TIME AMT DV UNIT / 1 0 9 . mg / 1 1 . 2 mg/L / 1 2 . 900 ng/mL", '"ng/mL" is not mg/L'),
        ("ID TIME AMT LNDV / 1 0 9 .", "DV: is a required column"),
        ("ID TIME AMT DV / 1 0 . 2", "has no doses"),
    ],
)
def test_an_ambiguous_file_is_refused(text, cause):
    with pytest.raises(InvalidInputError) as caught:
        read(text)
    assert cause in str(caught.value)


def reads_back(protocol, data, route):
    cut = at_cut(data, NOW)
    fitted = subjects(protocol, courses(protocol, cut))
    covariates = sorted({name for subject in fitted for name in subject.covariates})
    text = write_nonmem(protocol, cut)
    again = read_nonmem(text.encode(), "a.csv", route=route, with_pd=True, covariates=covariates).subjects
    return plain(again) == plain(fitted)


def test_the_export_reads_back_to_the_subjects_that_the_analysis_fits():
    assert reads_back(PROTOCOL, load_folder(TOXIC_ARMS, NOW).data, "oral")


def test_so_do_infusions_limits_covariates_odd_names_and_the_undosed():
    at = "2026-01-05T08:00Z"
    data = upload(
        patients=f',weight_kg\n"=1,2",r2,{at},70\n007,r2,{at},',
        doses=f',duration_h\n"=1,2",{at},100,0.7',
        samples="".join(f'\n"=1,2",{at},{cells}' for cells in ("pk,<0.5", "pk,3", "pk,2", "pd,9")),
    ).data
    assert reads_back(PROTOCOL, data, "infusion")
    assert ",1,1,100," in write_nonmem(PROTOCOL, at_cut(replace(data, patients=data.patients[:1]), NOW)).split()[-1]
