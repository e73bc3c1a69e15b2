"""A cohort simulates when each patient arrives, and the records that they would have on any arm."""

import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from itertools import pairwise, starmap

import numpy as np

from models.arrays import Array, Indices, Mask
from models.pkpd.data import Dosing
from models.pkpd.population import Population
from models.pkpd.specification import LOG_OF_BASE
from models.pkpd.structural.profiles import predict_outputs
from rules.allocation import pick_arm
from rules.protocol import Protocol
from rules.records import AdverseEvent, Dose, Outcome, Patient, Sample, TrialData
from rules.simulation.case_mix import ICU_LEVELS, SimulatedPatients, as_reported, pick
from rules.simulation.compatibility import assays, require_compatible, site_shares
from rules.simulation.data_generating import DataGeneratingModel
from rules.simulation.patient_courses import CourseSimulator, PatientCourses
from rules.simulation.scenario import Scenario
from rules.simulation.streams import Purpose, Streams

# Long ago, so that even a slow trial's exported records hold no time in the future.
START = datetime(2001, 1, 1, tzinfo=UTC)
_TERMS = ("Nausea", "Diarrhoea", "Rash", "Raised transaminases", "Neutropenia")
_SERIOUS_FROM_GRADE = 4
_AT_ONCE = 128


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
        self._assays = assays(protocol, scenario)
        self._streams = Streams(seed, trial_index)
        self._arrivals_s: list[int] = []
        self._simulator = CourseSimulator(protocol, self._true_model, self._streams)
        self._follow_up_s = self._simulator.follow_up_s
        self._at_arrival: dict[int, tuple[str | None, dict[str, float]]] = {}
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

    def site(self, index: int) -> str | None:
        return self._baseline(index)[0]

    def covariates(self, index: int) -> Mapping[str, float]:
        """The baseline covariates that the protocol keeps."""
        return self._baseline(index)[1]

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
        patients = self._patients(indices)
        self._true_parameters.update(zip(ids, patients.parameters, strict=True))
        courses = self._simulator.simulate(indices, assigned, patients)
        origins = [(ids[row], arrivals[row] + timedelta(0, s)) for row, s in enumerate(courses.first_dose_s.tolist())]
        return TrialData(
            tuple(
                Patient(patient_id, arm, arrival, *baseline)
                for patient_id, arm, arrival, baseline in zip(
                    ids, assigned, arrivals, self._baselines(patients), strict=True
                )
            ),
            _doses(origins, courses.dosings),
            self._samples(origins, indices, patients, courses),
            self._adverse_events(origins, courses),
            self._outcomes(ids, arrivals, courses),
        )

    def _patients(self, indices: Indices) -> SimulatedPatients:
        return self._true_model.case_mix.patients(
            self._streams.normals(Purpose.PARAMETERS, indices, len(self._true_model.structure.parameters)),
            self._streams.uniforms(Purpose.COVARIATES, indices, len(self._scenario.covariates)),
            np.array([self._arrival_s(index) for index in indices.tolist()]) / 3600,
            self._streams.uniforms(Purpose.ICU, indices, ICU_LEVELS),
        )

    def _baseline(self, index: int) -> tuple[str | None, dict[str, float]]:
        if index not in self._at_arrival:
            indices = np.arange(index, index + _AT_ONCE)
            self._at_arrival.update(zip(indices.tolist(), self._baselines(self._patients(indices)), strict=True))
        return self._at_arrival[index]

    def _baselines(self, patients: SimulatedPatients) -> list[tuple[str | None, dict[str, float]]]:
        kept, shares = self._protocol.covariate_names, site_shares(self._protocol, self._scenario)
        names: list[str | None] = [*shares] if shares else [None]
        sites = pick(np.array(list(shares.values()) or [1.0]), patients.site_levels).tolist()
        return [
            (names[site], {name: own[name] for name in kept if name in own})
            for site, own in zip(sites, patients.covariates, strict=True)
        ]

    def _arrival_s(self, index: int) -> int:
        while len(self._arrivals_s) <= index:
            gap_h = -math.log(self._streams.uniform(Purpose.ARRIVAL, len(self._arrivals_s)))
            gap_s = math.ceil(3600 * gap_h / self._scenario.arrivals_per_hour)
            self._arrivals_s.append(gap_s + (self._arrivals_s[-1] if self._arrivals_s else 0))
        return self._arrivals_s[index]

    def _samples(
        self,
        origins: Sequence[tuple[str, datetime]],
        indices: Indices,
        patients: SimulatedPatients,
        courses: PatientCourses,
    ) -> tuple[Sample, ...]:
        """After a toxicity, PK sampling stops at the end of that interval, and PD sampling goes on.

        Patients without doses are sampled only for a biomarker that moves without the drug.
        """
        true_model, dosed = self._true_model, courses.dosed
        moves_anyway = (
            self._scenario.recovery or self._protocol.pkpd.with_own_course or self._scenario.pkpd.with_own_course
        )
        rows = np.flatnonzero(dosed | bool(moves_anyway))
        if not len(rows):
            return ()
        counts = [len(assay.sampling_h) for assay, _ in self._assays]
        nominal_h = np.concatenate([assay.sampling_h for assay, _ in self._assays])
        time_s, drawn = self._sample_times(indices[rows], nominal_h)
        drawn &= time_s < (courses.exit_s - courses.first_dose_s)[rows, None]
        ends_s = np.append(true_model.edges_h * 3600, np.inf)
        pk = np.repeat([assay.is_drug for assay, _ in self._assays], counts)
        drawn[:, pk] &= time_s[:, pk] <= ends_s[np.searchsorted(ends_s, courses.onset_s[rows]), None]
        drawn[:, pk] &= dosed[rows, None]

        dosings = [courses.dosings[row] for row in rows.tolist()]
        predicted = predict_outputs(true_model.structure, patients.parameters[rows], dosings, time_s / 3600)
        errors = self._streams.normals(Purpose.ASSAYS, indices[rows], time_s.shape[1])
        samples: list[Sample] = []
        for (assay, output), columns in zip(
            self._assays, starmap(slice, pairwise(np.cumsum([0, *counts]))), strict=True
        ):
            true, kept = predicted[output][:, columns], drawn[:, columns]
            is_biomarker = output == self._scenario.pkpd.biomarker_output
            scale = self._scenario.pkpd.biomarker_scale if is_biomarker else "linear"
            if is_biomarker and (recovery := self._scenario.recovery):
                ratio = recovery.biomarker_ratio ** self._recovered(courses, rows, time_s[:, columns])
                true = true * ratio if scale == "linear" else true + np.log(ratio) / LOG_OF_BASE[scale]
            values = self.population.with_error(output, true, errors[:, columns])
            # No laboratory reports a negative concentration.
            is_concentration = assay.is_drug or (is_biomarker and scale == "linear")
            values = as_reported(np.maximum(values, 0) if is_concentration else values)
            analyte, lloq = assay.name, assay.lloq
            for row, at_s, value in zip(
                rows[np.nonzero(kept)[0]].tolist(),
                time_s[:, columns][kept].tolist(),
                values[kept].tolist(),
                strict=True,
            ):
                patient_id, origin = origins[row]
                reported = None if lloq and value < lloq else value
                samples.append(Sample(patient_id, origin + timedelta(0, at_s), analyte, reported, lloq))
        return tuple(samples)

    def _recovered(self, courses: PatientCourses, rows: Indices, since_dose_s: Array) -> Array:
        """How far each patient is on the way to discharge at each time, from 0 to 1."""
        time_h, edges_h = (since_dose_s + courses.first_dose_s[rows, None]) / 3600, self._true_model.grid.edges_h
        return np.array([np.interp(t, edges_h, own) for t, own in zip(time_h, courses.recovered[rows], strict=True)])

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
        self, origins: Sequence[tuple[str, datetime]], courses: PatientCourses
    ) -> tuple[AdverseEvent, ...]:
        """Each is related, and severe enough for the protocol to count it. Its term means nothing."""
        least_grade = self._protocol.toxicity.counts.minimum_grade
        events = []
        for row in np.flatnonzero(np.isfinite(courses.onset_s)).tolist():
            patient_id, origin = origins[row]
            extra_grades, term = divmod(int(courses.event_kind[row] * 3 * len(_TERMS)), len(_TERMS))
            grade = max(least_grade, min(least_grade + extra_grades, _SERIOUS_FROM_GRADE))
            onset_at = origin + timedelta(0, courses.onset_s[row])
            events.append(AdverseEvent(patient_id, onset_at, _TERMS[term], grade, grade >= _SERIOUS_FROM_GRADE, True))
        return tuple(events)

    def _outcomes(
        self, ids: Sequence[str], arrivals: Sequence[datetime], courses: PatientCourses
    ) -> tuple[Outcome, ...]:
        last_seen_s = np.minimum(courses.exit_s, courses.first_dose_s + self._follow_up_s)
        times_s = np.column_stack([courses.discharge_s, courses.death_s, courses.withdrawal_s, last_seen_s]).tolist()
        outcomes = []
        for patient_id, arrival, row in zip(ids, arrivals, times_s, strict=True):
            discharged, died, withdrawn, seen = (None if math.isinf(s) else arrival + timedelta(0, s) for s in row)
            outcomes.append(Outcome(patient_id, discharged, died, withdrawn, seen))
        return tuple(outcomes)


def _doses(origins: Sequence[tuple[str, datetime]], dosings: Sequence[Dosing]) -> tuple[Dose, ...]:
    return tuple(
        Dose(patient_id, origin + timedelta(0, round(time_h * 3600)), amount_mg, duration_h)
        for (patient_id, origin), dosing in zip(origins, dosings, strict=True)
        for time_h, amount_mg, duration_h in zip(
            dosing.time_h.tolist(), dosing.amount_mg.tolist(), dosing.duration_h.tolist(), strict=True
        )
    )
