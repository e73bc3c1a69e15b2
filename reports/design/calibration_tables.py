"""These functions turn a calibration's results into tables of text, for the report and the terminal alike."""

from collections.abc import Mapping
from typing import Any

from reports.design.tables import Results, Table
from reports.formats import ABSENT
from rules.protocol import CONTROL

VERDICTS = {
    "confirmed": "confirmed",
    "too_few_trials": "NOT CONFIRMED, too few trials",
    "not_confirmed": "NOT CONFIRMED",
    "no_candidate": "NO DESIGN FOUND",
}
_SETTINGS = {"maximum": "Maximum", "futility_probability": "Futile below", "graduate_probability": "Graduate at"}
_MEASURES = {"false_graduation": "False graduation, %", "power": "Power, %"}


def with_bounds(rate: Mapping[str, Any]) -> str:
    """A rate with its exact 95% bounds: 2.40 (1.77 to 3.17)."""
    return "{percent:.2f} ({lower:.2f} to {upper:.2f})".format_map(rate)


def search(results: Results) -> Table:
    """A row for each candidate, with its worst null scenario, and its power under each alternative."""
    alternatives = list(results["search"][0]["power"])
    rows = []
    for row in results["search"]:
        name, worst = max(row["false_graduation"].items(), key=lambda item: item[1]["percent"])
        is_chosen = results["chosen"] and results["chosen"].items() <= row.items()
        rows.append(
            [
                *("chosen" if is_chosen else "", *(f"{row[key]:g}" for key in _SETTINGS), name, with_bounds(worst)),
                *(with_bounds(row["power"][name]) for name in alternatives),
            ]
        )
    powers = (f"Power in {name}, %" for name in alternatives)
    return Table(["", *_SETTINGS.values(), "Worst null", _MEASURES["false_graduation"], *powers], rows)


def confirmation(results: Results) -> Table:
    """A row for each setting and each scenario, with the calibrated protocol beside the one that was given."""
    designs = [results["confirmation"][key] for key in ("calibrated", "uncalibrated")]
    rows = [[label, "", "", *(f"{design[key]:g}" for design in designs)] for key, label in _SETTINGS.items()]
    for key, label in _MEASURES.items():
        for name, rate in designs[0][key].items():
            rows.append([label, name, f"{rate['trials']:,}", *(with_bounds(design[key][name]) for design in designs)])
    for key in _MEASURES:
        for name, rate in designs[0][key].items():
            sizes = (f"{design[key][name]['sample_size']:.1f}" for design in designs)
            rows.append(["Mean patients", name, f"{rate['trials']:,}", *sizes])
    return Table(["Measure", "Scenario", "Trials", "Calibrated", "Uncalibrated"], rows)


def scenarios(results: Results) -> Table:
    """A row for each scenario. A range runs over the starting arms."""
    arms, rows = results["protocol"]["starting_regimens"], []
    for name, scenario in results["scenarios"].items():
        truth = scenario["truth"]
        spans = (_span([truth[arm][key] for arm in arms]) for key in ("gain", "acute_toxicity", "cumulative_toxicity"))
        rows.append(
            [
                *(name, scenario["role"], ", ".join(scenario["targets"]["graduate"]) or ABSENT),
                *(_span([truth[CONTROL][key]]) for key in ("efficacy", "mortality")),
                *spans,
            ]
        )
    control = "Control's discharge, %", "Control's ICU mortality, %"
    drug = "Gain, points", "Acute toxicity, %", "Cumulative toxicity, %"
    return Table(["Scenario", "Role", "Should graduate", *control, *drug], rows)


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{end:z.1f}".replace("-", "−") for end in (min(values), max(values))))
