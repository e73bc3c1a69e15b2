"""Each alert, on a sound simulated trial that is given one fault. The true PK/PD values are known, as is each fault."""

from dataclasses import replace
from datetime import timedelta

import pytest
from scipy import stats

from rules.analysis.evidence import Options
from rules.analysis.outliers import outlying_samples
from rules.analysis.run import analyse
from rules.analysis.safety_alerts import CODES
from rules.arms import ArmHistory, Decision
from rules.cut import at_cut
from rules.follow_up import courses
from rules.records import AdverseEvent, Outcome
from rules.schedule import Kind
from rules.simulation import Cohort
from tests.rules.simulation.examples import PAPER, protocol, scenario, scripted

ARMS = ("control", "r2", "r6", "r8")
COHORT = Cohort(PAPER, scenario(toxicity={"alpha0": -9, "alpha2": -9}), seed=1)
SOUND = COHORT.records_of(dict(enumerate(ARMS * 10)))
CUT = SOUND.latest_time() + timedelta(days=30)
GRADUATES = {"r8": (0, 0.9)}


def on(arm):
    return [patient for patient in SOUND.patients if patient.arm == arm]


def after(patient, hours):
    return patient.randomised_at + timedelta(hours=hours)


def with_events(patients, hours, grade=2, related=True):
    events = (AdverseEvent(p.patient_id, after(p, hours), "Rash", grade, False, related) for p in patients)
    return replace(SOUND, adverse_events=tuple(events))


def with_outcomes(outcomes):
    return replace(SOUND, outcomes=tuple({o.patient_id: o for o in (*SOUND.outcomes, *outcomes)}.values()))


def analysed(data, given=None, design=PAPER):
    """With `given`, the models' probabilities are scripted. Without it, the models are fitted."""
    options = Options.bare() if given is None else scripted(*[given] * 4)
    return analyse(design, at_cut(data, CUT), ArmHistory.at_start(design), Kind.INTERIM, 1, options)


def alerts(analysis, code):
    return [alert for alert in analysis.alerts if alert.code == code]


def test_sound_data_raise_no_alert_and_no_warning_about_an_omega_comes_first():
    analysis = analysed(SOUND)
    assert analysis.alerts == []
    assert not any("omega" in warning for warning in analysis.warnings[:1])


@pytest.mark.parametrize(
    ("events", "given", "holds"), [(5, GRADUATES, None), (6, {}, False), (6, GRADUATES, True), (8, {}, True)]
)
def test_an_arms_own_counts_alert_at_90_percent_and_hold_a_graduation(events, given, holds):
    assert (stats.beta(1 + events, 11 - events).sf(0.4) >= 0.9) == (holds is not None)
    found = alerts(analysed(with_events(on("r8")[:events], 100), given), "observed_toxicity")
    assert [(a.arm, len(a.patients), a.holds) for a in found] == ([] if holds is None else [("r8", events, holds)])


@pytest.mark.parametrize(("events", "hours", "stops"), [(6, 24, True), (6, 25, False), (8, 25, True), (4, 24, False)])
def test_the_rule_on_own_counts_stops_an_arm_that_the_model_would_graduate(events, hours, stops):
    design = protocol(toxicity={"observed_stop_probability": 0.975})
    assert (stats.beta(1 + events, 11 - events).sf(0.25 if hours <= 24 else 0.4) >= 0.975) == stops
    arm = analysed(with_events(on("r8")[:events], hours), GRADUATES, design).arms["r8"]
    assert arm.decision is (Decision.STOP_SAFETY if stops else Decision.GRADUATE)
    assert (f"{events} of 10 dosed patients" in arm.reason) == stops


def test_deaths_and_severe_events_after_follow_up_hold_a_graduation_only_under_alerts_hold():
    dead = on("r8")[:5]
    data = with_outcomes(Outcome(p.patient_id, died_at=after(p, 200)) for p in dead)
    data = replace(data, adverse_events=with_events(dead, 190, grade=5).adverse_events)
    warned, held = (analysed(data, GRADUATES, protocol(alerts=mode)) for mode in ("warn", "hold"))
    assert [(a.code, a.arm, a.holds) for a in held.alerts] == [
        ("more_deaths", "r8", True),
        ("severe_related_event", "r8", True),
    ]
    assert held.warnings[:2] == held.reservations == [alert.text for alert in held.alerts]
    assert (warned.reservations, warned.warnings, warned.decisions) == ([], held.warnings, held.decisions)
    arm = held.arms["r8"]
    assert (arm.deaths, arm.deaths_to_cut, arm.toxicities, arm.events_to_cut) == (0, 5, 0, 5)
    assert not any(alert.holds for alert in analysed(data, {}).alerts)


def test_one_death_or_an_unrelated_severe_event_is_no_alert():
    patient = on("r8")[0]
    data = with_outcomes([Outcome(patient.patient_id, died_at=after(patient, 200))])
    data = replace(data, adverse_events=with_events([patient], 190, grade=5, related=False).adverse_events)
    assert analysed(data, GRADUATES, protocol(deaths={"warn_probability": 0.6})).alerts == []


@pytest.mark.parametrize(
    ("events", "hours", "fires"), [(2, 100, False), (3, 100, True), (2, 20, True), (5, 150, False)]
)
def test_controls_events_alert_above_half_of_either_limit(events, hours, fires):
    found = alerts(analysed(with_events(on("control")[:events], hours), {}), "control_toxicity")
    assert [(a.arm, a.holds) for a in found] == [("control", False)] * fires


def test_an_event_with_no_dose_on_record_names_its_patient():
    patient = on("r6")[0]
    data = replace(with_events([patient], 5), doses=tuple(d for d in SOUND.doses if d.patient_id != patient.patient_id))
    assert [(a.code, a.arm, a.patients) for a in analysed(data, {}).alerts] == [
        ("event_without_dose", "r6", [patient.patient_id])
    ]


@pytest.mark.parametrize("analyte", ["pk", "pd"])
@pytest.mark.parametrize("factor", [100, 15, 1 / 15, 0.01])
def test_a_bad_sample_is_found_in_any_patient(analyte, factor):
    for patient in (on("r2")[1], on("r6")[4], on("r8")[7]):
        sound = [s for s in SOUND.samples if (s.patient_id, s.analyte) == (patient.patient_id, analyte)][3]
        bad = replace(sound, value=sound.value * factor)
        data = replace(SOUND, samples=tuple(bad if s is sound else s for s in SOUND.samples))
        (found,) = outlying_samples(PAPER, COHORT.population, courses(PAPER, at_cut(data, CUT)))
        assert found.sample == bad
        assert 0.5 < found.fold / factor < 2


def test_unreported_stays_hold_the_analysis_when_they_change_a_decision():
    staying = {o.patient_id for o in SOUND.outcomes if not o.discharged_at} & {p.patient_id for p in on("control")}
    analysis = analysed(replace(SOUND, outcomes=tuple(o for o in SOUND.outcomes if o.patient_id not in staying)))
    (alert,) = alerts(analysis, "missing_follow_up")
    assert (alert.arm, set(alert.patients)) == ("control", staying)
    assert alert.holds == (analysis.decisions != analysed(SOUND).decisions)


def test_a_little_missing_follow_up_alerts_only_when_an_arm_would_graduate():
    patient = on("r2")[0]
    data = with_outcomes([Outcome(patient.patient_id, withdrawn_at=after(patient, 130))])
    assert analysed(data, {}).alerts == []
    assert [(a.code, a.holds) for a in analysed(data, GRADUATES).alerts] == [("missing_follow_up", False)]


def test_discharges_to_die_hold_the_analysis_and_do_not_count_under_sustained_h():
    leaving = [*on("r6"), *on("r8")]
    data = with_outcomes(Outcome(p.patient_id, after(p, 40), after(p, 48)) for p in leaving)
    analysis, lasting = (analysed(data, design=protocol(efficacy={"sustained_h": hours})) for hours in (0, 72))
    assert (analysis.decisions["r8"], lasting.decisions["r8"]) == (Decision.GRADUATE, Decision.STOP_FUTILITY)
    assert [(len(a.patients), a.holds) for a in alerts(analysis, "death_after_discharge")] == [(20, True)]
    assert not alerts(lasting, "death_after_discharge")
    order = [(not alert.holds, CODES.index(alert.code)) for alert in analysis.alerts]
    assert order == sorted(order)


def test_toxicities_that_crowd_into_one_arm_do_not_fit_the_model():
    found = alerts(analysed(with_events(on("r2")[:6], 25)), "toxicity_misfit")
    assert [len(alert.patients) for alert in found if alert.arm == "r2"] == [6]


def test_a_toxicity_window_that_went_mostly_unobserved_is_an_alert():
    for follow_up_h, fires in ((250, False), (672, True)):
        analysis = analysed(SOUND, {}, protocol(toxicity={"follow_up_h": follow_up_h}))
        assert [alert.code for alert in analysis.alerts] == ["toxicity_misfit"] * fires
