import numpy as np
import pytest

from models.effort import Effort
from rules.analysis.exposure import Exposure
from rules.analysis.model_inputs import ModelInputs, toxicity_outcomes
from rules.analysis.subjects import subjects
from rules.records import Sample
from tests.rules.analysis.examples import INDIVIDUAL, POPULATION, PROTOCOL, oral_auc
from tests.rules.builders import at, course_of, event, outcome, protocol_with


def test_the_reference_exposures_are_the_exact_integrals():
    exposure = Exposure.of(PROTOCOL, POPULATION, Effort.FULL)
    assert (exposure.reference_auc[0], exposure.reference_auc[1:].sum()) == pytest.approx((27.64, 130.77), abs=0.01)
    assert exposure.reference_total_auc == pytest.approx(oral_auc(200, 144 - np.array([0, 24, 48, 72])).sum())


@pytest.mark.parametrize(
    ("arguments", "survived_days", "interval"),
    [
        ({"events": [event(0)]}, [0, 0, 0, 0, 0, 0], 0),
        ({"events": [event(24)]}, [0, 0, 0, 0, 0, 0], 0),
        ({"events": [event(24.1)]}, [1, 0, 0, 0, 0, 0], 1),
        ({"events": [event(144)]}, [1, 1, 1, 1, 1, 0], 5),
        ({"outcome": outcome(seen=60)}, [1, 1, 0.5, 0, 0, 0], -1),
        ({"outcome": outcome(seen=600)}, [1, 1, 1, 1, 1, 1], -1),
    ],
)
def test_toxicity_intervals_are_open_at_the_start_and_closed_at_the_end(arguments, survived_days, interval):
    survived, intervals = toxicity_outcomes(PROTOCOL, [course_of(**arguments)])
    assert (survived[0].tolist(), intervals[0]) == (survived_days, interval)


def test_an_intervals_exposure_is_whole_even_when_the_cut_falls_inside_it():
    courses = [course_of(doses=(0, 24), outcome=outcome(seen=6), cut=6)]
    problem = ModelInputs.of(PROTOCOL, POPULATION, courses, Effort.QUICK).toxicity_problem(courses, INDIVIDUAL)
    assert problem.data.auc[0] == pytest.approx(np.diff(oral_auc(100, np.arange(0, 145, 24))))


def test_efficacy_runs_from_randomisation_with_no_exposure_until_the_first_dose():
    courses = [course_of(doses=(10,), outcome=outcome(discharged=50))]
    inputs = ModelInputs.of(PROTOCOL, POPULATION, courses, Effort.QUICK)
    models = {model.name: model.data for model in inputs.weibull_problem(courses, INDIVIDUAL).models}
    nodes_h, reference = inputs.grid.nodes_h, inputs.exposure.reference_total_auc
    assert models["exposure"].z[0] == pytest.approx(np.log1p(oral_auc(100, nodes_h - 10) / reference))
    assert models["exposure"].z_at_exit == pytest.approx(np.log1p(oral_auc(100, 40) / reference))
    assert np.array_equal(models["pd"].z[0] > 1e-9, nodes_h > 10)


def test_the_pd_covariate_changes_sign_where_a_rise_is_good():
    rising = protocol_with(pkpd={"biomarker": {"good_direction": "rise"}})
    fall, rise = (
        Exposure.of(p, POPULATION, Effort.FULL).covariates(INDIVIDUAL["p"][None], course_of().dosing, np.array([9.0]))
        for p in (PROTOCOL, rising)
    )
    assert rise["pd"] == -fall["pd"] < 0


def test_a_number_under_the_limit_of_quantification_is_censored_like_blq():
    samples = [
        Sample("p", at(h), "pk", value, lloq) for h, value, lloq in [(3, None, 0.2), (4, 0.01, None), (5, 0.05, None)]
    ]
    protocol = protocol_with(pkpd={"pk_lloq": 0.05})
    (subject,) = subjects(protocol, [course_of(doses=(2,), samples=samples)])
    assert subject.pk.time_h.tolist() == [1, 2, 3]
    assert (subject.pk.value.tolist(), subject.pk.censored.tolist()) == ([0.2, 0.05, 0.05], [True, True, False])
