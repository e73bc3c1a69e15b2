"""The design report's section on PK/PD sampling: typical profiles with the sampling times, and expected precision."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from reports.design import sampling_tables
from reports.design.tables import Results, Table
from reports.figures.palette import INK, MUTED, RULE
from reports.figures.style import legend, panels, series, svg_figure, wrapped

_LEGEND_COLUMNS, _NAME_LETTERS, _TITLE_LETTERS = 4, 22, 80


@dataclass(frozen=True)
class SamplingSection:
    """This is what `sampling_section` of sampling.html shows."""

    patients: str
    figure: str
    times: Table
    precision: Table
    warnings: list[str]
    notes: list[str]


def section(results: Results) -> SamplingSection:
    """Build the section from the result of `rules.design.sampling.sampling_precision`."""
    return SamplingSection(
        sampling_tables.patients(results),
        typical_profiles(results),
        sampling_tables.times(results),
        sampling_tables.precision(results),
        sampling_tables.warnings(results),
        results["notes"],
    )


@svg_figure
def typical_profiles(results: Results) -> Figure:
    profiles = results["profiles"]
    arms = dict.fromkeys(arm for profile in profiles.values() for arm in profile["levels"])
    looks = {arm: series(order) for order, arm in enumerate(arms)}
    entries = [
        (Line2D([], [], color=look.colour, marker=look.marker), wrapped(arm, _NAME_LETTERS))
        for arm, look in looks.items()
    ]
    if any(profile["lloq"] for profile in profiles.values()):
        entries.append((Line2D([], [], color=INK, linestyle=":", linewidth=0.8), "Limit of quantification"))
    lines = max(text.count("\n") + 1 for _, text in entries)
    legend_in = 0.1 + 0.16 * lines * -(-len(entries) // _LEGEND_COLUMNS)
    figure, plots = panels(len(profiles), height_in=min(1.5, 4.5 / len(profiles)), legend_in=legend_in)
    for plot, (name, profile) in zip(plots, profiles.items(), strict=True):
        sampled_h, time_h = results["sampling_h"][name], profile["time_h"]
        for at_h in sampled_h:
            plot.axvline(at_h, color=RULE, linewidth=0.5, zorder=0)
        for arm, levels in profile["levels"].items():
            look = looks[arm]
            plot.plot(time_h, levels, color=look.colour, linewidth=0.9)
            plot.plot(sampled_h, np.interp(sampled_h, time_h, levels), look.marker, color=look.colour, zorder=3)
        if profile["lloq"]:
            plot.axhline(profile["lloq"], color=MUTED, linestyle=":", linewidth=0.8)
        title = profile["label"] + (f", {profile['unit']}" if profile["unit"] else "")
        plot.set(title=wrapped(title, _TITLE_LETTERS).split("\n")[0], xlabel="Hours from the first dose")
        plot.margins(x=0.01)
    legend(figure, entries, _LEGEND_COLUMNS)
    return figure
