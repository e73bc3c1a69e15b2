"""This module keeps every patient's Markov chains, and the running averages behind their proposals and control
variates.
"""

import copy
from dataclasses import dataclass

import numpy as np

from models.arrays import Array
from models.pkpd.saem import importance, information, scoring
from models.pkpd.saem.likelihood import Study
from models.pkpd.saem.parameter_vector import ParameterLayout
from models.pkpd.saem.sampler import Proposals, RidgeShear, advance_chains, no_shear
from models.pkpd.saem.scoring import average
from models.pkpd.simd.vector import WIDTH

# Each move is a (persistence, scale) of `Proposals`.
Moves = tuple[tuple[float, float], ...]
# Posteriors with several modes are matched less well, so their likelihood takes this many times the draws.
_DRAWS_FOR_OTHER_MODES = 4


@dataclass(frozen=True)
class Start:
    """SAEM starts from θ, and from a φ [patients, p] that fits each patient's data, with its information [patients, p,
    p].
    """

    theta: Array
    phi: Array
    information: Array


def _blended(old: Array, new: Array, memory: float) -> Array:
    return new + memory * (old - new)


class Chains:
    """These are SAEM's Markov chains. `phi` [patients, p, lane] are draws from each patient's posterior under the
    current θ.
    """

    def __init__(self, study: Study, layout: ParameterLayout, start: Start, rng: np.random.Generator) -> None:
        self._study, self._layout, self._rng = study, layout, rng
        self.prior, self._error = scoring.prior_at(layout, start.theta), layout.error(start.theta)
        self._slopes = layout.covariance_slopes(self.prior.covariance)
        self.phi = np.repeat(start.phi[:, :, None], WIDTH, axis=2)
        self.log_posterior = np.zeros((len(start.phi), WIDTH))
        self._other_modes: importance.Modes | None = None

        # Running averages, in the notation of `scoring`: of φ, of g, of H by error term, of Var(a), and of the two
        # corrections in `information`.
        (patients, p), terms = start.phi.shape, len(layout.model.error_terms)
        self._mean_phi, self._gradient = start.phi, (start.phi - self.prior.mean) @ self.prior.precision
        self._by_error_term = np.zeros((patients, terms, p + terms, p + terms))
        self._by_error_term[:, 0, :p, :p] = start.information
        self._variance = self._lost = np.zeros((patients, p + terms, p + terms))
        self.skew = np.zeros((layout.betas.stop, len(self._slopes)))
        self._linearise()

    def copy(self, rng: np.random.Generator) -> "Chains":
        duplicate = copy.copy(self)
        duplicate.phi, duplicate._rng = self.phi.copy(), rng
        return duplicate

    def _linearise(self) -> None:
        self._linear = scoring.linearise(self._by_error_term.sum(axis=1), self.prior)

    def posterior(self) -> tuple[Array, Array]:
        """A normal approximation of each patient's φ given their data: mean [patients, p] and covariance."""
        p, prior, covariance = self.phi.shape[1], self.prior, self._linear.covariance
        slope = self._gradient - (self._mean_phi - prior.mean) @ prior.precision
        centre = self._mean_phi + np.matvec(covariance, slope)
        return centre, covariance + prior.covariance @ self._variance[:, :p, :p] @ prior.covariance

    def _shear(self, covariance: Array) -> RidgeShear:
        """Return the shear that makes the proposals follow the curved ridge of Vmax and Km.

        Along log a = log(b + C) + constant, with slope s in log b, the second derivative is s·(1 - s).
        """
        structure = self._layout.model.structure
        if not structure.curved_ridge:
            return no_shear(len(covariance))
        row, along = map(structure.parameters.index, structure.curved_ridge)
        own, shared = self._by_error_term[:, :, row, [row, along]].sum(axis=1).T
        slope = np.clip(-shared / np.maximum(own, 1e-12), 0, 1)
        set_by_data = own / (own + self.prior.precision[row, row])
        return RidgeShear(row, along, 0.5 * slope * (1 - slope) * set_by_data, covariance[:, along, along].copy())

    def _mixture(self, defensive: bool = False) -> importance.Mixture:
        return importance.mixture_of(self.posterior(), self._other_modes, self.prior, defensive)

    def _advance(self, moves: Moves, memory: float) -> scoring.Draws:
        (patients, p, _), prior = self.phi.shape, self.prior
        if self._other_modes:
            importance.jump_between_modes(self._study, self._error, prior, self._mixture(), self.phi, self._rng)
        centre, covariance = self.posterior()
        persistence, scale = np.array(moves).T.copy()
        normals = self._rng.standard_normal((patients, len(moves), p, WIDTH))
        exponentials = self._rng.standard_exponential((patients, len(moves), WIDTH))
        root, shear = scoring.cholesky_factor(covariance), self._shear(covariance)
        proposals = Proposals(centre, root, shear, persistence, scale, normals, exponentials)
        self.log_posterior, gradient, by_error_term = advance_chains(
            self._study, self._error, prior.mean, prior.precision, proposals, self.phi
        )
        # The control variates use H from earlier draws only. These draws' own H would bias them.
        draws = scoring.summarise(prior, self._linear, self.phi, gradient)
        self._by_error_term = _blended(self._by_error_term, by_error_term, memory)
        self._mean_phi = _blended(self._mean_phi, average(self.phi), memory)
        self._gradient = _blended(self._gradient, draws.gradient, memory)
        return draws

    def warm_up(self, moves: Moves) -> None:
        """Let the chains spread out over the posteriors, and measure H afresh."""
        self._advance(moves * 2, memory=0.0)
        self._linearise()

    def simulate(self, moves: Moves, memory: float) -> Array:
        """Draw, and return the score. The running averages keep a share `memory` of their old values."""
        layout, prior, linear = self._layout, self.prior, self._linear
        draws = self._advance(moves, memory)
        self._variance = _blended(self._variance, draws.variance, memory)
        self._lost = _blended(self._lost, information.lost_information(prior, linear, draws), memory)
        skew = information.skew_information(layout, prior, self._slopes, linear, draws, self._lost)
        self.skew = _blended(self.skew, skew, memory)
        return scoring.score(layout, self._slopes, linear, draws)

    def information(self, skew: Array | None = None) -> Array:
        averages = self._by_error_term, self._lost, self.skew if skew is None else skew
        return information.assemble(self._layout, self.prior, self._slopes, self._linear, *averages)

    def score_variance(self) -> Array:
        """The Monte Carlo variance of one iteration's score for the location, were its draws independent."""
        return self._layout.location_information(self._variance) / WIDTH

    def variance_z_scores(self) -> Array:
        return information.variance_z_scores(self.prior, self._linear)

    def move_to(self, theta: Array, carry: bool = True) -> None:
        old, new = self.prior, scoring.prior_at(self._layout, theta)
        self.prior, self._error = new, self._layout.error(theta)
        self._slopes = self._layout.covariance_slopes(new.covariance)
        self._linearise()
        if carry:
            # Carry the chains to where the new θ puts each posterior, so that they need not walk there. To first
            # order its mean moves by Σ·(the change in the prior's pull), and deviations from it by half as much.
            halfway = 0.5 * (self.phi + average(self.phi)[:, :, None])
            offset = new.mean @ new.precision - old.mean @ old.precision
            self.phi += self._linear.covariance @ ((old.precision - new.precision) @ halfway + offset[:, :, None])

    def seek_other_modes(self) -> bool:
        """Look for posterior modes away from the chains, and say whether there are any. If so, the chains can jump
        between modes from now on.
        """
        modes = importance.find_other_modes(self._study, self._error, self.prior, self.posterior())
        self._other_modes = modes or self._other_modes
        return modes is not None

    def minus_2_log_likelihood(self, draws: int, rng: np.random.Generator) -> float:
        mixture, draws = self._mixture(defensive=True), draws * (_DRAWS_FOR_OTHER_MODES if self._other_modes else 1)
        return importance.minus_2_log_likelihood(self._study, self._error, self.prior, mixture, draws, rng)
