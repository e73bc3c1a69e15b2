"""The toxicity and efficacy posteriors against R, SciPy, known parameters, brute force, the priors and NUTS."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from benchmarks.tables import conclude, print_table
from models.efficacy import efficacy_by_quadrature
from models.effort import Effort
from models.toxicity import toxicity_by_quadrature
from rules.analysis.evidence import Options
from rules.analysis.result import Analysis
from rules.analysis.run import analyse
from rules.arms import ArmHistory
from rules.cut import at_cut
from rules.schedule import Kind, final_cut
from rules.simulation import Cohort, builtin_scenario, default_protocol
from tests.support import brute_force
from tests.support.folders import SHARED, study_folder
from tests.support.posterior_problems import AWKWARD, Truth, awkward_problems, barely_informed, simulate_problems
from tests.support.prior_sampling import efficacy_by_prior_sampling
from tests.support.survival_references import gap_to_direct_integration, likelihood_peak, lung

# The scenario and the number of patients. The last is scenario 1 with neither toxicities nor discharges.
TRIALS = [*product("123456", (20, 40, 80)), ("1", 1000), ("no events", 40)]
# On a mean, a tail probability or a model's weight.
LARGEST_ERROR = {Effort.FULL: 0.002, Effort.QUICK: 0.005}
_CROSS_CHECKED = Options(details=False, trust=False, forecast=False)


def against_r() -> Iterator[str]:
    if not (SHARED / "data").is_dir():
        print("Skipped: the comparison with R needs lung.csv in ../shared/data/public.")
        return
    data, expected = lung(SHARED)
    found = likelihood_peak(data)
    rows = [(name, f"{value:.7g}", f"{getattr(expected, name):.7g}") for name, value in vars(found).items()]
    print_table("The Weibull likelihood's peak on lung.csv", ["", "Here", "R survreg"], rows)
    if max(abs(found.intercept - expected.intercept), abs(found.sigma - expected.sigma)) > 1e-5:
        yield "the likelihood does not peak at R's estimates"


def against_scipy() -> Iterator[str]:
    rows = []
    for follow_up_h, (effort, limit) in product((144, 672), {Effort.FULL: 1e-3, Effort.QUICK: 5e-3}.items()):
        cases = product((0.6, 1.3, 3), (-1, 0.8, 2))
        gap = max(gap_to_direct_integration(follow_up_h, effort, shape, beta) for shape, beta in cases)
        rows.append((follow_up_h, effort, f"{gap:.3%}"))
        if not gap <= limit:
            yield f"the {effort} likelihood over {follow_up_h} h is {gap:.2%} from direct integration"
    print_table("A time-varying covariate against SciPy", ["Follow-up (h)", "Effort", "Largest error"], rows)


def recovery() -> Iterator[str]:
    rows = []
    for seed, truth in enumerate((Truth(-1.82, 2.0, -2.5), Truth(scale_h=150, shape=0.9, beta=0.6, model="exposure"))):
        toxicity, efficacy = simulate_problems(20_000, seed, truth, Effort.FULL)
        posterior = efficacy_by_quadrature(efficacy)
        found = {truth.model: posterior.parameters[truth.model]}
        found |= {"toxicity": toxicity_by_quadrature(toxicity).parameters} if seed == 0 else {}
        if posterior.weights[truth.model] < 0.99:
            yield f"the true {truth.model} model has a weight of only {posterior.weights[truth.model]:.2f}"
        for model, parameters in found.items():
            for name, summary in parameters.items():
                true = float(getattr(truth, name))
                distance = (summary.mean - true) / (summary.upper - summary.lower) * 3.92
                rows.append((model, name, true, summary.mean, f"{summary.lower:.4g} to {summary.upper:.4g}"))
                if not abs(distance) < 3:
                    yield f"{model}'s {name} is {distance:.1f} posterior SDs from the truth"
    print_table("20,000 simulated patients", ["Model", "Parameter", "Truth", "Mean", "95% interval"], rows)


def against_brute_force() -> Iterator[str]:
    rows = []
    for name in AWKWARD:
        toxicity, efficacy = awkward_problems(name)
        expected = brute_force.toxicity_by_brute_force(toxicity, 100) | brute_force.efficacy_by_brute_force(
            efficacy, 110
        )
        errors = []
        for effort, limit in LARGEST_ERROR.items():
            found = brute_force.toxicity_figures(toxicity_by_quadrature(toxicity, effort))
            found |= brute_force.efficacy_figures(efficacy_by_quadrature(efficacy, effort))
            errors.append(brute_force.largest_errors(found, expected))
            for kind in ("mean", "probability", "weight"):
                if not errors[-1][kind] <= limit:
                    yield f"{name}: a {kind} is {errors[-1][kind]:.4f} from brute force under {effort} effort"
        kinds = ("mean", "probability", "weight", "interval", "order")
        rows.append((name, *(" / ".join(f"{e[k]:.4f}" for e in errors) if k in errors[0] else "" for k in kinds)))
    header = ["Case", "Mean", "Tail probability", "Weight", "Interval end", "Order"]
    print_table("Largest difference from brute force, full / quick effort", header, rows)


def against_prior_sampling() -> Iterator[str]:
    rows = []
    for patients in range(5):
        problem = barely_informed(patients, seed=3)
        expected, log_evidence = efficacy_by_prior_sampling(problem, 2**18)
        posteriors = [efficacy_by_quadrature(problem, effort) for effort in LARGEST_ERROR]
        errors = [
            brute_force.largest_errors(brute_force.efficacy_figures(posterior), expected)
            | {"evidence": np.abs(np.subtract(posterior.log_evidence, log_evidence)).max()}
            for posterior in posteriors
        ]
        for (effort, limit), error in zip(LARGEST_ERROR.items(), errors, strict=True):
            for kind in ("mean", "probability", "weight"):
                if not error[kind] <= limit:
                    yield f"{patients} patients: a {kind} is {error[kind]:.4f} from prior sampling at {effort} effort"
        kinds = ("mean", "probability", "weight", "evidence")
        rows.append((patients, *(" / ".join(f"{error[kind]:.4f}" for error in errors) for kind in kinds)))
    header = ["Patients", "Mean", "Tail probability", "Weight", "Log marginal likelihood"]
    print_table("Largest difference from prior sampling, full / quick effort", header, rows)


def cross_checked_trial(index: int) -> Analysis:
    """Analyse a trial with equal allocation.

    One of under 80 patients is cut as the last arrives, in partial follow-up.
    """
    saved = study_folder("posteriors") / f"{index}.json"
    if saved.exists():
        return Analysis.model_validate_json(saved.read_text())
    name, patients = TRIALS[index]
    scenario = builtin_scenario("1" if name == "no events" else name)
    if name == "no events":
        toxicity = scenario.toxicity.model_copy(update={"alpha0": -50, "alpha2": -50})
        efficacy = scenario.efficacy.model_copy(update={"scale_h": 1e12})
        scenario = scenario.model_copy(update={"toxicity": toxicity, "efficacy": efficacy})
    protocol = default_protocol(scenario)
    cohort, arms = Cohort(protocol, scenario, seed=1, trial_index=index), ("control", *protocol.starting_regimens)
    data = cohort.records_of({i: arms[i % len(arms)] for i in range(patients)})
    kind, cut = (
        (Kind.INTERIM, cohort.arrival(patients - 1)) if patients < 80 else (Kind.FINAL, final_cut(protocol, data))
    )
    analysis = analyse(protocol, at_cut(data, cut), ArmHistory.at_start(protocol), kind, index, _CROSS_CHECKED)
    saved.parent.mkdir(parents=True, exist_ok=True)
    partial = saved.with_suffix(".partial")
    partial.write_text(analysis.model_dump_json())
    partial.replace(saved)
    return analysis


def against_nuts() -> Iterator[str]:
    rows, in_errors = [], []
    for index, (scenario, patients) in enumerate(TRIALS):
        analysis = cross_checked_trial(index)
        check = analysis.cross_check
        assert check
        gaps: dict[float, float] = {}
        for c in check.comparisons:
            gaps[c.tolerance] = max(gaps.get(c.tolerance, 0.0), abs(c.quadrature - c.nuts))
            in_errors += [(c.nuts - c.quadrature) / c.mcse] if 0.02 < c.quadrature < 0.98 else []
        r_hat = max(sampler.r_hat for sampler in check.samplers.values())
        size = min(sampler.effective_sample_size for sampler in check.samplers.values())
        divergences = sum(sampler.divergences for sampler in check.samplers.values())
        events = [sum(getattr(arm, key) for arm in analysis.arms.values()) for key in ("toxicities", "discharges")]
        differences = [f"{gaps[tolerance]:.4f}" for tolerance in sorted(gaps)]
        rows.append((scenario, patients, *events, *differences, f"{r_hat:.3f}", round(size), divergences))
        yield from (f"trial {index + 1}: {failure}" for failure in check.failures)
        if r_hat >= 1.01 or divergences:
            yield f"trial {index + 1} has R-hat {r_hat:.3f} and {divergences} divergences"
    header = ["Scenario", "Patients", "Toxicities", "Discharges", "Mean", "Probability", "Weight"]
    print_table("Largest difference from NUTS", [*header, "R-hat", "Least ESS", "Divergences"], rows)
    spread = float(np.sqrt(np.mean(np.square(in_errors))))
    print(f"\nIn Monte Carlo errors, the {len(in_errors)} differences have a root mean square of {spread:.2f}.")
    if not 0.7 < spread < 1.3:
        yield "the Monte Carlo errors do not match the differences seen"


if __name__ == "__main__":
    conclude(
        [
            *against_r(),
            *against_scipy(),
            *recovery(),
            *against_brute_force(),
            *against_prior_sampling(),
            *against_nuts(),
        ]
    )
