"""The plots of a design study's report."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from reports.design.findings import USUAL_POWER, USUAL_TYPE_I_ERRORS
from reports.design.study_tables import DAYS_PER_MONTH
from reports.design.tables import DECISIONS, Results, opened_arms
from reports.figures.palette import ACCENT, ALERT, BAND, INK, MUTED, WASH
from reports.figures.style import WIDTH_IN, legend, panels, series, svg_figure

_NAME_LETTERS = 20
_NAMES_IN = 1.25
_ENDINGS = {"graduate": ACCENT, "inconclusive": BAND, "stop_futility": MUTED, "stop_safety": ALERT}
_VISIBLE_SHARE = 0.02


@svg_figure
def concentrations(exposures: Results, names: Sequence[str]) -> Figure:
    """Every plot has the scales of all the regimens, and ends where the last median has all but vanished."""
    every = exposures["regimens"].values()
    top = max(max(found["concentration"]["upper"]) for found in every)
    end_h = max(_visible_until_h(found) for found in every)
    figure, plots = panels(len(names), min(max(len(names), 2), 4), height_in=1.25, left_in=0.5, right_in=0.05)
    for place, (plot, name) in enumerate(zip(plots, names, strict=True)):
        found = exposures["regimens"][name]
        days, curve = np.array(found["time_h"]) / 24, found["concentration"]
        plot.fill_between(days, curve["lower"], curve["upper"], color=BAND, linewidth=0)
        plot.plot(days, curve["median"], color=ACCENT, linewidth=0.9)
        plot.set(title=_short(name), xlabel="Days from the first dose", xlim=(0, end_h / 24), ylim=(0, 1.03 * top or 1))
        plot.set_ylabel("" if place % 4 else exposures["unit"])
    return figure


def _visible_until_h(found: Results) -> float:
    median = np.array(found["concentration"]["median"])
    last = np.flatnonzero(median >= _VISIBLE_SHARE * median.max())[-1]
    return found["time_h"][min(last + 1, len(median) - 1)]


@svg_figure
def rates_by_size(results: Results) -> Figure:
    swept = {name: found for name, found in results["scenarios"].items() if len(found["by_sample_size"]) > 1}
    figure, (errors, power) = panels(2, 2, height_in=1.7, legend_in=0.1 + 0.16 * -(-len(swept) // 4))
    sizes, entries = np.array(results["sample_sizes"]), []
    for order, (name, found) in enumerate(swept.items()):
        plot, key = (errors, "false_graduation") if found["role"] == "null" else (power, "power")
        beside = [other for other in swept if swept[other]["role"] == found["role"]]
        x = sizes + 0.012 * np.ptp(sizes) * (beside.index(name) - (len(beside) - 1) / 2)
        lower, percent, upper = (
            [row[key][end] for row in found["by_sample_size"]] for end in ("lower", "percent", "upper")
        )
        look = series(order)
        plot.vlines(x, lower, upper, color=look.colour, linewidth=0.7)
        entries.append((plot.plot(x, percent, color=look.colour, marker=look.marker, clip_on=False)[0], _short(name)))
    for plot, title, usual in ((errors, "Type I error", USUAL_TYPE_I_ERRORS), (power, "Power", [USUAL_POWER])):
        for rate in usual:
            plot.axhline(rate, color=MUTED, linewidth=0.6, linestyle=(0, (4, 3)), zorder=1)
        plot.axvline(results["protocol"]["enrolment"]["maximum"], color=WASH, linewidth=16, zorder=0)
        plot.set(title=title, xlabel="Most patients", ylabel="Trials, %", xticks=sizes)
        plot.set_ylim(0, 100 if plot is power else min(plot.get_ylim()[1], 100))
        plot.margins(x=0.08)
    legend(figure, entries, 4)
    return figure


@svg_figure
def endings(scenarios: Mapping[str, Results]) -> Figure:
    """A bar of a reserve regimen is as long as the share of trials that added it."""
    regimens = next(iter(scenarios.values()))["truth"]
    arms = [arm for arm in regimens if any(arm in opened_arms(found) for found in scenarios.values())]
    figure, plots = _side_by_side([_short(name) for name in scenarios], arms, legend_in=0.25)
    for plot, found in zip(plots, scenarios.values(), strict=True):
        left = np.zeros(len(arms))
        for ending, colour in _ENDINGS.items():
            shares = np.array([found["decisions"][ending][arm] for arm in arms])
            plot.barh(range(len(arms)), shares, 0.72, left, color=colour, edgecolor="white", linewidth=0.5)
            for row in np.flatnonzero(shares >= 12).tolist():
                ink = INK if colour == BAND else "white"
                plot.text(
                    left[row] + shares[row] / 2, row, f"{shares[row]:.0f}", color=ink, ha="center", va="center_baseline"
                )
            left += shares
        plot.set(xlim=(0, 100), xticks=(0, 50, 100), xlabel="Trials, %")
    labels = DECISIONS | {"inconclusive": "Inconclusive"}
    legend(figure, [(Patch(color=colour), labels[ending]) for ending, colour in _ENDINGS.items()], 4)
    return figure


@svg_figure
def spreads(scenarios: Mapping[str, Results]) -> Figure:
    figure, plots = _side_by_side(["Sample size", "Duration"], list(scenarios), legend_in=0.25)
    measures = (("sample_size", 1, "Patients"), ("duration_days", DAYS_PER_MONTH, "Months to the final analysis"))
    for plot, (key, unit, label) in zip(plots, measures, strict=True):
        for row, found in enumerate(scenarios.values()):
            at = {level: value / unit for level, value in found["spread"][key]["percentiles"].items()}
            plot.hlines(row, at["0"], at["100"], color=MUTED, linewidth=0.5)
            plot.hlines(row, at["5"], at["95"], color=BAND, linewidth=6)
            plot.hlines(row, at["25"], at["75"], color=ACCENT, linewidth=6)
            plot.plot(at["50"], row, color=ACCENT, marker="o", markerfacecolor="white")
        plot.set(xlabel=label, xlim=(0, 1.04 * plot.get_xlim()[1]))
        plot.grid(axis="x")
    entries = [
        (Line2D([], [], color=ACCENT, marker="o", markerfacecolor="white", linestyle=""), "Median"),
        (Patch(color=ACCENT), "Middle half"),
        (Patch(color=BAND), "Middle 90%"),
        (Line2D([], [], color=MUTED, linewidth=0.5), "All trials"),
    ]
    legend(figure, entries, 4)
    return figure


def _side_by_side(titles: Sequence[str], rows: Sequence[str], legend_in: float) -> tuple[Figure, list[Axes]]:
    """Panels that share one column of names."""
    height_in = min(0.19 * len(rows) + 0.1, 7)
    figure, plots = panels(len(titles), len(titles), height_in=height_in, legend_in=legend_in)
    names = [_short(name) for name in rows]
    names_share = min(0.2 + 0.06 * max(map(len, names)), _NAMES_IN) / WIDTH_IN
    width = (1 - names_share) / len(titles)
    for column, (plot, title) in enumerate(zip(plots, titles, strict=True)):
        box = plot.get_position()
        plot.set_position((names_share + column * width, box.y0, width - 0.035, box.height))
        plot.set(title=title, ylim=(len(rows) - 0.4, -0.6))
        plot.set_yticks(range(len(rows)), [""] * len(rows) if column else names)
        plot.tick_params(axis="y", length=0, labelcolor=INK)
    return figure, plots


def _short(name: str) -> str:
    """A long name keeps both ends, since names often differ only in their last letters."""
    return name if len(name) <= _NAME_LETTERS else f"{name[: _NAME_LETTERS - 9]}…{name[-8:]}"
