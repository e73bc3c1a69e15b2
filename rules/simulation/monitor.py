"""Safety monitoring in a simulated trial runs the live check at each toxicity and each death."""

from collections import defaultdict
from datetime import datetime, timedelta
from heapq import heappop, heappush

from models.effort import Effort
from rules.analysis.monitoring import LEAST_DOSED, OverdoseModel, SafetyCheck, check_courses, triggers
from rules.arms import ArmHistory, Decision
from rules.protocol import Protocol
from rules.records import TrialData
from rules.simulation.cohort import Cohort
from rules.simulation.known_records import RunningCourses

# Checks take their seeds from beyond any analysis's number, so monitoring changes no analysis's seed.
_FIRST_SEED_NUMBER = 1_000_000


class Monitor:
    """The checks that are due and those done. The simulated chair closes every arm on which a check fires."""

    def __init__(
        self, protocol: Protocol, cohort: Cohort, assay_delay: timedelta, effort: Effort, model: OverdoseModel
    ) -> None:
        self._protocol, self._cohort, self._effort, self._model = protocol, cohort, effort, model
        self._courses = RunningCourses(protocol, assay_delay)
        self._due: list[datetime] = []
        self._first_doses: defaultdict[str, list[datetime]] = defaultdict(list)
        self._first_trigger: dict[str, datetime] = {}
        self.checks: list[SafetyCheck] = []
        self.stops: dict[str, Decision] = {}

    @property
    def next_due(self) -> datetime | None:
        return self._due[0] if self._due else None

    @property
    def next_seed(self) -> int:
        return self._cohort.analysis_seed(_FIRST_SEED_NUMBER + len(self.checks))

    def watch(self, new: TrialData) -> None:
        """Schedule the checks that one new patient's records call for.

        As in a live trial, an arm that had a toxicity while too small to check is checked at its third dosed patient.
        """
        self._courses.add(new)
        arm = new.patients[0].arm
        for trigger in triggers(self._protocol, new):
            heappush(self._due, trigger.at)
            if trigger.kind == "toxicity":
                self._first_trigger[arm] = min(trigger.at, self._first_trigger.get(arm, trigger.at))
        if new.doses:
            dosed = self._first_doses[arm]
            dosed.append(new.doses[0].dosed_at)
            if len(dosed) == LEAST_DOSED and self._first_trigger.get(arm, max(dosed)) < max(dosed):
                heappush(self._due, max(dosed))

    def take_due(self) -> datetime:
        return heappop(self._due)

    def check(self, cut: datetime, history: ArmHistory) -> ArmHistory:
        """Run a check, and return the history after it."""
        if not history.open_arms:
            return history
        patients = self._courses.at(cut)
        check = check_courses(self._protocol, patients, cut, history, self.next_seed, self._effort, self._model)
        self.checks.append(check)
        self.stops |= dict.fromkeys(check.fired, Decision.STOP_SAFETY)
        return history.after(self.stops, cut)
