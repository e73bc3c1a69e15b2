"""These plots show benefit against risk, and observed discharges beside the model's."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from reports.figures.palette import ACCENT, ALERT, BAND, INK, MUTED, RULE, WASH
from reports.figures.style import legend, panels, percent_axis, svg_figure, wrapped
from rules.analysis.result import Analysis, DischargeCurves
from rules.protocol import Protocol

_LABEL_PT = 7.5
_NEAREST_PT = 6
_MARKERS: dict[str, dict[str, Any]] = {
    "Tried": {"marker": "o", "color": ACCENT, "markersize": 5, "zorder": 4},
    "Not tried": {"marker": "s", "color": ACCENT, "markerfacecolor": "white", "markersize": 6.5, "zorder": 3},
    "To be added": {"marker": "*", "color": INK, "markersize": 9, "zorder": 5},
}
Box = tuple[float, float, float, float]


@svg_figure
def benefit_against_risk(protocol: Protocol, analysis: Analysis, labels: Mapping[str, str]) -> Figure:
    """Each regimen's gain over control against its cumulative toxicity. `labels` are short names for the points."""
    figure, (plot,) = panels(height_in=2.7, top_in=0.1, left_in=0.6, right_in=0.2, legend_in=0.25)
    limit, margin = protocol.toxicity.cumulative_limit, protocol.efficacy.margin
    points, kinds, gains, risks = {}, set(), [0.0, 100 * margin], [limit]
    for name, regimen in {**analysis.experimental_arms, **analysis.candidates}.items():
        if regimen.gain is None:
            continue
        risk, gain = regimen.cumulative_toxicity, 100 * np.array([regimen.gain.lower, regimen.gain.upper])
        x, y = risk.mean, 100 * regimen.gain.mean
        kind = "To be added" if name == analysis.add_arm else "Not tried" if name in analysis.candidates else "Tried"
        plot.plot([risk.lower, risk.upper, np.nan, x, x], [y, y, np.nan, *gain], color=RULE, linewidth=0.8)
        plot.plot(x, y, **_MARKERS[kind])
        acute = " †" if regimen.acute_toxicity.mean >= protocol.toxicity.acute_limit else ""
        points[name] = (x, y, labels[name] + acute)
        kinds.add(kind)
        gains.extend(gain)
        risks.append(risk.upper)
    room = 0.08 * (max(gains) - min(gains)) or 1
    bottom, top = min(gains) - room, max(gains) + room
    plot.fill([0, limit, limit, 0], [100 * margin, 100 * margin, top, top], color=WASH, zorder=0)
    plot.axhline(0, color=MUTED, linewidth=0.5)
    limits = plot.axhline(100 * margin, color=ALERT, linestyle="--", linewidth=0.8)
    plot.axvline(limit, color=ALERT, linestyle="--", linewidth=0.8)
    plot.set(xlim=(0, min(1.02, 1.1 * max(risks))), ylim=(bottom, top))
    plot.set(xlabel="Cumulative toxicity", ylabel="Gain in discharge over control (points)")
    percent_axis(plot.xaxis)
    _label_points(plot, list(points.values()), corner=(limit, 100 * margin))
    entries = [(Line2D([], [], linestyle="", **look), kind) for kind, look in _MARKERS.items() if kind in kinds]
    legend(figure, [*entries, (limits, "Toxicity limit and margin")], columns=4)
    return figure


def _label_points(plot: Axes, points: list[tuple[float, float, str]], corner: tuple[float, float]) -> None:
    """Give each label the nearest place clear of others and of the lines through `corner`, with a leader if far."""
    points_per_pixel = 72 / plot.figure.dpi
    places = [plot.transData.transform((x, y)) * points_per_pixel for x, y, _ in points]
    frame = np.array(plot.bbox.extents) * points_per_pixel
    taken: list[Box] = [(x - 4, y - 4, x + 4, y + 4) for x, y in places]
    line_x, line_y = plot.transData.transform(corner) * points_per_pixel
    taken += [(line_x, frame[1], line_x, frame[3]), (frame[0], line_y, frame[2], line_y)]
    for (x, y, text), (at_x, at_y) in zip(points, places, strict=True):
        half_width, half_height = 0.33 * _LABEL_PT * len(text) + 1, 0.6 * _LABEL_PT
        for distance, turn in ((d, t) for d in range(_NEAREST_PT, 150, 8) for t in (1, 3, 7, 5, 0, 4, 2, 6)):
            across, up = math.cos(turn * math.pi / 4), math.sin(turn * math.pi / 4)
            dx, dy = across * distance + round(across) * half_width, up * distance + round(up) * half_height
            box = (at_x + dx - half_width, at_y + dy - half_height, at_x + dx + half_width, at_y + dy + half_height)
            inside = frame[0] <= box[0] and frame[1] <= box[1] and box[2] <= frame[2] and box[3] <= frame[3]
            if inside and not any(_overlap(box, other) for other in taken):
                break
        taken.append(box)
        leader = {"arrowstyle": "-", "color": MUTED, "linewidth": 0.4, "shrinkA": 0} if distance > _NEAREST_PT else None
        plot.annotate(text, (x, y), (dx, dy), textcoords="offset points", ha="center", va="center", arrowprops=leader)


def _overlap(a: Box, b: Box) -> bool:
    return a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3]


def discharge_curves(curves: Sequence[tuple[str, DischargeCurves]]) -> list[str]:
    """A panel for each (title, curves): the cumulative incidence of discharge and of death, over the model's curve.

    Each row of panels is a picture of its own, so that a page can break between them.
    """
    columns = 2 if len(curves) <= 2 else 4 if len(curves) == 4 else 3
    return [_row_of_curves(curves[start : start + columns], columns) for start in range(0, len(curves), columns)]


@svg_figure
def _row_of_curves(curves: Sequence[tuple[str, DischargeCurves]], columns: int) -> Figure:
    titles = [wrapped(title, {2: 44, 3: 26, 4: 18}[columns]) for title, _ in curves]
    title_in = 0.1 + 0.135 * max(title.count("\n") + 1 for title in titles)
    figure, plots = panels(len(curves), columns, height_in=1.25, left_in=0.42, top_in=title_in, legend_in=0.25)
    for plot, title, (_, curve) in zip(plots, titles, curves, strict=True):
        time_h, modelled = curve.modelled_time_h, curve.modelled
        plot.fill_between(time_h, [m.lower for m in modelled], [m.upper for m in modelled], color=BAND, linewidth=0)
        (model,) = plot.plot(time_h, [m.mean for m in modelled], color=ACCENT, linestyle="--")
        (seen,) = plot.step(curve.observed_time_h, curve.observed_discharge, where="post", color=INK)
        (died,) = plot.step(curve.observed_time_h, curve.observed_death, where="post", color=ALERT, linestyle=":")
        if deaths := curve.modelled_death:
            band = [m.lower for m in deaths], [m.upper for m in deaths]
            plot.fill_between(time_h, *band, color=ALERT, alpha=0.13, linewidth=0)
            (fatal,) = plot.plot(time_h, [m.mean for m in deaths], color=ALERT, linestyle="-.", linewidth=0.7)
        if not curve.observed_time_h:
            plot.text(0.04, 0.9, "No outcomes", transform=plot.transAxes, color=MUTED)
        plot.set(title=title, xlim=(0, 1.02 * time_h[-1]), ylim=(-0.03, 1.02), xlabel="Hours from randomisation")
        percent_axis(plot.yaxis)
    entries = [(seen, "Discharged"), (died, "Died in the ICU"), (model, "Model"), (Patch(color=BAND), "95% interval")]
    if deaths:
        entries[2:3] = [(model, "Model: discharged"), (fatal, "Model: died")]
    legend(figure, entries, columns=len(entries))
    return figure
