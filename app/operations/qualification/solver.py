"""Reference cases that compare the compiled PK/PD solver with closed forms and SciPy."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import lambertw

from app.operations.qualification.reference import Reference, near
from models.arrays import Array
from models.pkpd.data import Dosing
from models.pkpd.specification import Structure, Turnover
from models.pkpd.structural.profiles import Profiles, predict
from reports.qualification import Check

_VALUES = {"ka": 1.5, "cl": 12, "v": 80, "q": 6, "v2": 150, "vmax": 9, "km": 1.3, "kin": 2, "kout": 0.2, "ic50": 1.1}
_DOSE_MG = 200.0
_DOSES_H = (0.0, 24.0, 48.0)
_TIMES_H = np.array([0.5, 6.0, 26.0, 60.0])
_CLOSED_FORM, _NUMERICAL = 1e-9, 1e-3


def _solved(structure: Structure, doses_h: tuple[float, ...] = _DOSES_H, duration_h: float = 0.0) -> Profiles:
    dosing = Dosing(np.array(doses_h), np.full(len(doses_h), _DOSE_MG), np.full(len(doses_h), duration_h))
    return predict(structure, np.array([[_VALUES[name] for name in structure.parameters]]), dosing, _TIMES_H)


def _compared(name: str, expected: Array, actual: Array | None, relative: float) -> Iterator[Check]:
    assert actual is not None
    for time_h, want, got in zip(_TIMES_H, expected, actual[0], strict=True):
        yield near(f"{name} at {time_h:g} h", want, got, relative * want)


def _superposed(after_one_dose: Callable[[float], float]) -> Array:
    return np.array([sum(after_one_dose(t - dose_h) for dose_h in _DOSES_H if t > dose_h) for t in _TIMES_H])


def _closed_forms() -> Iterator[Check]:
    ka, cl, v, q, v2, vmax, km = (_VALUES[name] for name in ("ka", "cl", "v", "q", "v2", "vmax", "km"))
    k, oral = cl / v, _solved(Structure("oral"))
    scale = _DOSE_MG * ka / (v * (ka - k))
    bateman = _superposed(lambda t: scale * (np.exp(-k * t) - np.exp(-ka * t)))
    yield from _compared("Oral: mg/L", bateman, oral.concentration, _CLOSED_FORM)
    area = _superposed(lambda t: scale * (np.expm1(-ka * t) / ka - np.expm1(-k * t) / k))
    yield from _compared("Oral: AUC", area, oral.auc, _CLOSED_FORM)

    infused = _superposed(lambda t: -_DOSE_MG / 3 / cl * np.expm1(-k * min(t, 3)) * np.exp(-k * max(t - 3, 0)))
    found = _solved(Structure("infusion"), duration_h=3).concentration
    yield from _compared("Infusion over 3 h: mg/L", infused, found, _CLOSED_FORM)

    rates = np.array([[-k - q / v, q / v2], [q / v, -q / v2]])
    two = _superposed(lambda t: _DOSE_MG / v * expm(rates * t)[0, 0])
    found = _solved(Structure("bolus", compartments=2)).concentration
    yield from _compared("Two compartments: mg/L", two, found, _CLOSED_FORM)

    saturable = km * lambertw(_DOSE_MG / v / km * np.exp((_DOSE_MG - vmax * _TIMES_H) / v / km)).real
    found = _solved(Structure("bolus", "michaelis_menten"), doses_h=(0.0,)).concentration
    yield from _compared("Michaelis-Menten bolus: mg/L", saturable, found, _NUMERICAL)


def _by_scipy() -> Iterator[Check]:
    ka, v, vmax, km, kin, kout, ic50 = (_VALUES[name] for name in ("ka", "v", "vmax", "km", "kin", "kout", "ic50"))

    def slopes(_: float, state: Array) -> list[float]:
        gut_mg, c, _auc, y = state
        return [-ka * gut_mg, (ka * gut_mg - vmax * c / (km + c)) / v, c, kin * ic50 / (ic50 + c) - kout * y]

    state, states = np.array([0, 0, 0, kin / kout]), []
    for start_h in _DOSES_H:
        state[0] += _DOSE_MG
        path = solve_ivp(slopes, (start_h, start_h + 24), state, "DOP853", rtol=1e-11, atol=1e-13, dense_output=True)
        states += [path.sol(t) for t in _TIMES_H if start_h < t <= start_h + 24]
        state = path.y[:, -1].copy()
    _, concentration, auc, biomarker = np.transpose(states)
    found = _solved(Structure("oral", "michaelis_menten", turnover=Turnover()))
    yield from _compared("Concentration", concentration, found.concentration, _NUMERICAL)
    yield from _compared("AUC", auc, found.auc, _NUMERICAL)
    yield from _compared("Biomarker", biomarker, found.biomarker, _NUMERICAL)


_SETTING = f"Doses of {_DOSE_MG:g} mg a day, with {', '.join(f'{name} = {x:g}' for name, x in _VALUES.items())}."
REFERENCES = (
    Reference(
        "The PK solver against closed forms",
        "Bateman's function and its integral, the infusion formula, SciPy's matrix exponential, and Lambert's W for "
        f"one saturable dose. {_SETTING}",
        _closed_forms,
    ),
    Reference(
        "The PK/PD solver against SciPy",
        f"Oral doses, saturable elimination and inhibited turnover, by DOP853 at a tolerance of 1e-11. {_SETTING}",
        _by_scipy,
    ),
)
