"""What to simulate. A request holds everything inline, so it can be stored and sent over HTTP."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, ValidationError, ValidationInfo, field_validator

from models.effort import Effort
from rules.protocol import Protocol
from rules.sections import Conflict, Section
from rules.simulation import BUILTIN_SCENARIOS, Design, Scenario, builtin_scenario, default_protocol, solve_outcomes
from rules.simulation.compatibility import conflicts

MAX_TRIALS = 1_000_000
Trials = Annotated[int, Field(strict=True, ge=1, le=MAX_TRIALS)]
Seed = Annotated[int, Field(strict=True, ge=0, lt=2**62)]


class SimulationRequest(Section):
    """The settings of a simulation. `scenario` is a whole scenario, or the name of a built-in one.

    Without `protocol` it is the paper's, and without `design` it is PROP with the protocol's allocation. `skip_saem`
    gives every analysis the true PK/PD parameters. `trust` also runs the randomised comparison, to count how many
    graduations carry its warning. `alerts` also raises the safety alerts, to count how often each comes.
    """

    protocol: Protocol | None = None
    scenario: Scenario
    design: Design | None = None
    trials: Trials
    seed: Seed
    effort: Effort = Effort.QUICK
    skip_saem: bool = False
    trust: bool = False
    alerts: bool = False
    _solves: ClassVar[bool] = True

    @field_validator("scenario", mode="before", json_schema_input_type=Scenario | str)
    @classmethod
    def _look_up(cls, value: Any, info: ValidationInfo) -> Any:
        return _looked_up(value, info.data.get("protocol"))

    @field_validator("scenario")
    @classmethod
    def _solve(cls, scenario: Scenario, info: ValidationInfo) -> Scenario:
        """Without a protocol, stated outcomes are those under the scenario's default one."""
        if not (cls._solves and scenario.outcomes) or "protocol" not in info.data:
            return scenario
        try:
            protocol = info.data["protocol"] or default_protocol(scenario)
        except ValidationError:
            return scenario  # _conflicts reports it
        return solve_outcomes(protocol, scenario)

    @property
    def chosen_protocol(self) -> Protocol:
        return self.protocol or default_protocol(self.scenario)

    @property
    def chosen_design(self) -> Design:
        return self.design or Design.of(self.chosen_protocol)

    def pinned(self) -> Self:
        """Return the request with its defaults written out, so that a later version's defaults cannot change its
        meaning.
        """
        return self.model_copy(update={"protocol": self.chosen_protocol, "design": self.chosen_design})

    def _conflicts(self) -> Iterator[Conflict]:
        try:
            protocol = self.chosen_protocol
        except ValidationError as error:
            for detail in error.errors():
                yield ".".join(map(str, ("scenario", "default_protocol", *detail["loc"]))), detail["msg"]
            return
        yield from ((f"scenario.{key}", cause) for key, cause in conflicts(protocol, self.scenario))
        if outcomes := self.scenario.outcomes:
            yield from ((f"scenario.outcomes.{key}", cause) for key, cause in outcomes.conflicts_with(protocol))
        for key in ("skip_saem", "trust"):
            if getattr(self, key) and not self.chosen_design.fits_pkpd:
                yield key, f"is only for the PROP designs; {self.design} has no PK/PD model"
        if self.trust and self.skip_saem:
            yield "trust", "needs the PK/PD fit, which skip_saem leaves out"


class QueuedRequest(SimulationRequest):
    """The service leaves stated outcomes for its worker to solve, since that may take long with a user's equations."""

    _solves: ClassVar[bool] = False


def named_scenario(value: Any, protocol: Protocol | None) -> Any:
    """Look up a built-in scenario's name, or solve a scenario's stated outcomes. Other values are left as they are."""
    if protocol and (isinstance(value, Scenario) or (isinstance(value, Mapping) and value.get("outcomes") is not None)):
        return solve_outcomes(protocol, Scenario.model_validate(value))
    return _looked_up(value, protocol)


def _looked_up(value: Any, protocol: Protocol | None) -> Any:
    """Replace the name of a built-in scenario with the scenario. Any other value is returned unchanged.

    The paper's targets belong to its regimens and limits. Under others they are dropped, and follow from the truth.
    """
    if value is None:
        raise ValueError('is empty; for the scenario named null, write "null" in quotes')
    if not (isinstance(value, str) or type(value) is int):
        return value
    if str(value) not in BUILTIN_SCENARIOS:
        raise ValueError(f"is not a built-in scenario; they are {', '.join(BUILTIN_SCENARIOS)}")
    scenario = builtin_scenario(str(value))
    if protocol and _what_sets_targets(protocol) != _what_sets_targets(default_protocol(scenario)):
        return scenario.model_copy(update={"targets": None})
    return scenario


def _what_sets_targets(protocol: Protocol) -> tuple:
    toxicity, efficacy = protocol.toxicity, protocol.efficacy
    return (
        (protocol.regimens, set(protocol.starting_regimens), protocol.enrolment.max_added_arms),
        (protocol.toxicity_edges_h, toxicity.acute_limit, toxicity.cumulative_limit),
        (efficacy.follow_up_h, efficacy.margin),
    )
