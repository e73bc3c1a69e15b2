"""The settings of a calibration, and the candidate designs that it searches."""

import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError, ValidationInfo, field_validator

from app.simulation.request import MAX_TRIALS, Seed, Trials, named_scenario
from models.effort import Effort
from rules.protocol import Protocol
from rules.sections import Conflict, Count, Number, Probability, Section
from rules.simulation import Design, Scenario
from rules.simulation.calibration import GRADUATE_PROBABILITIES, Candidate
from rules.simulation.compatibility import conflicts
from rules.simulation.exact_rates import trials_for_error_rate

# Enough null trials for this many false graduations know the rate to a tenth of itself.
_EXPECTED_FALSE_GRADUATIONS = 100
_USUAL_FRESH_TRIALS = 2000
_SIZE_FACTORS = (0.5, 0.75, 1, 1.5, 2, 3)
_FUTILITY_FACTORS = (0.5, 1, 1.5)


class CalibrationRequest(Section):
    """What to calibrate. Rates run from 0 to 1. `skip_saem` speeds up the search only, and never the confirmation."""

    protocol: Protocol
    null: tuple[Scenario, ...] = Field(min_length=1, max_length=20)
    alternative: tuple[Scenario, ...] = Field(min_length=1, max_length=20)
    design: Design | None = None
    false_graduation: Number = Field(ge=1e-3, le=0.5)
    power: Annotated[Probability, Field(gt=0)] | None = None
    vary: Literal["thresholds", "sample-size", "both"] = "thresholds"
    sample_sizes: tuple[Count, ...] = Field((), max_length=20)
    futility: tuple[Annotated[Probability, Field(lt=1)], ...] = Field((), max_length=10)
    null_trials: Trials | None = None
    alternative_trials: Trials = 1000
    confirm_trials: Trials | None = None
    seed: Seed
    effort: Effort = Effort.QUICK
    skip_saem: bool = False

    @field_validator("null", "alternative", mode="before")
    @classmethod
    def _look_up(cls, values: Any, info: ValidationInfo) -> Any:
        listed = isinstance(values, list | tuple)
        return [named_scenario(value, info.data.get("protocol")) for value in values] if listed else values

    @property
    def chosen_design(self) -> Design:
        return self.design or Design.of(self.protocol)

    @property
    def search_trials(self) -> int:
        return self.null_trials or min(math.ceil(_EXPECTED_FALSE_GRADUATIONS / self.false_graduation), MAX_TRIALS)

    @property
    def fresh_trials(self) -> int:
        return self.confirm_trials or max(_USUAL_FRESH_TRIALS, trials_for_error_rate(self.false_graduation))

    def sizes(self) -> list[int]:
        enrolment = self.protocol.enrolment
        if self.vary == "thresholds":
            return [enrolment.maximum]
        usual = (round(enrolment.maximum * factor) for factor in _SIZE_FACTORS)
        return sorted(set(self.sample_sizes) or {size for size in usual if not self._size_fault(size)})

    def candidates(self) -> list[Candidate]:
        given = Candidate.of(self.protocol)
        graduate: Sequence[float] = [given.graduate_probability]
        futility: Sequence[float] = [given.futility_probability]
        if self.vary != "sample-size":
            graduate = sorted({*graduate, *GRADUATE_PROBABILITIES})
            futility = self.futility or [round(given.futility_probability * k, 6) for k in _FUTILITY_FACTORS]
        grid = (Candidate(n, f, g) for n in self.sizes() for f in futility for g in graduate if f < g)
        return list(dict.fromkeys(grid))

    def _size_fault(self, size: int) -> str | None:
        try:
            self.protocol.enrolment.model_validate(self.protocol.enrolment.model_dump() | {"maximum": size})
        except ValidationError as error:
            detail = error.errors()[0]
            return f"{size} does not fit the protocol: {detail['loc'][0]}: {detail['msg']}"
        return None

    def _conflicts(self) -> Iterator[Conflict]:
        for key in ("null", "alternative"):
            for scenario in getattr(self, key):
                for place, cause in conflicts(self.protocol, scenario):
                    yield key, f'scenario "{scenario.name}", {place}: {cause}'
        if len({scenario.name for scenario in (*self.null, *self.alternative)}) < len(self.null + self.alternative):
            yield "null", "and the alternatives must all have different names"
        yield from (("sample_sizes", fault) for size in self.sample_sizes if (fault := self._size_fault(size)))
        if self.sample_sizes and self.vary == "thresholds":
            yield "sample_sizes", "are not searched unless vary is sample-size or both"
        if self.futility and self.vary == "sample-size":
            yield "futility", "is not searched unless vary is thresholds or both"
        if not self.candidates():
            yield "futility", f"must be below the highest graduation threshold, {max(GRADUATE_PROBABILITIES):g}"
        if self.search_trials * self.false_graduation < 1:
            cause = f"{self.search_trials} trials cannot measure a rate of {self.false_graduation:.2%}"
            yield "null_trials", f"{cause}; {trials_for_error_rate(self.false_graduation)} or more would do"
        if self.skip_saem and self.design and not self.design.fits_pkpd:
            yield "skip_saem", f"is only for the PROP designs; {self.design} has no PK/PD model"
