"""This module simulates one trial, from the first patient to the final analysis, under the same rules as a live one."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from datetime import datetime, timedelta

from rules.allocation import allocate
from rules.analysis.evidence import Estimator, Options
from rules.analysis.result import Analysis
from rules.analysis.run import analyse
from rules.analysis.two_stage import estimate_with
from rules.arms import ArmHistory, Decision
from rules.cut import at_cut
from rules.protocol import Protocol
from rules.records import TrialData
from rules.schedule import Kind, final_cut, interim_cut, next_interim
from rules.simulation.cohort import START, Cohort
from rules.simulation.comparators import comparator
from rules.simulation.designs import Design
from rules.simulation.scenario import Scenario

_BARE = Options.bare()


@dataclass(frozen=True)
class SimulatedTrial:
    """`protocol` is the one that the design ran. `histories[k]` is what `analyses[k]` found; `history` is the end."""

    protocol: Protocol
    data: TrialData
    history: ArmHistory
    analyses: tuple[Analysis, ...]
    histories: tuple[ArmHistory, ...]


class FailedAnalysisError(Exception):
    """An analysis in a simulated trial failed. `so_far` is the trial up to that analysis."""

    def __init__(self, message: str, so_far: SimulatedTrial, kind: Kind, cut: datetime, seed: int) -> None:
        super().__init__(message)
        self.so_far, self.kind, self.cut, self.seed = so_far, kind, cut, seed

    def __reduce__(self) -> tuple:
        return type(self), (str(self), self.so_far, self.kind, self.cut, self.seed)


def simulate_trial(
    protocol: Protocol,
    scenario: Scenario,
    design: Design | str,
    seed: int,
    trial_index: int = 0,
    options: Options = _BARE,
    *,
    skip_saem: bool = False,
    start: datetime = START,
) -> SimulatedTrial:
    """Enrol `Cohort(protocol, scenario, seed, start, trial_index)`, and adopt every recommendation.

    `skip_saem` is a shortcut for PROP designs: every analysis is given the true PK/PD parameters in place of a fit.
    """
    design = Design(design)
    protocol = design.applied_to(protocol)
    cohort = Cohort(protocol, scenario, seed, start, trial_index)
    options = replace(options, estimator=options.estimator or estimator_for(design, cohort, skip_saem))
    return run_trial(protocol, scenario, cohort, options)


def estimator_for(design: Design, cohort: Cohort, skip_saem: bool) -> Estimator | None:
    """Return the design's estimator, or None where `analyse` should fit the PROP models as in a live trial."""
    if not design.fits_pkpd:
        return comparator(design)
    return estimate_with(cohort.population, cohort.true_parameters) if skip_saem else None


def run_trial(protocol: Protocol, scenario: Scenario, cohort: Cohort, options: Options) -> SimulatedTrial:
    return _Trial(protocol, scenario, cohort, options).run()


class _Trial:
    """The clock moves from event to event: a patient comes, an interim's cut passes, or the board adopts it.

    Interims are adopted in order, so one whose cut falls while the board deliberates waits for that decision.
    """

    def __init__(self, protocol: Protocol, scenario: Scenario, cohort: Cohort, options: Options) -> None:
        self.protocol, self.cohort, self.options = protocol, cohort, options
        self.assay_delay = timedelta(hours=scenario.conduct.assay_delay_h)
        self.deliberation = timedelta(hours=scenario.conduct.deliberation_h if protocol.adoption == "dsmb" else 0)
        self.history = ArmHistory.at_start(protocol)
        self.data = TrialData()
        self.unrecorded: dict[int, str] = {}
        self.randomised_at: list[datetime] = []
        self.enrolled_by_arm: Counter[str] = Counter()
        self.analyses: list[Analysis] = []
        self.histories: list[ArmHistory] = []
        self.last_threshold = 0
        self.deliberating = False
        self.board_free_at = cohort.arrival(0)
        self.suspended: list[str] = []

    def run(self) -> SimulatedTrial:
        index = 0
        while True:
            arrival, event = self.cohort.arrival(index), self._next_event()
            if event and event[0] < arrival:
                event[1]()
            elif probabilities := allocate(self.protocol, self.history, self.enrolled_by_arm, self.suspended):
                self._enrol(index, arrival, self.cohort.draw_arm(index, probabilities))
                index += 1
            elif event:
                index += 1  # turned away, since no arm can take them until the board has ruled
            else:
                break
        cut = final_cut(self.protocol, self._records())
        if self.analyses:
            cut = max(cut, self.board_free_at + timedelta(seconds=1))
        self._analyse(Kind.FINAL, self._records(), cut)
        self.history = self.analyses[-1].adopted(self.history, cut)
        return self._so_far()

    def _so_far(self) -> SimulatedTrial:
        return SimulatedTrial(self.protocol, self.data, self.history, tuple(self.analyses), tuple(self.histories))

    def _enrol(self, index: int, arrival: datetime, arm: str) -> None:
        self.unrecorded[index] = arm
        self.enrolled_by_arm[arm] += 1
        self.randomised_at.append(arrival)

    def _next_event(self) -> tuple[datetime, Callable[[], None]] | None:
        if self.deliberating:
            return self.board_free_at, self._adopt
        threshold = next_interim(self.protocol, self.history, self.last_threshold)
        if threshold is None or threshold > len(self.randomised_at):
            return None
        cut = interim_cut(self.protocol, self.randomised_at[threshold - 1])
        return max(cut, self.board_free_at), lambda: self._interim(threshold, cut)

    def _interim(self, threshold: int, cut: datetime) -> None:
        data = self._records()
        if self.assay_delay:
            assayed_by = cut - self.assay_delay
            data = replace(data, samples=tuple(sample for sample in data.samples if sample.sampled_at <= assayed_by))
        self._analyse(Kind.INTERIM, data, cut)
        self.last_threshold, self.deliberating = threshold, True
        self.board_free_at = max(cut, self.board_free_at) + self.deliberation
        if self.protocol.toxicity.suspend_unsafe_arms:
            decisions = self.analyses[-1].decisions
            self.suspended = [arm for arm, decision in decisions.items() if decision is Decision.STOP_SAFETY]

    def _adopt(self) -> None:
        self.history = self.analyses[-1].adopted(self.history, self.board_free_at)
        self.deliberating, self.suspended = False, []

    def _analyse(self, kind: Kind, data: TrialData, cut: datetime) -> None:
        seed = self.cohort.analysis_seed(len(self.analyses) + 1)
        self.histories.append(self.history)
        try:
            self.analyses.append(analyse(self.protocol, at_cut(data, cut), self.history, kind, seed, self.options))
        except Exception as error:
            message = f"analysis {len(self.histories)} ({kind}) raised {type(error).__name__}: {error}"
            raise FailedAnalysisError(message, self._so_far(), kind, cut, seed) from error

    def _records(self) -> TrialData:
        """Patients are generated only when an analysis needs them, so that many are done at once."""
        new, self.unrecorded = self.cohort.records_of(self.unrecorded), {}
        self.data = TrialData(*(getattr(self.data, table.name) + getattr(new, table.name) for table in fields(new)))
        return self.data
