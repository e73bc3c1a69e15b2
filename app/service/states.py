"""The statuses of a trial's enrolment, of an analysis and of a piece of queued work."""

from enum import StrEnum


class EnrolmentStatus(StrEnum):
    OPEN = "open"
    PAUSED = "paused"
    WAITING = "waiting"  # every open arm is suspended, or not yet activated
    FULL = "full"
    ENDED = "ended"


class Status(StrEnum):
    OPEN = "open"
    RUNNING = "running"
    READY = "ready"
    SIGNED = "signed"
    ADOPTED = "adopted"
    FAILED = "failed"
    SUPERSEDED = "superseded"


UNSIGNED = frozenset({Status.OPEN, Status.RUNNING, Status.READY, Status.FAILED})


class WorkStatus(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


UNFINISHED = (WorkStatus.QUEUED, WorkStatus.RUNNING)
