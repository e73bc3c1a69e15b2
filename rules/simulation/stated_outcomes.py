"""This module solves a scenario's coefficients, so that its truth under a protocol has the outcomes that it states."""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from rules.protocol import Protocol
from rules.roots import nearest
from rules.sections import conflict_error
from rules.simulation.case_mix import CaseMix, SimulatedPatients
from rules.simulation.compatibility import conflicts
from rules.simulation.data_generating import DataGeneratingModel
from rules.simulation.icu import IcuDeaths, hazard_by_cell
from rules.simulation.scenario import Scenario, TrueDeaths
from rules.simulation.stays import UnreachableMortalityError, death_scale_among
from rules.simulation.truth import true_stay, true_toxicity
from rules.statements import OnControl, OnRegimen

_FEW_PATIENTS = 256
_TOLERANCE = 5e-4
_MOST_CORRECTIONS = 8
_LOG_HAZARD_LIMITS, _BETA_LIMITS, _ALPHA_LIMITS = (-10.0, 6.0), (-20.0, 20.0), (-30.0, 10.0)


def solve_outcomes(protocol: Protocol, scenario: Scenario) -> Scenario:
    """Return the scenario with coefficients in place of its `outcomes`, which `true_values` then gives back.

    Control's discharge sets `scale_h`, or scales `discharge_per_day`. The gain or efficacy then sets `beta`, acute
    toxicity `alpha0`, and cumulative toxicity `alpha2`. A ValidationError names any statement that cannot hold.
    """
    if not (stated := scenario.outcomes):
        return scenario
    # Whether the stated mortality can be reached is known only once discharge is solved.
    found = list(conflicts(protocol, scenario.model_copy(update={"deaths": TrueDeaths()})))
    if found := found + [(f"outcomes.{key}", cause) for key, cause in stated.conflicts_with(protocol)]:
        raise conflict_error("Scenario", found)
    solver, solved = _Solver(protocol, scenario), scenario.model_copy(update={"outcomes": None})
    solved = _with(solved, "efficacy", beta=solved.efficacy.beta or 0.0)
    try:
        if stated.control_discharge:
            solved = solver.control_discharge(solved, stated.control_discharge)
        solved = solver.with_death_hazards(solved, everyone=True)
    except UnreachableMortalityError as error:
        raise conflict_error("Scenario", [("deaths.in_icu.probability", str(error))]) from None
    if effect := stated.gain or stated.efficacy:
        solved = solver.effect(solved, effect, "gain" if stated.gain else "efficacy")
    if stated.acute_toxicity:
        solved = solver.toxicity(solved, stated.acute_toxicity, "acute_toxicity")
    if stated.cumulative_toxicity:
        solved = solver.toxicity(solved, stated.cumulative_toxicity, "cumulative_toxicity")
    solved = scenario.model_copy(update={"outcomes": None, "toxicity": solved.toxicity, "efficacy": solved.efficacy})
    return Scenario.model_validate(solved.model_dump(exclude_unset=True))


class _Solver:
    """This searches among a few patients, and corrects for how their outcome differs from the whole population's."""

    def __init__(self, protocol: Protocol, scenario: Scenario) -> None:
        self._protocol, case_mix = protocol, CaseMix(scenario)
        self._patients = _all_and_few(case_mix, protocol.enrolment.maximum / scenario.arrivals_per_hour)
        self._before_drift = _all_and_few(case_mix, 0)

    def control_discharge(self, scenario: Scenario, stated: OnControl) -> Scenario:
        within_h, true = stated.within_h or self._protocol.efficacy.follow_up_h, scenario.efficacy
        efficacy = self._protocol.efficacy.model_copy(update={"follow_up_h": within_h})
        protocol = self._protocol.model_copy(update={"efficacy": efficacy})

        def candidate(log_hazard: float) -> Scenario:
            """The baseline's cumulative hazard at `within_h` is exp(`log_hazard`)."""
            if true.shape:
                return _with(scenario, "efficacy", scale_h=_rounded(within_h * math.exp(-log_hazard / true.shape)))
            assert true.discharge_per_day
            factor = math.exp(log_hazard) / (hazard_by_cell(true.discharge_per_day, np.array([0, within_h]))[0] or 1)
            return _with(
                scenario, "efficacy", discharge_per_day=tuple(_rounded(factor * h) for h in true.discharge_per_day)
            )

        def discharged(tried: Scenario, everyone: bool) -> float:
            model = DataGeneratingModel(protocol, self.with_death_hazards(tried, everyone))
            return self._mean(lambda patients: true_stay(protocol, model, patients, None)["efficacy"], everyone)

        why = "since the rest die first, or have no hazard of discharge by then"
        return _solve("control_discharge", stated.value, candidate, discharged, 0.0, _LOG_HAZARD_LIMITS, why)

    def effect(self, scenario: Scenario, stated: OnRegimen, key: str) -> Scenario:
        protocol = self._protocol
        regimen = protocol.regimens[stated.regimen_in(protocol)]

        def outcome(tried: Scenario, everyone: bool) -> float:
            model = DataGeneratingModel(protocol, tried)

            def among(patients: SimulatedPatients) -> float:
                control = true_stay(protocol, model, patients, None)["efficacy"] if key == "gain" else 0.0
                return true_stay(protocol, model, patients, regimen)["efficacy"] - control

            return self._mean(among, everyone)

        def candidate(beta: float) -> Scenario:
            return _with(scenario, "efficacy", beta=round(beta, 4) + 0.0)

        why = "given control's discharges, the deaths, and how far the regimen moves what drives discharge"
        return _solve(key, stated.value, candidate, outcome, 0.0, _BETA_LIMITS, why)

    def toxicity(self, scenario: Scenario, stated: OnRegimen, key: str) -> Scenario:
        protocol, acute = self._protocol, key == "acute_toxicity"
        regimen = protocol.regimens[stated.regimen_in(protocol)]

        def outcome(tried: Scenario, everyone: bool) -> float:
            model, interval = DataGeneratingModel(protocol, tried), 0 if acute else -1
            return self._mean(lambda patients: true_toxicity(protocol, model, patients, regimen)[interval], everyone)

        def candidate(alpha: float) -> Scenario:
            # alpha2 has no part in acute toxicity, and is solved next if it was left out.
            values = {"alpha0": round(alpha, 4), "alpha2": scenario.toxicity.alpha2 or 0.0}
            return _with(scenario, "toxicity", **(values if acute else {"alpha2": round(alpha, 4)}))

        why = "given the regimen's exposure" + ("" if acute else " after the first interval, and its acute toxicity")
        return _solve(key, stated.value, candidate, outcome, -3.0, _ALPHA_LIMITS, why)

    def with_death_hazards(self, scenario: Scenario, everyone: bool) -> Scenario:
        """Put daily hazards in place of a stated mortality, so that it is not solved again for each candidate."""
        deaths = scenario.deaths.in_icu
        if not (deaths and deaths.probability):
            return scenario
        scale = death_scale_among(scenario, self._before_drift[everyone])
        hazards = tuple(scale * hazard for hazard in deaths.hazard_per_day or (1.0,))
        return _with(scenario, "deaths", in_icu=IcuDeaths.model_construct(hazard_per_day=hazards))

    def _mean(self, among: Callable[[SimulatedPatients], float], everyone: bool) -> float:
        return float(np.mean([among(patients) for patients in self._patients[everyone]]))


def _solve(
    key: str,
    value: float,
    candidate: Callable[[float], Scenario],
    outcome: Callable[[Scenario, bool], float],
    x: float,
    limits: tuple[float, float],
    why: str,
) -> Scenario:
    """Find the candidate whose outcome among everyone is `value`, starting from the coefficient x."""
    offset = 0.0
    for _ in range(_MOST_CORRECTIONS):
        x = nearest(lambda tried: outcome(candidate(tried), False), value - offset, x, limits)
        among_few, reached = outcome(candidate(x), False), outcome(candidate(x), True)
        if abs(reached - value) < _TOLERANCE / 5:
            return candidate(x)
        if abs(reached - among_few - offset) < _TOLERANCE / 50:
            break  # another correction would change nothing
        offset = reached - among_few
    if abs(reached - value) < _TOLERANCE:
        return candidate(x)
    cause = f"{value:g} cannot be reached: the nearest is {reached:.3f}, {why}"
    raise conflict_error("Scenario", [(f"outcomes.{key}", cause)])


def _all_and_few(case_mix: CaseMix, enrolment_h: float) -> dict[bool, Sequence[SimulatedPatients]]:
    """Return the population's batches under True, and one small batch under False."""
    batches = list(case_mix.representatives(enrolment_h))
    few = SimulatedPatients(*(getattr(batches[0], field.name)[:_FEW_PATIENTS] for field in fields(SimulatedPatients)))
    return {True: batches, False: [few]}


def _with(scenario: Scenario, section: str, **values: Any) -> Scenario:
    return scenario.model_copy(update={section: getattr(scenario, section).model_copy(update=values)})


def _rounded(value: float) -> float:
    """Five significant digits, so that another machine's last bits do not make a resumed run's settings differ."""
    return float(f"{value:.5g}")
