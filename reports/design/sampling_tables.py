"""These functions word and tabulate a schedule's expected precision, for the terminal and the design report."""

from collections.abc import Mapping

from reports.design.tables import Results, Table
from reports.formats import ABSENT, count, number, tenths


def _schedules(results: Results) -> Mapping[str, Results]:
    """Return each schedule that has any sample, by the word that tells it from the other."""
    if "optimised" not in results:
        return {"": results}
    present = {"Present": results} if any(results["sampling_h"].values()) else {}
    return present | {"Proposed": results["optimised"]}


def patients(results: Results) -> str:
    controls = round(results["controls"])
    return count(results["patients"], "dosed patient") + (
        f" and about {count(controls, 'control')}" if controls else ""
    )


def times(results: Results) -> Table:
    schedules = _schedules(results)
    return Table(
        ["Output", *(label or "Hours" for label in schedules)],
        [
            [name, *(", ".join(f"{t:g}" for t in each["sampling_h"][name]) or "none" for each in schedules.values())]
            for name in results["sampling_h"]
        ],
    )


def precision(results: Results) -> Table:
    schedules = _schedules(results)

    def cells(name: str, schedule: Results) -> tuple[str, str]:
        if name in schedule["unidentified"]:
            return ABSENT, "not identified"
        return number(schedule["se"][name], 2), tenths(schedule["rse"][name])

    return Table(
        ["Parameter", "Value", *(f"{label} {title}".strip() for label in schedules for title in ("SE", "RSE%"))],
        [
            [name, number(results["values"][name]), *(c for each in schedules.values() for c in cells(name, each))]
            for name in results["rse"]
        ],
    )


def warnings(results: Results) -> list[str]:
    schedules = _schedules(results).items()
    return [f"{label} times. {text}" if label else text for label, each in schedules for text in each["warnings"]]


def efficiency(results: Results) -> str:
    before, after = (sum(map(len, each["sampling_h"].values())) for each in (results, results["optimised"]))
    if not before:
        return "There are no present times to compare with."
    if (percent := results["optimised"]["efficiency"]) is None:
        return "There is no efficiency, since that needs two schedules that identify the same parameters."
    return (
        f"With {count(after, 'sample')} a patient against {before}, the proposed times have {percent:.0f}% of the "
        f"present D-efficiency. They need {100 / percent:.2f} times the patients for the same overall precision."
    )
