"""An analysis whose rules have been applied, as the checks on it need it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from rules.analysis.prop import Fitted
from rules.arms import ArmHistory
from rules.decisions import Recommendation
from rules.follow_up import Course
from rules.protocol import CONTROL, Protocol
from rules.schedule import Kind
from rules.tally import Tally


@dataclass(frozen=True)
class Groups:
    """The patients by arm. `history` is as the analysis found it."""

    courses: Sequence[Course]
    history: ArmHistory

    def on(self, *arms: str) -> list[Course]:
        return [course for course in self.courses if course.patient.arm in arms]

    def concurrent_controls(self, *arms: str) -> list[Course]:
        """The controls randomised while any of `arms` was open. An arm with no dates on record was always open."""
        periods = {arm.arm: (arm.opened_at, arm.closed_at) for arm in self.history.arms}

        def was_open(arm: str, at: datetime) -> bool:
            opened_at, closed_at = periods.get(arm, (None, None))
            return (opened_at or at) <= at <= (closed_at or at)

        return [c for c in self.on(CONTROL) if any(was_open(arm, c.patient.randomised_at) for arm in arms)]


@dataclass(frozen=True)
class Review(Groups):
    fitted: Fitted
    tally: Tally
    advice: Recommendation
    kind: Kind
    cut: datetime
    seed: int

    @property
    def protocol(self) -> Protocol:
        return self.fitted.setting.protocol
