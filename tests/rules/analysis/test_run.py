import json
import random
import subprocess
import sys
from dataclasses import fields, replace
from datetime import UTC, datetime, timedelta

import pytest

from app.intake.folders import load_folder
from models.effort import Effort
from rules.analysis.decisions import rules_out
from rules.analysis.evidence import Options
from rules.analysis.result import Analysis
from rules.analysis.run import analyse
from rules.arms import Decision
from rules.cut import DataAtCut, at_cut
from rules.records import AdverseEvent, Dose, Outcome, Patient, Sample, TrialData
from rules.schedule import Kind

QUICK = Options.bare()
THOROUGH = Options(Effort.QUICK, cross_check=False, forecast=False)


def run(folder, cut, data=None, history=None, kind=Kind.INTERIM, seed=1, options=QUICK, protocol=None):
    data_at_cut = at_cut(data or folder.data, cut)
    return analyse(protocol or folder.protocol, data_at_cut, history or folder.history, kind, seed, options)


@pytest.mark.parametrize("name", ["toxic-arms", "saturable", "weak-effect"])
def test_a_simulated_trial_gives_its_regression_values(name, example, trials, shared):
    folder, cut, _ = example(name)
    analysis = run(folder, cut, options=Options.bare(Effort.FULL))
    command = [sys.executable, shared / "tools/compare.py", "analysis", trials / name / "expected.json"]
    compared = subprocess.run(command, input=json.dumps(analysis.document()), capture_output=True, text=True)
    assert compared.returncode == 0, compared.stdout + compared.stderr
    assert analysis.pkpd.converged


def test_two_toxic_arms_stop_and_a_safe_one_is_added(example):
    folder, cut, expected = example()
    analysis = run(folder, cut)
    assert analysis.decisions == {name: arm["decision"] for name, arm in expected["arms"].items() if "decision" in arm}
    assert (analysis.add_arm, analysis.maximum) == ("r3", 100)
    assert analysis.allocation == pytest.approx(expected["allocation"], abs=0.04)


def test_no_arm_graduates_where_real_warfarin_is_joined_to_unrelated_stays(shared):
    folder = load_folder(shared / "data/trials/warfarin-icu", datetime.now(UTC))
    analysis = run(folder, folder.data.latest_time(), kind=Kind.FINAL, options=Options.bare(Effort.FULL))
    fitted = {name: value.estimate for name, value in analysis.pkpd.parameters.items()}
    assert fitted["cl"] == pytest.approx(0.134, rel=0.05)
    assert fitted["kin"] / fitted["kout"] == pytest.approx(96.7, rel=0.03)
    assert 0.9 < fitted["ic50"] < 1.4
    assert Decision.GRADUATE not in analysis.decisions.values()
    assert analysis.allocation == {}


def test_the_order_of_rows_and_rows_after_the_cut_change_nothing(example):
    folder, cut, _ = example()
    data, later = folder.data, cut + timedelta(seconds=1)
    last = max((p for p in data.patients if p.arm != "control"), key=lambda p: p.randomised_at).patient_id
    grown = TrialData(
        (*data.patients, Patient("new", "r8", later)),
        (*data.doses, Dose(last, later, 900), Dose("new", later, 300)),
        (*data.samples, Sample(last, later, "pk", 99), Sample("new", cut - timedelta(hours=1), "pd", 5)),
        (*data.adverse_events, AdverseEvent(last, later, "Rash", 4, True, True)),
        (
            *(replace(o, died_at=o.died_at or later) if o.last_seen_at >= cut else o for o in data.outcomes),
            Outcome("new", discharged_at=later),
        ),
    )
    shuffle = random.Random(1).sample
    shuffled = TrialData(*(tuple(shuffle(rows := getattr(grown, f.name), len(rows))) for f in fields(TrialData)))
    assert at_cut(shuffled, cut).digest() == at_cut(data, cut).digest()
    assert run(folder, cut, shuffled) == run(folder, cut)


def test_a_snapshot_and_a_result_survive_json(example):
    folder, cut, _ = example()
    snapshot = at_cut(folder.data, cut)
    assert DataAtCut.from_json(snapshot.to_json()) == snapshot
    analysis = run(folder, cut, options=THOROUGH)
    assert Analysis.model_validate_json(analysis.model_dump_json()) == analysis


def test_the_extras_of_a_live_analysis_change_no_estimate(example):
    folder, cut, _ = example()
    bare, thorough = run(folder, cut), run(folder, cut, options=THOROUGH)
    assert (bare.decisions, bare.candidates) == (thorough.decisions, thorough.candidates)
    assert bare.allocation == pytest.approx(thorough.allocation, abs=1e-3)


def test_a_safety_review_stops_unsafe_arms_and_does_nothing_else(example):
    folder, cut, _ = example()
    analysis = run(folder, cut, kind=Kind.SAFETY)
    assert analysis.decisions == {"r2": "continue", "r6": "stop_safety", "r8": "stop_safety"}
    assert (analysis.add_arm, analysis.adaptation) == (None, None)
    assert [rules_out(analysis, name, folder.protocol) for name in ("r1", "r9")] == [False, True]


def test_a_safety_stop_replaces_a_graduation(example):
    folder, cut, _ = example()
    analysis = run(folder, cut, history=folder.history.after({"r8": Decision.GRADUATE}, cut), kind=Kind.FINAL)
    assert analysis.decisions == {"r2": "inconclusive", "r6": "stop_safety", "r8": "stop_safety"}
    assert any("r8 graduated earlier" in warning for warning in analysis.warnings)


def test_many_deaths_warn_and_can_stop_every_arm(example):
    folder, cut, _ = example("weak-effect")
    on_drug = {p.patient_id: p.randomised_at for p in folder.data.patients if p.arm != "control"}
    outcomes = tuple(
        Outcome(o.patient_id, died_at=on_drug[o.patient_id] + timedelta(hours=140)) if o.patient_id in on_drug else o
        for o in folder.data.outcomes
    )
    data = replace(folder.data, outcomes=outcomes)
    assert run(folder, cut, data).warnings[0].startswith("Deaths:")
    deaths = folder.protocol.deaths.model_copy(update={"stop_probability": 0.95})
    stopping = folder.protocol.model_copy(update={"deaths": deaths})
    stopped = run(folder, cut, data, protocol=stopping)
    assert [rules_out(stopped, "r1", protocol) for protocol in (stopping, folder.protocol)] == [True, False]
    assert set(stopped.decisions.values()) == {Decision.STOP_SAFETY}
    assert (stopped.add_arm, stopped.allocation) == (None, {})


def without(data, patient_ids, *tables):
    return replace(data, **{t: tuple(r for r in getattr(data, t) if r.patient_id not in patient_ids) for t in tables})


def on(data, *arms):
    return {patient.patient_id for patient in data.patients if patient.arm in arms}


THIN = {
    "no discharges": (
        lambda d: replace(d, outcomes=tuple(replace(o, discharged_at=None) for o in d.outcomes)),
        "Nobody has been discharged",
    ),
    "no outcomes": (lambda d: replace(d, outcomes=()), "No outcome row for 40 patients"),
    "an empty arm": (lambda d: without(d, on(d, "r6"), "patients"), "Nobody has been dosed on r6"),
    "no controls": (lambda d: without(d, on(d, "control"), "patients"), "No control patient"),
    "only controls": (lambda d: without(d, on(d, "r2", "r6", "r8"), "patients"), "did not converge"),
    "no samples": (lambda d: replace(d, samples=()), "did not converge"),
    "no patients": (lambda d: replace(d, patients=()), "did not converge"),
}


@pytest.mark.parametrize("case", THIN)
def test_thin_data_gives_an_analysis_that_says_what_is_missing(case, example):
    folder, cut, _ = example()
    thin, warning = THIN[case]
    analysis = run(folder, cut, thin(folder.data), options=THOROUGH)
    json.dumps(analysis.model_dump(), allow_nan=False, default=str)
    assert warning in " ".join(analysis.warnings)
    assert sum(analysis.allocation.values()) == pytest.approx(1 if analysis.allocation else 0)


def test_with_no_adverse_events_no_arm_stops_for_safety_and_nothing_is_reported_missing(example):
    folder, cut, _ = example()
    analysis = run(folder, cut, replace(folder.data, adverse_events=()), options=THOROUGH)
    json.dumps(analysis.model_dump(), allow_nan=False, default=str)
    assert [arm.toxicities for arm in analysis.arms.values()] == [0, 0, 0, 0]
    assert Decision.STOP_SAFETY not in analysis.decisions.values()
    assert not [warning for warning in analysis.warnings if warning.startswith("No")]


def test_with_no_samples_the_first_warning_says_that_nothing_was_measured(example):
    folder, cut, _ = example()
    analysis = run(folder, cut, replace(folder.data, samples=()), options=THOROUGH)
    assert analysis.warnings[0].startswith("No drug measurement stands behind these recommendations")
    assert analysis.reservations == analysis.warnings[:1]
    assert "pkpd_uncertainty" not in [row.name for row in analysis.trust.sensitivity]


def test_the_reason_why_a_fit_failed_comes_straight_after_the_failure(example):
    folder, cut, _ = example()
    biomarker_only = tuple(sample for sample in folder.data.samples if sample.analyte == "pd")
    warnings = run(folder, cut, replace(folder.data, samples=biomarker_only, outcomes=())).warnings
    failure = warnings.index("The PK/PD fit did not converge.")
    assert failure <= 1 and "no PK samples" in warnings[failure + 1]


def test_a_fit_that_rests_on_a_minority_of_the_dosed_patients_says_so(example):
    folder, cut, _ = example()
    dosed = sorted({dose.patient_id for dose in folder.data.doses if dose.dosed_at <= cut})
    warnings = run(folder, cut, without(folder.data, dosed[6:], "samples")).warnings
    assert (
        f"No drug concentration has been measured in {len(dosed) - 6} of the {len(dosed)} dosed patients." in warnings
    )
    assert not any("No drug concentration" in warning for warning in run(folder, cut).warnings)


def test_a_dosed_patient_with_no_samples_is_listed_as_a_gap(example):
    folder, cut, _ = example()
    analysis = run(folder, cut, without(folder.data, {"101-004"}, "samples"))
    assert [gap.patient_id for gap in analysis.data_gaps if "no samples" in gap.gap] == ["101-004"]


def test_with_every_arm_stopped_the_decisions_stand_and_nobody_is_allocated(example):
    folder, cut, _ = example("saturable")
    history = folder.history.after(dict.fromkeys(folder.history.open_arms, Decision.STOP_FUTILITY), cut)
    analysis = run(folder, cut, history=history, options=replace(THOROUGH, forecast=True))
    assert set(analysis.decisions.values()) == {Decision.STOP_FUTILITY}
    assert (analysis.allocation, analysis.trust.forecast) == ({}, None)
