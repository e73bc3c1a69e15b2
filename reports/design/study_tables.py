"""These functions turn a design study's results into tables of text."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from reports.design.findings import with_bounds
from reports.design.tables import Results, Table, value_at, with_error
from reports.formats import ABSENT, exact, hours, number, regimen, tenths
from rules.protocol import CONTROL, Protocol
from rules.simulation.exact_rates import exact_bounds

DAYS_PER_MONTH = 365.25 / 12
_ROLES = {"alternative": "Works", "null": "No benefit", "toxic": "Works, toxic"}
_STOPPING = {
    "reached": "Trials that get there",
    "graduate": "An arm graduates",
    "stop_futility": "One stops for futility",
    "stop_safety": "One stops for safety",
    "stopped_by_monitoring": "A check has stopped one",
    "added": "One is added",
    "last": "Enrolment ends",
}
_ESTIMATED = {"gain": "True gain", "cumulative_toxicity": "True cumulative toxicity"}


def main_scenarios(results: Results) -> dict[str, Results]:
    """Every scenario but the nulls, of which only the first."""
    nulls = [name for name, found in results["scenarios"].items() if found["role"] == "null"]
    return {name: found for name, found in results["scenarios"].items() if name not in nulls[1:]}


def exposures(results: Results, protocol: Protocol) -> Table:
    unit, edges_h = results["exposures"]["unit"], protocol.toxicity_edges_h
    # With a single toxicity interval, the two areas are one column.
    columns = {
        f"Highest concentration, {unit}": "peak",
        f"AUC over {hours(edges_h[1])}, {unit} × h": "acute_auc",
        f"AUC over {hours(edges_h[-1])}, {unit} × h": "total_auc",
    }
    rows = [
        [name, *(_median_and_range(found[key]) for key in columns.values())]
        for name, found in results["exposures"]["regimens"].items()
    ]
    return Table(["Regimen", *columns], rows)


def _median_and_range(found: Mapping[str, float]) -> str:
    return f"{number(found['median'])} ({number(found['lower'])} to {number(found['upper'])})"


def regimens(protocol: Protocol) -> Table:
    waiting = "May be added" if protocol.enrolment.max_added_arms else "Not tried"
    rows = [
        [
            name,
            regimen(value),
            ("Starts" if name in protocol.starting_regimens else waiting)
            + ", reference" * (name == protocol.reference_regimen),
        ]
        for name, value in protocol.regimens.items()
    ]
    return Table(["Regimen", "Doses", "Role"], rows)


def scenarios(results: Results) -> Table:
    rows = [
        [
            *(name, _ROLES[found["role"]], found["description"]),
            *(tenths(found["truth"][CONTROL][key]) for key in ("efficacy", "mortality")),
        ]
        for name, found in results["scenarios"].items()
    ]
    return Table(["Scenario", "The drug", "Description", "Control's efficacy, %", "Control's ICU mortality, %"], rows)


def error_rates(results: Results) -> Table:
    rows = [
        [
            *(name, _ROLES[found["role"]], f"{found['false_graduation']['trials']:,}"),
            *(with_bounds(found[key]) for key in ("false_graduation", "power")),
        ]
        for name, found in results["scenarios"].items()
    ]
    return Table(["Scenario", "The drug", "Trials", "A wrong regimen graduates", "A right one graduates"], rows)


def by_sample_size(results: Results, sizes: Sequence[int]) -> Table:
    rows = []
    for name, found in results["scenarios"].items():
        key, label = ("false_graduation", "Type I error") if found["role"] == "null" else ("power", "Power")
        if len(found["by_sample_size"]) > 1:
            rates = {row["maximum"]: row[key] for row in found["by_sample_size"]}
            rows.append([name, label, *(with_bounds(rates[size]) for size in sizes)])
    return Table(["Scenario", "Rate", *(f"{size} patients" for size in sizes)], rows)


def stopping(results: Results, protocol: Protocol) -> Table:
    unused = {
        "stopped_by_monitoring": not protocol.monitoring.each_event,
        "added": not protocol.enrolment.max_added_arms,
    }
    events = [event for event in _STOPPING if not unused.get(event)]
    rows = [
        [
            "" if line else name,
            f"Interim {step['interim']}" if step["interim"] else "Final",
            f"{step['patients']:.0f}",
            *(
                ABSENT if event in ("added", "last") and not step["interim"] else tenths(step[event])
                for event in events
            ),
        ]
        for name, found in main_scenarios(results).items()
        for line, step in enumerate(found["stopping"])
    ]
    return Table(["Scenario", "Analysis", "Mean patients", *(_STOPPING[event] for event in events)], rows)


def widest_bound(results: Results) -> float:
    """The furthest that an exact bound can lie from a rate among any scenario's trials, in points."""
    trials = min(found["false_graduation"]["trials"] for found in results["scenarios"].values())
    return 100 * max(exact_bounds(count, trials)[1] - count / trials for count in range(trials // 2 + 1))


def size_and_duration(results: Results) -> Table:
    rows = [
        [name, *_spread(found, "sample_size"), *_spread(found, "duration_days", DAYS_PER_MONTH)]
        for name, found in results["scenarios"].items()
    ]
    columns = (f"{unit}: {what}" for unit in ("Patients", "Months") for what in ("mean", "middle 90%", "most"))
    return Table(["Scenario", *columns], rows)


def _spread(found: Results, key: str, unit: float = 1) -> list[str]:
    spread = found["spread"][key]
    low, high, most = (spread["percentiles"][level] / unit for level in ("5", "95", "100"))
    return [tenths(spread["mean"] / unit), f"{low:.0f} to {high:.0f}", f"{most:.0f}"]


def safety(results: Results) -> Table:
    rows = [
        [
            *(name, ", ".join(unsafe_arms(found)), *_spread(found, "patients_on_unsafe_arms")),
            *(with_bounds(found[key]) for key in ("unsafe_arms_stopped", "unsafe_graduation")),
        ]
        for name, found in results["scenarios"].items()
        if unsafe_arms(found)
    ]
    patients = (f"Patients on them: {what}" for what in ("mean", "middle 90%", "most"))
    return Table(["Scenario", "Unsafe arms", *patients, "All stop for safety", "One graduates"], rows)


def unsafe_arms(found: Results) -> list[str]:
    return [name for name in found["unsafe_regimens"] if found["patients"].get(name)]


def false_alarms(results: Results) -> Table:
    rows = [
        [name, with_bounds(found["safe_arm_stopped"]), with_error(found, "icu_mortality")]
        for name, found in results["scenarios"].items()
    ]
    return Table(["Scenario", "A safe arm stops for safety", "Patients who die in the ICU, %"], rows)


def bias_and_coverage(results: Results) -> Table:
    rows = []
    for name, found in main_scenarios(results).items():
        for line, arm in enumerate(arm for arm in found["estimates"] if arm != CONTROL):
            row = ["" if line else name, arm, f"{found['estimates'][arm]['gain']['trials']:,}"]
            for quantity in _ESTIMATED:
                row.append(tenths(round(value_at(found, "estimates", arm, quantity, "truth"), 1) + 0.0))
                row += [
                    with_error(found, "estimates", arm, quantity, "bias"),
                    _coverage(found["estimates"][arm][quantity]),
                ]
            rows.append(row)
    columns = (each for label in _ESTIMATED.values() for each in (label, "Bias", "Coverage, %"))
    return Table(["Scenario", "Arm", "Trials", *columns], rows)


def _coverage(found: Mapping[str, float]) -> str:
    lower, upper = exact_bounds(round(found["coverage"] * found["trials"] / 100), int(found["trials"]))
    return f"{found['coverage']:.0f} ({100 * lower:.0f} to {100 * upper:.0f})"


def definitions(results: Results) -> Iterator[tuple[str, str | None, Table]]:
    """Give the first scenario's every value, and each other's differences from the earlier one that is most like it."""
    earlier: dict[str, dict[str, str]] = {}
    for name, found in results["scenarios"].items():
        values = dict(_flattened({k: v for k, v in found["definition"].items() if k not in ("name", "description")}))
        changes = {
            other: [key for key in its | values if values.get(key) != its.get(key)] for other, its in earlier.items()
        }
        like, keys = min(changes.items(), key=lambda pair: len(pair[1]), default=(None, list(values)))
        yield name, like, Table(["Key", "Value"], [[key, values.get(key, "not given")] for key in keys])
        earlier[name] = values


def _flattened(tree: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for section, content in tree.items():
        if isinstance(content, Mapping) and any(isinstance(value, Mapping | list) for value in content.values()):
            yield from ((f"{section}.{key}", _text(value)) for key, value in content.items())
        else:
            yield section, _text(content)


def _text(value: Any, nested: bool = False) -> str:
    if isinstance(value, Mapping):
        text = ", ".join(f"{key} {_text(each, True)}" for key, each in value.items())
    elif isinstance(value, list):
        text = ", ".join(_text(each, True) for each in value)
    else:
        return exact(value) if type(value) is float else value if isinstance(value, str) else json.dumps(value)
    return f"({text})" if nested else text
