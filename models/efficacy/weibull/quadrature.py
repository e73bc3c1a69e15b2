"""This module finds the Weibull model's posterior and marginal likelihood by quadrature.

With time as a share u of the longest time at risk T, and η = ν·log(T/λ), the log likelihood of D discharges is

    D·(η + log(ν/T)) + (ν - 1)·Σ log u_i + β·Σ z_i(u_i) - exp(η)·E(β, ν)
    E(β, ν) = Σ over all patients of ∫ exp(β·z_i(u)) d(u^ν)

Patients are summed once for each β, so that E for every ν is one matrix product, and λ costs next to nothing.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr

from models.arrays import Array
from models.batches import in_batches
from models.distributions import Normal
from models.efficacy.weibull.hazard import EfficacyData, WeibullPriors, baseline_shares, shape_from_log
from models.effort import Effort
from models.hazards import bounded_exp, log_prior, log_rate_guess, safe_log
from models.quadrature import Axis, WeightedPoints, place_grid, to_weighted_points


def integrate_posterior(data: EfficacyData, priors: WeibullPriors, effort: Effort) -> tuple[WeightedPoints, float]:
    """Return the posterior of (β, log ν, log λ), and the log marginal likelihood."""
    grid = place_grid(_beta_axis(_Likelihood(data), priors), effort)
    return to_weighted_points([grid], effort, exact_sign=True), grid.log_evidence


def log_likelihood(data: EfficacyData, scale_h: float, shape: float, beta: float) -> float:
    """The log likelihood that the quadrature integrates, at one point."""
    likelihood, betas, shapes = _Likelihood(data), np.array([beta]), np.array([[shape]])
    log_baseline = shape * np.log(likelihood.grid.follow_up_h / scale_h)
    expected = bounded_exp(log_baseline + likelihood.log_exposure(betas)(shapes))
    return (likelihood.at_discharges(betas, shapes) + likelihood.discharges * log_baseline - expected).item()


class _Likelihood:
    """This reduces the data to the sums that the likelihood needs, and evaluates its terms on a grid."""

    def __init__(self, data: EfficacyData) -> None:
        exit_h, discharged = data.at_risk_h, data.discharged.astype(bool)
        # With u = 1 at the last exit, u^ν cannot underflow for every patient at once.
        self.grid = grid = data.grid.until(exit_h.max()) if exit_h.any() else data.grid
        z = data.z[:, : len(grid.nodes_h)]
        self.discharges = int(discharged.sum())
        self._sum_log_time = np.log(exit_h[discharged] / grid.follow_up_h).sum()
        self._sum_z = data.z_at_exit[discharged].sum()

        whole_cells = np.searchsorted(grid.edges_h, exit_h, side="right") - 1
        at_risk = np.arange(len(grid.nodes_h)) < whole_cells[:, None]
        treated = z.any(axis=1)
        self._controls_at_risk = at_risk[~treated].sum(axis=0)
        self._at_risk = at_risk[treated].astype(float)
        self._z = z[treated] * self._at_risk

        partial = np.flatnonzero(exit_h > grid.edges_h[whole_cells])
        self._last_z = z[partial, whole_cells[partial]]
        self._log_exit = np.log(exit_h[partial] / grid.follow_up_h)
        self._log_last_start = safe_log(grid.edges_h[whole_cells[partial]] / exit_h[partial])
        self._z_range = (
            min(self._z.min(initial=0), self._last_z.min(initial=0)),
            max(self._z.max(initial=0), self._last_z.max(initial=0)),
        )

    def at_discharges(self, beta: Array, shape: Array) -> Array:
        """The terms [A, B] without η, for beta[A] and shape[A, B]."""
        weibull = self.discharges * np.log(shape / self.grid.follow_up_h) + (shape - 1) * self._sum_log_time
        return weibull + beta[:, None] * self._sum_z

    def log_exposure(self, beta: Array) -> Callable[[Array], Array]:
        """log E as a function of shape[A, B], for beta[A]."""
        # Taking out what would overflow leaves room below for the patients with the least hazard.
        excess = np.maximum(np.maximum(beta * self._z_range[0], beta * self._z_range[1]) - 600, 0)[:, None]
        by_cell = np.exp(-excess) * self._controls_at_risk
        for batch in in_batches(len(self._z), by_cell.size):
            ratios = beta[:, None, None] * self._z[batch]
            if excess.any():
                ratios -= excess[..., None]
            by_cell += np.einsum("apt,pt->at", np.exp(ratios, out=ratios), self._at_risk[batch])

        last_ratio = np.exp(beta[:, None] * self._last_z - excess)

        def at_shape(shape: Array) -> Array:
            total = baseline_shares(self.grid, shape) @ by_cell[..., None]
            for batch in in_batches(len(self._log_exit), shape.size):
                in_last_cell = -np.expm1(shape[..., None] * self._log_last_start[batch])
                in_last_cell *= np.exp(shape[..., None] * self._log_exit[batch])
                total += in_last_cell @ last_ratio[:, batch, None]
            # Were E to underflow to zero, the discharges would be free, and the likelihood unbounded.
            return safe_log(np.maximum(total[..., 0], 1e-300 if self.discharges else 0.0)) + excess

        return at_shape

    def guesses(self, priors: WeibullPriors) -> tuple[Normal, Normal]:
        """Roughly where β and log ν lie, from a step of Newton's method at β = 0 and ν = 1."""
        widths = np.diff(self.grid.edges_h)
        time = max((self._at_risk.sum(axis=0) + self._controls_at_risk) @ widths, 1e-9)
        mean_z = (self._z @ widths).sum() / time
        information = self.discharges * max((self._z**2 @ widths).sum() / time - mean_z**2, 0)
        precision = information + 1 / priors.beta.sd**2
        centre = (self._sum_z - self.discharges * mean_z + priors.beta.mean / priors.beta.sd**2) / precision
        beta = Normal(float(np.clip(centre, priors.beta.mean - 3, priors.beta.mean + 3)), min(precision**-0.5, 3.0))

        prior_centre = max(priors.shape.mean, priors.shape.sd / 2)
        prior_precision = (prior_centre / priors.shape.sd) ** 2
        precision = self.discharges + prior_precision
        return beta, Normal(prior_precision * np.log(prior_centre) / precision, min(precision**-0.5, 1.0))


def _beta_axis(likelihood: _Likelihood, priors: WeibullPriors) -> Axis:
    """Return the posterior of β, then log ν, then log λ, as nested axes of the grid."""
    log_follow_up = np.log(likelihood.grid.follow_up_h)
    log_shape_prior_mass = log_ndtr(priors.shape.mean / priors.shape.sd)
    beta_guess, log_shape_guess = likelihood.guesses(priors)

    def given_beta(beta: Array) -> Axis:
        exposure_at = likelihood.log_exposure(beta)

        def given_log_shape(log_shape: Array) -> Axis:
            shape = shape_from_log(log_shape)
            log_exposure = exposure_at(shape)
            rest = likelihood.at_discharges(beta, shape) + log_prior(beta, priors.beta)[:, None]
            rest += log_prior(bounded_exp(np.minimum(log_shape, 100)), priors.shape) - log_shape_prior_mass + log_shape

            def given_log_scale(log_scale: Array) -> Array:
                log_baseline = shape[..., None] * (log_follow_up - log_scale)
                expected = bounded_exp(log_baseline + log_exposure[..., None])
                fit = likelihood.discharges * log_baseline - expected
                return rest[..., None] + fit + log_prior(log_scale, priors.log_scale_h)

            prior = priors.log_scale_h
            centre, spread = log_rate_guess(
                likelihood.discharges, log_exposure, shape * (log_follow_up - prior.mean), shape * prior.sd
            )
            return Axis(log_follow_up - centre / shape, spread / shape, given_log_scale)

        return Axis(log_shape_guess.mean, log_shape_guess.sd, given_log_shape)

    return Axis(beta_guess.mean, beta_guess.sd, given_beta)
