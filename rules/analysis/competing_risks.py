"""This module sets up the competing-risks model's two analyses, which differ only in the drug's covariate z.

In the individual analysis z is each patient's own. In the assigned analysis it is the population's mean on the assigned
regimen, so that differences in exposure within an arm, which were not randomised, play no part.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from models.arrays import Array
from models.distributions import Normal
from models.efficacy import DEATH, DISCHARGE, Cause, CauseModel, CompetingRisksModel, EfficacyProblem
from rules.analysis.adjustment import Adjustment
from rules.analysis.model_inputs import IndividualParameters, ModelInputs, efficacy_priors
from rules.follow_up import Course


def competing_risks_problems(
    inputs: ModelInputs, courses: Sequence[Course], individual: IndividualParameters
) -> tuple[EfficacyProblem, EfficacyProblem]:
    """Return the individual analysis and the assigned one. `courses` are in order of randomisation."""
    protocol, grid = inputs.protocol, inputs.grid
    followed = [course for course in courses if course.efficacy]
    enrolled = [course.patient for course in courses]
    adjustment = Adjustment.of(protocol, enrolled)
    x, enrolled_x = adjustment.terms([course.patient for course in followed]), adjustment.terms(enrolled)
    discharge, death = _causes(inputs, followed)

    time_h = np.broadcast_to(grid.nodes_h, (len(followed), len(grid.nodes_h)))
    exposure = np.broadcast_to(inputs.as_assigned(followed, inputs.regimen_exposure)[:, None], time_h.shape)
    theta = protocol.efficacy.priors.beta_death
    deaths = CauseModel(death, exposure, x, {"theta": Normal(theta.mean, theta.sd), **adjustment.priors("kappa")})

    def problem(patient_z: Mapping[str, Array], regimen_z: Mapping[str, Array]) -> EfficacyProblem:
        models = []
        for name, weight in protocol.prior_model_weights.items():
            priors = {"beta": efficacy_priors(protocol, name).beta, **adjustment.priors("gamma")}
            discharges = CauseModel(discharge, patient_z[name], x, priors)
            models.append(
                CompetingRisksModel(
                    name, weight, discharges, deaths, regimen_z[name], inputs.regimen_exposure, enrolled_x
                )
            )
        return EfficacyProblem(tuple(models), protocol.efficacy.margin)

    mean_z = {name: z.mean(axis=1, keepdims=True) for name, z in inputs.regimen_z.items()}
    assigned_z = {name: inputs.as_assigned(followed, z[:, 0]) for name, z in mean_z.items()}
    # Death ends the time at risk here, so the doses that it cut off do not count as given.
    as_dosed = [replace(course, died_in_icu=False) if course.died_in_icu else course for course in followed]
    own_z = inputs.patient_covariates(as_dosed, individual, time_h)
    return problem(own_z, inputs.regimen_z), problem(assigned_z, mean_z)


def leaving_icu(course: Course) -> tuple[float, int | None]:
    """Return the hours that a patient with an outcome was at risk, and the cause that ended them, if any did."""
    if course.died_in_icu and course.died_h is not None:
        return course.died_h, DEATH
    assert course.efficacy
    return course.efficacy.time_h, DISCHARGE if course.efficacy.event else None


def _causes(inputs: ModelInputs, followed: Sequence[Course]) -> tuple[Cause, Cause]:
    """The prior guesses are the Weibull of the protocol's prior means, and a constant hazard of death."""
    efficacy, edges_h = inputs.protocol.efficacy, inputs.grid.edges_h
    exits = [leaving_icu(course) for course in followed]
    exit_h = np.array([time_h for time_h, _ in exits], float)
    log_weibull = efficacy.priors.shape.mean * (np.log(edges_h[1:]) - efficacy.priors.log_scale_h.mean)
    weibull = np.append(0.0, np.exp(np.minimum(log_weibull, 20)))
    constant = -np.log1p(-inputs.protocol.deaths.expected) * edges_h / edges_h[-1]

    def cause(index: int, cumulative_guess: Array) -> Cause:
        happened = np.array([ended_by == index for _, ended_by in exits], bool)
        return Cause(index, inputs.grid, exit_h, happened, np.diff(cumulative_guess), efficacy.prior_patients)

    return cause(DISCHARGE, weibull), cause(DEATH, constant)
