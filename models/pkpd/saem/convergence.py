"""These checks say whether a fit has converged, and what to try if it has not."""

from collections.abc import Iterator

import numpy as np

from models.pkpd.saem.algorithm import Saem
from models.pkpd.saem.fit_data import FitData, named
from models.pkpd.saem.likelihood import UNSOLVED, log_scale_regression
from models.pkpd.saem.uncertainty import Uncertainty
from models.pkpd.specification import PHI_LIMIT

_LEAST_PATIENTS = 3
_SUSPECT_OMEGA = 2.0
_SUSPECT_PROPORTIONAL_ERROR = 1.0


def failures(run: Saem, data: FitData) -> Iterator[str]:
    """Yield each reason to call the fit not converged."""
    layout, samples = run.layout, data.study.samples
    model = layout.model
    for analyte, name in enumerate(model.errors):
        own, label = samples.analyte == analyte, name.upper() if name in ("pk", "pd") else name
        if not own.any():
            yield f"There are no {label} samples, so the {label} parameters rest on the initial values."
        elif samples.censored[own].all():
            side = "beyond a" if data.above[own].any() else "below the"
            yield f"Every {label} sample is {side} limit of quantification, so the data only bound the curve."
    if model.structure.zero_until_dosed and not len(data.study.dose_events.time_h):
        yield "No patient with samples has a dose."
    if len(data.subjects) < _LEAST_PATIENTS and layout.free[layout.variances].any():
        yield f"Variability between patients cannot be estimated from {len(data.subjects)} with samples."
    if len(samples.value) <= layout.free.sum():
        yield f"{len(samples.value)} samples are too few for {layout.free.sum()} population values."
    if unsolved := _unsolved(run, data):
        yield f"The equations give no number for the samples of {named(unsolved)}. Look for a division by zero."
    elif impossible := [
        data.subjects[patient].id for patient in np.flatnonzero(run.chains.log_posterior.max(axis=1) < -1e8)
    ]:
        yield (
            f"The model cannot produce the samples of {named(impossible)}. Check their doses and times, or use a "
            "combined error model."
        )
    runaway = layout.free & (run.theta >= layout.upper)
    runaway[layout.typical] |= (layout.free & (run.theta <= layout.lower))[layout.typical]
    runaway[layout.correlations] = False
    if runaway.any():
        names = ", ".join(layout.names[k] for k in np.flatnonzero(runaway))
        yield f"The fit ran to the limit of {names}. Check the units and the initial values."
    if (np.abs(layout.at_references(run.theta))[layout.typical] > PHI_LIMIT).any():
        yield "A covariate's reference is so far from its values that the typical values there are out of range."
    if not run.settled:
        yield (
            f"SAEM had not settled after {len(run.trace) - 1} iterations: one more step would still lower -2 "
            f"log-likelihood by about {run.remaining_gain:.3g}. Look for outlying samples, or try a simpler model."
        )


def _unsolved(run: Saem, data: FitData) -> list[str]:
    """Return the patients for whom the equations cannot be solved at their own parameters."""
    if not data.in_equations:
        return []
    ones = np.ones(len(data.study.samples.value))
    offset = np.ones(len(data.study.error_term))
    predicted = log_scale_regression(data.study, run.chains.phi[:, :, 0].copy(), ones, ones, offset)[1]
    return [data.subjects[patient].id for patient in np.unique(data.patient_of_sample[predicted >= UNSOLVED])]


def cautions(run: Saem, uncertainty: Uncertainty) -> Iterator[str]:
    """Yield the warnings that apply whether or not the fit converged."""
    model, values = run.layout.model, run.layout.decode(run.theta)
    if names := uncertainty.unidentified:
        yield f"The data do not identify {', '.join(names)}. Fix such a value, or use a simpler model."
    if names := uncertainty.at_zero:
        yield f"Estimated at zero: {', '.join(names)}. The data show no variability between patients there."
    # These are on the log scale, or relative. Other ωs and error terms have units, and no size is suspect.
    limits = {f"omega_{name}": _SUSPECT_OMEGA for name in model.varying if name not in model.structure.normal}
    for analyte, error in model.errors.items():
        limits[f"{analyte}_{'additive' if error == 'lognormal' else 'proportional'}"] = _SUSPECT_PROPORTIONAL_ERROR
    for name, value in values.items():
        if value > limits.get(name, np.inf):
            yield f"{name} is {value:.3g}, which is very large. Look for a wrong unit, dose or time in the data."
