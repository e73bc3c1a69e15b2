"""The baseline for speed: the time that nutpie needs to sample the three models, on this machine and in this run."""

import time
from functools import cache

import numpy as np

from models.effort import Effort
from tests.support.posterior_problems import simulate_problems

_NUTPIE_DEFAULT_ACCEPTANCE = 0.8


@cache
def nuts_baseline_seconds() -> float:
    """CPU seconds for 80 patients: 4 chains of 1,000 + 1,000 draws, on one core, with compilation left out."""
    from models.nuts.definitions import efficacy_inputs, efficacy_model, toxicity_inputs, toxicity_model
    from models.nuts.sampler import density_of, run_chains

    toxicity, efficacy = simulate_problems(80, seed=1, effort=Effort.FULL)
    models = [density_of(toxicity_model, toxicity_inputs(toxicity))]
    models += [density_of(efficacy_model, efficacy_inputs(model)) for model in efficacy.models]
    rng = np.random.default_rng(1)
    start = time.process_time()
    for model in models:
        run_chains(model, rng, dimensions=3, target_acceptance=_NUTPIE_DEFAULT_ACCEPTANCE)
    return time.process_time() - start


if __name__ == "__main__":
    print(f"NUTS baseline: {nuts_baseline_seconds():.2f} s")
