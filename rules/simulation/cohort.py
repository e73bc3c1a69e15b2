"""A cohort simulates when each patient arrives, and the records that they would have on any arm."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from models.arrays import Array, Indices, Mask
from models.pkpd.data import Dosing
from models.pkpd.population import Population
from models.pkpd.structural.profiles import predict
from rules.allocation import pick_arm
from rules.outcome_draws import event_h, onset_h
from rules.protocol import CONTROL, Protocol
from rules.records import AdverseEvent, Analyte, Dose, Outcome, Patient, Sample, TrialData
from rules.simulation.compatibility import require_compatible, sampling_h
from rules.simulation.data_generating import DataGeneratingModel, SimulatedPatients, as_reported
from rules.simulation.scenario import Scenario
from rules.simulation.streams import Purpose, Streams

# Long ago, so that even a slow trial's exported records hold no time in the future.
START = datetime(2001, 1, 1, tzinfo=UTC)
_TERMS = ("Nausea", "Diarrhoea", "Rash", "Raised transaminases", "Neutropenia")
_SERIOUS_FROM_GRADE = 4


@dataclass(frozen=True)
class _LatentOutcomes:
    """The random draws that fix each patient's outcomes. Times are seconds from randomisation.

    An event happens when its cumulative hazard reaches the patient's threshold, a unit exponential.
    """

    first_dose_s: Array
    death_s: Array
    withdrawal_s: Array
    toxicity_threshold: Array
    discharge_threshold: Array
    event_kind: Array

    @property
    def exit_s(self) -> Array:
        return np.minimum(self.death_s, self.withdrawal_s)


@dataclass(frozen=True)
class _Treatment:
    """The doses taken and the toxicity onsets of dosed patients. Times are seconds from the first dose; infinity is
    never.
    """

    rows: Indices
    dosings: Sequence[Dosing]
    onset_s: Array


class Cohort:
    """The patients who come to one trial, counted from 0.

    Patient i depends on the seed, the trial's index and i alone. So they are the same in every design, and whether
    they are enrolled one by one or all at once. Times are whole seconds, and values have four significant digits.
    """

    def __init__(
        self, protocol: Protocol, scenario: Scenario, seed: int, start: datetime = START, trial_index: int = 0
    ) -> None:
        require_compatible(protocol, scenario)
        self._protocol, self._scenario = protocol, scenario
        self._start = start.astimezone(UTC).replace(microsecond=0)
        self._true_model = DataGeneratingModel(protocol, scenario)
        self._streams = Streams(seed, trial_index)
        self._arrivals_s: list[int] = []
        self._follow_up_s = _seconds(max(protocol.efficacy.follow_up_h, protocol.toxicity.follow_up_h))
        self._true_parameters: dict[str, Array] = {}

    @property
    def population(self) -> Population:
        return self._true_model.population

    @property
    def true_parameters(self) -> Mapping[str, Array]:
        """By patient identifier: a live view of everyone whose records have been made."""
        return self._true_parameters

    def patient_id(self, index: int) -> str:
        return f"P{index + 1:04d}"

    def arrival(self, index: int) -> datetime:
        """A Poisson process, with at least a second between patients."""
        return self._start + timedelta(0, self._arrival_s(index))

    def draw_arm(self, index: int, probabilities: Mapping[str, float]) -> str:
        """Randomise with the patient's own random number."""
        return pick_arm(probabilities, self._streams.uniform(Purpose.RANDOMISATION, index))

    def analysis_seed(self, number: int) -> int:
        """The seed of the trial's analysis `number`, counted from 1."""
        return self._streams.analysis_seed(number)

    def records(self, index: int, arm: str) -> TrialData:
        """Simulate one patient's records on that arm, to the end of follow-up."""
        return self.records_of({index: arm})

    def records_of(self, arms: Mapping[int, str]) -> TrialData:
        """The same for several patients, by index. This is much faster than one at a time."""
        if not arms:
            return TrialData()
        indices, assigned = np.array(list(arms)), list(arms.values())
        ids, arrivals = [self.patient_id(i) for i in arms], [self.arrival(i) for i in arms]
        patients = self._true_model.patients(
            self._streams.normals(Purpose.PARAMETERS, indices, len(self._true_model.structure.parameters)),
            self._streams.uniforms(Purpose.COVARIATES, indices, len(self._scenario.covariates)),
            np.array([self._arrival_s(i) for i in arms]) / 3600,
        )
        self._true_parameters.update(zip(ids, patients.parameters, strict=True))
        on_drug = np.array([arm != CONTROL for arm in assigned])
        latent = self._latent_outcomes(indices, on_drug)
        treatment = self._treat(indices, assigned, patients, latent, on_drug & (latent.first_dose_s < latent.exit_s))

        kept = self._protocol.covariate_names
        origins = [(ids[row], arrivals[row] + timedelta(0, latent.first_dose_s[row])) for row in treatment.rows]
        return TrialData(
            tuple(
                Patient(patient_id, arm, arrival, covariates={name: own[name] for name in kept if name in own})
                for patient_id, arm, arrival, own in zip(ids, assigned, arrivals, patients.covariates, strict=True)
            ),
            _doses(origins, treatment),
            self._samples(origins, indices, patients, latent, treatment),
            self._adverse_events(origins, latent, treatment),
            self._outcomes(ids, arrivals, latent, self._discharge_s(patients, latent, treatment)),
        )

    def _arrival_s(self, index: int) -> int:
        while len(self._arrivals_s) <= index:
            gap_h = -math.log(self._streams.uniform(Purpose.ARRIVAL, len(self._arrivals_s)))
            gap_s = math.ceil(3600 * gap_h / self._scenario.arrivals_per_hour)
            self._arrivals_s.append(gap_s + (self._arrivals_s[-1] if self._arrivals_s else 0))
        return self._arrivals_s[index]

    def _latent_outcomes(self, indices: Indices, on_drug: Mask) -> _LatentOutcomes:
        deaths, conduct = self._scenario.deaths, self._scenario.conduct
        delay, death, drug_death, withdrawal, toxicity, discharge, kind = self._streams.uniforms(
            Purpose.OUTCOMES, indices, 7
        ).T
        first_dose_s = np.floor(3600 * conduct.first_dose_within_h * delay) * on_drug
        drug_death_s = np.where(on_drug, first_dose_s + _next_second(deaths.treated.time_h(drug_death)), np.inf)
        death_s = np.minimum(_next_second(deaths.everyone.time_h(death)), drug_death_s)
        withdrawal_s = _next_second(conduct.withdrawals.time_h(withdrawal))
        end_s = first_dose_s + self._follow_up_s
        return _LatentOutcomes(
            first_dose_s,
            np.where(death_s <= np.minimum(withdrawal_s, end_s), death_s, np.inf),
            np.where(withdrawal_s < np.minimum(death_s, end_s), withdrawal_s, np.inf),
            -np.log(toxicity),
            -np.log(discharge),
            kind,
        )

    def _treat(
        self, indices: Indices, arms: Sequence[str], patients: SimulatedPatients, latent: _LatentOutcomes, dosed: Mask
    ) -> _Treatment:
        """Doses go on until a toxicity, a death or a withdrawal. Discharge does not stop them."""
        rows = np.flatnonzero(dosed)
        if not len(rows):
            return _Treatment(rows, [], np.empty(0))
        intended = self._intended_doses(indices[rows], [arms[row] for row in rows.tolist()])
        hazard = self._true_model.toxicity_hazard(patients.parameters[rows], intended)
        onset_s = _next_second(onset_h(self._true_model.edges_h, hazard, latent.toxicity_threshold[rows]))
        exit_s = (latent.exit_s - latent.first_dose_s)[rows]
        dosings = []
        for dosing, stop_s in zip(intended, np.minimum(onset_s, exit_s).tolist(), strict=True):
            dosings.append(dosing if math.isinf(stop_s) else _only(dosing, dosing.time_h < stop_s / 3600))
        return _Treatment(rows, dosings, np.where(onset_s <= exit_s, onset_s, np.inf))

    def _intended_doses(self, indices: Indices, arms: Sequence[str]) -> list[Dosing]:
        """The doses that each patient takes if nothing stops them. The first is never missed, and sets the clock."""
        conduct, regimens = self._scenario.conduct, self._protocol.regimens
        planned = {
            arm: Dosing(
                np.round(np.array(regimens[arm].at_h) * 3600) / 3600,
                np.array(regimens[arm].amounts_mg, dtype=float),
                np.array(regimens[arm].durations_h, dtype=float),
            )
            for arm in set(arms)
        }
        if not (conduct.missed_dose_probability or conduct.time_shift_sd_h):
            return [planned[arm] for arm in arms]
        most = max(len(regimen.at_h) for regimen in regimens.values())
        taken = self._streams.uniforms(Purpose.MISSED_DOSES, indices, most) >= conduct.missed_dose_probability
        shift_h = conduct.time_shift_sd_h * self._streams.normals(Purpose.DOSE_TIMES, indices, most)
        taken[:, 0], shift_h[:, 0] = True, 0.0
        dosings = []
        for row, arm in enumerate(arms):
            plan, count = planned[arm], len(planned[arm].time_h)
            # Less than half the shortest gap, so that doses keep their order.
            limit_h = 0.4 * np.diff(plan.time_h).min(initial=np.inf)
            time_h = np.round((plan.time_h + np.clip(shift_h[row, :count], -limit_h, limit_h)) * 3600) / 3600
            dosings.append(_only(Dosing(time_h, plan.amount_mg, plan.duration_h), taken[row, :count]))
        return dosings

    def _discharge_s(self, patients: SimulatedPatients, latent: _LatentOutcomes, treatment: _Treatment) -> Array:
        true_model, rows = self._true_model, treatment.rows
        z = np.zeros((len(patients.prognosis), len(true_model.grid.nodes_h)))
        if len(rows):
            since_dose_h = true_model.grid.nodes_h - latent.first_dose_s[rows, None] / 3600
            z[rows] = true_model.efficacy_covariate(patients.parameters[rows], treatment.dosings, since_dose_h)
        hazard = true_model.discharge_hazard(z, patients.prognosis)
        time_h = event_h(
            true_model.grid.edges_h, hazard, latent.discharge_threshold, shape=self._scenario.efficacy.shape
        )
        discharge_s = _next_second(time_h)
        return np.where(discharge_s < latent.exit_s, discharge_s, np.inf)

    def _samples(
        self,
        origins: Sequence[tuple[str, datetime]],
        indices: Indices,
        patients: SimulatedPatients,
        latent: _LatentOutcomes,
        treatment: _Treatment,
    ) -> tuple[Sample, ...]:
        """After a toxicity, PK sampling stops at the end of that interval, and PD sampling goes on."""
        rows, true_model = treatment.rows, self._true_model
        pk_h, pd_h = (sampling_h(self._protocol, self._scenario, analyte) for analyte in ("pk", "pd"))
        if not len(rows):
            return ()
        time_s, drawn = self._sample_times(indices[rows], np.array([*pk_h, *pd_h]))
        drawn &= time_s < (latent.exit_s - latent.first_dose_s)[rows, None]
        ends_s = np.append(true_model.edges_h * 3600, np.inf)
        pk, pd = slice(len(pk_h)), slice(len(pk_h), None)
        drawn[:, pk] &= time_s[:, pk] <= ends_s[np.searchsorted(ends_s, treatment.onset_s), None]

        profiles = predict(true_model.structure, patients.parameters[rows], treatment.dosings, time_s / 3600)
        errors = self._streams.normals(Purpose.ASSAYS, indices[rows], time_s.shape[1])
        measured: list[tuple[Analyte, slice, Array | None]] = [
            ("pk", pk, profiles.concentration),
            ("pd", pd, profiles.biomarker if pd_h else None),
        ]
        samples: list[Sample] = []
        for analyte, columns, predicted in measured:
            if predicted is None:
                continue
            true, kept = predicted[:, columns], drawn[:, columns]
            # No laboratory reports a negative concentration.
            values = as_reported(np.maximum(true + self.population.residual_sd(analyte, true) * errors[:, columns], 0))
            key = f"{analyte}_lloq"
            lloq = getattr(self._protocol.pkpd, key) or getattr(self._scenario.pkpd, key)
            for row, at_s, value in zip(
                np.nonzero(kept)[0].tolist(), time_s[:, columns][kept].tolist(), values[kept].tolist(), strict=True
            ):
                patient_id, origin = origins[row]
                reported = None if lloq and value < lloq else value
                samples.append(Sample(patient_id, origin + timedelta(0, at_s), analyte, reported, lloq))
        return tuple(samples)

    def _sample_times(self, indices: Indices, nominal_h: Array) -> tuple[Array, Mask]:
        """Seconds from the first dose, and whether each was drawn. Early samples shift less, and a baseline never."""
        conduct, shape = self._scenario.conduct, (len(indices), len(nominal_h))
        time_h, drawn = np.broadcast_to(nominal_h, shape), np.ones(shape, dtype=bool)
        if conduct.time_shift_sd_h:
            shift_h = conduct.time_shift_sd_h * self._streams.normals(Purpose.SAMPLE_TIMES, indices, shape[1])
            latest_h = np.maximum(nominal_h, self._follow_up_s / 3600)
            time_h = np.minimum(nominal_h + np.clip(shift_h, -nominal_h / 2, nominal_h / 2), latest_h)
        if conduct.missed_sample_probability:
            levels = self._streams.uniforms(Purpose.MISSED_SAMPLES, indices, shape[1])
            drawn = levels >= conduct.missed_sample_probability
        return np.round(time_h * 3600).astype(np.int64), drawn

    def _adverse_events(
        self, origins: Sequence[tuple[str, datetime]], latent: _LatentOutcomes, treatment: _Treatment
    ) -> tuple[AdverseEvent, ...]:
        """Each is related, and severe enough for the protocol to count it. Its term means nothing."""
        least_grade = self._protocol.toxicity.counts.minimum_grade
        events = []
        for row in np.flatnonzero(np.isfinite(treatment.onset_s)).tolist():
            patient_id, origin = origins[row]
            extra_grades, term = divmod(int(latent.event_kind[treatment.rows[row]] * 3 * len(_TERMS)), len(_TERMS))
            grade = max(least_grade, min(least_grade + extra_grades, _SERIOUS_FROM_GRADE))
            onset_at = origin + timedelta(0, treatment.onset_s[row])
            events.append(AdverseEvent(patient_id, onset_at, _TERMS[term], grade, grade >= _SERIOUS_FROM_GRADE, True))
        return tuple(events)

    def _outcomes(
        self, ids: Sequence[str], arrivals: Sequence[datetime], latent: _LatentOutcomes, discharge_s: Array
    ) -> tuple[Outcome, ...]:
        last_seen_s = np.minimum(latent.exit_s, latent.first_dose_s + self._follow_up_s)
        times_s = np.column_stack([discharge_s, latent.death_s, latent.withdrawal_s, last_seen_s]).tolist()
        outcomes = []
        for patient_id, arrival, row in zip(ids, arrivals, times_s, strict=True):
            discharged, died, withdrawn, seen = (None if math.isinf(s) else arrival + timedelta(0, s) for s in row)
            outcomes.append(Outcome(patient_id, discharged, died, withdrawn, seen))
        return tuple(outcomes)


def _doses(origins: Sequence[tuple[str, datetime]], treatment: _Treatment) -> tuple[Dose, ...]:
    return tuple(
        Dose(patient_id, origin + timedelta(0, _seconds(time_h)), amount_mg, duration_h)
        for (patient_id, origin), dosing in zip(origins, treatment.dosings, strict=True)
        for time_h, amount_mg, duration_h in zip(
            dosing.time_h.tolist(), dosing.amount_mg.tolist(), dosing.duration_h.tolist(), strict=True
        )
    )


def _only(dosing: Dosing, kept: Mask) -> Dosing:
    return Dosing(dosing.time_h[kept], dosing.amount_mg[kept], dosing.duration_h[kept])


def _seconds(time_h: float) -> int:
    return round(time_h * 3600)


def _next_second(time_h: Array) -> Array:
    """Rounded up, so that an event stays inside its interval (start, end]."""
    return np.maximum(np.ceil(time_h * 3600), 1)
