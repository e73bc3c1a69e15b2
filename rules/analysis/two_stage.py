"""The PROP models' two steps: fit the population PK/PD model, then toxicity and efficacy on its predictions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

from models.efficacy import EfficacyPosterior, efficacy_by_quadrature
from models.effort import Effort
from models.pkpd.fit import Fit, fit
from models.pkpd.population import Population
from models.toxicity import ToxicityData, ToxicityPosterior, toxicity_by_quadrature
from rules.analysis.cross_check import compare_engines
from rules.analysis.evidence import Estimator, Evidence, Options
from rules.analysis.model_inputs import Individual, Setting
from rules.analysis.result import RegimenEstimates
from rules.analysis.subjects import subjects
from rules.arms import Ranking
from rules.follow_up import Course
from rules.protocol import Protocol
from rules.schedule import Kind


@dataclass(frozen=True)
class Fitted:
    """Both steps' results. The posteriors are those of the protocol's engine of record."""

    pkpd: Fit
    patient_ids: tuple[str, ...]
    setting: Setting
    toxicity: ToxicityPosterior
    efficacy: EfficacyPosterior
    evidence: Evidence

    @property
    def individual(self) -> Individual:
        return dict(zip(self.patient_ids, self.pkpd.individual, strict=True))


def fit_models(protocol: Protocol, courses: Sequence[Course], kind: Kind, seed: int, options: Options) -> Fitted:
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
    setting = Setting.of(protocol, pkpd.population, courses, options.effort)
    toxicity_problem = setting.toxicity_problem(courses, individual)
    efficacy_problem = setting.efficacy_problem(courses, individual)
    toxicity = toxicity_by_quadrature(toxicity_problem, options.effort)
    efficacy = efficacy_by_quadrature(efficacy_problem, options.effort)

    evidence = evidence_from(protocol, toxicity, efficacy)
    if options.cross_check or protocol.engine == "nuts":
        from models.nuts import sample  # PyMC takes seconds to import

        sampled = sample(toxicity_problem, efficacy_problem, seed)
        by_nuts = evidence_from(protocol, sampled.toxicity, sampled.efficacy)
        cross_check = compare_engines(evidence, by_nuts, sampled)
        if protocol.engine == "nuts":
            # Allocation turns on chances too small for a sample to show, so the ranking stays with quadrature.
            toxicity, efficacy, evidence = sampled.toxicity, sampled.efficacy, replace(by_nuts, rank=evidence.rank)
        evidence = replace(evidence, cross_check=cross_check)
    warnings = tuple(_unexplained_toxicities(courses, toxicity_problem.data))
    evidence = replace(evidence, pkpd=pkpd.summary, warnings=warnings)
    return Fitted(pkpd, patient_ids, setting, toxicity, efficacy, evidence)


def _unexplained_toxicities(courses: Sequence[Course], data: ToxicityData) -> Iterator[str]:
    dosed = [course for course in courses if course.toxicity]
    for course in compress(dosed, data.unexplained_events):
        yield (
            f"Patient {course.patient.patient_id} had a toxicity with no predicted exposure. "
            "The model cannot explain it and leaves it out, so it may understate toxicity."
        )


def estimate_with(population: Population, individual: Individual) -> Estimator:
    """Step two alone, on given PK/PD parameters in place of a fit."""

    def estimate(protocol: Protocol, courses: Sequence[Course], seed: int, effort: Effort) -> Evidence:
        return step_two(Setting.of(protocol, population, courses, effort), courses, individual)

    return estimate


def step_two(setting: Setting, courses: Sequence[Course], individual: Individual) -> Evidence:
    effort = setting.exposure.effort
    return evidence_from(
        setting.protocol,
        toxicity_by_quadrature(setting.toxicity_problem(courses, individual), effort),
        efficacy_by_quadrature(setting.efficacy_problem(courses, individual), effort),
    )


def evidence_from(protocol: Protocol, toxicity: ToxicityPosterior, efficacy: EfficacyPosterior) -> Evidence:
    """Give the posteriors' rows their regimens' names."""
    regimens = {
        name: RegimenEstimates(
            acute_toxicity=harm.acute,
            cumulative_toxicity=harm.cumulative,
            p_acute_overdose=harm.p_acute_overdose,
            p_cumulative_overdose=harm.p_cumulative_overdose,
            efficacy=benefit.efficacy,
            gain=benefit.gain,
            p_superior=benefit.p_superior,
        )
        for name, harm, benefit in zip(protocol.regimens, toxicity.regimens, efficacy.regimens, strict=True)
    }
    parameters = {"toxicity": toxicity.parameters, **efficacy.parameters}
    return Evidence(regimens, efficacy.control, partial(rankings, protocol, efficacy), efficacy.weights, parameters)


def rankings(protocol: Protocol, efficacy: EfficacyPosterior, regimens: Sequence[str]) -> tuple[Ranking, ...]:
    """The posterior over the orders of `regimens`."""
    names = list(protocol.regimens)
    orders = efficacy.rankings([names.index(name) for name in regimens])
    return tuple(Ranking(tuple(names[index] for index in order), float(p)) for order, p in orders)
