"""The posteriors by brute force: millions of cells of one rectangular grid, each evaluated in full.

Nothing is interpolated, and no arithmetic is shared with the quadrature, which this is there to check.
It is wrong for a few patients under flat efficacy priors, which `prior_sampling` checks instead.
"""

from collections.abc import Callable, Sequence
from itertools import permutations

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

from models.arrays import Array
from models.distributions import Summary
from models.efficacy import EfficacyPosterior, EfficacyProblem, WeibullModel
from models.toxicity import ToxicityPosterior, ToxicityProblem

# Numbers by (kind, whose, what). The kinds are mean, interval, probability, weight and order.
Figures = dict[tuple[str, object, str], float]


def toxicity_figures(posterior: ToxicityPosterior) -> Figures:
    figures: Figures = {}
    for k, regimen in enumerate(posterior.regimens):
        figures |= _figures(k, "acute", regimen.acute) | _figures(k, "cumulative", regimen.cumulative)
        figures["probability", k, "acute"] = regimen.p_acute_overdose
        figures["probability", k, "cumulative"] = regimen.p_cumulative_overdose
    return figures


def efficacy_figures(posterior: EfficacyPosterior) -> Figures:
    figures = _figures("control", "efficacy", posterior.control)
    figures |= {("weight", name, ""): weight for name, weight in posterior.weights.items()}
    for k, regimen in enumerate(posterior.regimens):
        figures |= _figures(k, "efficacy", regimen.efficacy) | _figures(k, "gain", regimen.gain)
        figures["probability", k, "superior"] = regimen.p_superior
    indices = range(len(posterior.regimens))
    orders = dict(posterior.rankings(indices))
    return figures | {("order", order, ""): orders.get(order, 0.0) for order in permutations(indices)}


def largest_errors(found: Figures, expected: Figures) -> dict[str, float]:
    """Return the largest error against brute force, for each kind of quantity."""
    errors: dict[str, float] = {}
    for key, value in expected.items():
        errors[key[0]] = float(np.maximum(errors.get(key[0], 0.0), abs(found[key] - value)))
    return errors


@np.errstate(all="ignore")
def toxicity_by_brute_force(problem: ToxicityProblem, cells: int) -> Figures:
    data, priors = problem.data, problem.priors
    events = data.event_interval[:, None] == np.arange(len(data.interval_days))

    def later_factor(auc: Array) -> Array:
        total = np.cumsum(auc[..., 1:], axis=-1)
        return np.where(total > 0, 2 * total / (total + data.reference_auc[1:].sum()), 0)

    def first_hazard(log_alpha1: Array, alpha0: Array, auc: Array) -> Array:
        log_risk = np.exp(log_alpha1.clip(-600, 600))[:, None, None] * np.log(auc / data.reference_auc[0])
        return np.exp((alpha0[:, None] + log_risk).clip(max=600))

    def log_density(log_alpha1: Array, alpha0: Array, alpha2: Array) -> Array:
        hazard = first_hazard(log_alpha1, alpha0, data.auc[:, 0])
        first = np.log(-np.expm1(-hazard[..., events[:, 0]] * data.interval_days[0])).sum(axis=-1)
        first += norm.logpdf(alpha0, priors.alpha0.mean, priors.alpha0.sd) - hazard @ data.survived_days[:, 0]
        first += norm.logpdf(log_alpha1, priors.log_alpha1.mean, priors.log_alpha1.sd)[:, None]
        hazard = np.exp(alpha2.clip(max=600))[:, None, None] * later_factor(data.auc)
        later = np.log(-np.expm1(-(hazard * data.interval_days[1:])[:, events[:, 1:]])).sum(axis=1)
        later -= (hazard * data.survived_days[:, 1:]).sum(axis=(1, 2))
        return first[..., None] + later + norm.logpdf(alpha2, priors.alpha2.mean, priors.alpha2.sd)

    ranges = [(p.mean - 8 * p.sd, p.mean + 8 * p.sd) for p in (priors.log_alpha1, priors.alpha0, priors.alpha2)]
    (log_alpha1, alpha0, alpha2), mass, _ = _zoom(log_density, ranges, (2 * cells, 7 * cells, cells))
    figures: Figures = {}
    for k, auc in enumerate(problem.regimen_auc):
        first = np.exp(-data.interval_days[0] * first_hazard(log_alpha1, alpha0, auc[:, 0]))
        later = np.exp(-np.outer(later_factor(auc) @ data.interval_days[1:], np.exp(alpha2.clip(max=600))))
        for name, values, weights, limit in (
            ("acute", 1 - first.mean(axis=-1), mass.sum(axis=-1), problem.acute_limit),
            ("cumulative", 1 - first @ later / len(auc), mass, problem.cumulative_limit),
        ):
            figures |= _figures(k, name, _summary([values], [weights]))
            figures["probability", k, name] = float(weights[values >= limit].sum())
    return figures


@np.errstate(all="ignore")
def efficacy_by_brute_force(problem: EfficacyProblem, cells: int) -> Figures:
    masses, survivals, log_evidence = zip(*(_one_model(model, cells) for model in problem.models), strict=True)
    weights = np.log([model.prior_weight for model in problem.models]) + log_evidence
    weights = np.exp(weights - logsumexp(weights))
    masses = [weight * mass for weight, mass in zip(weights, masses, strict=True)]

    def chance(holds: Sequence[Array]) -> float:
        return float(sum(mass[where].sum() for mass, where in zip(masses, holds, strict=True)))

    figures = _figures("control", "efficacy", _summary([1 - s[-1] for s in survivals], masses))
    figures |= {("weight", model.name, ""): weight for model, weight in zip(problem.models, weights, strict=True)}
    indices = range(len(survivals[0]) - 1)
    for k in indices:
        gains = [s[-1] - s[k] for s in survivals]
        figures |= _figures(k, "efficacy", _summary([1 - s[k] for s in survivals], masses))
        figures |= _figures(k, "gain", _summary(gains, masses))
        figures["probability", k, "superior"] = chance([gain >= problem.margin for gain in gains])
    orders = {
        o: chance([(np.diff(s[list(o)], axis=0) > 0).all(axis=0) for s in survivals]) for o in permutations(indices)
    }
    # Where chances have rounded to 0 or 1, this method cannot tell the order.
    return figures | ({("order", order, ""): p for order, p in orders.items()} if sum(orders.values()) > 0.9995 else {})


def _one_model(model: WeibullModel, cells: int) -> tuple[Array, Array, float]:
    """Each cell's mass, each regimen's and then control's chance of no discharge there, and the log evidence."""
    data, priors = model.data, model.priors
    end_h, exit_h, discharged = data.grid.edges_h[-1], data.at_risk_h, data.discharged

    def log_density(beta: Array, shape: Array, log_scale: Array) -> Array:
        reached = (np.minimum(data.grid.edges_h, exit_h[:, None]) / end_h) ** shape[:, None, None]
        ratios = np.exp((beta[:, None, None] * data.z).clip(max=600))
        exposure = ratios.reshape(len(beta), -1) @ np.diff(reached).reshape(len(shape), -1).T
        log_baseline = shape[:, None] * (np.log(end_h) - log_scale)
        total = discharged.sum() * (np.log(shape)[:, None] - shape[:, None] * log_scale)
        total += (shape[:, None] - 1) * np.log(exit_h[discharged]).sum()
        total += norm.logpdf(log_scale, priors.log_scale_h.mean, priors.log_scale_h.sd)
        total += norm.logpdf(shape, priors.shape.mean, priors.shape.sd)[:, None]
        total -= norm.logsf(0, priors.shape.mean, priors.shape.sd)
        by_beta = beta * data.z_at_exit[discharged].sum() + norm.logpdf(beta, priors.beta.mean, priors.beta.sd)
        return total + by_beta[:, None, None] - np.exp(log_baseline + np.log(exposure)[..., None])

    ranges = [(p.mean - 8 * p.sd, p.mean + 8 * p.sd) for p in (priors.beta, priors.shape, priors.log_scale_h)]
    ranges[1] = (max(ranges[1][0], 0), ranges[1][1])
    (beta, shape, log_scale), mass, log_evidence = _zoom(log_density, ranges, (2 * cells, cells, cells))
    shares = np.diff((data.grid.edges_h / end_h) ** shape[:, None])
    log_baseline = shape[:, None] * (np.log(end_h) - log_scale)
    survival = np.empty((len(model.regimen_z) + 1, *mass.shape))
    survival[-1] = np.exp(-np.exp(log_baseline))
    for k, value in enumerate(beta):
        log_ratio = np.log(np.exp((value * model.regimen_z).clip(max=700)) @ shares.T)
        survival[:-1, k] = np.exp(-np.exp(log_ratio[..., None] + log_baseline)).mean(axis=1)
    return mass, survival, log_evidence


def _zoom(
    log_density: Callable[..., Array], ranges: Sequence[tuple[float, float]], cells: Sequence[int]
) -> tuple[list[Array], Array, float]:
    """The cells' middles and masses, and the log integral, after narrowing the cells to where the marginals are."""
    edges = [np.sinh(np.linspace(*np.arcsinh(ends), 65)) for ends in ranges]
    for counts in [(64, 64, 64)] * 7 + [cells, None]:
        middles = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
        x, y, z = np.ix_(*(np.log(np.diff(edge)) for edge in edges))
        log_mass = np.nan_to_num(log_density(*middles), nan=-np.inf, neginf=-np.inf) + x + y + z
        mass = np.exp(log_mass - (top := log_mass.max()))
        for axis, count in enumerate(counts or ()):
            # A low power of the density keeps cells in the tails, and its steps draw them to any cliff.
            width = np.diff(edges[axis])
            density = (np.moveaxis(mass, axis, 0).sum(axis=(1, 2)) / width) ** 0.2
            density = np.convolve(density, [0.25, 0.5, 0.25], "same") + 1e-9 * density.max()
            need = np.cumsum(np.append(0, density * width))
            need = need / need[-1] + 0.05 * np.cumsum(np.append(0, np.abs(np.gradient(density)))) / density.max()
            edges[axis] = np.interp(np.linspace(1e-6, need[-1] - 1e-6, count + 1), need, edges[axis])
        if edges[0][0] < 0 < edges[0][-1]:
            edges[0] = np.union1d(edges[0], [0.0])
    return middles, mass / mass.sum(), float(top + np.log(mass.sum()))


def _summary(values: Sequence[Array], weights: Sequence[Array]) -> Summary:
    """Summarise weighted values that lie between -1 and 1, to the nearest 0.00005."""
    pairs = [(v.ravel(), w.ravel()) for v, w in zip(values, weights, strict=True)]
    counts = sum(np.bincount(((v + 1) * 10_000 + 0.5).astype(int), w, 20_001) for v, w in pairs)
    lower, upper = np.searchsorted(np.cumsum(counts), [0.025, 0.975]) / 10_000 - 1
    return Summary(float(sum(v @ w for v, w in pairs)), float(lower), float(upper))


def _figures(whose: object, what: str, summary: Summary) -> Figures:
    return {
        ("mean", whose, what): summary.mean,
        ("interval", whose, f"{what} lower"): summary.lower,
        ("interval", whose, f"{what} upper"): summary.upper,
    }
