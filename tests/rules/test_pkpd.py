import json
import re
import subprocess
import sys
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from app.intake.protocols import protocol_yaml, read_protocol
from app.problems import InvalidInputError
from models.pkpd.population import Population
from rules.analysis.biomarker_course import controls_move, not_a_level, not_a_logarithm
from rules.analysis.evidence import Options
from rules.analysis.run import analyse
from rules.analysis.subjects import subjects
from rules.cut import at_cut
from rules.follow_up import courses
from rules.protocol import CONTROL
from rules.records import Sample
from rules.schedule import Kind
from rules.simulation import Cohort, builtin_scenario, default_protocol
from rules.simulation.scenario import Scenario
from tests.support.pkpd_equations import antiviral_trial, in_equations, shipped_trial

PROTOCOL, SCENARIO = antiviral_trial()
ARMS = dict(enumerate([CONTROL, "r2", "r6", "r8"] * 8))


def changed(**keys):
    document = PROTOCOL.model_dump(mode="json", exclude_unset=True)
    return read_protocol(document | {"pkpd": {k: v for k, v in (document["pkpd"] | keys).items() if v is not None}})


@pytest.mark.parametrize("name", ["toxic-arms", "weak-effect", "saturable"])
def test_the_papers_model_in_equations_decides_as_the_built_in_does(name):
    folder, data, rewritten = shipped_trial(name)
    built_in, written = (
        analyse(protocol, data, folder.history, Kind.INTERIM, 1, Options.bare())
        for protocol in (folder.protocol, rewritten)
    )
    assert (written.decisions, written.add_arm) == (built_in.decisions, built_in.add_arm)
    for arm, expected in built_in.experimental_arms.items():
        assert written.arms[arm].p_superior == pytest.approx(expected.p_superior, abs=0.02)
        assert written.arms[arm].cumulative_toxicity.mean == pytest.approx(expected.cumulative_toxicity.mean, abs=0.01)


def test_a_scenario_in_equations_simulates_the_built_ins_patients():
    scenario = builtin_scenario("1")
    # The random effects go to the parameters in order, which is that of their first use.
    pkpd = in_equations(scenario.pkpd)
    pkpd["equations"] = "order = ka * cl * v * kin * kout * ic50" + pkpd["equations"]
    written = Scenario.model_validate(scenario.model_dump() | {"pkpd": pkpd})
    expected, found = (Cohort(default_protocol(scenario), each, 1).records_of(ARMS) for each in (scenario, written))
    assert found.doses == expected.doses
    assert [s.value for s in found.samples] == pytest.approx([s.value for s in expected.samples], rel=2e-3)


def test_controls_viral_loads_are_fitted_on_a_clock_that_starts_at_randomisation():
    data = Cohort(PROTOCOL, SCENARIO, 1).records_of(ARMS)
    patients = courses(PROTOCOL, at_cut(data, data.latest_time()))
    for course, subject in zip(patients, subjects(PROTOCOL, patients), strict=True):
        assert len(subject.observations("viral_load").value) == 7
        assert bool(len(subject.observations("active").value)) == (course.patient.arm != CONTROL)
        first = next(sample for sample in course.samples if sample.analyte == "viral_load")
        model_h = subject.observations("viral_load").time_h[0] - subject.dosing.origin_h
        assert model_h == pytest.approx((first.sampled_at - course.patient.randomised_at) / timedelta(hours=1))
    assert not list(controls_move(PROTOCOL, patients))


@pytest.mark.parametrize(("ratio", "warned"), [(1.0, None), (0.4, "fell"), (2.0, "rose")])
def test_without_a_course_of_its_own_a_biomarker_that_moves_on_control_is_warned_of(ratio, warned):
    folder, data, _ = shipped_trial("toxic-arms")
    rng, controls = np.random.default_rng(1), [p for p in data.data.patients if p.arm == CONTROL]
    samples = [
        Sample(p.patient_id, p.randomised_at + timedelta(days=day), "pd", 10 * ratio ** (day / 5) * rng.normal(1, 0.1))
        for p in controls
        for day in range(6)
    ]
    data = at_cut(replace(data.data, samples=(*data.data.samples, *samples)), data.cut + timedelta(days=6))
    analysis = analyse(folder.protocol, data, folder.history, Kind.SAFETY, 1, Options.bare())
    found = [warning for warning in analysis.warnings if "moves without the drug" in warning]
    assert len(found) == bool(warned)
    for warning in found:
        percent = re.search(rf"it {warned} by (\d+)%", warning)[1]
        assert int(percent) == pytest.approx(100 * abs(ratio - 1), rel=0.15)


def test_a_logarithm_that_is_taken_for_a_level_is_warned_of():
    class NoEstimates:
        parameters = {}  # noqa: RUF012

    assert not list(not_a_level(PROTOCOL, NoEstimates))
    assert "pkpd.biomarker.scale" in next(
        not_a_level(changed(biomarker={"output": "viral_load", "unit": "log10/mL"}), NoEstimates)
    )


def test_levels_that_are_entered_for_a_logarithm_are_warned_of():
    data = Cohort(PROTOCOL, SCENARIO, 1).records_of({0: CONTROL})
    levels = replace(data, samples=tuple(replace(sample, value=10**sample.value) for sample in data.samples))
    logs, levels = (courses(PROTOCOL, at_cut(each, data.latest_time())) for each in (data, levels))
    assert not list(not_a_logarithm(PROTOCOL, logs))
    assert "above 15 in 7 samples" in next(not_a_logarithm(PROTOCOL, levels))


@pytest.mark.parametrize(
    ("factor", "name", "given", "used"),
    [
        ("weight_kg / 70", "weight_kg", 0, 70),
        ("weight_kg / 70", "weight_kg", -99, 70),
        ("weight_kg / 70", "weight_kg", 3, 3),
        ("(x / 90)^0.5", "x", -99, 90),
        ("(1 + x^0.5)", "x", 0, 0),
        ("(1 + max(x, 0)^0.5)", "x", -3, -3),
        ("exp(x / 90)", "x", -3, -3),
    ],
)
def test_a_covariate_that_the_equations_cannot_take_counts_as_missing(factor, name, given, used):
    text = PROTOCOL.pkpd.text.replace("clm /", f"{factor} * clm /")
    pkpd = changed(equations=text, covariate_references={"x": 90}).pkpd
    parameters = Population(pkpd.model, pkpd.initial).typical({name: given})
    assert parameters[pkpd.model.structure.parameters.index(name)] == used


def test_a_protocol_in_equations_reads_back_from_yaml_and_json():
    assert read_protocol(protocol_yaml(PROTOCOL)) == read_protocol(PROTOCOL.model_dump_json()) == PROTOCOL
    assert PROTOCOL.pkpd.assays["active"].unit == "mg/L" and PROTOCOL.pkpd.assays["viral_load"].may_be_negative


@pytest.mark.parametrize(
    ("keys", "key", "cause"),
    [
        ({"equations": "a = 1\nb = 2 +* a"}, "equations", "line 2: expected a number"),
        (
            {"equations": PROTOCOL.pkpd.text.replace("clm /", "crcl * clm /")},
            "equations",
            "line 4: crcl is not defined",
        ),
        ({"equations": PROTOCOL.pkpd.text + "\nf(central) = 0.5"}, "equations", "line 8: would do nothing"),
        ({"route": "oral"}, "route", "is for a built-in model"),
        ({"library": "viral_clearance"}, "library", "one or the other"),
        ({"library": "viral", "equations": None}, "library", "which has three_compartments"),
        ({"exposure": None}, "exposure", 'is "pk", but must be one of the outputs'),
        ({"exposure": "viral_load"}, "exposure", "must be zero until a dose"),
        ({"doses_into": "cleared"}, "exposure", "no dose can change"),
        ({"doses_into": "gut"}, "doses_into", "is not a state"),
        ({"biomarker": {"output": "prodrug"}}, "biomarker.output", "has no fold change"),
        (
            {"biomarker": {"output": "viral_load", "scale": "log10", "unit": "copies/mL"}},
            "biomarker.unit",
            'write "log10 copies/mL"',
        ),
        ({"logit": ["ka"]}, "initial.ka", "must be below 1"),
        ({"initial": PROTOCOL.pkpd.initial | {"slope": -1}}, "initial.slope", "or be listed in normal"),
        ({"initial": PROTOCOL.pkpd.initial | {"q": 1}}, "initial.q", "is not a parameter"),
        ({"outputs": {"virus": {"error": "additive"}}}, "outputs.virus", "is not defined by the equations"),
    ],
)
def test_a_fault_in_a_protocols_model_is_located(keys, key, cause):
    with pytest.raises(InvalidInputError) as refused:
        changed(**keys)
    assert any(p.column == f"pkpd.{key}" and cause in str(p) for p in refused.value.problems), refused.value


def test_reading_a_protocol_in_equations_loads_no_compiler():
    script = (
        "import sys; from app.intake.protocols import read_protocol; pkpd = read_protocol(sys.stdin.read()).pkpd;"
        "assert pkpd.model.structure.with_own_course and not {'numba', 'llvmlite'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", script], input=json.dumps(PROTOCOL.model_dump()), text=True, check=True)
