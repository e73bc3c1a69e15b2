"""The design report's plots. Each arm is a row, and each simulation a series within it."""

from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from reports.design.tables import DECISIONS, QUANTITIES, Results, design_label, value_at
from reports.figures.palette import INK, WASH
from reports.figures.style import WIDTH_IN, legend, panels, series, svg_figure, wrapped

Runs = Mapping[int, Results]
_LINE_IN = 0.105
_NAME_LETTERS = 20
_LEGEND_COLUMNS = 3


@svg_figure
def decision_rates(runs: Runs, arms: Sequence[str]) -> Figure:
    figure, plots = _rows(runs, arms, list(DECISIONS.values()), "Trials, %")
    for plot, outcome in zip(plots, DECISIONS, strict=True):
        plot.set_xlim(-3, 103)
        for order, results in enumerate(runs.values()):
            look = series(order)
            for row, arm in enumerate(arms):
                if (rate := value_at(results, "decisions", outcome, arm)) is not None:
                    y = _height(row, order, runs)
                    reach = 1.96 * (value_at(results, "mcse", "decisions", outcome, arm) or 0)
                    plot.plot([max(rate - reach, 0), min(rate + reach, 100)], [y, y], color=look.colour)
                    plot.plot(rate, y, color=look.colour, marker=look.marker)
    return figure


@svg_figure
def estimate_spread(runs: Runs, arms: Sequence[str]) -> Figure:
    truth_mark = Line2D([], [], color=INK, marker="|", markersize=9, linestyle="")
    figure, plots = _rows(runs, arms, list(QUANTITIES.values()), "Posterior mean, %", [(truth_mark, "Truth")])
    for plot, quantity in zip(plots, QUANTITIES, strict=True):
        for row, arm in enumerate(arms):
            for order, results in enumerate(runs.values()):
                if found := value_at(results, "estimates", arm, quantity):
                    look, y, at = series(order), _height(row, order, runs), found["percentiles"]
                    plot.plot([at["2.5"], at["97.5"]], [y, y], color=look.colour, linewidth=0.6)
                    plot.plot([at["25"], at["75"]], [y, y], color=look.colour, linewidth=2.2, solid_capstyle="butt")
                    plot.plot(found["mean"], y, color=look.colour, marker=look.marker, markerfacecolor="white")
            if (true := value_at(next(iter(runs.values())), "truth", arm, quantity)) is not None:
                plot.plot([true, true], [row - 0.42, row + 0.42], color=INK, linewidth=0.9, zorder=1.5)
        low, high = plot.get_xlim()
        plot.set_xlim(max(low, -1), min(high, 101))
    return figure


def row_height_in(runs: Runs, arms: Sequence[str]) -> float:
    name_lines = max(wrapped(arm, _NAME_LETTERS).count("\n") + 1 for arm in arms)
    return _LINE_IN * max(len(runs) + 1, 1.3 * name_lines + 1)


def _height(row: int, order: int, runs: Runs) -> float:
    return row - 0.5 + (order + 1) / (len(runs) + 1)


def _rows(
    runs: Runs, arms: Sequence[str], titles: Sequence[str], label: str, more_entries: Sequence[tuple[Line2D, str]] = ()
) -> tuple[Figure, list[Axes]]:
    """Panels side by side, which share one column of arm names."""
    entries = [
        (Line2D([], [], color=series(order).colour, marker=series(order).marker), f"Run {run}: {design_label(results)}")
        for order, (run, results) in enumerate(runs.items())
    ] + list(more_entries)
    legend_in = 0.1 + 0.16 * -(-len(entries) // _LEGEND_COLUMNS)
    figure, plots = panels(
        len(titles), len(titles), height_in=len(arms) * row_height_in(runs, arms), legend_in=legend_in
    )
    names = [wrapped(arm, _NAME_LETTERS) for arm in arms]
    names_share = (0.2 + (0.065 * max(map(len, arms)) if max(map(len, arms)) < 8 else 1.25)) / WIDTH_IN
    width = (1 - names_share) / len(titles)
    for column, (plot, title) in enumerate(zip(plots, titles, strict=True)):
        box = plot.get_position()
        plot.set_position((names_share + column * width, box.y0, width - 0.025, box.height))
        plot.set(title=title, xlabel=label, ylim=(len(arms) - 0.5, -0.5))
        plot.set_yticks(range(len(arms)), names if column == 0 else [""] * len(arms))
        plot.tick_params(axis="y", length=0, labelcolor=INK)
        plot.grid(axis="x")
        for row in range(0, len(arms), 2):
            plot.axhspan(row - 0.5, row + 0.5, color=WASH, linewidth=0, zorder=0)
    legend(figure, entries, _LEGEND_COLUMNS)
    return figure, plots
