"""SAEM's simulation step runs Metropolis-Hastings on each patient's φ, in sixteen chains."""

from typing import NamedTuple

import numpy as np

from models.arrays import Array
from models.pkpd.saem.likelihood import (
    DIFFERENCE_STEP,
    Study,
    derivatives,
    log_likelihood,
    predict_samples,
    scratch_for,
)
from models.pkpd.simd.compiling import inline, kernel
from models.pkpd.simd.functions import aligned_empty
from models.pkpd.simd.vector import WIDTH, Vector, full, load, store, total, where


class RidgeShear(NamedTuple):
    """This shear makes proposals follow a curved ridge of the posterior. Like any shear, it preserves volume.

    It adds curvature·((φ[along] - centre[along])² - variance) to φ[row].
    """

    row: int
    along: int
    curvature: Array
    variance: Array


def no_shear(patients: int) -> RidgeShear:
    return RidgeShear(0, 0, np.zeros(patients), np.zeros(patients))


class Proposals(NamedTuple):
    """With φ = centre + root·z + shear, move m proposes z' = persistence[m]·z + scale[m]·ε.

    Persistence 0 is an independent draw from an approximation of the patient's posterior, and 1 is a random walk.
    `root` is lower triangular. `normals` is [patient, move, parameter, lane]; `exponentials`, [patient, move, lane].
    """

    centre: Array
    root: Array
    shear: RidgeShear
    persistence: Array
    scale: Array
    normals: Array
    exponentials: Array


@inline
def _log_prior(phi: Array, mean: Array, precision: Array, patient: int) -> Vector:
    result = full(0.0)
    for row in range(len(phi)):
        eta = load(phi, row) - mean[patient, row]
        for column in range(len(phi)):
            if precision[row, column] != 0:
                result -= 0.5 * precision[row, column] * eta * (load(phi, column) - mean[patient, column])
    return result


@inline
def _shear_offset(shear: RidgeShear, centre: Array, patient: int, phi: Array) -> Vector:
    distance = load(phi, shear.along) - centre[patient, shear.along]
    return shear.curvature[patient] * (distance * distance - shear.variance[patient])


@inline
def _keep(accepted: Vector, proposed: Array, current: Array, rows: int) -> None:
    for row in range(rows):
        store(current, row, where(accepted, load(proposed, row), load(current, row)))


@kernel
def advance_chains(
    study: Study, error: Array, mean: Array, precision: Array, proposals: Proposals, chains: Array
) -> tuple[Array, Array, Array]:
    """Move chains[patient, parameter, lane] in place, under the prior N(mean[patient], precision⁻¹).

    Returns, where the chains end: the log posterior [patient, lane]; ℓ's gradient [patient, d, lane]; and its
    information [patient, error term, d, d], averaged over the chains.
    """
    patients, p, _ = chains.shape
    terms = study.error_term.max() + 1
    d = p + terms
    log_posterior, gradient = np.empty((patients, WIDTH)), np.zeros((patients, d, WIDTH))
    information, by_lane = np.empty((patients, terms, d, d)), aligned_empty((terms, d, d, WIDTH))
    by_lane[:] = 0.0
    scratch, slopes = scratch_for(study, p), aligned_empty((p, study.most_samples, WIDTH))
    f, new_f = aligned_empty((study.most_samples, WIDTH)), aligned_empty((study.most_samples, WIDTH))
    z, new_z, new_phi = aligned_empty((p, WIDTH)), aligned_empty((p, WIDTH)), aligned_empty((p, WIDTH))
    centre, root, shear = proposals.centre, proposals.root, proposals.shear

    for patient in range(patients):
        phi = chains[patient]
        samples = study.samples.start[patient + 1] - study.samples.start[patient]
        for row in range(p):
            remainder = load(phi, row) - centre[patient, row]
            if row == shear.row:
                remainder -= _shear_offset(shear, centre, patient, phi)
            for column in range(row):
                remainder -= root[patient, row, column] * load(z, column)
            store(z, row, remainder * (1 / root[patient, row, row]))
        predict_samples(study, patient, phi, scratch, f)
        current = log_likelihood(study, error, patient, f) + _log_prior(phi, mean, precision, patient)

        for move in range(len(proposals.scale)):
            persistence, scale = proposals.persistence[move], proposals.scale[move]
            growth = full(0.0)
            for row in range(p):
                old = load(z, row)
                new = persistence * old + scale * load(proposals.normals, (patient, move, row))
                store(new_z, row, new)
                growth += new * new - old * old
                value = full(centre[patient, row])
                for column in range(row + 1):
                    value += root[patient, row, column] * load(new_z, column)
                store(new_phi, row, value)
            store(new_phi, shear.row, load(new_phi, shear.row) + _shear_offset(shear, centre, patient, new_phi))
            predict_samples(study, patient, new_phi, scratch, new_f)
            proposed = log_likelihood(study, error, patient, new_f) + _log_prior(new_phi, mean, precision, patient)
            log_ratio = proposed - current + growth * (0.5 * (1 - persistence * persistence) / (scale * scale))
            accepted = log_ratio > -load(proposals.exponentials, (patient, move))
            current = where(accepted, proposed, current)
            _keep(accepted, new_phi, phi, p)
            _keep(accepted, new_z, z, p)
            _keep(accepted, new_f, f, samples)
        store(log_posterior, patient, current)

        for nudged in range(p):
            for row in range(p):
                store(new_phi, row, load(phi, row) + (DIFFERENCE_STEP if row == nudged else 0.0))
            predict_samples(study, patient, new_phi, scratch, new_f)
            for j in range(samples):
                store(slopes, (nudged, j), (load(new_f, j) - load(f, j)) * (1 / DIFFERENCE_STEP))
        derivatives(study, error, patient, f, slopes, gradient[patient], by_lane)
        for term in range(terms):
            for row in range(d):
                for column in range(row + 1):
                    average = total(load(by_lane, (term, row, column))) / WIDTH
                    information[patient, term, row, column] = information[patient, term, column, row] = average
                    store(by_lane, (term, row, column), full(0.0))
    return log_posterior, gradient, information


def information_at(study: Study, error: Array, phi: Array) -> Array:
    """The information [patients, p, p] in each patient's data at phi[patient, parameter]."""
    patients, p = phi.shape
    identity, none = np.eye(p), np.empty(0)
    no_draws = np.empty((patients, 0, p, WIDTH)), np.empty((patients, 0, WIDTH))
    no_moves = Proposals(phi, np.tile(identity, (patients, 1, 1)), no_shear(patients), none, none, *no_draws)
    by_error_term = advance_chains(study, error, phi, identity, no_moves, np.repeat(phi[:, :, None], WIDTH, axis=2))[2]
    return by_error_term.sum(axis=1)[:, :p, :p]
