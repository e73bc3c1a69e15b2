"""The structural models written plainly and integrated by SciPy, for the solver to be held against."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


def scipy_profiles(structure, parameters, dosing, time_h):
    """Concentration, AUC and biomarker [3, times] of one patient."""
    p = dict(zip(structure.parameters, parameters, strict=True))
    turnover = structure.turnover
    starts = dosing.time_h + p.get("tlag", 0)
    doses = list(zip(starts, dosing.amount_mg, dosing.duration_h, strict=True))

    def slopes(_, state, infusion):
        depot, central, peripheral, _, y = state
        c = max(central / p["v"], 0)
        eliminated = p["cl"] * c if "cl" in p else p["vmax"] * c / (p["km"] + c)
        exchanged = p["q"] * (c - peripheral / p["v2"]) if "q" in p else 0
        absorbed = p.get("ka", 0) * depot
        change = 0
        if turnover:
            imax, hill = p.get("imax", turnover.imax), p.get("hill", turnover.hill)
            effect = imax * c**hill / (p["ic50"] ** hill + c**hill)
            change = {
                "inhibits_production": p["kin"] * (1 - effect) - p["kout"] * y,
                "stimulates_production": p["kin"] * (1 + effect) - p["kout"] * y,
                "inhibits_loss": p["kin"] - p["kout"] * (1 - effect) * y,
                "stimulates_loss": p["kin"] - p["kout"] * (1 + effect) * y,
            }[turnover.action]
        return [-absorbed, absorbed + infusion - eliminated - exchanged, exchanged, c, change]

    state = np.array([0, 0, 0, 0, p["kin"] / p["kout"] if turnover else 1.0])
    states = np.tile(state, (len(time_h), 1))
    for start, end in pairwise(sorted({*starts, *(starts + dosing.duration_h), max(time_h)})):
        state[0 if "ka" in p else 1] += sum(amount for at, amount, hours in doses if at == start and not hours)
        infusion = sum(amount / hours for at, amount, hours in doses if at <= start < at + hours)
        path = solve_ivp(
            slopes, (start, end), state, "LSODA", args=(infusion,), rtol=1e-9, atol=1e-12, dense_output=True
        )
        if (inside := (time_h > start) & (time_h <= end)).any():
            states[inside] = path.sol(time_h[inside]).T
        state = path.y[:, -1].copy()
    return np.array([states[:, 1] / p["v"], states[:, 3], states[:, 4]])
