"""Protocols, scenarios and model files are built from these sections, value types and limits."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Annotated, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import InitErrorDetails, PydanticCustomError

MAX_PATIENTS = 5000
MAX_REGIMENS = 100
MAX_DOSES = 200
MAX_FOLLOW_UP_H = 24 * 366


def _refuse_yes_no(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number, not yes or no")
    return value


Number = Annotated[float, BeforeValidator(_refuse_yes_no)]
Count = Annotated[int, BeforeValidator(_refuse_yes_no), Field(ge=0, le=MAX_PATIENTS)]
Positive = Annotated[Number, Field(gt=0, le=1e12)]
Probability = Annotated[Number, Field(ge=0, le=1)]
Hours = Annotated[Number, Field(ge=0, le=MAX_FOLLOW_UP_H)]
FollowUp = Annotated[Hours, Field(ge=1)]
Name = Annotated[str, Field(min_length=1, max_length=80, pattern=r"^[^\s\x00-\x1f]([^\x00-\x1f]*[^\s\x00-\x1f])?$")]
Conflict = tuple[str, str]


class Section(BaseModel):
    """A part of a YAML document: immutable, with unknown keys refused."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def _conflicts(self) -> Iterator[Conflict]:
        """Values that are each valid but do not fit together, as (dotted key, cause)."""
        return iter(())

    @model_validator(mode="after")
    def _refuse_conflicts(self) -> Self:
        if conflicts := list(self._conflicts()):
            raise conflict_error(type(self).__name__, conflicts)
        return self


def conflict_error(title: str, conflicts: Iterable[Conflict]) -> ValidationError:
    """Return the error that names each conflict's key and cause."""
    errors = [
        InitErrorDetails(
            type=PydanticCustomError("conflict", "{cause}", {"cause": cause}), loc=tuple(key.split(".")), input=None
        )
        for key, cause in conflicts
    ]
    return ValidationError.from_exception_data(title, errors)


def increases(values: tuple[float, ...]) -> bool:
    return all(earlier < later for earlier, later in pairwise(values))
