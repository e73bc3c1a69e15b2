"""The two-stage analysis fits the population PK/PD model, then the toxicity and efficacy models on its predictions.

Toxicity follows TACT-PK. Efficacy combines the biomarker and exposure models by Bayesian model averaging.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

from models.efficacy import EfficacyPosterior, EfficacyProblem, efficacy_by_quadrature
from models.effort import Effort
from models.pkpd.fit import Fit, fit
from models.pkpd.population import Population
from models.toxicity import ToxicityData, ToxicityPosterior, toxicity_by_quadrature
from rules.analysis.competing_risks import competing_risks_problems
from rules.analysis.cross_check import compare_engines
from rules.analysis.evidence import Evidence, Options
from rules.analysis.model_inputs import IndividualParameters, ModelInputs
from rules.analysis.result import AssignedAnalysis, AssignedEstimates, RegimenEstimates
from rules.analysis.subjects import subjects
from rules.arms import Ranking
from rules.follow_up import Course
from rules.protocol import Protocol
from rules.schedule import Kind


@dataclass(frozen=True)
class FittedModels:
    """The results of both stages. The posteriors come from the engine that the protocol names.

    `assigned` is the assigned analysis, which only the competing-risks model has.
    """

    pkpd: Fit
    patient_ids: tuple[str, ...]
    inputs: ModelInputs
    toxicity: ToxicityPosterior
    efficacy: EfficacyPosterior
    evidence: Evidence
    assigned: EfficacyPosterior | None = None

    @property
    def individual(self) -> IndividualParameters:
        return dict(zip(self.patient_ids, self.pkpd.individual, strict=True))


def fit_models(protocol: Protocol, courses: Sequence[Course], kind: Kind, seed: int, options: Options) -> FittedModels:
    treated = subjects(protocol, courses)
    pkpd = fit(
        protocol.pkpd.model,
        treated,
        protocol.pkpd.initial,
        seed,
        options.effort,
        standard_errors=options.details or options.trust or kind is Kind.FINAL,
        likelihood=options.details,
        diagnostics=options.details,
    )
    patient_ids = tuple(subject.id for subject in treated)
    individual = dict(zip(patient_ids, pkpd.individual, strict=True))
    inputs = ModelInputs.of(protocol, pkpd.population, courses, options.effort)
    toxicity_problem = inputs.toxicity_problem(courses, individual)
    efficacy, assigned = fit_efficacy(inputs, courses, individual)
    toxicity = toxicity_by_quadrature(toxicity_problem, options.effort)

    evidence = evidence_from(protocol, toxicity, efficacy, assigned)
    if options.cross_check or protocol.engine == "nuts":
        from models.nuts import sample  # PyMC takes seconds to import

        sampled = sample(toxicity_problem, efficacy.problem, seed, assigned.problem if assigned else None)
        by_nuts = evidence_from(protocol, sampled.toxicity, sampled.efficacy, sampled.assigned)
        cross_check = compare_engines(evidence, by_nuts, sampled)
        if protocol.engine == "nuts":
            # Allocation turns on chances too small for a sample to show, so the ranking stays with quadrature.
            evidence = replace(by_nuts, rank=evidence.rank)
            toxicity, efficacy, assigned = sampled.toxicity, sampled.efficacy, sampled.assigned
        evidence = replace(evidence, cross_check=cross_check)
    warnings = tuple(_unexplained_toxicities(courses, toxicity_problem.data))
    evidence = replace(evidence, pkpd=pkpd.summary, population=pkpd.population, warnings=warnings)
    return FittedModels(pkpd, patient_ids, inputs, toxicity, efficacy, evidence, assigned)


def efficacy_problems(
    inputs: ModelInputs, courses: Sequence[Course], individual: IndividualParameters
) -> tuple[EfficacyProblem, EfficacyProblem | None]:
    """Set up the protocol's efficacy model: its individual analysis, and its assigned analysis if it has one."""
    if inputs.protocol.efficacy.has_competing_risks:
        return competing_risks_problems(inputs, courses, individual)
    return inputs.weibull_problem(courses, individual), None


def fit_efficacy(
    inputs: ModelInputs, courses: Sequence[Course], individual: IndividualParameters
) -> tuple[EfficacyPosterior, EfficacyPosterior | None]:
    """Return the posteriors of the individual analysis, and of the assigned one if there is one."""
    own, assigned = efficacy_problems(inputs, courses, individual)
    effort = inputs.exposure.effort
    return efficacy_by_quadrature(own, effort), efficacy_by_quadrature(assigned, effort) if assigned else None


def _unexplained_toxicities(courses: Sequence[Course], data: ToxicityData) -> Iterator[str]:
    dosed = [course for course in courses if course.toxicity]
    for course in compress(dosed, data.unexplained_events):
        yield (
            f"Patient {course.patient.patient_id} had a toxicity with no predicted exposure. "
            "The model cannot explain it and leaves it out, so it may understate toxicity."
        )


@dataclass(frozen=True)
class KnownParameters:
    """This estimator skips the PK/PD fit, and uses the given parameters in its place."""

    population: Population
    individual: IndividualParameters

    def __call__(self, protocol: Protocol, courses: Sequence[Course], seed: int, effort: Effort) -> Evidence:
        return fit_outcome_models(ModelInputs.of(protocol, self.population, courses, effort), courses, self.individual)


def fit_outcome_models(inputs: ModelInputs, courses: Sequence[Course], individual: IndividualParameters) -> Evidence:
    """Run the second stage: compute the toxicity and efficacy posteriors by quadrature, given PK/PD parameters."""
    effort = inputs.exposure.effort
    evidence = evidence_from(
        inputs.protocol,
        toxicity_by_quadrature(inputs.toxicity_problem(courses, individual), effort),
        *fit_efficacy(inputs, courses, individual),
    )
    return replace(evidence, population=inputs.exposure.population)


def evidence_from(
    protocol: Protocol,
    toxicity: ToxicityPosterior,
    efficacy: EfficacyPosterior,
    assigned: EfficacyPosterior | None = None,
) -> Evidence:
    """Combine the toxicity and efficacy posteriors into estimates by regimen name."""
    as_assigned = assigned_analysis(protocol, assigned) if assigned else None
    control_mortality, *mortality = efficacy.mortality
    regimens = {
        name: RegimenEstimates(
            acute_toxicity=harm.acute,
            cumulative_toxicity=harm.cumulative,
            p_acute_overdose=harm.p_acute_overdose,
            p_cumulative_overdose=harm.p_cumulative_overdose,
            efficacy=benefit.efficacy,
            gain=benefit.gain,
            p_superior=benefit.p_superior,
            p_superior_assigned=as_assigned.regimens[name].p_superior if as_assigned else None,
            mortality=deaths,
        )
        for name, harm, benefit, deaths in zip(
            protocol.regimens, toxicity.regimens, efficacy.regimens, mortality, strict=True
        )
    }
    parameters = {"toxicity": toxicity.parameters, **efficacy.parameters}
    rank = partial(rankings, protocol, efficacy)
    return Evidence(
        regimens,
        efficacy.control,
        rank,
        efficacy.weights,
        parameters,
        control_mortality=control_mortality,
        assigned=as_assigned,
        toxicity=toxicity,
    )


def assigned_analysis(protocol: Protocol, posterior: EfficacyPosterior) -> AssignedAnalysis:
    """Summarise the assigned analysis by regimen name."""
    control_mortality, *mortality = posterior.mortality
    return AssignedAnalysis(
        model_weights=posterior.weights,
        model_parameters=posterior.parameters,
        control_efficacy=posterior.control,
        control_mortality=control_mortality,
        regimens={
            name: AssignedEstimates(**vars(benefit), mortality=deaths)
            for name, benefit, deaths in zip(protocol.regimens, posterior.regimens, mortality, strict=True)
        },
    )


def rankings(protocol: Protocol, efficacy: EfficacyPosterior, regimens: Sequence[str]) -> tuple[Ranking, ...]:
    """The posterior over the orders of `regimens`."""
    names = list(protocol.regimens)
    orders = efficacy.rankings([names.index(name) for name in regimens])
    return tuple(Ranking(tuple(names[index] for index in order), float(p)) for order, p in orders)
