"""`Evidence` carries the models' estimates to the decision rules, and `Options` chooses how they are computed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from models.distributions import Summary
from models.effort import Effort
from models.pkpd.population import Population
from models.pkpd.results import FitSummary
from rules.analysis.result import AssignedAnalysis, CrossCheck, RegimenEstimates
from rules.arms import Ranking
from rules.follow_up import Course
from rules.protocol import Protocol

if TYPE_CHECKING:  # It loads Numba, which the service's API otherwise never needs.
    from models.toxicity import ToxicityPosterior


@dataclass(frozen=True)
class Evidence:
    """Estimates for every regimen. `rank` gives the posterior over the orders of the regimens that it is given."""

    regimens: Mapping[str, RegimenEstimates]
    control_efficacy: Summary | None
    rank: Callable[[Sequence[str]], tuple[Ranking, ...]]
    model_weights: Mapping[str, float] = field(default_factory=dict)
    model_parameters: Mapping[str, Mapping[str, Summary]] = field(default_factory=dict)
    pkpd: FitSummary | None = None
    cross_check: CrossCheck | None = None
    warnings: tuple[str, ...] = ()
    control_mortality: Summary | None = None
    assigned: AssignedAnalysis | None = None
    population: Population | None = None
    toxicity: "ToxicityPosterior | None" = None


Estimator = Callable[[Protocol, Sequence[Course], int, Effort], Evidence]


@dataclass(frozen=True)
class Options:
    """Options choose how much an analysis computes. The defaults are those of a live analysis.

    `cross_check` samples the models again by NUTS. `details` adds the likelihood, the diagnostic plots' points and the
    ranking of all regimens. `trust` adds the randomised comparison and the sensitivity analyses, and `forecast` the
    chance of each final decision. `alerts` raises the safety alerts, which only the simulator leaves out. None of the
    five changes an estimate or a decision. `estimator` replaces the PROP models, as the comparator designs do.
    """

    effort: Effort = Effort.FULL
    cross_check: bool = True
    details: bool = True
    trust: bool = True
    forecast: bool = True
    estimator: Estimator | None = None
    alerts: bool = True

    @classmethod
    def bare(cls, effort: Effort = Effort.QUICK, estimator: Estimator | None = None) -> "Options":
        """Estimates, decisions and alerts only."""
        return cls(effort, cross_check=False, details=False, trust=False, forecast=False, estimator=estimator)
