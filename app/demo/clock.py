"""The demo's clock, on which months of enrolment pass in seconds."""

from datetime import UTC, datetime, timedelta


class CatchingUpClock:
    """Starts in the past and runs as any clock does, but can skip forward as far as the present."""

    def __init__(self, start: datetime) -> None:
        self._behind = datetime.now(UTC) - start

    def __call__(self) -> datetime:
        return datetime.now(UTC) - self._behind

    def skip_to(self, moment: datetime) -> None:
        self._behind = max(min(self._behind, datetime.now(UTC) - moment), timedelta(0))
