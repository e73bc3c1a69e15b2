"""How often a graduation is flagged as unsupported, and whether the predictive probabilities are calibrated."""

from functools import partial

import numpy as np
from scipy import stats

from benchmarks.simulations import SEED, TRIALS, per_trial
from benchmarks.tables import conclude, print_table
from models.effort import Effort
from rules.analysis.evidence import Options
from rules.analysis.run import analyse
from rules.analysis.trust.randomised import SUPPORT_THRESHOLD, randomised_comparison
from rules.analysis.trust.review import Groups
from rules.arms import Decision
from rules.cut import at_cut
from rules.follow_up import courses
from rules.protocol import Protocol
from rules.simulation import Scenario, builtin_scenario, default_protocol, simulate_trial
from rules.simulation.scenario import TrueEfficacy, TrueToxicity

SCENARIOS = ("1", "null", "confounded")
THRESHOLDS = (0.5, 0.6, 0.7, 0.8, 0.9)
PRIOR_TRIALS = 500
BINS = 5
# Five bins are judged at once, so each gets a 99% band.
STANDARD_ERRORS = stats.norm.isf(0.025 / BINS)


def support_at_graduations(scenario_name: str, index: int) -> list[float]:
    """The pooled randomised comparison, once for each arm at the analysis where it graduates."""
    scenario = builtin_scenario(scenario_name)
    trial = simulate_trial(default_protocol(scenario), scenario, "prop-rar", SEED, index)
    found = []
    for analysis, history in zip(trial.analyses, trial.histories, strict=True):
        if graduates := sum(analysis.decisions[arm] is Decision.GRADUATE for arm in history.open_arms):
            groups = Groups(courses(trial.protocol, at_cut(trial.data, analysis.cut)), history)
            pooled = randomised_comparison(groups, *analysis.decisions)
            found += [pooled.p_better if pooled else 0.0] * graduates
    return found


def drawn_from_prior(scenario: Scenario, protocol: Protocol, rng: np.random.Generator) -> Scenario:
    harm, benefit, weights = protocol.toxicity.priors, protocol.efficacy.priors, protocol.prior_model_weights
    model = str(rng.choice(list(weights), p=list(weights.values())))
    alpha0, log_alpha1, alpha2, log_scale_h, beta = (
        rng.normal(prior.mean, prior.sd)
        for prior in (harm.alpha0, harm.log_alpha1, harm.alpha2, benefit.log_scale_h, getattr(benefit, f"beta_{model}"))
    )
    shape = benefit.shape
    positive_shape = stats.truncnorm(-shape.mean / shape.sd, np.inf, shape.mean, shape.sd).rvs(random_state=rng)
    truth = {
        "toxicity": TrueToxicity(alpha0=alpha0, alpha1=np.exp(log_alpha1), alpha2=alpha2),
        "efficacy": TrueEfficacy(model=model, scale_h=np.exp(log_scale_h), shape=positive_shape, beta=beta),
    }
    return scenario.model_copy(update=truth | {"targets": None})


def forecasts_and_endings(index: int) -> list[tuple[float, bool]]:
    """For each arm that goes on after the interim: its forecast chance of graduating, and whether it did."""
    protocol = default_protocol(builtin_scenario("1"))
    scenario = drawn_from_prior(builtin_scenario("1"), protocol, np.random.default_rng([SEED, index]))
    trial = simulate_trial(protocol, scenario, "prop-rar", SEED, index)
    interim, final = trial.analyses
    if not interim.allocation:
        return []
    options = Options(Effort.QUICK, cross_check=False, details=False)
    again = analyse(protocol, at_cut(trial.data, interim.cut), trial.histories[0], interim.kind, interim.seed, options)
    arms = again.trust.forecast.arms
    return [(chances[Decision.GRADUATE], final.decisions[arm] is Decision.GRADUATE) for arm, chances in arms.items()]


def mean_and_error(by_trial: list[list[float]]) -> tuple[float, float]:
    """The mean over arms. Arms of one trial share their data, so the error is by trial."""
    sums, counts = np.array([(sum(values), len(values)) for values in by_trial]).T
    mean = sums.sum() / counts.sum()
    return mean, np.sqrt(((sums - mean * counts) ** 2).sum()) / counts.sum()


def warning_table() -> None:
    rows = []
    for name in SCENARIOS:
        trials = per_trial("trust", f"support-{name}", partial(support_at_graduations, name), TRIALS)
        shares = [mean_and_error([[p < threshold for p in trial] for trial in trials]) for threshold in THRESHOLDS]
        rows.append([name, sum(map(len, trials)), *(f"{100 * mean:.0f} ± {100 * se:.0f}" for mean, se in shares)])
    header = [f"**{t:.2f}**" if t == SUPPORT_THRESHOLD else f"{t:.2f}" for t in THRESHOLDS]
    print_table("Graduations that carry the warning, in %, by threshold", ["Scenario", "Graduations", *header], rows)


def forecast_table() -> list[str]:
    trials = per_trial("trust", "forecast", forecasts_and_endings, PRIOR_TRIALS)
    rows, misses = [], []
    for index in range(BINS):
        label = f"{100 * index // BINS} to {100 * (index + 1) // BINS}"
        binned = [[(p, ended) for p, ended in trial if min(int(p * BINS), BINS - 1) == index] for trial in trials]
        arms = sum(map(len, binned))
        if not arms:
            misses.append(f"no forecast fell in the bin {label}")
            continue
        predicted, _ = mean_and_error([[p for p, _ in trial] for trial in binned])
        gap, error = mean_and_error([[ended - p for p, ended in trial] for trial in binned])
        # A bin in which every arm ends alike has no spread of its own to go by.
        error = max(error, np.sqrt(sum(p * (1 - p) for trial in binned for p, _ in trial)) / arms)
        rows.append([label, arms, *(f"{100 * value:.1f}" for value in (predicted, predicted + gap, error))])
        if abs(gap) > STANDARD_ERRORS * error:
            misses.append(f"the forecast in the bin {label} is off by {abs(gap) / error:.1f} Monte Carlo errors")
    header = ["Forecast, %", "Arms", "Mean forecast", "Graduated", "Monte Carlo error"]
    print_table(f"Forecast against outcome, on {PRIOR_TRIALS} trials with truths from the prior", header, rows)
    return misses


if __name__ == "__main__":
    warning_table()
    conclude(forecast_table())
