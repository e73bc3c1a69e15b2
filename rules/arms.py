"""The arm history records which arms are open, which have closed and why, and how the last interim ranked them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from enum import StrEnum

from rules.protocol import Protocol


class Decision(StrEnum):
    CONTINUE = "continue"
    GRADUATE = "graduate"
    STOP_SAFETY = "stop_safety"
    STOP_FUTILITY = "stop_futility"
    INCONCLUSIVE = "inconclusive"
    CLOSED = "closed"  # by people, outside the rules


def is_under_review(previous: Decision | None) -> bool:
    """The rules apply to an open arm, and the safety rule also to a graduated one. Any other closing is final."""
    return previous in (None, Decision.GRADUATE)


@dataclass(frozen=True)
class Arm:
    """An experimental arm. A starting arm may have no `opened_at`; an open one has no `decision`."""

    arm: str
    opened_at: datetime | None = None
    closed_at: datetime | None = None
    decision: Decision | None = None


@dataclass(frozen=True)
class Ranking:
    """The posterior probability of one order of the regimens, most effective first."""

    order: tuple[str, ...]
    probability: float


@dataclass(frozen=True)
class Adaptation:
    """An interim's enrolment and rankings, from which response-adaptive randomisation allocates among any
    ranked arms.
    """

    enrolled: int
    rankings: tuple[Ranking, ...]


@dataclass(frozen=True)
class ArmHistory:
    """Every experimental arm ever opened, and the adaptation in force (none before the first interim)."""

    arms: tuple[Arm, ...]
    adaptation: Adaptation | None = None

    @classmethod
    def at_start(cls, protocol: Protocol) -> "ArmHistory":
        return cls(tuple(Arm(name) for name in protocol.starting_regimens))

    @property
    def open_arms(self) -> tuple[str, ...]:
        return tuple(arm.arm for arm in self.arms if arm.decision is None)

    def added_arms(self, protocol: Protocol) -> tuple[str, ...]:
        return tuple(arm.arm for arm in self.arms if arm.arm not in protocol.starting_regimens)

    def after(
        self,
        decisions: Mapping[str, Decision],
        at: datetime,
        add_arm: str | None = None,
        adaptation: Adaptation | None = None,
    ) -> "ArmHistory":
        """Carry out decisions. `continue` leaves an arm as it is, and a closed arm keeps its closing time."""
        arms = [
            arm
            if (decision := decisions.get(arm.arm, Decision.CONTINUE)) is Decision.CONTINUE
            else replace(arm, closed_at=arm.closed_at or at, decision=decision)
            for arm in self.arms
        ]
        if add_arm:
            arms.append(Arm(add_arm, opened_at=at))
        return ArmHistory(tuple(arms), adaptation or self.adaptation)

    def before(self, cut: datetime, protocol: Protocol) -> "ArmHistory":
        """Return the history as an analysis at `cut` found it, without the decisions taken at the cut or later."""
        arms = (
            Arm(arm.arm, arm.opened_at) if arm.closed_at and arm.closed_at >= cut else arm
            for arm in self.arms
            if arm.arm in protocol.starting_regimens or not arm.opened_at or arm.opened_at < cut
        )
        return replace(self, arms=tuple(arms))
