"""How well the warnings tell false graduations from true ones, and whether the forecast is calibrated."""

from functools import partial

import numpy as np
from scipy import stats

from benchmarks.simulations import SEED, per_trial
from benchmarks.tables import conclude, print_table
from models.effort import Effort
from rules.analysis.evidence import Options
from rules.analysis.run import analyse
from rules.analysis.trust.assigned import assigned_check
from rules.analysis.trust.curves import discharge_curves, misfits
from rules.analysis.trust.randomised import SUPPORT_THRESHOLD, randomised_comparison
from rules.analysis.trust.review import Groups
from rules.analysis.two_stage import fit_models
from rules.arms import Decision
from rules.cut import at_cut
from rules.follow_up import courses
from rules.protocol import Protocol
from rules.schedule import Kind
from rules.simulation import Scenario, builtin_scenario, default_protocol, simulate_trial
from rules.simulation.scenario import TrueEfficacy, TrueToxicity

# Trials by scenario. The drug works in the first, and is inert in the rest.
SCENARIOS = {"1": 100, "null": 140, "icu-stopped": 80, "confounded": 100}
PRIOR_TRIALS = 500
BINS = 5
# Five bins are judged at once, so each gets a 99% band.
STANDARD_ERRORS = stats.norm.isf(0.025 / BINS)


def warnings_in_trial(scenario_name: str, index: int) -> dict:
    """Simulate a trial under the paper's protocol, and check each analysis at which an arm graduates.

    Each graduation gets the pooled randomised comparison, the assigned analysis, and whether a curve missed.
    """
    trial = simulate_trial(
        default_protocol(builtin_scenario("1")), builtin_scenario(scenario_name), "prop-rar", SEED, index
    )
    protocol, found = trial.protocol, {"randomised": [], "assigned": [], "misfit": []}
    for analysis, history in zip(trial.analyses, trial.histories, strict=True):
        if graduates := [arm for arm in history.open_arms if analysis.decisions[arm] is Decision.GRADUATE]:
            groups = Groups(courses(protocol, at_cut(trial.data, analysis.cut)), history)
            fitted = fit_models(protocol, groups.courses, Kind.INTERIM, analysis.seed, Options.bare())
            assigned = assigned_check(protocol, fitted.pkpd.population, groups.courses, fitted.individual, Effort.QUICK)
            pooled = randomised_comparison(groups, *analysis.decisions)
            missed = misfits(groups, discharge_curves(protocol, groups, fitted.efficacy, list(analysis.decisions)))
            for arm in graduates:
                found["randomised"].append(pooled.p_better if pooled else 0.0)
                found["assigned"].append(assigned.regimens[arm].p_superior)
                found["misfit"].append(bool(missed))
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
    """The area under the ROC curve is the chance that a false graduation scores lower than a true one."""
    thresholds = {
        "randomised": SUPPORT_THRESHOLD,
        "assigned": default_protocol(builtin_scenario("1")).efficacy.graduate_probability,
    }
    studies = {
        name: per_trial("trust", f"warnings-{name}", partial(warnings_in_trial, name), count)
        for name, count in SCENARIOS.items()
    }

    def scores(name: str, check: str) -> list[float]:
        return [p for trial in studies[name] for p in trial[check]]

    def share(by_trial: list[list[float]]) -> str:
        return "{:.0f} ± {:.0f}".format(*100 * np.array(mean_and_error(by_trial)))

    rows = []
    for name, trials in studies.items():
        row = [name, len(trials), len(scores(name, "assigned"))]
        for check, threshold in thresholds.items():
            area = np.mean(np.sign(np.subtract.outer(scores("1", check), scores(name, check))) + 1) / 2
            row += [share([[p < threshold for p in trial[check]] for trial in trials]), f"{area:.2f}"]
        rows.append([*row, share([trial["misfit"] for trial in trials])])
    header = ["Scenario", "Trials", "Graduations", "Randomised", "Area", "Assigned", "Area", "Curve missed"]
    print_table("Graduations that each check flags, in %, with the area under its ROC curve", header, rows)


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
