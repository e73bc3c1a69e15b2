import pytest
from scipy import stats

from reports.design import tables
from reports.design.findings import findings
from reports.rendering import environment
from rules.protocol import Protocol
from rules.recommended import recommended_keys
from rules.simulation.catalogue import changed
from tests.rules.simulation.examples import PAPER, protocol

BASE = changed(changed(PAPER.model_dump(), recommended_keys()), {"enrolment": {"max_added_arms": 1}})
OTHERWISE = {
    "enrolment": {
        **{"maximum": 81, "interim_every": 30, "minimum_per_arm": 9, "max_added_arms": 2, "extra_per_added_arm": 5},
        **{"added_exposure_limit": 2, "allocation": "fixed", "least_share": 0.05, "control_share": 0.4},
        "cut_delay_h": 12,
    },
    "randomisation": {"stratify_by": []},
    "toxicity": {
        **{"follow_up_h": 168, "counts": {"minimum_grade": 3}, "acute_limit": 0.2, "cumulative_limit": 0.5},
        **{"stop_probability": 0.8, "observed_stop_probability": 0.99, "intervals_h": [0, 48]},
        "suspend_unsafe_arms": False,
    },
    "efficacy": {
        **{"follow_up_h": 168, "margin": 0.05, "graduate_probability": 0.9, "futility_probability": 0.1},
        **{"model_weights": {"pd": 0.3, "exposure": 0.7}, "sustained_h": 0, "support_probability": 0.6},
        "prior_patients": 3,
    },
    "deaths": {"expected": 0.3, "warn_probability": 0.95, "stop_probability": None},
    "monitoring": {"each_event": False, "stop_probability": 0.9},
}
# These are no rules, are told elsewhere in the report, or cannot change alone.
APART = {"interim_at", "planned_per_month", "method", "priors", "model", "sceptical_beta_sd", "adjust_for"}


def in_words(document):
    stated = Protocol.model_validate(document)
    return environment.get_template("protocol_parts.html").module.rules(stated, [40]), tables.priors(stated)


def test_every_rule_key_changes_the_words():
    changes = [{"adoption": "automatic"}, {"alerts": "warn"}, {"amendments": "sponsor"}]
    changes.append({"enrolment": {"interim_every": None, "interim_at": [40]}})
    changes.append({"randomisation": {"method": "simple", "stratify_by": []}})
    for section, values in OTHERWISE.items():
        assert set(type(getattr(PAPER, section)).model_fields) - APART == set(values)
        changes += [{section: {key: value}} for key, value in values.items()]
    assert [change for change in changes if in_words(changed(BASE, change)) == in_words(BASE)] == []


def rate(count, trials):
    lower, upper = stats.binomtest(count, trials).proportion_ci(method="exact")
    return {"percent": 100 * count / trials, "lower": 100 * lower, "upper": 100 * upper}


def concluded(count, trials, **more):
    results = {"type_i_error": rate(count, trials), "power": {}, "failed_trials": 0, "calibration": None} | more
    return findings(results)


@pytest.mark.parametrize(
    ("count", "trials", "words", "warns"),
    [
        (20, 2000, "is within the usual rates", False),
        (0, 100, "too few to show", True),
        (80, 2000, "over the usual 2.5%, but within 5%", True),
        (7, 100, "over the usual 2.5% and 5%.", True),
        (300, 2000, "over all the usual rates", True),
    ],
)
def test_page_one_judges_the_type_i_error_by_its_bounds(count, trials, words, warns):
    (finding,) = concluded(count, trials)
    assert words in finding.headline and finding.warning == warns
    assert ("prop calibrate" in finding.detail) == (count / trials > 0.025)


def test_a_calibration_is_not_credited_to_a_protocol_that_it_did_not_choose():
    chosen = {"maximum": 80, "futility_probability": 0.2, "graduate_probability": 0.9}
    calibration = {"target": {"false_graduation": 5}, "chosen": chosen, "confirmed": True, "seed": 1}
    calibration["design"] = "prop-rar"
    shared = {"calibration": calibration | {"protocol": PAPER.model_dump()}, "seed": 3}
    calibrated = protocol(efficacy={"graduate_probability": 0.9}).model_dump()
    assert "not the one" in concluded(5, 100, protocol=PAPER.model_dump(), **shared)[1].headline
    assert not concluded(5, 100, protocol=calibrated, **shared)[1].warning
    assert "higher" in concluded(20, 100, protocol=calibrated, **shared)[1].detail
