"""The calibration report gives the verdict, the thresholds, their error rates on fresh trials, and the search."""

from dataclasses import dataclass

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from reports.design import calibration_tables
from reports.design.tables import Results, Table
from reports.figures.palette import INK, MUTED
from reports.figures.style import legend, panels, series, svg_figure, wrapped
from reports.rendering import render_html

_LEGEND_COLUMNS = 4
# The plot stops at this many times the target, so that the curves can be told apart where they cross it.
_HIGHEST_SHOWN = 6


@dataclass(frozen=True)
class CalibrationView:
    """All that the macro `calibration` of calibration_parts.html needs. `notes` leaves out the verdict's reasons."""

    results: Results
    verdict: str
    notes: list[str]
    scenarios: Table
    search: Table
    confirmation: Table | None
    curve: str | None


def calibration_view(results: Results) -> CalibrationView:
    return CalibrationView(
        results,
        calibration_tables.VERDICTS[results["verdict"]],
        [note for note in results["notes"] if note not in results["reasons"]],
        calibration_tables.scenarios(results),
        calibration_tables.search(results),
        calibration_tables.confirmation(results) if results["confirmation"] else None,
        _threshold_curve(results) if results["curve"] and len(results["curve"]["graduate_probability"]) > 1 else None,
    )


def calibration_html(results: Results, on_screen: bool = False) -> str:
    """Fill the report's template. `on_screen` puts the stylesheet in the page itself."""
    frame = {"trial_id": results["protocol"]["id"], "session": "DESIGN", "cut": None}
    return render_html("calibration.html", **frame, view=calibration_view(results), on_screen=on_screen)


@svg_figure
def _threshold_curve(results: Results) -> Figure:
    curve, target = results["curve"], results["target"]["false_graduation"]
    thresholds, by_null = curve["graduate_probability"], curve["false_graduation"]
    labels = [wrapped(name, 22) for name in by_null]
    lines = -(-(len(labels) + 2) // _LEGEND_COLUMNS) * max(label.count("\n") + 1 for label in labels)
    figure, (plot,) = panels(height_in=1.9, top_in=0.1, legend_in=0.1 + 0.16 * lines)
    entries: list[tuple[Line2D, str]] = []
    for order, (label, rates) in enumerate(zip(labels, by_null.values(), strict=True)):
        look = series(order)
        (line,) = plot.plot(thresholds, rates, color=look.colour, marker=look.marker, drawstyle="steps-post")
        line.set(markevery=(0.02 * order, 0.12), linewidth=0.9)
        entries.append((line, label))
    entries.append((plot.axhline(target, color=MUTED, linestyle="--", linewidth=0.8), "Target"))
    if chosen := results["chosen"]:
        entries.append((plot.axvline(chosen["graduate_probability"], color=INK, linestyle=":"), "Chosen"))
    highest = min(max(target, *map(max, by_null.values())), _HIGHEST_SHOWN * target)
    plot.set(xlabel="Graduation threshold", ylabel="False graduation, %", ylim=(-0.02 * highest, 1.08 * highest))
    plot.set_xlim(thresholds[0] - 0.005, 1)
    plot.grid(axis="y")
    legend(figure, entries, _LEGEND_COLUMNS)
    return figure
