"""This module sets each arm's observed discharges and deaths beside the model's, and finds where the model misses."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import bdtr, bdtrc

from models.arrays import Array, Indices
from models.efficacy import EfficacyPosterior
from models.incidence import cumulative_incidence
from rules.analysis.competing_risks import leaving_icu
from rules.analysis.result import CurveMisfit, DischargeCurves
from rules.analysis.trust.review import Groups
from rules.follow_up import Course
from rules.protocol import CONTROL, Protocol

_CURVE_POINTS = 25
# A miss must both matter and be hard to put down to chance. The chance is small since many points are compared.
_LEAST_GAP = 0.10
_MOST_CHANCE = 0.002


def discharge_curves(
    protocol: Protocol, groups: Groups, efficacy: EfficacyPosterior, arms: Sequence[str]
) -> dict[str, DischargeCurves]:
    time_h = np.linspace(0, protocol.efficacy.follow_up_h, _CURVE_POINTS)
    modelled = dict(zip((CONTROL, *protocol.regimens), efficacy.curves(time_h), strict=True))
    curves = {}
    for arm in (CONTROL, *arms):
        times, incidence = cumulative_incidence(*_exits(groups.on(arm)), causes=2)
        start = [0.0] if len(times) else []
        curves[arm] = DischargeCurves(
            observed_time_h=start + times.tolist(),
            observed_discharge=start + incidence[0].tolist(),
            observed_death=start + incidence[1].tolist(),
            modelled_time_h=time_h.tolist(),
            modelled=modelled[arm].discharge,
            modelled_death=modelled[arm].death,
        )
    return curves


def misfits(groups: Groups, curves: Mapping[str, DischargeCurves]) -> list[CurveMisfit]:
    """Compare the modelled discharges with the observed, in all patients together and then in each arm."""
    time_h = np.array(curves[CONTROL].modelled_time_h)
    modelled = {arm: np.array([point.mean for point in curve.modelled]) for arm, curve in curves.items()}
    found = []
    for arm, courses in ((None, groups.on(*curves)), *((arm, groups.on(arm)) for arm in curves)):
        if followed := [course for course in courses if course.efficacy]:
            expected = np.mean([modelled[course.patient.arm] for course in followed], axis=0)
            found.append(_worst_miss(arm, followed, time_h, expected))
    return [misfit for misfit in found if misfit]


def _worst_miss(arm: str | None, courses: Sequence[Course], time_h: Array, expected: Array) -> CurveMisfit | None:
    """Treat the observed share at each time as binomial, among as many patients as censoring has left."""
    exit_h, cause = _exits(courses)
    times, incidence = cumulative_incidence(exit_h, cause, causes=2)
    discharged, died = np.pad(incidence, ((0, 0), (1, 0)))[:, np.searchsorted(times, time_h, side="right")]
    lost = (exit_h < time_h[:, None] - 1e-6) & (cause == 0)
    staying = ((exit_h > time_h[:, None]) | (cause == 0)) & ~lost
    share_staying = 1 - discharged - died
    followed = np.where(share_staying > 1e-9, staying.sum(axis=1) / np.maximum(share_staying, 1e-9), np.inf)
    n = np.rint(np.minimum(followed, (~lost).sum(axis=1))).astype(int)
    seen, p = np.rint(discharged * n), expected.clip(0, 1)
    chance = np.where(np.abs(discharged - p) >= _LEAST_GAP, 2 * np.minimum(bdtr(seen, n, p), bdtrc(seen - 1, n, p)), 1)
    if chance[worst := chance.argmin()] > _MOST_CHANCE:
        return None
    return CurveMisfit(arm=arm, time_h=time_h[worst], observed=discharged[worst], modelled=p[worst])


def _exits(courses: Sequence[Course]) -> tuple[Array, Indices]:
    """Return the hours at risk and their ends: 0 for censoring, 1 for discharge and 2 for death."""
    exits = [leaving_icu(course) for course in courses if course.efficacy]
    causes = [0 if cause is None else 1 + cause for _, cause in exits]
    return np.array([time_h for time_h, _ in exits], float), np.array(causes, dtype=np.int64)
