"""Reference cases that analyse the shipped simulated trials, against regression values and against NUTS."""

import json
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from app.folder.analysis import FolderAnalysis
from app.operations.qualification.reference import Reference, near
from app.reference import TRIAL_FOLDERS
from reports.qualification import Check
from rules.analysis import cross_check
from rules.analysis.evidence import Options
from rules.analysis.result import Analysis

_TRIALS = ("toxic-arms", "saturable", "weak-effect")
_SEED = 1
# Relative. The data say little about the other variances, so they are not compared.
_PARAMETER_TOLERANCES = {
    **dict.fromkeys(("cl", "v"), 0.04),
    **dict.fromkeys(("pk_proportional", "pd_proportional"), 0.06),
    **dict.fromkeys(("ka", "ic50", "omega_cl", "omega_v"), 0.12),
    **dict.fromkeys(("kin", "kout", "vmax"), 0.2),
    "km": 0.4,
}
_SUMMARY_TOLERANCES = {"mean": 0.015, "lower": 0.025, "upper": 0.025}


def references() -> Iterator[Reference]:
    for name in _TRIALS:
        source = (
            f"The simulated trial in app/reference/trials/{name}, from its files to its decisions. The expected "
            "values are regression values that ship in its expected.json. They show that the results have not "
            "changed, and are no independent proof that they are right. The tolerances allow for SAEM's random draws."
        )
        yield Reference(f"The trial {name}", source, partial(_trial_checks, name))
    source = (
        f"The trial {_TRIALS[0]} again. PyMC's models, sampled by nutpie in this run, give the expected values, and "
        "quadrature the ones found. Both use the same PK/PD fit. A tolerance is at least four Monte Carlo errors."
    )
    yield Reference("Quadrature against NUTS", source, _cross_checks)


def compared(actual: Mapping[str, Any], expected: Mapping[str, Any]) -> Iterator[Check]:
    """Compare an analysis's JSON with an expected.json."""
    found = dict(_leaves(actual))
    # The likelihood is nearly flat along the ridge of Vmax and Km, so equally good fits differ more.
    probability = 0.06 if "km" in expected["pkpd"]["parameters"] else 0.04
    want_arms, got_arms = (", ".join(sorted(document["allocation"])) for document in (expected, actual))
    yield Check(quantity="Arms with an allocation", expected=want_arms, actual=got_arms)
    for path, want in _leaves(expected):
        tolerance = _SUMMARY_TOLERANCES.get(path[-1], probability) if isinstance(want, float) else None
        if path[0] == "pkpd":
            if path[2] not in _PARAMETER_TOLERANCES:
                continue
            tolerance = want * _PARAMETER_TOLERANCES[path[2]]
        yield Check(quantity=".".join(path), expected=want, actual=found.get(path, "missing"), tolerance=tolerance)


def _trial_checks(name: str) -> Iterator[Check]:
    yield from compared(_analysed(name, with_nuts=False).document(), _expected(name))


def _cross_checks() -> Iterator[Check]:
    found = _analysed(_TRIALS[0], with_nuts=True).cross_check
    assert found
    yield Check(quantity="The engines agree, and NUTS sampled well", expected=True, actual=found.passed)
    for each in found.comparisons:
        yield near(
            each.quantity, each.nuts, each.quadrature, max(each.tolerance, cross_check.MONTE_CARLO_ERRORS * each.mcse)
        )


def _analysed(name: str, *, with_nuts: bool) -> Analysis:
    job = FolderAnalysis.prepare(TRIAL_FOLDERS / name, _expected(name)["cut"])
    return job.run(_SEED, Options(cross_check=with_nuts, details=False, trust=False, forecast=False))


def _expected(name: str) -> dict[str, Any]:
    return json.loads((TRIAL_FOLDERS / name / "expected.json").read_bytes())


def _leaves(tree: Mapping[str, Any], path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    for key, value in tree.items():
        yield from _leaves(value, (*path, key)) if isinstance(value, dict) else [((*path, key), value)]
