"""Routes for the randomisation system: the allocation probabilities, draws and their logs."""

from typing import Annotated, Any, Self

from fastapi import Header, Query, Response
from pydantic import Field, FiniteFloat, model_validator
from starlette.concurrency import run_in_threadpool

from app.http.bodies import Input
from app.http.guard import LARGEST_NUMBER, Caller, CurrentService, guarded_router, opened_to, run_quick_read
from app.problems import InvalidInputError, Problem
from app.service.access import Permission
from app.service.trial import allocations, randomisation

router = guarded_router("Randomisation", "/trials/{trial_id}")
_READERS = opened_to(Permission.READ_ALLOCATION)
_NOT_MODIFIED: dict[Any, Any] = {304: {"description": "The version in If-None-Match is still in force."}}


class NewRandomisation(Input):
    """A patient to randomise. To report an outside draw, also give `arm`, `randomised_at` and `allocation_version`."""

    patient_id: str
    site: str | None = None
    covariates: dict[str, Annotated[FiniteFloat, Field(strict=True)]] = Field(default_factory=dict)
    arm: str | None = None
    randomised_at: str | None = None
    allocation_version: int | None = Field(None, ge=0, le=LARGEST_NUMBER)

    @model_validator(mode="after")
    def _all_or_none(self) -> Self:
        if len({value is None for value in (self.arm, self.randomised_at, self.allocation_version)}) > 1:
            raise ValueError("an outside draw needs all of arm, randomised_at and allocation_version")
        return self


@router.get("/allocation", response_model=allocations.Allocation, responses=_NOT_MODIFIED, openapi_extra=_READERS)
async def read_allocation(
    service: CurrentService, actor: Caller, trial_id: str, if_none_match: Annotated[str, Header()] = ""
) -> Response:
    """The target shares now in force. The ETag is their version, which a draw by itself does not move."""
    run: Any = run_in_threadpool if allocations.next_read_is_audited(service, actor, trial_id) else run_quick_read
    allocation = await run(allocations.read_allocation, service, actor, trial_id)
    headers = {"ETag": f'"{allocation.version}"', "Cache-Control": "private, no-cache"}
    if {tag.strip().removeprefix("W/") for tag in if_none_match.split(",")} & {headers["ETag"], "*"}:
        return Response(status_code=304, headers=headers)
    return Response(allocation.model_dump_json(), headers=headers, media_type="application/json")


@router.get("/allocation/next", openapi_extra=_READERS)
def read_next_probabilities(
    service: CurrentService,
    actor: Caller,
    trial_id: str,
    site: str | None = None,
    covariate: Annotated[list[str] | None, Query(description="NAME:VALUE, once for each covariate")] = None,
) -> allocations.NextProbabilities:
    """The next patient's probabilities in a stratum. Under balanced randomisation they change with every draw."""
    pairs = [item.rpartition(":") for item in covariate or ()]
    try:
        covariates = {name: float(value) for name, _, value in pairs}
    except ValueError:
        covariates = {}
    if len(covariates) < len(pairs):
        cause = "must be a name, a colon and a number, such as ventilated:1, and name each covariate once"
        raise InvalidInputError([Problem(cause, column="covariate")])
    return allocations.read_next_probabilities(service, actor, trial_id, site, covariates)


@router.get("/allocations", openapi_extra=_READERS)
def list_allocations(service: CurrentService, actor: Caller, trial_id: str) -> list[allocations.PastAllocation]:
    """Every version of the allocation, oldest first."""
    return allocations.list_allocations(service, actor, trial_id)


@router.post(
    "/randomisations",
    status_code=201,
    responses={200: {"model": randomisation.Randomisation}},
    openapi_extra=opened_to(Permission.RANDOMISE),
)
def randomise(
    service: CurrentService, actor: Caller, trial_id: str, body: NewRandomisation, response: Response
) -> randomisation.Randomisation:
    """Draw a patient's arm, or record an outside draw. A retry answers 200 with the same arm."""
    outside = None if body.arm is None else randomisation.OutsideDraw(**dict(body))
    answer, is_new = randomisation.randomise(
        service, actor, trial_id, body.patient_id, body.site, outside, body.covariates
    )
    response.status_code = 201 if is_new else 200
    return answer


@router.get("/randomisations", openapi_extra=_READERS)
def list_draws(service: CurrentService, actor: Caller, trial_id: str) -> list[randomisation.Draw]:
    """The log of draws, with the probabilities that each used."""
    return randomisation.list_draws(service, actor, trial_id)


@router.get("/randomisations/{patient_id:path}", openapi_extra=_READERS)
def read_randomisation(
    service: CurrentService, actor: Caller, trial_id: str, patient_id: str
) -> randomisation.Randomisation:
    """One patient's arm and regimen, by their present identifier."""
    return randomisation.read_randomisation(service, actor, trial_id, patient_id)
