"""The settings of a design study, and the simulations that it is made of."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import Field, ValidationInfo, field_validator

from app.simulation.jobs import DesignJob
from app.simulation.request import Seed, SimulationRequest, Trials, named_scenario
from rules.protocol import Protocol
from rules.sections import MAX_PATIENTS, Conflict, Count, Section
from rules.simulation import Scenario
from rules.simulation.calibration import Candidate
from rules.simulation.compatibility import conflicts

FULL_TRIALS, DRAFT_TRIALS = 1000, 100
_FULL_SIZE_FACTORS, _DRAFT_SIZE_FACTORS = (0.5, 0.75, 1.5), (2 / 3, 1.5)
Role = Literal["alternative", "null", "toxic"]


@dataclass(frozen=True)
class Part:
    """One scenario's trials. The first of `sizes` is the protocol's own."""

    role: Role
    simulation: SimulationRequest
    sizes: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.simulation.scenario.name

    @property
    def job(self) -> DesignJob:
        given = Candidate.of(self.simulation.chosen_protocol)
        thresholds = given.futility_probability, given.graduate_probability
        return DesignJob(self.simulation, [Candidate(size, *thresholds) for size in self.sizes])


class DesignRequest(Section):
    """What `prop design` simulates. The protocol's thresholds are taken as they stand.

    A `draft` skips the PK/PD fit, and tries other sample sizes under only the first null and the alternatives.
    `default_alternative` says that the user gave no scenario of their own, which the report then says too.
    """

    protocol: Protocol
    alternative: tuple[Scenario, ...] = Field(min_length=1, max_length=10)
    null: tuple[Scenario, ...] = Field(min_length=1, max_length=20)
    toxic: Scenario | None = None
    sample_sizes: tuple[Count, ...] = Field((), max_length=10)
    trials: Trials
    seed: Seed
    draft: bool = False
    default_alternative: bool = False

    @field_validator("alternative", "null", mode="before")
    @classmethod
    def _look_up(cls, values: Any, info: ValidationInfo) -> Any:
        return [named_scenario(value, info.data.get("protocol")) for value in values]

    def sizes(self) -> tuple[int, ...]:
        maximum = self.protocol.enrolment.maximum
        usual = (round(maximum * factor) for factor in (_DRAFT_SIZE_FACTORS if self.draft else _FULL_SIZE_FACTORS))
        others = set(self.sample_sizes) or {size for size in usual if size in self._possible_sizes}
        return maximum, *sorted(others - {maximum})

    def parts(self) -> list[Part]:
        sizes, own_size = self.sizes(), self.sizes()[:1]

        def part(role: Role, scenario: Scenario, sizes: tuple[int, ...]) -> Part:
            shared = {"protocol": self.protocol, "trials": self.trials, "seed": self.seed, "skip_saem": self.draft}
            return Part(role, SimulationRequest.model_validate(shared | {"scenario": scenario}), sizes)

        return [
            *(part("alternative", scenario, sizes) for scenario in self.alternative),
            *(part("null", each, own_size if self.draft and place else sizes) for place, each in enumerate(self.null)),
            *([part("toxic", self.toxic, own_size)] if self.toxic else []),
        ]

    @property
    def _possible_sizes(self) -> range:
        plan = self.protocol.enrolment
        return range(max(plan.minimum_per_arm, 2), MAX_PATIENTS - plan.max_added_arms * plan.extra_per_added_arm + 1)

    def _conflicts(self) -> Iterator[Conflict]:
        names = []
        for key in ("alternative", "null"):
            for scenario in getattr(self, key):
                for place, cause in conflicts(self.protocol, scenario):
                    yield key, f'scenario "{scenario.name}", {place}: {cause}'
                if scenario.name in names:
                    yield key, f'has the name "{scenario.name}", which another scenario of this study has; rename it'
                names.append(scenario.name)
        possible = self._possible_sizes
        for size in (size for size in self.sample_sizes if size not in possible):
            yield "sample_sizes", f"{size} does not fit the protocol, which allows {possible[0]} to {possible[-1]}"
