"""Scenarios and protocols that several test modules vary."""

from models.distributions import Summary
from rules.analysis.evidence import Evidence, Options
from rules.analysis.result import RegimenEstimates
from rules.arms import Ranking
from rules.protocol import Protocol
from rules.simulation import Scenario, builtin_scenario, default_protocol
from rules.simulation.catalogue import changed

PAPER = default_protocol(builtin_scenario("1"))


def scenario(name="1", /, **changes):
    return Scenario.model_validate(changed(builtin_scenario(name).model_dump(), changes))


def protocol(**changes):
    return Protocol.model_validate(changed(PAPER.model_dump(exclude_unset=True), changes))


def infusion():
    """Two compartments, a loading dose, covariates, a limit of quantification, no biomarker, and other names."""
    pkpd = {
        "route": "infusion",
        "compartments": 2,
        "pk_error": "combined2",
        "pd_error": None,
        "pk_lloq": 0.4,
        "correlated": [["cl", "v"]],
        "covariates": [{"parameter": "cl", "covariate": "weight_kg", "reference": 70, "coefficient": 0.75}],
    }
    regimens = {
        "low": {"dose_mg": [200, 100, 100], "at_h": [0, 12, 24], "duration_h": 1},
        "high": {"dose_mg": 300, "at_h": [0, 12, 24, 36], "duration_h": 2},
    }
    document = PAPER.model_dump(exclude_unset=True) | {
        "regimens": regimens,
        "starting_regimens": ["low", "high"],
        "reference_regimen": "low",
        "pkpd": pkpd | {"initial": {"cl": 9, "v": 30, "q": 5, "v2": 80}},
    }
    values = {"cl": 6, "v": 40, "q": 8, "v2": 60, "omega_cl": 0.3, "omega_v": 0.3, "omega_q": 0, "omega_v2": 0.2}
    values |= {"corr_cl_v": 0.5, "pk_additive": 0.05, "pk_proportional": 0.15}
    true = {
        "name": "infusion",
        "arrivals_per_hour": 0.05,
        "covariates": {"weight_kg": {"distribution": "normal", "mean": 80, "sd": 15, "minimum": 40}},
        "pkpd": pkpd | {"values": values, "pk_sampling_h": [1, 3, 11.5, 26, 48, 72]},
        "toxicity": {"alpha0": -2.5, "alpha1": 1, "alpha2": -3.5},
        "efficacy": {"model": "exposure", "scale_h": 190, "shape": 1.3, "beta": 0.9},
    }
    return Protocol.model_validate(document), Scenario.model_validate(true)


def scripted(*analyses, seen=None):
    """Each analysis gives some regimens a (p_overdose, p_superior). Only r9 is worth adding; the last arm is best."""
    script = iter(analyses)

    def estimate(protocol, courses, seed, effort):
        if seen is not None:
            seen.append(courses)
        given, low = next(script, {}), Summary(0.1, 0, 0.2)
        regimens = {
            name: RegimenEstimates(
                acute_toxicity=low,
                cumulative_toxicity=low,
                p_acute_overdose=given.get(name, (0, 0.5))[0],
                p_cumulative_overdose=0,
                efficacy=low,
                gain=Summary(0.3 if name == "r9" else 0, 0, 1),
                p_superior=given.get(name, (0, 0.5))[1],
            )
            for name in protocol.regimens
        }
        return Evidence(regimens, low, lambda arms: (Ranking(tuple(reversed(arms)), 1.0),))

    return Options.bare(estimator=estimate)
