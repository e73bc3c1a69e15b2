"""These plots show accrual and the randomisation probabilities over time."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from reports import formats
from reports.context import AllocationPoint
from reports.figures.palette import ACCENT, BAND, INK, MUTED, RULE
from reports.figures.style import legend, panels, svg_figure, wrapped
from reports.tallies import DAYS_PER_MONTH
from rules.cut import DataAtCut

_MOST_LANES = 14


@svg_figure
def accrual(data_at_cut: DataAtCut, maximum: int, planned_per_month: float | None) -> Figure:
    """All arms together, so that the open report can show it too."""
    times = [patient.randomised_at for patient in data_at_cut.data.patients]
    start = times[0] if times else data_at_cut.cut
    days = [_days(start, at) for at in (start, *times, data_at_cut.cut)]
    end = max(days[-1], 5)
    figure, (plot,) = panels(height_in=1.45, top_in=0.1, bottom_in=0.25, right_in=0.4, legend_in=0.25)
    (actual,) = plot.step(days, [*range(len(times) + 1), len(times)], where="post", color=ACCENT, linewidth=1.5)
    entries = [(actual, "Randomised"), (plot.axhline(maximum, color=MUTED, linestyle=":"), f"Maximum, {maximum}")]
    if planned_per_month:
        full = maximum / planned_per_month * DAYS_PER_MONTH
        (plan,) = plot.plot([0, full], [0, maximum], color=INK, linestyle="--", linewidth=0.9)
        entries.append((plan, f"Plan, {formats.exact(planned_per_month)} a month"))
    ticks = [end * step / 5 for step in range(6)]
    plot.set_xticks(ticks, [formats.day(start + timedelta(days=tick)) for tick in ticks])
    plot.yaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    plot.set(xlim=(0, end), ylim=(0, 1.06 * max(maximum, len(times))), ylabel="Patients")
    legend(figure, entries, columns=3)
    return figure


def allocation_over_time(
    arms: Mapping[str, str],
    assigned: Sequence[str],
    past: Sequence[AllocationPoint],
    recommended: Mapping[str, float],
    until: int,
) -> list[str]:
    """One lane per arm, in as many pictures as it takes. `arms` gives labels, and `assigned` each patient's arm."""
    names = list(arms)
    groups = [names[start : start + _MOST_LANES] for start in range(0, len(names), _MOST_LANES)]
    return [_lanes({name: arms[name] for name in group}, assigned, past, recommended, until) for group in groups]


@svg_figure
def _lanes(
    arms: Mapping[str, str],
    assigned: Sequence[str],
    past: Sequence[AllocationPoint],
    recommended: Mapping[str, float],
    until: int,
) -> Figure:
    enrolled = len(assigned)
    end = max(until if recommended else enrolled, enrolled, 1)
    figure, (plot,) = panels(height_in=0.4 * len(arms), left_in=0.95, right_in=0.2, top_in=0.05, legend_in=0.25)
    stops = [*(point.enrolled for point in past[1:]), enrolled]
    periods = [(p.enrolled, stop, p.probabilities) for p, stop in zip(past, stops, strict=False) if stop > p.enrolled]
    for lane, arm in enumerate(reversed(list(arms))):
        plot.plot([0, end], [lane, lane], color=RULE, linewidth=0.5)
        for start, stop, shares in periods:
            _block(plot, lane, start, stop, shares.get(arm), end, facecolor=BAND, linewidth=0)
        _block(
            plot, lane, enrolled, end, recommended.get(arm), end, facecolor="none", edgecolor=ACCENT, ls="--", lw=0.7
        )
        arrivals = [index + 0.5 for index, given in enumerate(assigned) if given == arm]
        x = [value for arrival in arrivals for value in (arrival, arrival, float("nan"))]
        plot.plot(x, [lane - 0.16, lane - 0.03, lane] * len(arrivals), color=INK, linewidth=0.7, solid_capstyle="butt")
    plot.set_yticks(
        [lane + 0.15 for lane in range(len(arms))], [wrapped(label, 14) for label in [*arms.values()][::-1]]
    )
    plot.tick_params(axis="y", length=0, labelcolor=INK, labelsize=7.5)
    plot.spines["left"].set_visible(False)
    plot.xaxis.set_major_locator(MaxNLocator(10, integer=True, steps=[1, 2, 5, 10]))
    plot.set(xlim=(0, end), ylim=(-0.3, len(arms) - 0.15), xlabel="Patients, in order of randomisation")
    entries: list[tuple[object, str]] = [(Line2D([], [], color=INK, marker="|", linestyle=""), "A patient")]
    if periods:
        entries.append((Patch(facecolor=BAND), "Probability in force"))
    if recommended:
        entries.append((Patch(facecolor="none", edgecolor=ACCENT, linestyle="--"), "Probability recommended"))
    legend(figure, entries, columns=3)
    return figure


def _block(plot: Axes, lane: int, start: int, stop: int, share: float | None, end: int, **look: Any) -> None:
    if share is None or stop <= start:
        return
    height = 0.78 * share
    plot.fill([start, start, stop, stop], [lane, lane + height, lane + height, lane], **look)
    if stop - start >= 0.07 * end:
        y = lane + (height + 0.1 if share < 0.5 else 0.1)
        plot.text((start + stop) / 2, y, formats.percent(share), ha="center", fontsize=6.5)


def _days(start: datetime, end: datetime) -> float:
    return (end - start) / timedelta(days=1)
