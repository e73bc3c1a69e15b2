"""Fills the report of a design study from its `design.json`, so that it can be rendered again without simulating."""

from collections.abc import Iterable
from typing import Any, TypeVar

from models.distributions import Summary
from reports.design import findings, sampling, study_figures, study_tables, tables
from reports.design.calibration import calibration_view
from reports.design.priors import priors_values
from reports.design.tables import Results
from reports.rendering import html_to_pdf, render_html
from rules.protocol import Protocol
from rules.schedule import interim_sizes

_TEMPLATE = "study/report.html"
_REGIMENS_PER_PLOT, _SCENARIOS_PER_PLOT = 12, 3
Item = TypeVar("Item")


def render(results: Results) -> tuple[str, bytes]:
    """Return a self-contained HTML page, and the same as a PDF."""
    values = _values(results)
    page, for_paper = (render_html(_TEMPLATE, **values, on_screen=on_screen) for on_screen in (True, False))
    return page, html_to_pdf(for_paper)


def _values(results: Results) -> dict[str, Any]:
    protocol, scenarios, exposures = (
        Protocol.model_validate(results["protocol"]),
        results["scenarios"],
        results["exposures"],
    )
    main = study_tables.main_scenarios(results)
    return {
        "trial_id": protocol.id,
        "session": "DESIGN",
        "cut": None,
        "results": results,
        "protocol": protocol,
        "interims": interim_sizes(protocol, protocol.enrolment.maximum),
        "works": next(iter(scenarios.values())),
        "with_unsafe_arms": [found for found in scenarios.values() if study_tables.unsafe_arms(found)],
        "findings": findings.findings(results),
        "summary_of": lambda stored: Summary(**stored),
        "calibration": calibration_view(results["calibration"]) if results["calibration"] else None,
        "changed_since_calibration": findings.changed_since_calibration(results),
        "priors": priors_values(results["priors"], protocol),
        "sampling": sampling.section(results["sampling"]),
        "tables": tables,
        "study_tables": study_tables,
        "plots": {
            "concentrations": [
                study_figures.concentrations(exposures, names)
                for names in _batches(protocol.regimens, _REGIMENS_PER_PLOT)
            ],
            "rates_by_size": study_figures.rates_by_size(results) if len(results["sample_sizes"]) > 1 else None,
            "endings": [study_figures.endings(dict(some)) for some in _batches(main.items(), _SCENARIOS_PER_PLOT)],
            "spreads": study_figures.spreads(scenarios),
        },
    }


def _batches(items: Iterable[Item], size: int) -> list[list[Item]]:
    listed = list(items)
    return [listed[start : start + size] for start in range(0, len(listed), size)]
