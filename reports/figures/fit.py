"""These plots diagnose a population PK/PD fit: convergence, goodness of fit and the visual predictive check.

`quantity` is what was measured, as an axis names it.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from models.arrays import Array, Indices
from models.pkpd.results import AnalyteDiagnostics, Curve, FitDiagnostics, Residuals
from reports.figures.palette import ACCENT, ALERT, BAND, INK, MUTED, WASH
from reports.figures.style import dots, legend, panels, svg_figure, wrapped

_MOST_POINTS = 1200
_MOST_CENSORED_MARKS = 150
_CENSORED = {"v": "Below the limit, drawn at the limit", "^": "Above the limit, drawn at the limit"}
_TIME = "Hours from the first dose"


@svg_figure
def convergence(diagnostics: FitDiagnostics) -> Figure:
    """Each estimated value by iteration."""
    traces = diagnostics.trace
    figure, plots = panels(len(traces), 5, height_in=0.55, left_in=0.48, top_in=0.2, bottom_in=0.2)
    for plot, (name, values) in zip(plots, traces.items(), strict=True):
        last = max(len(values) - 1, 1)
        plot.axvspan(diagnostics.smoothing_starts_at, last, color=WASH, linewidth=0)
        plot.plot(values, color=ACCENT, linewidth=0.7)
        # The first steps from a poor start would flatten all the rest.
        settled = np.array(values[len(values) // 20 :], float)
        if np.isfinite(settled).all() and len(settled) and (room := 0.15 * np.ptp(settled)) > 1e-6 * abs(settled[-1]):
            plot.set_ylim(settled.min() - room, settled.max() + room)
        plot.set_title(name if len(name) <= 22 else f"{name[:21]}…", fontsize=7, loc="center")
        plot.set(xlim=(0, last), xticks=[0, last])
        plot.yaxis.set_major_locator(MaxNLocator(2))
        plot.yaxis.set_major_formatter("{x:.4g}")
        plot.tick_params(labelsize=6, pad=1.5)
    return figure


@svg_figure
def goodness_of_fit(residuals: Residuals, columns: int = 2) -> Figure:
    """Observed against both predictions, and weighted residuals against time and prediction."""
    observed, censored = np.array(residuals.observed, float), np.array(residuals.censored, bool)
    weighted, individual = np.array(residuals.weighted_residual, float), np.array(residuals.individual_prediction)
    shown = _thinned(np.flatnonzero(~censored), _MOST_POINTS, keep=np.nan_to_num(np.abs(weighted)))
    below = _thinned(np.flatnonzero(censored), _MOST_CENSORED_MARKS)
    figure, plots = panels(4, columns, height_in=4.6 / columns, top_in=0.08, legend_in=0.2 if len(below) else 0)
    predictions = {"Typical prediction": np.array(residuals.population_prediction), "Own prediction": individual}
    for plot, (label, predicted) in zip(plots, predictions.items(), strict=False):
        dots(plot, predicted[shown], observed[shown])
        marks = _censored_marks(plot, residuals, predicted, below)
        both = np.concatenate([predicted, observed, [0]])
        ends = np.array([np.nanmin(both), 1.04 * np.nanmax(both) or 1])
        plot.plot(ends, ends, color=INK, linewidth=0.7)
        plot.set(xlabel=label, ylabel="Observed", xlim=ends, ylim=ends)
    reach = 1.08 * max(3.0, np.abs(weighted[np.isfinite(weighted)]).max(initial=0))
    against = {"Hours from first dose": np.array(residuals.time_h), "Own prediction": individual}
    for plot, (label, x) in zip(plots[2:], against.items(), strict=True):
        plot.axhspan(-1.96, 1.96, color=WASH, linewidth=0)
        dots(plot, x[shown], weighted[shown])
        plot.axhline(0, color=INK, linewidth=0.7)
        plot.set(xlabel=label, ylabel="Weighted residual", ylim=(-reach, reach))
    if len(below):
        legend(figure, list(marks.values()), columns=len(marks))
    return figure


def is_thinned(residuals: Residuals) -> bool:
    """Whether `goodness_of_fit` draws only a sample of the points."""
    below = sum(residuals.censored)
    return below > _MOST_CENSORED_MARKS or len(residuals.censored) - below > _MOST_POINTS


@svg_figure
def predictive_check(analyte: AnalyteDiagnostics, quantity: str, height_in: float = 2.4) -> Figure:
    """Observed percentiles by time, over the ranges in which the fitted model expects them."""
    label = wrapped(quantity, int(18 * height_in))
    figure, (plot,) = panels(height_in=height_in, left_in=0.6 + 0.13 * label.count("\n"), top_in=0.08, legend_in=0.25)
    bands = sorted(analyte.predictive_check, key=lambda band: band.percentile)
    for index, band in enumerate(bands):
        middle = index == len(bands) // 2
        if len(band.time_h) > 1:
            plot.fill_between(band.time_h, band.lower, band.upper, color=ACCENT, alpha=0.32 if middle else 0.14, lw=0)
        else:
            plot.vlines(band.time_h, band.lower, band.upper, color=ACCENT, alpha=0.25, linewidth=12)
        plot.plot(band.time_h, band.observed, "o-" if middle else "^--", color=INK, linewidth=0.9, markersize=2.8)
    plot.set(xlabel=_TIME, ylabel=label)
    plot.yaxis.set_label_coords(-0.065, 0.5)
    outer = " and ".join(f"{band.percentile:g}th" for index, band in enumerate(bands) if index != len(bands) // 2)
    entries = [
        (Line2D([], [], color=INK, marker="o", markersize=2.8, linewidth=0.9), "Observed median"),
        (Line2D([], [], color=INK, marker="^", markersize=2.8, linewidth=0.9, linestyle="--"), f"{outer} percentiles"),
        (Patch(color=BAND), "Expected by the model, 90% interval"),
    ]
    legend(figure, entries, columns=3)
    return figure


def chosen_curves(analyte: AnalyteDiagnostics, most: int) -> list[Curve]:
    """Everyone, or `most` patients evenly spread from the best fitted to the worst, both included."""
    if len(analyte.curves) <= most:
        return analyte.curves
    squares = defaultdict(list)
    for subject, residual in zip(analyte.residuals.subject, analyte.residuals.weighted_residual, strict=True):
        if residual is not None:
            squares[subject].append(residual**2)
    ranked = sorted(analyte.curves, key=lambda curve: float(np.mean(squares[curve.subject] or [0])))
    # A lone measurement is fitted almost exactly, so the best fitted would be a patient with no curve to show.
    while len(ranked) > most and len(squares[ranked[0].subject]) < 2:
        del ranked[0]
    return [ranked[round(place)] for place in np.linspace(0, len(ranked) - 1, most)]


@svg_figure
def individual_fits(residuals: Residuals, curves: Sequence[Curve]) -> Figure:
    """One panel per patient: their measurements, their own fitted curve, and the typical patient's."""
    titles = [wrapped(curve.subject, 18) for curve in curves]
    title_in = 0.08 + 0.135 * max(title.count("\n") + 1 for title in titles)
    figure, plots = panels(len(curves), 4, height_in=0.95, left_in=0.42, top_in=title_in, legend_in=0.2)
    subject, censored = np.array(residuals.subject), np.array(residuals.censored, bool)
    time_h, observed = np.array(residuals.time_h), np.array(residuals.observed)
    marks: dict[str, tuple[Line2D, str]] = {}
    for plot, curve, title in zip(plots, curves, titles, strict=True):
        own = subject == curve.subject
        (typical,) = plot.plot(curve.time_h, curve.population, color=MUTED, linestyle="--", linewidth=0.8)
        (fitted,) = plot.plot(curve.time_h, curve.individual, color=ACCENT)
        dots(plot, time_h[own & ~censored], observed[own & ~censored], INK, size=3, alpha=1)
        marks |= _censored_marks(plot, residuals, time_h, np.flatnonzero(own & censored))
        plot.set(title=title, xlabel="Hours from first dose")
        plot.set_ylim(bottom=min(0, observed[own].min(initial=0)))
    measured = Line2D([], [], color=INK, marker="o", markersize=2.2, linestyle="")
    entries = [(measured, "Measured"), (fitted, "Own fit"), (typical, "Typical patient")]
    # The legend's one line has no room for two long labels.
    entries += [(line, label.partition(",")[0] if len(marks) > 1 else label) for line, label in marks.values()]
    legend(figure, entries, columns=5)
    return figure


def _censored_marks(plot: Axes, residuals: Residuals, x: Array, chosen: Indices) -> dict[str, tuple[Line2D, str]]:
    """Draw these censored values as triangles that point to where the truth lies, and return the legend's entries."""
    above, observed, entries = np.isin(chosen, residuals.above_limit), np.array(residuals.observed), {}
    for marker, own in (("v", chosen[~above]), ("^", chosen[above])):
        if len(own):
            (line,) = plot.plot(x[own], observed[own], marker, color=ALERT, mfc="none", markersize=3.5, mew=0.6)
            entries[marker] = line, _CENSORED[marker]
    return entries


def _thinned(rows: Indices, most: int, keep: Array | None = None) -> Indices:
    """At most `most` rows, taken at random but for the fifty largest in `keep`, so that no outlier is hidden."""
    if len(rows) <= most:
        return rows
    order = np.random.default_rng(0).permutation(rows)
    if keep is not None:
        extreme = rows[np.argsort(keep[rows])[-50:]]
        order = np.concatenate([extreme, order[~np.isin(order, extreme)]])
    return order[:most]
