"""Statements give outcomes in plain terms. A scenario's coefficients or a protocol's priors follow from them."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from rules.protocol import Protocol
from rules.sections import Conflict, FollowUp, Name, Number, Probability, Section

Difference = Annotated[Number, Field(ge=-1, le=1)]


def or_value_alone(statement: type[Section]) -> BeforeValidator:
    """Let a number stand for a statement with only that `value`."""

    def in_full(given: Any) -> Any:
        return given if isinstance(given, Mapping | Section) else {"value": given}

    return BeforeValidator(in_full, json_schema_input_type=statement | float)


class OnControl(Section):
    """A share of control patients, by default at the end of efficacy's follow-up."""

    value: Number = Field(gt=0, lt=1)
    within_h: FollowUp | None = None


class OnRegimen(Section):
    """A share of the patients on a regimen, by default the protocol's reference."""

    value: Probability
    regimen: Name | None = None

    def regimen_in(self, protocol: Protocol) -> str:
        return self.regimen or protocol.reference_regimen


class Gain(OnRegimen):
    """A regimen's efficacy, less control's."""

    value: Difference


class Outcomes(Section):
    """Outcomes as an analysis defines them. Toxicity is always that of a regimen: the model gives control none."""

    control_discharge: Annotated[OnControl, or_value_alone(OnControl)] | None = None
    acute_toxicity: Annotated[OnRegimen, or_value_alone(OnRegimen)] | None = None
    cumulative_toxicity: Annotated[OnRegimen, or_value_alone(OnRegimen)] | None = None
    gain: Annotated[Gain, or_value_alone(Gain)] | None = None
    efficacy: Annotated[OnRegimen, or_value_alone(OnRegimen)] | None = None

    def conflicts_with(self, protocol: Protocol) -> Iterator[Conflict]:
        """Name the statements that cannot hold under this protocol, whatever the coefficients."""
        for key, statement in self:
            if isinstance(statement, OnRegimen) and statement.regimen_in(protocol) not in protocol.regimens:
                known = ", ".join(protocol.regimens)
                yield f"{key}.regimen", f'"{statement.regimen}" is not one of the protocol\'s regimens: {known}'
        acute, cumulative = self.acute_toxicity, self.cumulative_toxicity
        if acute and cumulative and acute.regimen_in(protocol) == cumulative.regimen_in(protocol):
            if acute.value > cumulative.value:
                yield "cumulative_toxicity", f"{cumulative.value:g} is below acute toxicity, which it includes"
            elif len(protocol.toxicity_edges_h) == 2 and acute.value < cumulative.value:
                cause = "must equal acute toxicity, since the protocol has one interval; see toxicity.intervals_h"
                yield "cumulative_toxicity", cause

    def _conflicts(self) -> Iterator[Conflict]:
        if self.gain and self.efficacy:
            yield "efficacy", "stands in place of gain; give only one of them"
