"""This module builds the inputs of the toxicity and efficacy models from the PK/PD fit and the patients' follow-up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from models.arrays import Array, Indices
from models.distributions import Normal
from models.efficacy import (
    EfficacyData,
    EfficacyProblem,
    TimeGrid,
    WeibullModel,
    WeibullPriors,
    equal_pieces,
    time_grid,
)
from models.effort import Effort
from models.pkpd.population import Population
from models.toxicity import TactPkPriors, ToxicityData, ToxicityProblem
from rules.analysis.as_ordered import Members, observed_discharge_h
from rules.analysis.exposure import Exposure
from rules.follow_up import Course
from rules.protocol import CONTROL, Prior, Protocol

IndividualParameters = Mapping[str, Array]

_POPULATION_NODES = {Effort.FULL: 2048, Effort.QUICK: 128}
_LEAST_NODES = 128
_MOST_COVARIATE_VALUES = 8_000_000


@dataclass(frozen=True)
class ModelInputs:
    """Exposures and covariates of every regimen in the fitted population: the inputs of the outcome models.

    `regimen_auc` is [regimens, nodes, intervals], and `regimen_z` is [regimens, nodes, times] by efficacy model.
    `regimen_exposure` is each regimen's mean of log(1 + AUC / AUC*) over the whole of follow-up. Those two are computed
    when first asked for, since a safety check needs neither.
    """

    exposure: Exposure
    grid: TimeGrid
    regimen_auc: Array
    members: Members

    @classmethod
    def of(cls, protocol: Protocol, population: Population, courses: Sequence[Course], effort: Effort) -> "ModelInputs":
        exposure = Exposure.of(protocol, population, effort)
        end_h = protocol.efficacy.follow_up_h
        grid = equal_pieces(end_h) if protocol.efficacy.has_competing_risks else time_grid(end_h, effort)
        count = _POPULATION_NODES[effort]
        values_per_node = len(protocol.regimens) * max(len(grid.nodes_h), len(exposure.reference_auc))
        while count > _LEAST_NODES and count * values_per_node > _MOST_COVARIATE_VALUES:
            count //= 2
        members, regimens = Members.of(protocol, population, courses, count), protocol.regimens.values()
        discharge_h = observed_discharge_h(courses, count) if any(r.stop_at_discharge for r in regimens) else None
        auc = [exposure.interval_auc(members.parameters, members.dosing(regimen, discharge_h)) for regimen in regimens]
        return cls(exposure, grid, np.stack(auc), members)

    @property
    def protocol(self) -> Protocol:
        return self.exposure.protocol

    @property
    def regimen_z(self) -> Mapping[str, Array]:
        return self._regimen_covariates[0]

    @property
    def regimen_exposure(self) -> Array:
        return self._regimen_covariates[1]

    @cached_property
    def _regimen_covariates(self) -> tuple[dict[str, Array], Array]:
        protocol, nodes, nodes_h = self.protocol, self.members.parameters, self.grid.nodes_h
        time_h, whole = np.append(nodes_h, protocol.efficacy.follow_up_h), np.empty(len(protocol.regimens))
        z = {name: np.empty((len(whole), len(nodes), len(nodes_h))) for name in protocol.prior_model_weights}
        for index, regimen in enumerate(protocol.regimens.values()):
            covariates = self.exposure.covariates(nodes, self.members.dosing(regimen), time_h)
            whole[index] = covariates["exposure"][:, -1].mean()
            for name, values in z.items():
                values[index] = covariates[name][:, :-1]
        return z, whole

    def toxicity_problem(self, courses: Sequence[Course], individual: IndividualParameters) -> ToxicityProblem:
        toxicity = self.protocol.toxicity
        dosed = [course for course in courses if course.toxicity]
        data = ToxicityData(
            np.diff(self.protocol.toxicity_edges_h) / 24,
            self.exposure.interval_auc(self._parameters(dosed, individual), [course.dosing for course in dosed]),
            *toxicity_outcomes(self.protocol, courses),
            self.exposure.reference_auc,
        )
        given = toxicity.priors
        priors = TactPkPriors(_normal(given.alpha0), _normal(given.log_alpha1), _normal(given.alpha2))
        return ToxicityProblem(data, priors, self.regimen_auc, toxicity.acute_limit, toxicity.cumulative_limit)

    def weibull_problem(self, courses: Sequence[Course], individual: IndividualParameters) -> EfficacyProblem:
        """Set up the Weibull models, each with its prior weight for Bayesian model averaging."""
        followed = [course for course in courses if course.efficacy]
        exit_h = np.array([course.efficacy.time_h for course in followed if course.efficacy])
        discharged = np.array([course.efficacy.event for course in followed if course.efficacy], dtype=bool)
        time_h = np.column_stack([np.broadcast_to(self.grid.nodes_h, (len(followed), len(self.grid.nodes_h))), exit_h])
        z = self.patient_covariates(followed, individual, time_h)
        models = tuple(
            WeibullModel(
                name,
                weight,
                efficacy_priors(self.protocol, name),
                EfficacyData(self.grid, z[name][:, :-1], exit_h, discharged, z[name][:, -1]),
                self.regimen_z[name],
            )
            for name, weight in self.protocol.prior_model_weights.items()
        )
        return EfficacyProblem(models, self.protocol.efficacy.margin)

    def patient_covariates(
        self, courses: Sequence[Course], individual: IndividualParameters, time_h: Array
    ) -> dict[str, Array]:
        """z by model at [patients, times], in hours from randomisation. It is 0 on control, and until a first dose."""
        dosings = [course.efficacy_dosing(self.protocol) for course in courses]
        rows = [row for row, dosing in enumerate(dosings) if len(dosing.time_h)]
        exposed = [courses[row] for row in rows]
        since_dose_h = time_h[rows] - np.array([course.first_dose_h for course in exposed])[:, None]
        found = self.exposure.covariates(
            self._parameters(exposed, individual), [dosings[row] for row in rows], since_dose_h
        )
        z = {name: np.zeros(time_h.shape) for name in found}
        for name, values in found.items():
            z[name][rows] = values
        return z

    def as_assigned(self, courses: Sequence[Course], by_regimen: Array) -> Array:
        """Return each patient's row of by_regimen[regimens, ...], which is zero on control."""
        rows = {name: row for row, name in enumerate((CONTROL, *self.protocol.regimens))}
        return np.concatenate([np.zeros_like(by_regimen[:1]), by_regimen])[[rows[c.patient.arm] for c in courses]]

    def _parameters(self, courses: Sequence[Course], individual: IndividualParameters) -> Array:
        width = len(self.exposure.population.model.structure.parameters)
        return np.array([individual[course.patient.patient_id] for course in courses]).reshape(len(courses), width)


def toxicity_outcomes(protocol: Protocol, courses: Sequence[Course]) -> tuple[Array, Indices]:
    """For the dosed patients: the days survived in each interval, and the event's interval (-1 for none).

    Intervals are (start, end]. The event's own interval counts whole in the likelihood, so none of it is survived.
    """
    at_risk = [course.toxicity for course in courses if course.toxicity]
    edges_h = np.array(protocol.toxicity_edges_h)
    time_h = np.array([risk.time_h for risk in at_risk])
    event = np.array([risk.event for risk in at_risk], dtype=bool)
    interval = np.clip(np.searchsorted(edges_h, time_h, side="left") - 1, 0, len(edges_h) - 2)
    survived_to_h = np.where(event, edges_h[interval], time_h)
    survived_days = np.clip(survived_to_h[:, None] - edges_h[:-1], 0, np.diff(edges_h)) / 24
    return survived_days, np.where(event, interval, -1)


def efficacy_priors(protocol: Protocol, model: str) -> WeibullPriors:
    given = protocol.efficacy.priors
    return WeibullPriors(_normal(given.log_scale_h), _normal(given.shape), _normal(getattr(given, f"beta_{model}")))


def _normal(prior: Prior) -> Normal:
    return Normal(prior.mean, prior.sd)
