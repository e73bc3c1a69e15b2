"""The efficacy posteriors by importance sampling from the priors: the check for a few patients under flat priors.

There the shape ν can be in the hundreds, and the posterior is a sheet about 1/ν thick in log λ, which no rectangular
grid resolves. All hazards are summed as logarithms, and no arithmetic is shared with the quadrature.
"""

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from models.arrays import Array
from models.efficacy import EfficacyProblem, WeibullModel
from tests.support.brute_force import Figures

_BATCH = 1024


@np.errstate(divide="ignore", over="ignore")
def efficacy_by_prior_sampling(problem: EfficacyProblem, draws: int) -> tuple[Figures, list[float]]:
    """The weights, means and tail probabilities, and each model's log marginal likelihood."""
    levels = stats.qmc.Sobol(3, rng=1).random(draws).reshape(-1, _BATCH, 3)
    log_weights, chances = [], []
    for model in problem.models:
        batches = [_weighted_draws(model, *batch.T) for batch in levels]
        log_weights.append(np.concatenate([log_weight for log_weight, _ in batches]))
        chances += [chance for _, chance in batches]
    weights = softmax(np.log([[model.prior_weight] for model in problem.models]) + log_weights)
    control, *regimens = np.hstack(chances)

    figures: Figures = {("weight", model.name, ""): w.sum() for model, w in zip(problem.models, weights, strict=True)}
    figures["mean", "control", "efficacy"] = control @ weights.ravel()
    for k, efficacy in enumerate(regimens):
        figures["mean", k, "efficacy"] = efficacy @ weights.ravel()
        figures["probability", k, "superior"] = (efficacy - control >= problem.margin) @ weights.ravel()
    return figures, (logsumexp(log_weights, axis=1) - np.log(draws)).tolist()


def _weighted_draws(model: WeibullModel, for_beta: Array, for_shape: Array, for_scale: Array) -> tuple[Array, Array]:
    """From uniform levels: log weights [N], and the chance of discharge [1 + R, N] with control first."""
    data, priors = model.data, model.priors
    beta = stats.norm.ppf(for_beta, priors.beta.mean, priors.beta.sd)
    # Squaring the level puts more draws at small shapes, where a few discharges can already put the posterior.
    shape = stats.truncnorm(-priors.shape.mean / priors.shape.sd, np.inf, priors.shape.mean, priors.shape.sd).ppf(
        for_shape**2
    )
    scale_prior = stats.norm(priors.log_scale_h.mean, priors.log_scale_h.sd)

    def log_exposure(z: Array, exit_h: Array) -> Array:
        """log ∫ exp(β·z(t)) d(t^ν) up to each row's exit, as [N, rows]."""
        edges_h = np.minimum(data.grid.edges_h, exit_h[:, None])
        start = np.divide(edges_h[:, :-1], edges_h[:, 1:], out=np.ones_like(z), where=edges_h[:, 1:] > 0)
        nu = shape[:, None, None]
        in_cell = nu * np.log(edges_h[:, 1:]) + np.log(-np.expm1(nu * np.log(start)))
        return logsumexp(in_cell + beta[:, None, None] * z, axis=2)

    log_total = np.logaddexp.reduce(log_exposure(data.z, data.at_risk_h), axis=1, initial=-np.inf)
    if discharges := data.discharged.sum():
        # Draws of λ from its prior would miss the sheet. So the patients' summed cumulative hazard is drawn instead,
        # from the gamma distribution to which the likelihood is proportional.
        hazard = stats.gamma.ppf(for_scale, discharges)
        log_scale = (log_total - np.log(hazard)) / shape
        log_weight = scale_prior.logpdf(log_scale) - stats.gamma.logpdf(hazard, discharges) - np.log(shape * hazard)
    else:
        log_scale, log_weight = scale_prior.ppf(for_scale), np.zeros(len(shape))
    log_weight += np.log(2 * for_shape)
    log_weight += discharges * (np.log(shape) - shape * log_scale) - np.exp(log_total - shape * log_scale)
    log_weight += (shape - 1) * np.log(data.at_risk_h[data.discharged]).sum()
    log_weight += beta * data.z_at_exit[data.discharged].sum()

    def chance(z: Array) -> Array:
        log_hazard = log_exposure(z, np.array([data.grid.follow_up_h])) - (shape * log_scale)[:, None]
        return 1 - np.exp(-np.exp(log_hazard)).mean(axis=1)

    return log_weight, np.array([chance(z) for z in (np.zeros((1, data.z.shape[1])), *model.regimen_z)])
