"""This module rewrites a built-in scenario for another protocol's drug, patients and follow-up.

Coefficients mean something else under another drug or horizon, so a rewritten scenario keeps outcomes in their place.
A `base` is the user's own scenario for the drug. What it says is preferred to the protocol's guesses.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle
from typing import Any

from pydantic import ValidationError

from models.pkpd.specification import LOG_OF_BASE, UnsolvableError
from rules.protocol import Protocol
from rules.simulation.catalogue import builtin_scenario, default_protocol
from rules.simulation.clearance import clearance_parameter
from rules.simulation.compatibility import conflicts, site_shares
from rules.simulation.operating_characteristics import possible_arms
from rules.simulation.placeholders import Tree, placeholder_covariates, placeholder_pkpd, severity_score
from rules.simulation.remembered import remembered
from rules.simulation.rewritten_outcomes import RoughTruth, prior_centre, with_outcomes_of
from rules.simulation.scenario import Scenario, TruePkpd
from rules.simulation.stated_outcomes import solve_outcomes
from rules.wording import listed

ICU_NULLS = ("icu-null", "icu-confounded", "icu-stopped", "icu-recovery", "icu-mortality")

_ICU_DESCRIPTIONS = {
    "icu-works": "An ICU with a hidden severity and deaths, where dosing ends at discharge. The drug works.",
    "icu-null": "An ICU with a hidden severity and deaths. The drug changes neither discharge nor death.",
    "icu-confounded": "As icu-null, and the sicker a patient is, the faster they clear the drug.",
    "icu-stopped": "As icu-null, and dosing is stopped early in the fifth of patients who worsen.",
    "icu-recovery": "As icu-null, and the biomarker improves by itself as patients recover.",
    "icu-mortality": "As icu-null, and a quarter of every arm dies in the ICU by the end of follow-up.",
}
_ONLY_FOR_THE_PAPER = {"reference_regimen", "targets", "default_design", "default_protocol"}
_HOURS_PER_MONTH = 24 * 365.25 / 12
# A base with fewer deaths in the ICU than this is taken to say nothing about them.
_LEAST_STATED_MORTALITY = 0.005


class RewritingError(ValueError):
    """A built-in scenario cannot be rewritten for this protocol. The message says why."""


@dataclass(frozen=True)
class Rewritten:
    """The scenarios, and sentences on what they assume and on what could not be kept."""

    scenarios: tuple[Scenario, ...]
    notes: tuple[str, ...]


def rewritten(name: str, protocol: Protocol, base: Scenario | None = None) -> Rewritten:
    """Rewrite one built-in scenario. If its point does not apply to this drug, a note says so."""
    return _rewrite([name], protocol, base)


def icu_works(protocol: Protocol, base: Scenario | None = None) -> Rewritten:
    """Rewrite the ICU in which the drug works. Without a base, every starting arm is safe and the best is effective."""
    return _rewrite(["icu-works"], protocol, base)


def icu_nulls(protocol: Protocol, base: Scenario | None = None) -> Rewritten:
    """Rewrite the ICU's null scenarios. One whose point does not apply would repeat icu-null, so it is left out."""
    return _rewrite(ICU_NULLS, protocol, base)


def _rewrite(names: Sequence[str], protocol: Protocol, base: Scenario | None) -> Rewritten:
    searched: Any = {"efficacy": {"graduate_probability", "futility_probability"}}
    key = "rewritten", tuple(names), protocol.model_dump_json(exclude=searched), base and base.model_dump_json()
    return remembered(key, lambda: _rewritten_anew(names, protocol, base))


def _rewritten_anew(names: Sequence[str], protocol: Protocol, base: Scenario | None) -> Rewritten:
    """The ICU's nulls share the coefficients that are solved for icu-null, so each differs from it in one way only."""
    first = "icu-null" if names[0] in ICU_NULLS else names[0]
    try:
        rewriter = _Rewriter(protocol, base and _require_fit(protocol, solve_outcomes(protocol, base)), first)
        solved = with_outcomes_of(builtin_scenario(first), rewriter.unsolved(first)[0], protocol, rewriter.base_truth)
        scenarios, notes = [], list(rewriter.notes())
        for name in names:
            scenario, lost = rewriter.unsolved(name)
            if lost and len(names) > 1:
                notes.append(f"{name} is left out, since {lost}.")
                continue
            if lost:
                notes.append(f"{name} loses its point here, since {lost}.")
                scenario = scenario.model_copy(update={"description": notes[-1]})
            efficacy = solved.efficacy.model_copy(update={"prognosis": scenario.efficacy.prognosis})
            scenario = scenario.model_copy(update={"toxicity": solved.toxicity, "efficacy": efficacy})
            scenarios.append(_require_fit(protocol, scenario))
    except ValidationError as invalid:
        causes = "; ".join(f"{'.'.join(map(str, error['loc']))}: {error['msg']}" for error in invalid.errors())
        raise RewritingError(f"{first} cannot be rewritten for protocol {protocol.id} ({causes})") from None
    except UnsolvableError as error:
        raise RewritingError(f"{first} cannot be rewritten for protocol {protocol.id}. {error}") from None
    return Rewritten(tuple(scenarios), tuple(notes))


def _require_fit(protocol: Protocol, scenario: Scenario) -> Scenario:
    if found := "; ".join(f"{key}: {cause}" for key, cause in conflicts(protocol, scenario)):
        raise RewritingError(f'scenario "{scenario.name}" does not fit protocol {protocol.id} ({found})')
    return scenario


class _Rewriter:
    """This carries over all of a built-in scenario but its coefficients."""

    def __init__(self, protocol: Protocol, base: Scenario | None, first: str) -> None:
        self._protocol, self._base, self._first = protocol, base, builtin_scenario(first)
        self._given: Tree = base.model_dump(mode="json", exclude_defaults=True) if base else {}
        self.base_truth = RoughTruth(protocol, base) if base else None

    def unsolved(self, name: str) -> tuple[Scenario, str | None]:
        """Return the scenario with the built-in one's coefficients, and why it loses its point if it does."""
        protocol, template = self._protocol, builtin_scenario(name)
        tree = template.model_dump(mode="json", exclude_unset=True, exclude=_ONLY_FOR_THE_PAPER)
        tree["description"] = _ICU_DESCRIPTIONS.get(name, f"The built-in scenario {name}, rewritten for this drug.")
        if per_month := protocol.enrolment.planned_per_month:
            tree["arrivals_per_hour"] = float(f"{per_month / _HOURS_PER_MONTH:.3g}")
        tree["pkpd"] = self._pkpd
        tree["covariates"] = placeholder_covariates(protocol) | self._given.get("covariates", {})
        self._stretch(tree, template)
        for key in self._given.keys() & {"arrivals_per_hour", "reference_regimen", "toxicity"}:
            tree[key] = self._given[key]
        if self._base:
            tree["efficacy"]["model"] = self._base.efficacy.model
            conduct = {key: value for key, value in self._given.get("conduct", {}).items() if key != "stop_dosing_at"}
            tree["conduct"] = tree.get("conduct", {}) | conduct
        elif "pd" not in protocol.prior_model_weights:
            tree["efficacy"]["model"] = "exposure"
        if template.deaths.in_icu:
            self._set_icu(tree, template)
        lost = [self._tie_to_clearance(tree), self._worsen_while_dosed(tree, template), self._move_biomarker(tree)]
        return Scenario.model_validate(tree), next(filter(None, lost), None)

    def notes(self) -> Iterator[str]:
        protocol = self._protocol
        if self._base and self.base_truth:
            name = self._base.name
            yield f"The drug, the covariates, the accrual and control's discharge are those of scenario {name}."
            if self.base_truth.has_unsafe_arm and not self._first.efficacy.beta:
                yield (
                    f"Unlike in scenario {name}, every starting arm is made safe in the nulls. "
                    "An unsafe arm seldom graduates, which would understate the type I error."
                )
        else:
            source = "the paper's" if self._is_the_papers_drug else "the protocol's initial ones, or else placeholders"
            yield f"The true PK/PD values are {source}. Control's discharge is the centre of the protocol's priors."
            yield (
                "The most toxic starting arm has the built-in scenario's toxicity by the end of follow-up, "
                "scaled where the protocol's limits need it."
            )
            if made_up := list(placeholder_covariates(protocol)):
                yield f"The distribution of {listed(made_up)} is a placeholder."
            if not protocol.enrolment.planned_per_month:
                yield "About 10 patients come a month, since the protocol has no enrolment.planned_per_month."
        if self._first.deaths.in_icu:
            source = f"scenario {self._base.name}" if self._base and self._base_mortality else "deaths.expected"
            yield f"Except in icu-mortality, {self._mortality:.0%} of controls die in the ICU, going by {source}."
            if score := self._untied_score:
                yield f"{score} is taken to be a severity score."

    @cached_property
    def _is_the_papers_drug(self) -> bool:
        """The paper's protocol starts its fit far from the truth on purpose, so its initial values are no guess."""
        own, papers = self._protocol.pkpd, default_protocol(builtin_scenario("1")).pkpd
        return all(getattr(own.model, key) == getattr(papers.model, key) for key in ("structure", "errors")) and (
            (own.initial, own.covariates) == (papers.initial, ())
        )

    @cached_property
    def _pkpd(self) -> Tree:
        if self._base:
            return self._given["pkpd"]
        if self._is_the_papers_drug:
            return self._first.pkpd.model_dump(mode="json", exclude_unset=True)
        return placeholder_pkpd(self._protocol)

    @cached_property
    def _base_mortality(self) -> float | None:
        mortality = self.base_truth.control["mortality"] if self.base_truth else 0.0
        return round(mortality, 3) if mortality >= _LEAST_STATED_MORTALITY else None

    @property
    def _mortality(self) -> float:
        return min(self._base_mortality or prior_centre(self._protocol)[1], 0.9)

    @property
    def _untied_score(self) -> str | None:
        """The protocol's severity score, unless the base says how the protocol's covariates go with severity."""
        tied = self._base.severity.covariates if self._base else {}
        return None if tied.keys() & set(self._protocol.covariate_names) else severity_score(self._protocol)

    def _stretch(self, tree: Tree, template: Scenario) -> None:
        """What took a share of the built-in scenario's follow-up takes that share of this one."""
        stretch = self._protocol.efficacy.follow_up_h / default_protocol(template).efficacy.follow_up_h
        for section, key in (("deaths", "everyone"), ("deaths", "in_icu"), ("conduct", "withdrawals")):
            if hazard := tree.get(section, {}).get(key):
                hazard["within_h"] = round(min(stretch * hazard["within_h"], self._protocol.efficacy.follow_up_h), 6)

    def _set_icu(self, tree: Tree, template: Scenario) -> None:
        protocol, base = self._protocol, self._base
        if template.name != "icu-mortality":
            tree["deaths"]["in_icu"]["probability"] = self._mortality
        if base and base.efficacy.discharge_per_day:
            tree["efficacy"]["discharge_per_day"] = base.efficacy.discharge_per_day
        (correlation,) = template.severity.covariates.values()
        tied = dict(base.severity.covariates) if base else {}
        tree["severity"]["covariates"] = tied | ({score: correlation} if (score := self._untied_score) else {})
        if base and base.sites and site_shares(protocol, base).keys() == base.sites.keys():
            tree["sites"] = {name: site.model_dump() for name, site in base.sites.items()}
        elif protocol.sites:
            tree["sites"] = dict(zip(protocol.sites, map(dict, cycle(tree["sites"].values())), strict=False))

    def _tie_to_clearance(self, tree: Tree) -> str | None:
        for effects in filter(None, (tree["efficacy"].get("prognosis"), tree.get("severity", {}).get("parameters"))):
            effect = effects.pop("cl")
            if not (found := clearance_parameter(self._protocol, TruePkpd.model_validate(self._pkpd))):
                return "no parameter that varies between patients sets the drug's clearance"
            name, sign = found
            effects[name] = sign * effect
        return None

    def _worsen_while_dosed(self, tree: Tree, template: Scenario) -> str | None:
        if "worsening" not in tree:
            return None
        if not (last_h := _last_dose_h(self._protocol)):
            return "every arm has a single dose, which leaves nothing to stop"
        share = template.worsening.within_h / _last_dose_h(default_protocol(template))
        tree["worsening"]["within_h"] = float(f"{share * last_h:.3g}")
        return None

    def _move_biomarker(self, tree: Tree) -> str | None:
        """Recovery moves the biomarker the good way. On a log scale it moves by at least two SDs of the assay."""
        if "recovery" not in tree:
            return None
        if not self._protocol.pkpd.biomarker_output:
            del tree["recovery"]
            return "the protocol measures no biomarker"
        true, ratio = TruePkpd.model_validate(self._pkpd), tree["recovery"]["biomarker_ratio"]
        if true.biomarker_scale != "linear":
            log_sd = true.values.get(f"{true.biomarker_output}_additive", 0.0) * LOG_OF_BASE[true.biomarker_scale]
            ratio = max(min(ratio, math.exp(-2 * log_sd)), 1e-3)
        ratio = ratio if true.biomarker.good_direction == "fall" else 1 / ratio
        tree["recovery"]["biomarker_ratio"] = float(f"{ratio:.3g}")
        return None


def _last_dose_h(protocol: Protocol) -> float:
    """When the starting arms' last dose within follow-up is due or, if each has only one, that of any possible arm."""

    def last_of(arms: Sequence[str]) -> float:
        return max(at_h for arm in arms for at_h in protocol.regimens[arm].at_h if at_h < protocol.efficacy.follow_up_h)

    return last_of(protocol.starting_regimens) or last_of(possible_arms(protocol))
