"""Under the Weibull model, the assigned analysis of the competing-risks model is a check on each graduation."""

from collections.abc import Mapping, Sequence

from models.efficacy import efficacy_by_quadrature
from models.effort import Effort
from models.pkpd.population import Population
from rules.analysis.competing_risks import competing_risks_problems
from rules.analysis.model_inputs import IndividualParameters, ModelInputs
from rules.analysis.result import AssignedAnalysis
from rules.analysis.two_stage import assigned_analysis
from rules.arms import Decision
from rules.follow_up import Course
from rules.protocol import CALENDAR_TIME, Protocol


def assigned_check(
    protocol: Protocol,
    population: Population,
    courses: Sequence[Course],
    individual: IndividualParameters,
    effort: Effort,
) -> AssignedAnalysis:
    """Run the assigned analysis as if the protocol had competing risks, adjusted for calendar time.

    A Weibull version would share the misfit of the baseline that it is meant to catch.
    """
    efficacy = protocol.efficacy.model_copy(update={"model": "competing_risks", "adjust_for": (CALENDAR_TIME,)})
    inputs = ModelInputs.of(protocol.model_copy(update={"efficacy": efficacy}), population, courses, effort)
    _, problem = competing_risks_problems(inputs, courses, individual)
    return assigned_analysis(protocol, efficacy_by_quadrature(problem, effort))


def failing_graduations(protocol: Protocol, decisions: Mapping[str, Decision], assigned: AssignedAnalysis) -> list[str]:
    """List the graduated arms that the assigned analysis would not graduate."""
    threshold = protocol.efficacy.support_threshold or protocol.efficacy.graduate_probability
    graduated = [arm for arm, decision in decisions.items() if decision is Decision.GRADUATE]
    return [arm for arm in graduated if assigned.regimens[arm].p_superior < threshold]
