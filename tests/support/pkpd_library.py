"""Each library model is written again here for SciPy's stiff solver, with a study design that identifies it."""

from dataclasses import dataclass
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp

from models.pkpd.data import Dosing, Observations, Subject
from models.pkpd.population import Population
from models.pkpd.specification import Output, PopulationModel
from models.pkpd.structural.library import LIBRARY
from models.pkpd.structural.profiles import predict_outputs
from models.pkpd.structural.systems import Declaration, system_of


def model_of(equations, outputs, values, *, no_variability=(), fixed=None, **keys):
    declaration = Declaration(equations, tuple(outputs), {**values, **(fixed or {})}, **keys)
    assert declaration.problems() == []
    return PopulationModel(
        system_of(declaration),
        covariates=declaration.covariate_effects(),
        fixed=fixed or {},
        no_variability=no_variability,
        outputs={name: Output(error) for name, error in outputs.items()},
    )


def by_scipy(derivatives, start, dosing, time_h, into=0):
    """The states [state, times], by LSODA, restarted at each dose and at each infusion's end."""
    ends_h = dosing.time_h + dosing.duration_h
    y, found = np.array(start, dtype=float), np.tile(np.array(start, dtype=float)[:, None], len(time_h))
    for begin, end in pairwise(np.unique([0, *dosing.time_h, *ends_h, time_h[-1]])):
        y[into] += dosing.amount_mg[(dosing.time_h == begin) & (dosing.duration_h == 0)].sum()
        running = (dosing.time_h <= begin) & (begin < ends_h)
        inflow = np.eye(len(y))[into] * (dosing.amount_mg[running] / dosing.duration_h[running]).sum()
        inside = (begin < time_h) & (time_h <= end)
        solution = solve_ivp(
            lambda t, y, inflow=inflow: np.add(derivatives(t, *y), inflow),
            (begin, end),
            y,
            "LSODA",
            np.unique([*time_h[inside], end]),
            rtol=1e-9,
            atol=1e-16,
        )
        found[:, inside], y = solution.y[:, : inside.sum()], solution.y[:, -1]
    return found


def _oral(p, depot, central):
    return -p.ka * depot, p.ka * depot - p.cl * central / p.v


def _three_compartments(p, solve):
    def rates(t, a1, a2, a3):
        to_2, to_3 = p.q2 * (a1 / p.v - a2 / p.v2), p.q3 * (a1 / p.v - a3 / p.v3)
        return -p.cl * a1 / p.v - to_2 - to_3, to_2, to_3

    return {"pk": solve(rates, [0] * 3)[0] / p.v}


def _transit_absorption(p, solve):
    def rates(t, *a):
        flow = [0, *(4 / p.mtt * amount for amount in a[:4]), p.cl / p.v * a[4]]
        return -np.diff(flow)

    return {"pk": solve(rates, [0] * 5)[4] / p.v}


def _parallel_elimination(p, solve):
    def rates(t, a1, a2):
        c, exchange = a1 / p.v, p.q * (a1 / p.v - a2 / p.v2)
        return -(p.cl + p.vmax / (p.km + c)) * c - exchange, exchange

    return {"pk": solve(rates, [0, 0])[0] / p.v}


def _parent_metabolite(p, solve):
    y = solve(lambda t, d, a, m: (*_oral(p, d, a), p.cl * a / p.v - p.clm * m / p.vm), [0] * 3)
    return {"pk": y[1] / p.v, "metabolite": y[2] / p.vm}


def _effect_compartment(p, solve):
    a, site = solve(lambda t, a, site: (-p.cl * a / p.v, p.ke0 * (a / p.v - site)), [0, 0])
    return {"pk": a / p.v, "pd": p.baseline - p.baseline * p.imax * site / (p.ic50 + site)}


def _turnover_recovery(p, solve):
    def rates(t, d, a, y):
        level = p.healthy + p.healthy * p.excess * np.exp(-p.krec * t)
        return *_oral(p, d, a), p.kout * (level / (1 + a / p.v / p.ic50) - y)

    y = solve(rates, [0, 0, p.healthy * (1 + p.excess)])
    return {"pk": y[1] / p.v, "pd": y[2]}


def _viral_clearance(p, solve):
    y = solve(lambda t, d, a, _: (*_oral(p, d, a), -p.slope / 24 * (1 + p.emax * a / (p.ec50 * p.v + a))), [0, 0, p.v0])
    return {"pk": y[1] / p.v, "pd": y[2]}


def _target_cell_limited(p, solve):
    made = p.r0 * p.delta * p.c / p.infectivity

    def rates(t, d, a, target, infected, virus):
        new = p.infectivity * target * virus
        return *_oral(p, d, a), -new, new - p.delta * infected, made * infected / (1 + a / p.v / p.ec50) - p.c * virus

    y = solve(rates, [0, 0, 1, p.c * 10**p.v0 / made, 10**p.v0])
    return {"pk": y[1] / p.v, "pd": np.log10(1 + y[4])}


@dataclass(frozen=True)
class Case:
    name: str
    reference: object
    doses_mg: tuple
    dosed_h: tuple
    sampled_h: tuple
    duration_h: float = 0.0

    @property
    def model(self):
        entry = LIBRARY[self.name]
        keys = {"normal": entry.normal, "logit": entry.logit, "no_variability": tuple(entry.fixed)}
        return model_of(entry.equations, entry.outputs, entry.initial, fixed=entry.fixed, **keys)

    @property
    def population(self):
        model, entry = self.model, LIBRARY[self.name]
        errors = {name: 0.1 if name.endswith("proportional") else 0.2 for name in model.error_terms}
        return Population(model, {**entry.initial, **{f"omega_{name}": 0.3 for name in model.varying}, **errors})

    def dosing(self, dose_mg):
        ones = np.ones(len(self.dosed_h))
        return Dosing(np.array(self.dosed_h, dtype=float), dose_mg * ones, self.duration_h * ones)

    def largest_error(self, patients, seed=0, effort="full"):
        """The largest relative difference from SciPy. A value under 1e-6 of its curve's peak is judged against that,
        and a log10 viral load by the load itself.
        """
        population, time_h = self.population, np.array(self.sampled_h, dtype=float)
        structure, worst = population.model.structure, 0.0
        for k, row in enumerate(population.draw([{}] * patients, np.random.default_rng(seed))):
            dosing, p = self.dosing(self.doses_mg[-1 - k % 2]), dict(zip(structure.parameters, row, strict=True))
            found = predict_outputs(structure, row[None], dosing, time_h, effort)
            expected = self.reference(SimpleNamespace(**p), lambda f, y, d=dosing: by_scipy(f, y, d, time_h))
            for name, values in expected.items():
                if name == "pd" and LIBRARY[self.name].biomarker_scale == "log10":
                    worst = max(worst, np.abs(10 ** (found[name][0] - values) - 1).max())
                    continue
                size = np.maximum(np.abs(values), 1e-6 * np.abs(values).max())
                worst = max(worst, (np.abs(found[name][0] - values) / size).max())
        return worst

    def subjects(self, patients, seed):
        rng = np.random.default_rng(seed)
        dosings = [self.dosing(self.doses_mg[k % len(self.doses_mg)]) for k in range(patients)]
        return simulated(self.population, dosings, np.array(self.sampled_h, dtype=float), rng)


def simulated(population, dosings, time_h, rng, covariates=None):
    covariates = covariates or [{}] * len(dosings)
    true = predict_outputs(population.model.structure, population.draw(covariates, rng), dosings, time_h)
    seen = {name: population.measure(name, values, rng) for name, values in true.items()}
    return [
        Subject.of(f"{k:03}", dosing, {name: Observations(time_h, x[k]) for name, x in seen.items()}, covariates[k])
        for k, dosing in enumerate(dosings)
    ]


_DAY = (0.3, 0.7, 1.5, 3, 6, 12, 23.5)
_WEEK = (*_DAY, 30, 47.5, 60, 72, 96, 120, 144)
_TWICE_DAILY = tuple(range(0, 120, 12))
CASES = {
    case.name: case
    for case in (
        Case("three_compartments", _three_compartments, (100, 300), (0,), (0.15, *_DAY, 36, 60, 96), 0.1),
        Case("transit_absorption", _transit_absorption, (100, 300), (0, 24), (0.5, 1, 2, 3, 5, 12, 23.5, 26, 48)),
        Case("parallel_elimination", _parallel_elimination, (60, 200, 600), (0,), (2, 12, *range(48, 700, 60)), 1),
        Case("parent_metabolite", _parent_metabolite, (100, 300), (0, 24), _WEEK[:-3]),
        Case("effect_compartment", _effect_compartment, (50, 200, 800), (0,), (0.1, *_DAY, 36)),
        Case("turnover_recovery", _turnover_recovery, (0, 100, 300), (0, 24), (*_WEEK, 200, 300)),
        Case("viral_clearance", _viral_clearance, (0, 50, 400), _TWICE_DAILY, _WEEK),
        Case(
            "target_cell_limited",
            _target_cell_limited,
            (0, 50, 200),
            (24, 36, 48, 60),
            (1, 12, 24.5, 26, *_WEEK[7:], 200),
        ),
    )
}
