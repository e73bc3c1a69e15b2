"""These classes hold what the trust checks read: the patients by arm, the fitted models and the recommendations."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from rules.analysis.decisions import Recommendation
from rules.analysis.tally import Tally
from rules.analysis.two_stage import FittedModels
from rules.arms import Arm, ArmHistory
from rules.follow_up import Course
from rules.protocol import CONTROL, Protocol
from rules.schedule import Kind

_ALWAYS_BEFORE, _ALWAYS_AFTER = datetime.min.replace(tzinfo=UTC), datetime.max.replace(tzinfo=UTC)


@dataclass(frozen=True)
class Groups:
    """The patients by arm. `history` is as the analysis found it."""

    courses: Sequence[Course]
    history: ArmHistory

    def on(self, *arms: str) -> list[Course]:
        return [course for course in self.courses if course.patient.arm in arms]

    def concurrent_controls(self, *arms: str) -> list[Course]:
        """The controls randomised while any of `arms` was open."""
        periods = [self._period(arm) for arm in arms]
        return [c for c in self.on(CONTROL) if any(start <= c.patient.randomised_at <= end for start, end in periods)]

    def _period(self, name: str) -> tuple[datetime, datetime]:
        """An arm was open whenever it took a patient, even if its opening was recorded later."""
        arm = next((arm for arm in self.history.arms if arm.arm == name), Arm(name))
        times = [course.patient.randomised_at for course in self.on(name)]
        return min([arm.opened_at or _ALWAYS_BEFORE, *times]), max([arm.closed_at or _ALWAYS_AFTER, *times])


@dataclass(frozen=True)
class TrustInputs(Groups):
    fitted: FittedModels
    tally: Tally
    advice: Recommendation
    kind: Kind
    cut: datetime
    seed: int

    @property
    def protocol(self) -> Protocol:
        return self.fitted.inputs.protocol
