"""This module writes one cause of the competing-risks model in PyMC, from its equation.

The baselines are integrated out, as their Gamma priors allow. The sampler's coordinates are the coefficients, shifted
and turned so that their posterior is roughly standard. That only helps the sampler: the Jacobian is in the density.
"""

import numpy as np

from models.efficacy import CauseModel
from models.nuts.definitions import PymcInputs
from models.nuts.libraries import pm, pt


def cause_inputs(model: CauseModel) -> PymcInputs:
    """Pack one cause's data and priors. Patients with the same z share a row of it, so that exp(β·z) is taken once."""
    cause, (mode, covariance) = model.cause, model.mode()
    rows, row_of = np.unique(model.z, axis=0, return_inverse=True)
    edges_h = cause.grid.edges_h
    events = np.zeros(model.z.shape)
    for patient in np.flatnonzero(cause.happened):
        events[patient, (edges_h[1:-1] < cause.exit_h[patient] - 1e-9).sum()] = 1
    at_risk_h = np.minimum(cause.exit_h[:, None], edges_h[1:]) - edges_h[:-1]
    return {
        "priors": np.array([[prior.mean, prior.sd] for prior in model.priors.values()]).T,
        "frame": np.vstack([mode, np.linalg.cholesky(covariance).T]),
        "z": rows,
        "row_of": row_of.ravel(),
        # The column of zeros stands in β's place, so that x is never empty.
        "x": np.column_stack([np.zeros(len(model.x)), model.x]),
        "share": at_risk_h.clip(0) / np.diff(edges_h),
        "pieces": np.array([cause.guess, np.full(len(cause.guess), cause.prior_patients), events.sum(axis=0)]),
        "event_sums": np.append((events * model.z).sum(), events.sum(axis=1) @ model.x),
    }


def cause_model() -> pm.Model:
    """Build the model of discharge or of death. Its parameters are β or θ, and then any number of adjustments."""
    with pm.Model(check_bounds=False) as model:
        priors, frame = pm.Data("priors", np.ones((2, 3))), pm.Data("frame", np.eye(4, 3, -1))
        z, row_of = pm.Data("z", np.ones((2, 2))), pm.Data("row_of", np.zeros(2))
        x, share = pm.Data("x", np.ones((2, 3))), pm.Data("share", np.ones((2, 2)))
        pieces, event_sums = pm.Data("pieces", np.ones((3, 2))), pm.Data("event_sums", np.ones(3))
        guess, prior_patients, events = pieces[0], pieces[1], pieces[2]
        coordinates = pm.Flat("coordinates", shape=(priors.shape[1],))

        coefficients = frame[0] + (coordinates[:, None] * frame[1:]).sum(axis=0)
        by_z = pt.exp(coefficients[0] * z)[row_of.astype("int64")]
        by_x = pt.exp((x * coefficients).sum(axis=1))
        at_risk = (share * by_z * by_x[:, None]).sum(axis=0)
        baselines = (prior_patients * guess + events) * pt.log(prior_patients + at_risk)
        pm.Potential("likelihood", (event_sums * coefficients).sum() - baselines.sum())
        pm.Potential("prior", pm.logp(pm.Normal.dist(priors[0], priors[1]), coefficients).sum())
        pm.Potential("jacobian", pt.log(pt.diagonal(frame[1:])).sum())
        pm.Deterministic("parameters", coefficients)
    return model
