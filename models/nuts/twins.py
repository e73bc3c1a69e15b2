"""Each kind of efficacy model has a twin here, which samples it by NUTS and returns the same kind of posterior."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import singledispatch

import numpy as np

from models.efficacy import CauseModel, CompetingRisksModel, WeibullModel
from models.efficacy.averaging import ModelPosterior
from models.efficacy.competing.cause import CausePosterior
from models.efficacy.competing.model import DEATH_MODEL, CompetingRisksPosterior
from models.efficacy.weibull.model import WeibullPosterior
from models.effort import Effort
from models.nuts.competing import cause_inputs, cause_model
from models.nuts.definitions import PymcInputs, efficacy_inputs, efficacy_model
from models.nuts.libraries import pm
from models.nuts.sampler import NutsDraws, bridge_sample, density_of, sample_chains
from models.quadrature import WeightedPoints


@dataclass(frozen=True)
class Sampled:
    """One model's chains, with its log marginal likelihood and that number's Monte Carlo error."""

    chains: NutsDraws
    log_evidence: float
    evidence_error: float

    @property
    def joint(self) -> WeightedPoints:
        return self.chains.weighted_points()


@dataclass
class Sampler:
    """This samples each named model once, on a random stream of its own, and keeps the chains."""

    rng: np.random.Generator
    sampled: dict[str, Sampled] = field(default_factory=dict)

    def sample(
        self, name: str, build: Callable[[], pm.Model], inputs: PymcInputs, dimensions: int, target_acceptance: float
    ) -> Sampled:
        if name not in self.sampled:
            density, (rng,) = density_of(build, inputs), self.rng.spawn(1)
            chains = sample_chains(density, rng, dimensions, target_acceptance)
            self.sampled[name] = Sampled(chains, *bridge_sample(chains, density, rng))
        return self.sampled[name]


@singledispatch
def sample_twin(model: object, name: str, sampler: Sampler) -> ModelPosterior:
    """Sample an efficacy model, and keep the chains that give its marginal likelihood under `name`."""
    raise TypeError(f"{type(model).__name__} has no twin in PyMC")


@sample_twin.register
def _weibull(model: WeibullModel, name: str, sampler: Sampler) -> ModelPosterior:
    sampled = sampler.sample(name, efficacy_model, efficacy_inputs(model), dimensions=3, target_acceptance=0.9)
    return WeibullPosterior(model, sampled.joint, sampled.log_evidence, Effort.FULL)


@sample_twin.register
def _competing_risks(model: CompetingRisksModel, name: str, sampler: Sampler) -> ModelPosterior:
    def posterior(cause: CauseModel, name: str) -> CausePosterior:
        # These posteriors are log-concave, so they bear longer steps than the Weibull model's.
        sampled = sampler.sample(name, cause_model, cause_inputs(cause), len(cause.priors), target_acceptance=0.8)
        return CausePosterior.of(cause, sampled.joint, sampled.log_evidence)

    discharge, death = posterior(model.discharge, name), posterior(model.death, DEATH_MODEL)
    return CompetingRisksPosterior(model, discharge, death, Effort.FULL)
