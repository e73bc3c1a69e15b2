"""This module finds SAEM's initial values: a guess from the data, a rough fit from any guess, and its flip-flop
alternatives.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from models.arrays import Array, Indices
from models.pkpd.saem import scoring
from models.pkpd.saem.chains import Start
from models.pkpd.saem.fit_data import FitData, positive_median
from models.pkpd.saem.likelihood import log_scale_regression, shifted_log
from models.pkpd.saem.parameter_vector import ParameterLayout
from models.pkpd.specification import POSITIVE_ERRORS, STUDENT_DEGREES, PopulationModel, System

_STARTING_OMEGA = 0.4
_SMALLEST_LOG_SCALE_SD = 0.1
_MOST_STEPS = 40
_STUDENT_QUARTILE = 0.7407
# Keeps a value that the data do not identify from running off: a prior SD of 2 on the log scale, for this stage only.
_PULL_TO_GUESS = 0.25


def guess(model: PopulationModel, data: FitData) -> dict[str, float]:
    """Guess typical values of the right order of magnitude, from peaks and sampling times.

    Nothing is known of a `System`'s parameters, so they must all be given.
    """
    if isinstance(model.structure, System):
        return {}
    volumes, peaks_h, spans_h, baselines, responses_h = [], [], [], [], []
    for subject in data.subjects:
        doses, pk, pd = subject.dosing, subject.pk, subject.pd
        last_dose = np.searchsorted(doses.time_h, pk.time_h) - 1
        if (usable := (last_dose >= 0) & (pk.value > 0)).any():
            since_dose_h, value = pk.time_h[usable] - doses.time_h[last_dose[usable]], pk.value[usable]
            volumes.append(doses.amount_mg.max() / value.max())
            peaks_h.append(since_dose_h[value.argmax()])
            spans_h.append(since_dose_h.max())
        if len(pd.value):
            baselines.append(pd.value[0])
            responses_h.append(pd.time_h[-1] - pd.time_h[0])

    v, span_h = positive_median(volumes, 50.0), positive_median(spans_h, 24.0)
    peak_h = min(positive_median(peaks_h, 2.0), span_h / 6)
    level = data.level(0)
    cl, kout = 2 * v / span_h, 10 / positive_median(responses_h, 100.0)
    values = {"ka": 3 / peak_h, "cl": cl, "v": v, "vmax": 2 * cl * level, "km": level, "q": cl, "v2": v}
    values |= {"tlag": peak_h / 10, "kin": kout * positive_median(baselines, 1.0), "kout": kout, "ic50": level}
    values |= {"imax": 0.7 if model.structure.logit else 1.0, "hill": 1.0, "f": 1.0}
    return {name: float(values[name]) for name in model.structure.parameters}


def normal_units(model: PopulationModel, values: Mapping[str, float]) -> dict[str, float]:
    """Return the size of each normal parameter: its typical value, or more if it varies widely, or else 1."""
    values = {**values, **model.held}
    return {
        name: max(abs(values.get(name, 0.0)), values.get(f"omega_{name}", 0.0) / _STARTING_OMEGA) or 1.0
        for name in model.structure.normal
    }


def with_default_spread(model: PopulationModel, values: Mapping[str, float], data: FitData) -> dict[str, float]:
    units = dict(zip(model.structure.parameters, data.study.normal_unit.tolist(), strict=True))
    omegas = {f"omega_{name}": _STARTING_OMEGA * (units[name] or 1.0) for name in model.varying}
    return omegas | dict.fromkeys(model.error_terms, 0.3) | dict(values)


def rough_fit(layout: ParameterLayout, data: FitData, initial: Mapping[str, float]) -> Start:
    """Fit the logs of the data by penalised least squares, over the typical values and every patient's η together.

    On the log scale these models are nearly linear, and a prediction that is a thousand times off is only a large
    residual. So Gauss-Newton steps get from poor initial values to the right region, where SAEM takes over.
    """
    model, samples, p = layout.model, data.study.samples, layout.typical.stop
    theta = layout.encode(with_default_spread(model, initial, data))
    rough, variances = theta.copy(), layout.variances
    # Patients must not spread beyond a fixed ω: their chains would start too far out in its tails to come back.
    rough[variances] = np.minimum(np.where(layout.free, np.inf, theta)[variances], _STARTING_OMEGA**2)
    rough[layout.correlations] = 0.0
    prior = scoring.prior_at(layout, rough)

    value = np.where(samples.censored & ~data.above, samples.value - 0.5 * np.abs(samples.value), samples.value)
    if not data.in_equations:
        value = np.maximum(value, 0.0)
    offset = _log_offsets(model, data, value)
    target = shifted_log(value, offset[samples.analyte])
    counts = np.maximum(np.bincount(samples.analyte, minlength=len(offset)), 1)

    mean, eta = prior.mean, np.zeros_like(prior.mean)
    reach, last_loss, moved = 1.0, np.inf, np.inf
    weight, student = np.ones(len(value)), data.study.student[samples.analyte]
    for steps_taken in range(_MOST_STEPS + 1):
        products, predicted = log_scale_regression(data.study, mean + eta, target, weight, offset)
        variance = np.maximum(products[:, :, p, p].sum(axis=0) / counts, _SMALLEST_LOG_SCALE_SD**2)
        weighted = (products / variance[:, None, None]).sum(axis=1)
        information, gradient = weighted[:, :p, :p], weighted[:, :p, p]
        loss = counts @ np.log(variance) + weighted[:, p, p].sum() + np.vdot(eta @ prior.precision, eta)
        if student.any():
            residual = target - shifted_log(predicted, offset[samples.analyte])
            last_weight, weight = weight, np.where(student, _student_weights(residual, samples.analyte), 1.0)
            moved = max(moved, 0.2 * np.abs(weight - last_weight).max())
        if steps_taken == _MOST_STEPS or (moved < 0.1 and abs(last_loss - loss) < 0.1 * len(eta)):
            break
        reach, last_loss = min(1.0, 1.5 * reach) if loss < last_loss else reach / 2, loss

        linear, response = scoring.linearise(information, prior), gradient + np.matvec(information, eta)
        step = _typical_step(layout, linear, response, rough - theta, reach)
        rough, moved = rough + step, np.abs(step / layout.unit).max()
        shift = layout.mean(rough) - mean
        change = np.matvec(linear.covariance, response - np.matvec(information, shift)) - eta
        mean = mean + shift
        eta += change / np.maximum(np.abs(change).max(axis=1, keepdims=True) / (0.7 * reach), 1)

    theta[: layout.betas.stop] = rough[: layout.betas.stop]
    errors = {name: initial.get(name, size) for name, size in _error_terms(model, data, value, predicted).items()}
    return Start(layout.encode(layout.decode(theta) | errors), mean + eta, information)


def _student_scale(residual: Array) -> float:
    """Estimate the scale of Student residuals from their median size, which outliers do not move."""
    return float(np.median(np.abs(residual))) / _STUDENT_QUARTILE


def _student_weights(residual: Array, analyte: Indices) -> Array:
    """Return the weights that make least squares a fit of Student's t, so that a start does not bend to an outlier."""
    scale = np.ones(len(residual))
    for each in np.unique(analyte):
        scale[analyte == each] = max(_student_scale(residual[analyte == each]), 2 * _SMALLEST_LOG_SCALE_SD)
    return (STUDENT_DEGREES + 1) / (STUDENT_DEGREES + (residual / scale) ** 2)


def _log_offsets(model: PopulationModel, data: FitData, value: Array) -> Array:
    """What is added to each output before logs are taken. Small values are mostly noise, unless error is proportional.

    An output with additive error that is not a drug's level may well be a logarithm already, so it is bent little.
    """
    offset = np.ones(len(model.errors))
    for analyte, (name, error) in enumerate(model.errors.items()):
        level, own = data.level(analyte), value[data.study.samples.analyte == analyte]
        offset[analyte] = 0.1 * (own.min(initial=0.01 * level) if error in POSITIVE_ERRORS else level)
        if data.in_equations and error == "additive" and name not in model.structure.zero_until_dosed:
            offset[analyte] = level
    return offset


def _typical_step(
    layout: ParameterLayout, linear: scoring.Linearisation, response: Array, from_guess: Array, reach: float
) -> Array:
    """The Gauss-Newton step in the typical values and βs, with every patient's η solved for."""
    effects = slice(layout.betas.stop)
    row, multiplier, unit = layout.row[effects], layout.multiplier[:, effects], layout.unit[effects]
    pull, limit = _PULL_TO_GUESS / unit**2, reach * unit * layout.free[effects]
    score = (multiplier * (response - np.matvec(linear.gain, response))[:, row]).sum(axis=0)
    curvature = np.einsum("ia,ib,iab->ab", multiplier, multiplier, linear.information[:, row][:, :, row])
    step = np.zeros(len(from_guess))
    step[effects] = scoring.best_step(score - pull * from_guess[effects], curvature + np.diag(pull), -limit, limit)
    return step


def _error_terms(model: PopulationModel, data: FitData, value: Array, predicted: Array) -> dict[str, float]:
    """Error terms that match the rough fit's residuals, and err on the large side."""
    terms: dict[str, float] = {}
    for analyte, (name, error) in enumerate(model.errors.items()):
        own = data.study.samples.analyte == analyte
        level = data.level(analyte)
        a, b = {"additive": (level, 0.0), "proportional": (1e-3 * level, 1.0)}.get(error, (0.2 * level, 0.8))
        relative = (value[own] - predicted[own]) / (a + b * np.maximum(np.abs(predicted[own]), 0.5 * value[own]))
        if error == "lognormal":
            a, relative = 1.0, np.log(value[own] / np.maximum(predicted[own], 1e-3 * value[own]))
        scale = 0.3
        if own.any():
            size = _student_scale(relative) if model.is_student(name) else math.sqrt(np.mean(relative**2))
            scale = max(1.25 * size, 0.05)
        terms |= {f"{name}_additive": scale * a, f"{name}_proportional": scale * b}
    return {name: terms[name] for name in model.error_terms}


def _disposition(values: Mapping[str, float], data: FitData) -> tuple[float, list[float]]:
    """k, and the rates of the exponentials that the disposition has, slowest first."""
    cl = values["cl"] if "cl" in values else values["vmax"] / (values["km"] + data.level(0))
    k = cl / values["v"]
    if "q" not in values:
        return k, [k]
    k12, k21 = values["q"] / values["v"], values["q"] / values["v2"]
    fast = 0.5 * (k + k12 + k21 + math.sqrt((k + k12 - k21) ** 2 + 4 * k12 * k21))
    return k, [k * k21 / fast, fast]


def absorption_is_slowest(values: Mapping[str, float], data: FitData) -> bool:
    """Whether the curve's tail is put down to absorption, not elimination: flip-flop kinetics."""
    return not data.in_equations and "ka" in values and values["ka"] < _disposition(values, data)[1][0]


def flip_flop_alternatives(
    model: PopulationModel, values: Mapping[str, float], data: FitData
) -> Iterator[dict[str, float]]:
    """Yield the other typical values that give the same curve, by swapping ka with a rate of the disposition."""
    if isinstance(model.structure, System) or "ka" not in values or {"ka", "v"} & set(model.held):
        return
    k, rates = _disposition(values, data)
    for rate in rates:
        factor = rate / values["ka"]
        swapped = {**values, "ka": rate, "v": values["v"] * factor}
        if "q" in values:
            k21 = values["q"] / values["v2"]
            k12 = sum(rates) - rate + values["ka"] - k21 - k / factor
            if k12 <= 0:
                continue
            swapped |= {"q": k12 * swapped["v"], "v2": k12 * swapped["v"] / k21}
        yield swapped
