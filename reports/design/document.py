"""Gathers simulations by scenario, and fills the design report's template."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from reports.design import figures, tables
from reports.design.figures import Runs
from reports.design.tables import Results
from reports.rendering import html_to_pdf, render_html
from rules.protocol import CONTROL, Protocol

_TALLEST_PLOT_IN = 6.5
Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True)
class _Chapter:
    """The simulations that share a scenario, its truth and its targets, by their numbers in the report."""

    runs: Runs
    first: Results
    protocol: Protocol
    decision_plots: list[str]
    estimate_plots: list[str]


def render(simulations: Sequence[Results]) -> tuple[str, bytes]:
    values = design_values(simulations)
    return render_html("design.html", **values | {"on_screen": True}), html_to_pdf(render_html("design.html", **values))


def design_values(simulations: Sequence[Results]) -> dict[str, Any]:
    """All that design.html needs. `on_screen` puts the stylesheet in the page itself."""
    groups: dict[str, dict[int, Results]] = {}
    for run, results in enumerate(simulations, 1):
        shared = [results[key] for key in ("scenario", "truth", "targets", "unsafe_regimens")]
        groups.setdefault(repr((shared, results["protocol"]["regimens"])), {})[run] = results
    protocols = [Protocol.model_validate(results["protocol"]) for results in simulations]
    notes: dict[str, list[int]] = {}
    for run, results in enumerate(simulations, 1):
        for note in results["notes"]:
            notes.setdefault(note, []).append(run)
    ids = list(dict.fromkeys(protocol.id for protocol in protocols))
    return {
        "trial_id": ids[0] + f" and {len(ids) - 1} more" * (len(ids) > 1),
        "session": "DESIGN",
        "cut": None,
        "simulations": simulations,
        "protocols": protocols,
        "horizons": _runs_by((each.efficacy.follow_up_h, each.toxicity.follow_up_h) for each in protocols),
        "priors": _runs_by(map(tables.priors, protocols)),
        "notes": notes,
        "chapters": [_chapter(runs, protocols[min(runs) - 1]) for runs in groups.values()],
        "tables": tables,
        "on_screen": False,
    }


def _runs_by(values: Iterable[Key]) -> dict[Key, list[int]]:
    """Given a value for each run, list the numbers of the runs that share each one."""
    found: dict[Key, list[int]] = {}
    for run, value in enumerate(values, 1):
        found.setdefault(value, []).append(run)
    return found


def _chapter(runs: Runs, protocol: Protocol) -> _Chapter:
    arms = [arm for arm in protocol.regimens if any(arm in tables.opened_arms(results) for results in runs.values())]

    def plots(draw: Callable[[Runs, Sequence[str]], str], rows: Sequence[str]) -> list[str]:
        if not arms:
            return []
        per_plot = max(int(_TALLEST_PLOT_IN / figures.row_height_in(runs, rows)), 1)
        return [draw(runs, rows[start : start + per_plot]) for start in range(0, len(rows), per_plot)]

    decision_plots = plots(figures.decision_rates, arms)
    estimate_plots = plots(figures.estimate_spread, [CONTROL, *arms])
    return _Chapter(runs, runs[min(runs)], protocol, decision_plots, estimate_plots)
