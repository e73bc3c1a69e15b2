"""Made-up competing-risks problems, and the model's equations written plainly, to test the fast code against."""

import numpy as np

from models.distributions import Normal
from models.efficacy import DEATH, DISCHARGE, Cause, CauseModel, CompetingRisksModel, EfficacyProblem, equal_pieces

GRID = equal_pieces(144)
DOSES = np.array([0.5, 1.0, 1.5])
_BETA, _THETA = Normal(0.6, 1), Normal(0, 1)
_SHAPES = {"pd": 1 - np.exp(-GRID.nodes_h / 20), "exposure": GRID.nodes_h / 144}


def cause_model(index, exit_h, happened, z, x, priors, grid=GRID, prior_patients=2.0):
    guess = np.full(48, (0.7, 0.1)[index] / 48)
    named = {f"coefficient {k}": prior for k, prior in enumerate(priors)}
    return CauseModel(Cause(index, grid, exit_h, happened, guess, prior_patients), z, x, named)


def competing_problem(patients, seed, terms=2, rates=(0.7, 0.25), beta=_BETA, theta=_THETA, effect=0.5):
    """Three doses and control, with `rates` of discharge and of death over follow-up, and a prognostic first term."""
    rng = np.random.default_rng(seed)
    dose = np.append(0, DOSES)[np.arange(patients) % 4]
    own, members = dose * rng.lognormal(0, 0.4, patients), rng.lognormal(0, 0.4, 128)
    x = rng.standard_normal((patients, terms))
    severity = x[:, :1].sum(axis=1)
    hazards = np.array([rates[0] * np.exp(effect * own - 0.6 * severity), rates[1] * np.exp(0.6 * severity)]) / 144
    times_h = rng.standard_exponential((2, patients)) / np.maximum(hazards, 1e-12)
    exit_h = np.minimum(times_h.min(axis=0), np.minimum(rng.uniform(0, 1500, patients), 144))
    happened, slopes = times_h == exit_h, [Normal(0, 0.5)] * terms
    death = cause_model(DEATH, exit_h, happened[1], np.outer(np.log1p(dose), np.ones(48)), x, [theta, *slopes])
    models = [
        CompetingRisksModel(
            name,
            0.5,
            cause_model(DISCHARGE, exit_h, happened[0], np.outer(own, shape), x, [beta, *slopes]),
            death,
            DOSES[:, None, None] * np.outer(members, shape),
            np.log1p(DOSES),
            x,
        )
        for name, shape in _SHAPES.items()
    ]
    return EfficacyProblem(tuple(models), margin=0.1)


def chances_of_leaving(discharge, death):
    """The chances of discharge and of death by the last piece, from whole-piece hazards [..., K]."""
    both = discharge + death
    leaving = np.exp(both - both.cumsum(axis=-1)) * -np.expm1(-both) / np.maximum(both, 1e-300)
    return (leaving * discharge).sum(axis=-1), (leaving * death).sum(axis=-1)
