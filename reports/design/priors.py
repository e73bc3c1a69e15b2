"""The prior predictions' plots and page. The design report includes the same section."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reports import formats
from reports.design import prior_tables, tables
from reports.design.prior_tables import Priors
from reports.figures.palette import ACCENT, ALERT, BAND, INK
from reports.figures.style import panels, percent_axis, svg_figure, wrapped
from reports.rendering import html_to_pdf, render_html
from rules.protocol import Protocol

_REGIMENS_PER_PLOT = 5
_NAME_LETTERS = 14


def priors_report(document: Priors, protocol: Protocol) -> tuple[str, bytes]:
    """Return a self-contained HTML page, and the same as a PDF."""
    values = {
        "trial_id": protocol.id,
        "session": "DESIGN",
        "cut": None,
        "protocol": protocol,
        "parameters": tables.priors(protocol),
        "statements": prior_tables.statements(document["solved"]) if "solved" in document else None,
        "priors": priors_values(document, protocol),
    }
    html, for_print = (render_html("priors.html", **values, on_screen=on_screen) for on_screen in (True, False))
    return html, html_to_pdf(for_print)


def priors_values(document: Priors, protocol: Protocol) -> dict[str, Any]:
    """All that the macro `priors_section` needs."""
    starting = protocol.starting_regimens
    return {
        "protocol": protocol,
        "notes": document["notes"],
        "warnings": document["warnings"],
        "toxicity": prior_tables.toxicity(document, protocol),
        "efficacy": prior_tables.efficacy(document, protocol),
        "decisions": prior_tables.decisions(document, protocol),
        "control_plot": _control(document["control"]),
        "regimen_plots": [
            _regimens(document, protocol, starting[start : start + _REGIMENS_PER_PLOT])
            for start in range(0, len(starting), _REGIMENS_PER_PLOT)
        ],
    }


@svg_figure
def _control(control: Mapping[str, Any]) -> Figure:
    titles = {"efficacy": "Discharged by the end", "mortality": "Died in the ICU"}
    shown = [quantity for quantity in titles if quantity in control]
    figure, (curve, *plots) = panels(1 + len(shown), 1 + len(shown), height_in=1.1, right_in=0.16)
    time_h, mean, lower, upper = (
        np.array([0, *(point[key] for point in control["discharge_by_time"])])
        for key in ("time_h", "mean", "lower", "upper")
    )
    curve.fill_between(time_h / 24, lower, upper, color=BAND, linewidth=0)
    curve.plot(time_h / 24, mean, color=ACCENT)
    curve.set(title="Discharged on control", xlabel="Days", xlim=(0, time_h[-1] / 24), ylim=(0, 1))
    percent_axis(curve.yaxis)
    for plot, quantity in zip(plots, shown, strict=True):
        _histogram(plot, control[quantity])
        plot.set_title(titles[quantity])
    return figure


@svg_figure
def _regimens(document: Priors, protocol: Protocol, names: Sequence[str]) -> Figure:
    limits = {
        "acute_toxicity": protocol.toxicity.acute_limit,
        "cumulative_toxicity": protocol.toxicity.cumulative_limit,
    }
    columns = len(tables.QUANTITIES)
    figure, plots = panels(
        columns * len(names), columns, height_in=0.75, left_in=0.4, right_in=0.16, top_in=0.2, bottom_in=0.36
    )
    for row, name in enumerate(names):
        for plot, (quantity, title) in zip(plots[columns * row :], tables.QUANTITIES.items(), strict=False):
            _histogram(plot, document["regimens"][name][quantity])
            if quantity in limits:
                plot.axvline(limits[quantity], color=ALERT, linewidth=0.9, linestyle="--")
            plot.set_title(title if row == 0 else "")
        lines = wrapped(name, _NAME_LETTERS).split("\n")
        plots[columns * row].set_ylabel("\n".join(lines[:2]) + "…" * (len(lines) > 2), fontweight="bold")
    return figure


def _histogram(plot: Axes, prior: Mapping[str, Any]) -> None:
    shares = prior["histogram"]
    plot.stairs(shares, np.linspace(0, 1, len(shares) + 1), fill=True, color=BAND)
    plot.axvline(prior["mean"], color=INK, linewidth=0.9)
    plot.set(
        xlim=(0, 1),
        yticks=[],
        xlabel=f"Mean {formats.probability(prior['mean'])}, ESS {prior_tables.ess(prior['ess'])}",
    )
    plot.spines["left"].set_visible(False)
    percent_axis(plot.xaxis)
