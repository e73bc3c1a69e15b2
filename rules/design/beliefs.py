"""A belief is a statement of an outcome's prior mean, and perhaps of how sure one is."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from rules.protocol import Protocol
from rules.sections import Conflict, Number, Section
from rules.statements import Difference, Gain, OnControl, OnRegimen, Outcomes


class Belief(Section):
    """`value` is the prior mean. Either `ess` or the ends of a 95% interval may say how sure it is."""

    value: Number
    lower: Difference | None = None
    upper: Difference | None = None
    ess: Annotated[Number, Field(ge=0.2, le=1000)] | None = None

    @property
    def ends(self) -> dict[str, float]:
        return self.model_dump(include={"lower", "upper"}, exclude_none=True)

    @property
    def says_how_sure(self) -> bool:
        return bool(self.ess or self.ends)

    def _conflicts(self) -> Iterator[Conflict]:
        if self.ess and self.ends:
            yield "ess", "stands in place of an interval; give only one of them"
        if not self.ends.get("lower", -1) < self.value < self.ends.get("upper", 1):
            yield "value", "must lie inside its interval, and below 100%"
        if isinstance(self, Gain):
            if self.ess:
                yield "ess", "is defined for a probability, and a gain is a difference; give an interval"
        elif self.value <= 0 or self.ends.get("lower", 0) < 0:
            yield "value", "must be above 0, and its interval cannot start below 0"


class ControlBelief(OnControl, Belief):
    pass


class RegimenBelief(OnRegimen, Belief):
    pass


class GainBelief(Gain, RegimenBelief):
    pass


class Beliefs(Outcomes):
    """`icu_deaths` is the share of control patients who die in the ICU by the end of efficacy's follow-up."""

    control_discharge: ControlBelief | None = None
    icu_deaths: ControlBelief | None = None
    acute_toxicity: RegimenBelief | None = None
    cumulative_toxicity: RegimenBelief | None = None
    gain: GainBelief | None = None
    efficacy: RegimenBelief | None = None

    def conflicts_with(self, protocol: Protocol) -> Iterator[Conflict]:
        yield from super().conflicts_with(protocol)
        discharge, deaths, end_h = self.control_discharge, self.icu_deaths, protocol.efficacy.follow_up_h
        follow_up = f"efficacy.follow_up_h, which is {end_h:g} h ({end_h / 24:.3g} days)"
        if discharge and (discharge.within_h or 0) > end_h:
            yield "control_discharge", f"is for {discharge.within_h:g} h, but the model ends at {follow_up}"
        if not deaths:
            return
        if not protocol.efficacy.has_competing_risks:
            yield "icu_deaths", "needs efficacy.model: competing_risks, since the Weibull model has no prior for deaths"
        if deaths.within_h not in (None, end_h):
            yield "icu_deaths", f"must be stated at {follow_up}"
        if deaths.says_how_sure:
            yield "icu_deaths", "takes its spread from prior_patients; say how sure you are of control's discharge"
        if discharge and discharge.value + deaths.value >= 1:
            both = f"{deaths.value:.0%} who die in the ICU and {discharge.value:.0%} who leave it alive"
            yield "icu_deaths", f"{both} must add up to less than 100%"
