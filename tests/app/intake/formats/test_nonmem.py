import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from app.intake.folders import load_folder
from app.intake.formats.nonmem import Conventions, read_nonmem
from app.intake.formats.nonmem_export import write_nonmem
from app.problems import InvalidInputError
from models.pkpd.data import Reset
from models.pkpd.structural.profiles import predict_outputs
from rules.analysis.subjects import subjects
from rules.cut import at_cut
from rules.follow_up import courses
from rules.pkpd import Covariate
from tests.support.intake.outcomes_of_forms import plain
from tests.support.intake.uploads import NOW, PROTOCOL, TOXIC_ARMS, upload
from tests.support.pkpd_library import model_of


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
    assert (dosing["time_h"], dosing["amount_mg"], dosing["duration_h"]) == ([1, 13, 25], [100] * 3, [2] * 3)


def test_times_and_rates_in_minutes_become_hours():
    dosing, pk, *_ = only("ID,Time (min),AMT,DV,RATE / 1,0,60,.,2 / 1,90,.,3,.", route="infusion")
    assert (dosing["duration_h"], pk["time_h"]) == ([0.5], [1.5])


@pytest.mark.parametrize(
    ("heading", "options"),
    [
        ("TIME_MIN", {}),
        ("TimeMinutes", {}),
        ("CLOCK_MIN", {"mapping": {"TIME": "CLOCK_MIN"}}),
        ("TIME", {"conventions": Conventions(time_unit="min")}),
    ],
)
def test_the_unit_of_time_may_end_a_heading_or_be_an_option(heading, options):
    assert only(f"ID {heading} AMT DV / 1 0 9 . / 1 90 . 3", **options)[1]["time_h"] == [1.5]


def test_on_request_a_sample_listed_after_a_bolus_is_its_peak():
    text = "ID TIME AMT DV / 1 0 9 . / 1 24 . 1 / 1 24 9 . / 1 24 . 5"
    trough, peak = only(text, route="bolus", conventions=Conventions(row_order=True))[1]["time_h"]
    assert trough == 24 < peak < 24.001
    assert "--row-order" in read(text, route="bolus").warnings[0].message


@pytest.mark.parametrize(
    ("column", "rows", "kept_mg"),
    [
        ("EVID", "1 0 100 . 1 . . / 1 2 . 1 0 . . / 1 0 50 . 4 . . / 1 3 . 2 0 . .", [100]),
        ("EVID", "1 0 100 . 1 . . / 1 2 . 1 0 . . / 1 2 . . 3 . . / 1 2 50 . 1 . . / 1 5 . 2 0 . .", [100]),
        ("EVID", "1 0 100 . 1 9 6 / 1 2 . 1 0 . . / 1 10 50 . 4 . . / 1 13 . 2 0 . .", [100, 100]),
        ("OCC", "1 0 100 . 1 . . / 1 0 50 . 2 . . / 1 2 . 1 1 . . / 1 3 . 2 2 . .", [100]),
    ],
)
def test_a_reset_or_a_restarted_clock_begins_an_occasion(column, rows, kept_mg):
    (subject,) = read(f"ID TIME AMT DV {column} ADDL II / {rows}").subjects
    occasion, time_h = subject.dosing.occasion_at(subject.pk.time_h)
    assert occasion.tolist() == [0, 1] and time_h == pytest.approx([2, 3])
    assert [doses.amount_mg.tolist() for doses in subject.dosing.by_occasion()] == [kept_mg, [50]]


def test_occasions_on_one_clock_are_no_reset_and_their_variability_is_named():
    data = read("ID TIME AMT DV OCC / 1 0 9 . 1 / 1 24 . 1 1 / 1 24 9 . 2 / 1 25 . 2 2")
    assert data.subjects[0].dosing.resets == () and "variability between occasions" in data.warnings[0].message


def test_a_steady_state_is_marked_by_ss_or_on_request_by_an_interval():
    marked = only("ID TIME AMT DV SS II / 1 5 9 . 1 12 / 1 6 . 2 0 0")
    text = "ID TIME AMT DV interval / 1 5 9 . 12 / 1 6 . 2 ."
    assert only(text, mapping={"II": "interval"}, conventions=Conventions(steady_state=True)) == marked
    assert (
        marked[0]["resets"] == [Reset(5, 12, 9, model_time_h=5)] and "--steady-state" in read(text).warnings[0].message
    )
    infused = only("ID TIME AMT DV SS RATE / 1 0 0 . 1 2 / 1 6 . 2 0 0", route="infusion")
    assert infused[0]["resets"] == [Reset(0, 24, 48, 24)] and infused[0]["time_h"] == []


CLOCK = model_of("d/dt(a) = -k * a; d/dt(b) = k * a; pk = t", {"pk": "additive"}, {"k": 1.0}).structure


@pytest.mark.parametrize(
    ("rows", "expected_h", "warned"),
    [
        ("1 336 9 . 1 1 12 / 1 338 . 1 0 0 0", 338, False),
        ("1 1 9 . 4 0 0 / 1 3 . 1 0 0 0", 3, False),
        ("1 0 9 . 4 0 0 / 1 48 9 . 1 1 12 / 1 50 . 1 0 0 0", 50, False),
        ("1 336 9 . 4 0 0 / 1 338 . 1 0 0 0", 2, True),
    ],
)
def test_t_is_the_files_time_unless_a_warning_says_that_a_reset_restarts_it(rows, expected_h, warned):
    data = read(f"ID TIME AMT DV EVID SS II / 1 0 9 . 1 0 0 / 1 8 . 1 0 0 0 / {rows}", route=None, system=CLOCK)
    (subject,) = data.subjects
    assert predict_outputs(CLOCK, np.ones((1, 1)), subject.dosing, subject.pk.time_h)["pk"].tolist() == [
        [8, expected_h]
    ]
    assert ["starts again from 0" in warning.message for warning in data.warnings] == [True] * warned


@pytest.mark.parametrize(("cell", "warned"), [("1", False), ("a", False), (".", False), ("2", True), ("b", True)])
def test_a_compartment_other_than_the_dosed_state_is_warned_of(cell, warned):
    data = read(f"ID TIME AMT DV CMT / 1 0 9 . {cell} / 1 8 . 1 2", route=None, system=CLOCK)
    assert ["state b, but doses go into a" in warning.message for warning in data.warnings] == [True] * warned


def test_logged_values_and_their_limits_are_read_back():
    text = "ID TIME AMT DV CENS / 1 0 9 . . / 1 1 . 2 0 / 1 2 . -1 1 / 1 3 . >3 ."
    _, pk, *_ = only(text, conventions=Conventions(dv_scale="log10"))
    assert pk["value"] == pytest.approx([100, 0.1, 1000])
    assert (pk["censored"], pk["above"]) == ([False, True, True], [False, False, True])


def test_a_limit_on_a_measured_value_is_a_warning_or_on_request_a_truncation():
    text = "ID TIME AMT DV CENS LIMIT / 1 0 9 . 0 0.3 / 1 1 . 2 0 0.3 / 1 2 . 5 -1 8"
    assert "--truncate" in read(text).warnings[0].message and only(text)[1]["lower_limit"] is None
    _, pk, *_ = only(text, conventions=Conventions(truncate=True))
    assert pk["truncated"] and (pk["lower_limit"][0], pk["upper_limit"][1]) == (0.3, 8)


@pytest.mark.parametrize(
    ("given", "fitted"),
    [("-99 60 80", [70, 60, 80]), ("9999 60 80", [70, 60, 80]), ("99 60 80", [99, 60, 80]), ("9 1 1", [1, 1, 1])],
)
def test_a_code_for_a_missing_covariate_is_queried_and_not_used(given, fitted):
    rows = " / ".join(f"{k} 0 9 . {x} / {k} 1 . 2 {x}" for k, x in enumerate(given.split()))
    data = read(f"ID TIME AMT DV X / {rows}", covariates=["X"])
    assert [subject.covariates["X"] for subject in data.subjects] == fitted
    assert any("code for a missing value" in w.message for w in data.warnings) == (fitted[0] != 99)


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
        ("SS", "2 . .", "other than SS 1, which is not modelled; if the column only labels rows"),
        ("SS", "1 . .", "needs II"),
        ("RATE", "-2 . .", "estimated rate or duration"),
        ("RATE", "5 . .", "an infusion, but the route is oral"),
        ("EVID", "10101 0 1", "an event other than"),
        ("EVID", "0 0 1", "is not a dose"),
        ("CMT", "1 2 2", "two routes, by doses into a second compartment"),
        ("ADM", "1 . 2", "second kind of administration"),
        ("ADDL", "2 . .", "needs II"),
        ("ADDL", "1e9 . .", "within 1,000,000"),
        ("CENS", ". 2 .", "must be 0, 1"),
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
    # The file's clock starts at the first dose, and says nothing of randomisation.
    return plain(again) == plain([replace(one, dosing=replace(one.dosing, origin_h=0.0)) for one in fitted])


def test_the_export_reads_back_to_the_subjects_that_the_analysis_fits():
    assert reads_back(PROTOCOL, load_folder(TOXIC_ARMS, NOW).data, "oral")


def test_so_do_infusions_limits_covariates_odd_names_and_the_undosed():
    at = "2026-01-05T08:00Z"
    data = upload(
        patients=f',weight_kg\n"=1,2",r2,{at},70\n007,r2,{at},80',
        doses=f',duration_h\n"=1,2",{at},100,0.7',
        samples="".join(f'\n"=1,2",{at},{cells}' for cells in ("pk,<0.5", "pk,3", "pk,2", "pd,9")),
    ).data
    assert reads_back(PROTOCOL, data, "infusion")
    assert ",1,1,100," in write_nonmem(PROTOCOL, at_cut(replace(data, patients=data.patients[:1]), NOW)).split()[-1]


def test_the_export_keeps_its_empty_cells_and_has_one_length_of_infusion_and_the_covariates_as_fitted():
    at, effect = "2026-01-05T08:00Z", Covariate(parameter="cl", covariate="weight_kg", reference=75)
    protocol = PROTOCOL.model_copy(update={"pkpd": PROTOCOL.pkpd.model_copy(update={"covariates": (effect,)})})
    data = upload(patients=f",weight_kg\n007,r2,{at},", doses=f",duration_h\n007,{at},100,2").data
    (row,) = csv.DictReader(write_nonmem(protocol, at_cut(data, NOW)).splitlines())
    assert (float(row["RATE"]), float(row["weight_kg"])) == (50, 75)
    assert {row[name] for name in ("DUR", "DV", "DVID", "CENS")} == {"."}
