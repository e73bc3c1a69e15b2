"""This module simulates what happens to patients on their arms: the doses taken, toxicity, discharge and death."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from models.arrays import Array, Indices, Mask
from models.pkpd.data import Dosing
from rules.follow_up import regimen_dosing
from rules.outcome_draws import event_h, onset_h
from rules.protocol import CONTROL, Protocol
from rules.simulation.case_mix import SimulatedPatients
from rules.simulation.data_generating import DataGeneratingModel
from rules.simulation.stays import death_hazard, discharge_hazard
from rules.simulation.streams import Purpose, Streams

_NO_DOSES = Dosing()


@dataclass(frozen=True)
class PatientCourses:
    """The true courses of a batch of patients. An event that never happens is at infinity.

    `dosings` and `onset_s` count from the first dose, and the other times are seconds from randomisation. `recovered`
    is [patients, the grid's edges]: it runs from 0 at randomisation to 1 at discharge.
    """

    first_dose_s: Array
    death_s: Array
    withdrawal_s: Array
    discharge_s: Array
    dosings: Sequence[Dosing]
    onset_s: Array
    event_kind: Array
    recovered: Array

    @property
    def exit_s(self) -> Array:
        return np.minimum(self.death_s, self.withdrawal_s)

    @property
    def dosed(self) -> Mask:
        return _has_doses(self.dosings)


class CourseSimulator:
    """An event happens when its cumulative hazard reaches the patient's own threshold, a unit exponential."""

    def __init__(self, protocol: Protocol, true_model: DataGeneratingModel, streams: Streams) -> None:
        self._protocol, self._true_model, self._streams = protocol, true_model, streams
        self._scenario = true_model.scenario
        self.follow_up_s = round(3600 * true_model.follow_up_h)

    def simulate(self, indices: Indices, arms: Sequence[str], patients: SimulatedPatients) -> PatientCourses:
        """First follow each patient as if they stayed in the ICU. That is true until they leave it, and so says when
        they do. Then change what follows a discharge or a death.
        """
        scenario, grid, conduct = self._scenario, self._true_model.grid, self._scenario.conduct
        delay, death, drug_death, withdrawal, toxicity, discharge, kind, icu_death = self._streams.uniforms(
            Purpose.OUTCOMES, indices, 8
        ).T
        on_drug = np.array([arm != CONTROL for arm in arms])
        first_dose_s = np.floor(3600 * conduct.first_dose_within_h * delay) * on_drug
        worsening_s = _next_second(patients.worsening_h) if "worsening" in conduct.stop_dosing_at else np.inf
        drug_death_s = np.where(
            on_drug, first_dose_s + _next_second(scenario.deaths.treated.time_h(drug_death)), np.inf
        )
        death_s = np.minimum(_next_second(scenario.deaths.everyone.time_h(death)), drug_death_s)
        withdrawal_s = _next_second(conduct.withdrawals.time_h(withdrawal))

        intended = self._intended_doses(indices, arms, patients)
        if scenario.pkpd.in_equations and first_dose_s.any():
            intended = [replace(own, origin_h=-s / 3600) for own, s in zip(intended, first_dose_s, strict=True)]
        in_icu = _before(intended, worsening_s - first_dose_s)
        toxicity_hazard = self._toxicity_hazard(patients, in_icu)
        onset_s = _next_second(onset_h(self._true_model.edges_h, toxicity_hazard, -np.log(toxicity)))
        taken = _before(in_icu, np.minimum(onset_s, np.minimum(death_s, withdrawal_s) - first_dose_s))
        hazard = discharge_hazard(scenario, grid, patients, self._efficacy_covariate(patients, taken, first_dose_s))
        shape = scenario.efficacy.shape or 1.0
        discharge_s = _next_second(event_h(grid.edges_h, hazard, -np.log(discharge), shape=shape))
        icu_death_s = _next_second(event_h(grid.edges_h, death_hazard(scenario, grid, patients), -np.log(icu_death)))
        death_s = np.where(icu_death_s <= discharge_s, np.minimum(icu_death_s, death_s), death_s)

        end_s = first_dose_s + self.follow_up_s
        death_s, withdrawal_s = (
            np.where(death_s <= np.minimum(withdrawal_s, end_s), death_s, np.inf),
            np.where(withdrawal_s < np.minimum(death_s, end_s), withdrawal_s, np.inf),
        )
        exit_s = np.minimum(death_s, withdrawal_s)
        discharge_s = np.where(discharge_s < exit_s, discharge_s, np.inf)
        stop_s = np.where(discharge_s < worsening_s, np.inf, worsening_s)
        stop_s = np.minimum(stop_s, np.where(self._stops_at_discharge(arms), discharge_s, np.inf))
        given = _before(intended, stop_s - first_dose_s)
        since_dose_s = np.maximum(discharge_s - first_dose_s, 0)
        changed = (onset_s > since_dose_s) & [
            len(a.time_h) != len(b.time_h) for a, b in zip(given, in_icu, strict=True)
        ]
        if changed.any():
            later_s = self._later_onset_s(patients, given, toxicity_hazard, -np.log(toxicity), since_dose_s / 3600)
            onset_s = np.where(changed, later_s, onset_s)
        taken = _before(given, np.minimum(onset_s, exit_s - first_dose_s))
        return PatientCourses(
            first_dose_s,
            death_s,
            withdrawal_s,
            discharge_s,
            taken,
            np.where(_has_doses(taken) & (onset_s <= exit_s - first_dose_s), onset_s, np.inf),
            kind,
            np.minimum(hazard / -np.log(discharge)[:, None], 1),
        )

    def _stops_at_discharge(self, arms: Sequence[str]) -> Mask:
        ordered = [arm != CONTROL and self._protocol.regimens[arm].stop_at_discharge for arm in arms]
        return np.array(ordered) | ("discharge" in self._scenario.conduct.stop_dosing_at)

    def _toxicity_hazard(self, patients: SimulatedPatients, dosings: Sequence[Dosing]) -> Array:
        hazard = np.zeros((len(dosings), len(self._true_model.edges_h) - 1))
        if len(rows := np.flatnonzero(_has_doses(dosings))):
            hazard[rows] = self._true_model.toxicity_hazard(
                patients.parameters[rows], [dosings[row] for row in rows.tolist()]
            )
        return hazard

    def _later_onset_s(
        self, patients: SimulatedPatients, dosings: Sequence[Dosing], hazard: Array, thresholds: Array, from_h: Array
    ) -> Array:
        """The onsets of those who came through `hazard` until `from_h`, and whose doses then became `dosings`."""
        edges_h = self._true_model.edges_h
        from_h = np.minimum(from_h, edges_h[-1])
        used = (hazard * np.clip(from_h[:, None] - edges_h[:-1], 0, np.diff(edges_h)) / 24).sum(axis=1)
        return _next_second(onset_h(edges_h, self._toxicity_hazard(patients, dosings), thresholds - used, from_h))

    def _efficacy_covariate(self, patients: SimulatedPatients, dosings: Sequence[Dosing], first_dose_s: Array) -> Array:
        nodes_h = self._true_model.grid.nodes_h
        z = np.zeros((len(dosings), len(nodes_h)))
        if len(rows := np.flatnonzero(_has_doses(dosings))):
            own, since_dose_h = [dosings[row] for row in rows.tolist()], nodes_h - first_dose_s[rows, None] / 3600
            z[rows] = self._true_model.efficacy_covariate(patients.parameters[rows], own, since_dose_h)
        return z

    def _intended_doses(self, indices: Indices, arms: Sequence[str], patients: SimulatedPatients) -> list[Dosing]:
        """The doses that each patient takes if nothing stops them. The first is never missed, and sets the clock."""
        conduct, regimens = self._scenario.conduct, self._protocol.regimens

        def plan_of(arm: str, covariates: Mapping[str, float] | None = None) -> Dosing:
            return _to_the_second(regimen_dosing(self._protocol, regimens[arm], covariates))

        shared = {arm: plan_of(arm) for arm in set(arms) - {CONTROL} if not regimens[arm].covariate_names}
        shared[CONTROL] = _NO_DOSES
        planned = [shared.get(arm) or plan_of(arm, own) for arm, own in zip(arms, patients.covariates, strict=True)]
        if not (conduct.missed_dose_probability or conduct.time_shift_sd_h):
            return planned
        most = max(len(regimen.at_h) for regimen in regimens.values())
        taken = self._streams.uniforms(Purpose.MISSED_DOSES, indices, most) >= conduct.missed_dose_probability
        shift_h = conduct.time_shift_sd_h * self._streams.normals(Purpose.DOSE_TIMES, indices, most)
        taken[:, 0], shift_h[:, 0] = True, 0.0
        dosings = []
        for row, plan in enumerate(planned):
            # Less than half the shortest gap, so that doses keep their order.
            limit_h, count = 0.4 * np.diff(plan.time_h).min(initial=np.inf), len(plan.time_h)
            shifted = replace(plan, time_h=plan.time_h + np.clip(shift_h[row, :count], -limit_h, limit_h))
            dosings.append(_only(_to_the_second(shifted), taken[row, :count]))
        return dosings


def _has_doses(dosings: Sequence[Dosing]) -> Mask:
    return np.array([len(dosing.time_h) > 0 for dosing in dosings])


def _before(dosings: Sequence[Dosing], stop_s: Array) -> list[Dosing]:
    return [
        dosing if math.isinf(own_s) else _only(dosing, dosing.time_h < own_s / 3600)
        for dosing, own_s in zip(dosings, stop_s.tolist(), strict=True)
    ]


def _only(dosing: Dosing, kept: Mask) -> Dosing:
    return Dosing(dosing.time_h[kept], dosing.amount_mg[kept], dosing.duration_h[kept], origin_h=dosing.origin_h)


def _to_the_second(dosing: Dosing) -> Dosing:
    return replace(dosing, time_h=np.round(dosing.time_h * 3600) / 3600)


def _next_second(time_h: Array) -> Array:
    """Rounded up, so that an event stays inside its interval (start, end]."""
    return np.maximum(np.ceil(time_h * 3600), 1)
