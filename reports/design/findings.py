"""These sentences give a design study's conclusions, for the report's first page and for the terminal."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from reports.design.tables import Results
from reports.formats import ABSENT
from reports.protocol_changes import ProtocolChange, protocol_changes
from rules.protocol import Protocol
from rules.simulation.calibration import Candidate
from rules.simulation.designs import Design
from rules.wording import listed

Rate = Mapping[str, Any]

# One-sided, in percent.
USUAL_TYPE_I_ERRORS = (2.5, 5, 10)
USUAL_POWER = 80
_USUAL = "Confirmatory trials usually allow 2.5%, and phase II trials often 5% or 10%."


@dataclass(frozen=True)
class Finding:
    headline: str
    detail: str
    warning: bool


def with_bounds(rate: Rate | None) -> str:
    """A rate with its exact 95% bounds: 7.0% (2.9 to 13.9)."""
    if not rate or not rate["trials"]:
        return ABSENT
    return "{percent:.1f}% ({lower:.1f} to {upper:.1f})".format(**rate)


def findings(results: Results) -> list[Finding]:
    found = [_type_i_error(results["type_i_error"]), *map(_power, results["power"].items())]
    if results["calibration"]:
        found.insert(1, _calibration(results))
    if failed := results["failed_trials"]:
        found.append(Finding(f"{failed:,} of the simulated trials failed.", "Every rate is among the others.", True))
    return found


def _type_i_error(rate: Rate) -> Finding:
    exceeded = [usual for usual in USUAL_TYPE_I_ERRORS if rate["percent"] > usual]
    held = next((usual for usual in USUAL_TYPE_I_ERRORS if rate["percent"] <= usual), None)
    doubts = []
    if possible := [usual for usual in exceeded if rate["lower"] <= usual]:
        doubts.append(f"under {possible[0]:g}%")
    if held and rate["upper"] > held:
        doubts.append(f"as high as {rate['upper']:.1f}%")
    doubt = f" With so few simulated trials, it could truly be {', or '.join(doubts)}." if doubts else ""
    advice = " The command prop calibrate finds thresholds that hold a chosen rate." * bool(exceeded)
    if not held:
        headline = "The simulated type I error is over all the usual rates."
    elif exceeded:
        within = f", but within {held:g}%" * (rate["upper"] <= held)
        headline = (
            f"The simulated type I error is over the usual {listed([f'{usual:g}%' for usual in exceeded])}{within}."
        )
    elif doubts:
        headline = f"These trials are too few to show that the type I error is within {held:g}%."
    else:
        headline = "The type I error is within the usual rates."
    return Finding(headline, _USUAL + doubt + advice, bool(exceeded or doubts))


def changed_since_calibration(results: Results) -> list[ProtocolChange]:
    """How the simulated protocol differs from the one that its calibration chose."""
    if not (calibration := results["calibration"]) or not calibration["chosen"]:
        return []
    given = Protocol.model_validate(calibration["protocol"])
    calibrated = Candidate(**calibration["chosen"]).calibrated(given, Design(calibration["design"]))
    return protocol_changes(calibrated, Protocol.model_validate(results["protocol"]))


def _calibration(results: Results) -> Finding:
    calibration = results["calibration"]
    target = calibration["target"]["false_graduation"]
    if not calibration["chosen"]:
        return Finding(
            f"Calibration found no thresholds that meet its aims, with a type I error of {target:g}%.", "", True
        )
    if not Design(calibration["design"]).fits_pkpd:
        detail = f"They were chosen for the design {calibration['design']}, whose models this trial does not use."
        return Finding("The calibrated thresholds do not hold for this trial.", detail, True)
    if changed_since_calibration(results):
        return Finding("This protocol is not the one that calibration chose.", "Section 6 lists the differences.", True)
    doubts = []
    if not calibration["confirmed"]:
        doubts.append("The calibration's own trials did not confirm that.")
    if results["type_i_error"]["lower"] > target:
        doubts.append("Here it is higher, by more than chance explains.")
    if results["seed"] == calibration["seed"]:
        doubts.append("This report reuses the seed that chose them, which flatters them.")
    return Finding(f"The thresholds were calibrated to a type I error of {target:g}%.", " ".join(doubts), bool(doubts))


def _power(named: tuple[str, Rate]) -> Finding:
    name, rate = named
    doubt = " The simulated trials are too few to be sure." * (rate["lower"] < USUAL_POWER <= rate["upper"])
    if rate["percent"] >= USUAL_POWER:
        return Finding(f"The simulated power under “{name}” reaches the usual {USUAL_POWER}%.", doubt.strip(), False)
    missed = f"A drug that works this well would be missed in {100 - rate['percent']:.0f} of 100 trials."
    return Finding(f"The simulated power under “{name}” is below the usual {USUAL_POWER}%.", missed + doubt, True)


def summary_lines(results: Results) -> list[str]:
    worst = results["type_i_error"]
    return [
        *([f"DRAFT. {' '.join(results['shortcuts'])}"] if results["draft"] else []),
        f"Type I error: {with_bounds(worst)} under {worst['scenario']}, the null scenario in which it was highest",
        *(f"Power: {with_bounds(rate)} under {name}" for name, rate in results["power"].items()),
        "In brackets are exact 95% bounds.",
        *(f"{finding.headline} {finding.detail}".strip() for finding in findings(results)),
    ]
