"""These functions turn the prior predictions into tables of text, for the reports and the terminal alike."""

from collections.abc import Mapping
from typing import Any

from models.distributions import Summary
from reports import formats
from reports.design.tables import Table
from reports.formats import ABSENT
from rules.protocol import CONTROL, Protocol

Priors = Mapping[str, Any]


def toxicity(document: Priors, protocol: Protocol) -> Table:
    acute, cumulative = (formats.hours(protocol.toxicity_edges_h[edge]) for edge in (1, -1))
    rows = [
        [_label(name, protocol), *_with_ess(found["acute_toxicity"]), *_with_ess(found["cumulative_toxicity"])]
        for name, found in document["regimens"].items()
    ]
    return Table(["Regimen", f"Acute toxicity, by {acute}", "ESS", f"Cumulative, by {cumulative}", "ESS"], rows)


def efficacy(document: Priors, protocol: Protocol) -> Table:
    has_deaths = "mortality" in document["control"]
    header = ["Regimen", f"Discharged by {formats.hours(protocol.efficacy.follow_up_h)}", "ESS", "Gain, points"]
    rows = [
        [
            _label(name, protocol),
            *_with_ess(found["efficacy"]),
            formats.difference(_summary(found["gain"])) if "gain" in found else ABSENT,
            *([formats.estimate(_summary(found["mortality"]))] if has_deaths else []),
        ]
        for name, found in {CONTROL: document["control"], **document["regimens"]}.items()
    ]
    return Table(header + ["Died in the ICU"] * has_deaths, rows)


def decisions(document: Priors, protocol: Protocol) -> Table:
    rules, as_assigned = protocol.efficacy, protocol.efficacy.has_competing_risks
    rows = [
        [
            _label(name, protocol),
            formats.probability(found["p_overdose"], protocol.toxicity.stop_probability),
            formats.probability(found["p_superior"], rules.futility_probability, rules.graduate_probability),
            *[formats.probability(found["p_superior_assigned"], rules.futility_probability, rules.support_threshold)]
            * as_assigned,
            formats.decision(found["decision"]),
        ]
        for name, found in document["regimens"].items()
    ]
    return Table(["Regimen", "P(overdose)", "P(superior)", *["As assigned"] * as_assigned, "On the priors alone"], rows)


def statements(solved: Mapping[str, Any]) -> Table:
    """Each statement beside what the solved priors give back."""
    rows = [
        [
            key.replace("_", " ").capitalize().replace("Icu", "ICU"),
            found["text"],
            *([formats.difference(_summary(found)), ABSENT] if key == "gain" else _with_ess(found)),
        ]
        for key, found in solved["statements"].items()
    ]
    return Table(["Outcome", "Stated", "The solved priors give", "ESS"], rows)


def ess(value: float | None) -> str:
    return "over 1000" if value is None or value > 1000 else formats.tenths(value)


def _label(name: str, protocol: Protocol) -> str:
    return name + " (starts)" * (name in protocol.starting_regimens)


def _summary(found: Mapping[str, Any]) -> Summary:
    return Summary(found["mean"], found["lower"], found["upper"])


def _with_ess(found: Mapping[str, Any]) -> list[str]:
    return [formats.estimate(_summary(found)), ess(found["ess"])]
