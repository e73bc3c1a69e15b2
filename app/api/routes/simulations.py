"""Routes that queue, read and cancel simulations."""

from fastapi import Response

from app.http.bodies import PDF, attachment, yaml_or_json
from app.http.guard import Caller, CurrentService, Number, RawBody, guarded_router, opened_to
from app.service import simulations
from app.service.access import Permission

router = guarded_router("Simulations", "/simulations")
_STATISTICIANS = opened_to(Permission.SIMULATE)


@router.post("", status_code=202, openapi_extra=_STATISTICIANS | {"requestBody": yaml_or_json("SimulationRequest")})
def start_simulation(service: CurrentService, actor: Caller, body: RawBody) -> simulations.Simulation:
    """Queue a simulation. It runs in its own process, on processor time that nothing else wants."""
    return simulations.start_simulation(service, actor, body)


@router.get("", openapi_extra=_STATISTICIANS)
def list_simulations(service: CurrentService, actor: Caller) -> list[simulations.Simulation]:
    """Your own simulations, oldest first."""
    return simulations.list_simulations(service, actor)


@router.get("/{id}", openapi_extra=_STATISTICIANS)
def read_simulation(service: CurrentService, actor: Caller, id: Number) -> simulations.SimulationWithResult:
    """A simulation's progress, and its result once it is done."""
    return simulations.read_simulation(service, actor, id)


@router.get("/{id}/report", **PDF, openapi_extra=_STATISTICIANS)
def download_simulation_report(service: CurrentService, actor: Caller, id: Number) -> Response:
    """The design report."""
    document = simulations.read_simulation_report(service, actor, id)
    return attachment(document.file_name, document.pdf)


@router.post("/{id}/cancellation", openapi_extra=_STATISTICIANS)
def cancel_simulation(service: CurrentService, actor: Caller, id: Number) -> simulations.Simulation:
    """Stop a simulation, or take it off the queue."""
    return simulations.cancel_simulation(service, actor, id)
