"""Starting a simulation, following it and reading it."""

import secrets
from typing import Any

from fastapi import Response

from app.http.bodies import attachment
from app.intake.protocols import read_document
from app.service import simulations
from app.service.access import Permission
from app.service.trial import trials
from app.web.rendering import report_part
from app.web.routing import Pages
from app.web.visit import Visit

pages = Pages("/simulations")
_STATISTICIANS = Permission.SIMULATE


@pages.get("", _STATISTICIANS)
def simulation_list(visit: Visit) -> Response:
    return visit.page("simulations.html", simulations=simulations.list_simulations(*visit.caller))


@pages.get("/new", _STATISTICIANS)
def simulation_form(visit: Visit) -> Response:
    from rules.simulation import BUILTIN_SCENARIOS, Design, builtin_scenario  # it brings in the models

    return visit.page(
        "simulation_form.html",
        trials={trial.id: f"{trial.id}, as it stands" for trial in trials.list_trials(*visit.caller)},
        scenarios={name: f"{name}: {builtin_scenario(name).description}" for name in BUILTIN_SCENARIOS},
        designs=list(Design),
        most=simulations.MOST_TRIALS,
        seed=secrets.randbelow(1_000_000),
    )


@pages.post("/new", _STATISTICIANS, simulation_form)
def start_simulation(visit: Visit) -> Response:
    from rules.simulation import Scenario

    request: dict[str, Any] = {"scenario": visit.typed("scenario"), "design": visit.typed("design") or None}
    request |= {"trials": visit.number("trials"), "seed": visit.number("seed"), "effort": visit.typed("effort")}
    request |= {option: visit.typed(option) == "yes" for option in ("skip_saem", "trust")}
    if visit.typed("own_scenario").strip():
        request["scenario"] = read_document(visit.typed("own_scenario"), "scenario", Scenario).model_dump(mode="json")
    if trial_id := visit.typed("trial"):
        request["protocol"] = trials.read_protocol_version(*visit.caller, trial_id).protocol.model_dump(mode="json")
    return visit.go(f"/simulations/{simulations.start_simulation(*visit.caller, request).id}")


@pages.get("/{simulation_id:id}", _STATISTICIANS)
def simulation_page(visit: Visit, simulation_id: int) -> Response:
    simulation, part = simulations.read_simulation(*visit.caller, simulation_id), None
    if simulation.result:
        from reports.design.document import design_values  # it brings in Matplotlib

        part = report_part("design.html", **design_values([simulation.result]) | {"on_screen": True})
    return visit.page("simulation.html", simulation=simulation, part=part)


@pages.get("/{simulation_id:id}/report.pdf", _STATISTICIANS)
def download_design_report(visit: Visit, simulation_id: int) -> Response:
    document = simulations.read_simulation_report(*visit.caller, simulation_id)
    return attachment(document.file_name, document.pdf)


@pages.post("/{simulation_id:id}/cancellation", _STATISTICIANS, simulation_page)
def cancel_simulation(visit: Visit, simulation_id: int) -> Response:
    simulations.cancel_simulation(*visit.caller, simulation_id)
    return visit.go(f"/simulations/{simulation_id}")
