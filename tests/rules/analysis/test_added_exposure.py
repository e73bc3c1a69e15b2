from dataclasses import replace

import numpy as np
import pytest

from rules.analysis.added_exposure import ExposureRule, typical_exposure
from rules.analysis.rulings import AdoptionContext, Overruling, make_ruling, overruling_faults
from rules.analysis.run import analyse
from rules.arms import ArmHistory, Decision
from rules.cut import at_cut
from rules.protocol import Regimen
from rules.schedule import Kind
from rules.simulation import Cohort
from tests.rules.analysis.examples import POPULATION, PROTOCOL, oral_auc
from tests.rules.simulation.examples import PAPER, protocol, scenario, scripted

DATA = Cohort(PAPER, scenario(), seed=1).records_of(dict(enumerate(("control", "r2", "r6", "r8") * 2)))
EXPOSURES = {name: typical_exposure(PAPER, regimen, POPULATION) for name, regimen in PAPER.regimens.items()}


def test_typical_exposure_matches_the_closed_form():
    at_h, starts_h = np.array([0, 12, 24, 36]), np.arange(0, 100, 0.01)

    def auc(time_h):
        return oral_auc(200, np.subtract.outer(time_h, at_h)).sum(axis=-1)

    found = typical_exposure(PROTOCOL, Regimen(dose_mg=200, at_h=at_h.tolist()), POPULATION)
    assert found.highest_day == pytest.approx((auc(starts_h + 24) - auc(starts_h)).max(), rel=1e-3)
    assert found.total == pytest.approx(auc(144.0), rel=1e-6)


@pytest.mark.parametrize(
    ("regimen", "tried", "acute", "otherwise", "breach"),
    [
        ("r8", ["r5"], [], [], None),  # exactly 1.5 times
        ("r7", ["r3"], [], [], "24 hours is 2.7"),
        ("r6", ["r4"], [], [], "total exposure is 2.7"),
        ("r9", ["r8"], ["r8"], [], "stopped for acute toxicity"),
        ("r6", ["r8"], ["r8"], [], None),
        ("r8", ["r6", "r7"], [], ["r6"], "stopped for safety"),
        ("r7", ["r6"], [], ["r6"], None),
    ],
)
def test_the_rule_bars_a_leap_and_a_return_to_a_stopped_exposure(regimen, tried, acute, otherwise, breach):
    found = ExposureRule(EXPOSURES, tried, acute, otherwise).breach(regimen, 1.5)
    assert found is None if breach is None else breach in found


def interim(given, **enrolment):
    design = protocol(enrolment={"max_added_arms": 1, **enrolment})
    history = ArmHistory.at_start(design)
    analysis = analyse(design, at_cut(DATA, DATA.latest_time()), history, Kind.INTERIM, 1, scripted(given))
    return analysis, AdoptionContext(Kind.INTERIM, design, design, history, 8, False, True, False, [], [], [])


def test_an_arm_above_a_stopped_one_is_an_alert_and_under_the_limit_is_not_added():
    (unlimited, _), (limited, _) = interim({"r8": (0.9, 0.5)}), interim({"r8": (0.9, 0.5)}, added_exposure_limit=1.5)
    assert (unlimited.add_arm, limited.add_arm) == ("r9", None)
    assert ("added_exposure", "r9", True) in [(alert.code, alert.arm, alert.holds) for alert in unlimited.alerts]
    assert "bars r9" in limited.add_arm_reason


@pytest.mark.parametrize(("p_overdose", "added"), [(0.9, None), (0.1, "r9")])
def test_an_unsafe_arm_that_people_closed_bars_its_exposure_too(p_overdose, added):
    design, cut = protocol(enrolment={"max_added_arms": 1, "added_exposure_limit": 1.5}), DATA.latest_time()
    history = ArmHistory.at_start(design).after({"r8": Decision.CLOSED}, cut)
    options = scripted({"r2": (0, 0.1), "r8": (p_overdose, 0.5)})
    assert analyse(design, at_cut(DATA, cut), history, Kind.INTERIM, 1, options).add_arm == added


def test_the_limit_binds_the_chair_and_counts_an_arm_that_the_ruling_stops():
    analysis, context = interim({"r2": (0, 0.1)}, added_exposure_limit=1.5)
    stop = Overruling(decisions={"r8": Decision.STOP_SAFETY})
    assert make_ruling(context, analysis, Overruling(), analysis.cut)[0].opens == ["r9"]
    assert make_ruling(context, analysis, stop, analysis.cut)[0].not_carried_out == ["added arm: r9"]
    named = stop.model_copy(update={"add_arm": "r7"})
    assert [fault.key for fault in overruling_faults(context, analysis, named)] == ["add_arm"]
    assert not list(overruling_faults(replace(context, protocol=protocol()), analysis, named))
