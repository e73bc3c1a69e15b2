"""These functions write the parts of `calibration.json`, and the calibrated protocol. Rates are in percent."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

from app.intake.protocol_edits import Changes, changed_protocol
from app.intake.protocols import protocol_yaml, read_protocol
from app.problems import InvalidInputError
from app.simulation.calibration_request import CalibrationRequest
from rules.simulation import Scenario, Truth
from rules.simulation.calibration import Candidate, Rates
from rules.simulation.calibration_checks import Confirmation, worst_null
from rules.simulation.scenario import Targets

RESULTS = "calibration.json"
ByScenario = dict[str, Rates]
_EARLIER_VERDICT = re.compile(r"\A# Calibrated for .*\n(# (On \d|NOT CONFIRMED: |A live trial runs ).*\n)*")


def candidate_row(candidate: Candidate, null: ByScenario, alternative: ByScenario) -> dict[str, Any]:
    return asdict(candidate) | {
        "false_graduation": {name: _measured(found.false, found) for name, found in null.items()},
        "power": {name: _measured(found.correct, found) for name, found in alternative.items()},
    }


def _measured(rate: float, found: Rates) -> dict[str, float]:
    lower, upper = found.bounds(rate)
    return {
        "percent": round(100 * rate, 3),
        "mcse": round(100 * math.sqrt(rate * (1 - rate) / found.trials), 3),
        "trials": found.trials,
        "sample_size": round(found.sample_size, 1),
        "count": round(rate * found.trials),
        "lower": round(100 * lower, 3),
        "upper": round(100 * upper, 3),
    }


def threshold_curve(through: Candidate, null: Mapping[Candidate, ByScenario]) -> dict[str, Any]:
    """The search's false graduation at each graduation threshold, with the other settings those of `through`."""
    along = sorted(c for c in null if replace(c, graduate_probability=through.graduate_probability) == through)
    return {
        "maximum": through.maximum,
        "futility_probability": through.futility_probability,
        "graduate_probability": [candidate.graduate_probability for candidate in along],
        "false_graduation": {name: [round(100 * null[c][name].false, 3) for c in along] for name in null[through]},
    }


def scenario_summary(role: str, scenario: Scenario, truth: Truth, targets: Targets) -> dict[str, Any]:
    return {
        "role": role,
        "description": scenario.description,
        "truth": {
            arm: {key: round(100 * p, 3) for key, p in found.items()} for arm, found in truth.probabilities.items()
        },
        "targets": targets.model_dump(mode="json"),
        "unsafe_regimens": list(truth.unsafe),
    }


def protocol_text(
    request: CalibrationRequest, chosen: Candidate, confirmation: Confirmation, source: bytes | None
) -> str:
    """Return the calibrated protocol under its verdict. It keeps the comments of `source`, the given one's file."""
    design, protocol, worst = request.chosen_design, request.protocol, worst_null(confirmation.null)
    lower, upper = worst.bounds(worst.false)
    lines = [
        f"Calibrated for {design} to {request.false_graduation:.2%} false graduation. See {RESULTS}.",
        f"On {worst.trials} fresh null trials it was {worst.false:.2%} (exact 95% bounds {lower:.2%} to {upper:.2%}).",
        *(f"NOT CONFIRMED: {reason}" for reason in confirmation.reasons),
    ]
    if not design.fits_pkpd:
        lines.append("A live trial runs the PROP models, for which these thresholds do not hold.")
    # A scenario's name may hold a Unicode line break, which would end the comment.
    header = "".join(f"# {' '.join(line.split())}\n" for line in lines)
    calibrated = chosen.calibrated(protocol, design)
    if source:
        changes: Changes = {
            (section, key): value
            for section in ("enrolment", "efficacy")
            for key, value in getattr(calibrated, section)
            if value != getattr(getattr(protocol, section), key)
        }
        text = header + _EARLIER_VERDICT.sub("", changed_protocol(source, changes, "protocol")[0])
        with suppress(InvalidInputError):
            if read_protocol(text).model_dump() == calibrated.model_dump():
                return text
    return header + protocol_yaml(calibrated)
