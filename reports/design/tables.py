"""These functions turn a simulation's results into tables of text, for the report and the terminal alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from reports.formats import ABSENT, exact, hours, number, threshold
from rules.protocol import CONTROL, Prior, Protocol
from rules.wording import model_title

Results = Mapping[str, Any]

DECISIONS = {"graduate": "Graduate", "stop_futility": "Stop for futility", "stop_safety": "Stop for safety"}
QUANTITIES = {"acute_toxicity": "Acute toxicity", "cumulative_toxicity": "Cumulative toxicity", "efficacy": "Efficacy"}
WITH_MORTALITY = QUANTITIES | {"mortality": "ICU mortality"}
_ESTIMATED = QUANTITIES | {"gain": "Gain over control"} | WITH_MORTALITY
_SCORES = {"pses": "Exactly the targets (PSES)", "pcs": "All the targets (PCS)", "pis": "Any other arm (PIS)"}
_OVERVIEW = {
    ("any_graduation",): "Any graduation, %",
    ("decisions", "graduate", "pses"): "Exactly the right ones, %",
    ("decisions", "graduate", "pis"): "Any wrong one, %",
    ("sample_size",): "Patients",
    ("patients_on_unsafe_arms",): "On unsafe arms",
    ("duration_days",): "Days",
}
_FURTHER = {
    "icu_mortality": "Patients who died in the ICU during follow-up, %",
    "any_correct_graduation": "At least one target arm graduated, %",
    "any_addition": "An arm was added, %",
    "correct_addition": "The right arm was added, %",
    "pd_model_preferred": "The biomarker model was preferred, %",
    "graduations_warned": "Graduations that the randomised comparison did not support, %",
    "safety_checks": "Safety checks between interims",
    "held_analyses": "Analyses with an alert that holds, %",
    "unconverged_fits": "PK/PD fits that did not converge, %",
}


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def value_at(results: Results, *path: str) -> Any:
    node: Any = results
    for key in path:
        node = node.get(key) if isinstance(node, Mapping) else None
    return node


def with_error(results: Results, *path: str) -> str:
    """A value with its Monte Carlo standard error: 72.3 (1.4)."""
    value, error = value_at(results, *path), value_at(results, "mcse", *path)
    if value is None:
        return ABSENT
    text = f"{value:z.1f}".replace("-", "−")
    return text if error is None else f"{text} ({error:.1f})"


def design_label(results: Results) -> str:
    return results["design"] + ", SAEM skipped" * results["skip_saem"]


def opened_arms(results: Results) -> list[str]:
    """The regimens that were an arm in any trial."""
    return [arm for arm in results["estimates"] if arm != CONTROL]


def overview(simulations: Sequence[Results]) -> Table:
    rows = [
        [
            *(str(run), results["scenario"], design_label(results)),
            *(f"{results['trials']:,}", f"{results['failed_trials']:,}"),
            *(with_error(results, *path) for path in _OVERVIEW),
        ]
        for run, results in enumerate(simulations, 1)
    ]
    return Table(["Run", "Scenario", "Design", "Trials", "Failed", *_OVERVIEW.values()], rows)


def decisions(results: Results) -> Table:
    """Percent of trials. An asterisk marks an arm's target."""
    outcomes = {**DECISIONS, "inconclusive": "Inconclusive"}
    if results["decisions"]["added"]:
        outcomes["added"] = "Share of additions"

    def cell(outcome: str, of: str) -> str:
        return "* " * (of in results["targets"].get(outcome, ())) + with_error(results, "decisions", outcome, of)

    arms = [arm for arm in results["patients"] if arm in opened_arms(results) or arm in results["targets"]["added"]]
    rows = [
        [arm, *(cell(outcome, arm) for outcome in outcomes), with_error(results, "patients", arm)]
        for arm in (CONTROL, *arms)
    ]
    rows += [[label, *(cell(outcome, score) for outcome in outcomes), ABSENT] for score, label in _SCORES.items()]
    return Table(["Arm", *outcomes.values(), "Patients"], rows)


def further(results: Results) -> Table:
    may_add = results["protocol"]["enrolment"]["max_added_arms"]
    keys = [key for key in _FURTHER if results.get(key) is not None and (may_add or "addition" not in key)]
    rows = [[_FURTHER[key], with_error(results, key)] for key in keys]
    for key, label in (("stopped_by_monitoring", "A safety check stopped {}, %"), ("alerts", "Analyses with {}, %")):
        rows += [[label.format(name), with_error(results, key, name)] for name, p in results.get(key, {}).items() if p]
    return Table(["Measure", "Value"], rows)


def toxicity_by_interval(results: Results) -> Table:
    """Results from version 1.0.0 have none."""
    rows = []
    for arm, intervals in results.get("toxicity_by_interval", {}).items():
        for found, errors in zip(intervals, results["mcse"]["toxicity_by_interval"][arm], strict=True):
            cells = (with_error({**found, "mcse": errors}, key) for key in ("mean", "bias", "coverage"))
            rows.append([arm, f"{found['end_h']:g}", f"{found['truth']:.1f}", *cells])
    return Table(["Arm", "By, h", "Truth, %", "Mean estimate, %", "Bias, points", "Coverage, %"], rows)


def estimates(results: Results) -> Table:
    rows = [
        [
            *(label, arm, f"{found['trials']:,}", f"{found['truth']:.1f}"),
            *(with_error(results, "estimates", arm, quantity, key) for key in ("mean", "bias", "coverage")),
        ]
        for quantity, label in _ESTIMATED.items()
        for arm in results["estimates"]
        if (found := results["estimates"][arm].get(quantity))
    ]
    return Table(["Quantity", "Arm", "Trials", "Truth, %", "Mean estimate, %", "Bias, points", "Coverage, %"], rows)


def pkpd(results: Results) -> Table:
    rows = [
        [
            *(name, number(found["truth"]), number(found["estimate"], 4)),
            *(with_error(results, "pkpd", name, "relative_bias"), number(found.get("se"), 2)),
            *(with_error(results, "pkpd", name, key) for key in ("rse", "coverage", "no_interval")),
        ]
        for name, found in results["pkpd"].items()
    ]
    # A value that the fit holds has no bias or coverage. Results from version 1.0.0 do not list those.
    rows += [
        [name, number(found["truth"]), number(found["value"], 4), "fixed", *[ABSENT] * 4]
        for name, found in results.get("pkpd_fixed", {}).items()
    ]
    header = ["Parameter", "Truth", "Mean estimate", "Bias, %", "Mean SE", "RSE, %", "Coverage, %", "No interval, %"]
    return Table(header, rows)


def priors(protocol: Protocol) -> Table:
    """The priors that the protocol's models use."""
    toxicity, efficacy, stated = protocol.toxicity.priors, protocol.efficacy, protocol.efficacy.priors

    def normal(prior: Prior) -> str:
        return f"Normal, mean {exact(prior.mean)}, SD {exact(prior.sd)}"

    rows = [
        ["α0", "Log daily hazard of acute toxicity, at the reference exposure", normal(toxicity.alpha0)],
        ["log α1", "How steeply acute toxicity rises with exposure", normal(toxicity.log_alpha1)],
        ["α2", "Log daily hazard of later toxicity, at the reference exposure", normal(toxicity.alpha2)],
    ]
    weights = protocol.prior_model_weights
    for name, weight in weights.items():
        share = f", whose prior weight is {threshold(weight)}" * (len(weights) > 1)
        meaning = f"Effect on discharge in the {model_title(name)} model{share}"
        rows.append([f"β, {model_title(name)}", meaning, normal(getattr(stated, f"beta_{name}"))])
    if efficacy.has_competing_risks:
        worth = f"Gamma, worth {exact(efficacy.prior_patients)} patients, around"
        weibull = f"a Weibull with log scale {exact(stated.log_scale_h.mean)} and shape {exact(stated.shape.mean)}"
        deaths = f"{threshold(protocol.deaths.expected)} within {hours(efficacy.follow_up_h)}"
        rows += [
            ["θ", "Effect of exposure on death in the ICU", normal(stated.beta_death)],
            ["Discharge", "Its hazard on control, over hours from randomisation", f"{worth} {weibull}"],
            ["Death", "Its hazard in the ICU on control", f"{worth} {deaths}, if nobody were discharged"],
        ]
    else:
        rows += [
            ["log λ", "Scale, in hours, of the Weibull time to discharge on control", normal(stated.log_scale_h)],
            ["ν", "Its shape", f"{normal(stated.shape)}, above zero"],
        ]
    return Table(("Parameter", "Meaning", "Prior"), tuple(map(tuple, rows)))
