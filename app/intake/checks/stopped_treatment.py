"""The period in which an arm's treatment is stopped by order, which the edit checks compare doses with."""

from dataclasses import dataclass
from datetime import datetime


@dataclass(frozen=True)
class TreatmentStop:
    """The chair's order that an arm's patients get no dose after `since`. `until` is when treatment could resume."""

    arm: str
    since: datetime
    until: datetime | None = None

    def forbids(self, at: datetime) -> bool:
        return self.since < at and (self.until is None or at < self.until)
