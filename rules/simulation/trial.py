"""This module simulates one trial, from the first patient to the final analysis, under the same rules as a live one."""

from collections import Counter
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial

from rules.allocation import allocate
from rules.allocation.urn import Urn, stratum_of
from rules.analysis.decisions import exposure_breach
from rules.analysis.evidence import Estimator, Options
from rules.analysis.monitoring import OverdoseModel, SafetyCheck, fitted_risks, risks_from, risks_with
from rules.analysis.result import Analysis
from rules.analysis.run import analyse
from rules.analysis.two_stage import KnownParameters
from rules.arms import ArmHistory, Decision
from rules.cut import DataAtCut, at_cut
from rules.protocol import Protocol
from rules.records import TrialData
from rules.schedule import Kind, enrolment_has_ended, final_cut, interim_cut, next_interim
from rules.simulation.cohort import START, Cohort
from rules.simulation.comparators import comparator
from rules.simulation.designs import Design
from rules.simulation.known_records import by_patient, joined, known_at
from rules.simulation.monitor import Monitor
from rules.simulation.scenario import Scenario

_BARE = replace(Options.bare(), alerts=False)
_AHEAD = 16


@dataclass(frozen=True)
class SimulatedTrial:
    """`protocol` is the one that the design ran. `histories[k]` is what `analyses[k]` found; `history` is the end.

    `checks` are those of safety monitoring, if the protocol has it.
    """

    protocol: Protocol
    data: TrialData
    history: ArmHistory
    analyses: tuple[Analysis, ...]
    histories: tuple[ArmHistory, ...]
    checks: tuple[SafetyCheck, ...] = ()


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
    return run_trial(protocol, scenario, cohort, options, overdose_model(options.estimator))


def estimator_for(design: Design, cohort: Cohort, skip_saem: bool) -> Estimator | None:
    """Return the design's estimator, or None where `analyse` should fit the PROP models as in a live trial."""
    if not design.fits_pkpd:
        return comparator(design)
    return KnownParameters(cohort.population, cohort.true_parameters) if skip_saem else None


def overdose_model(estimator: Estimator | None) -> OverdoseModel:
    """Safety checks use the design's own toxicity model."""
    if isinstance(estimator, KnownParameters):
        return partial(risks_with, estimator.population, estimator.individual)
    return risks_from(estimator) if estimator else fitted_risks


def run_trial(
    protocol: Protocol, scenario: Scenario, cohort: Cohort, options: Options, model: OverdoseModel = fitted_risks
) -> SimulatedTrial:
    return _Trial(protocol, scenario, cohort, options, model).run()


class _Trial:
    """The clock moves from event to event: a patient comes, a safety check or an interim falls due, or the board
    adopts an interim.

    Interims are analysed and adopted in order, and the delay of each runs from its own cut.
    """

    def __init__(
        self, protocol: Protocol, scenario: Scenario, cohort: Cohort, options: Options, model: OverdoseModel
    ) -> None:
        self.protocol, self.cohort, self.options = protocol, cohort, options
        self.assay_delay = timedelta(hours=scenario.conduct.assay_delay_h)
        self.monitor = Monitor(protocol, cohort, self.assay_delay, options.effort, model)
        self.deliberation = timedelta(hours=scenario.conduct.deliberation_h if protocol.adoption == "dsmb" else 0)
        self.history = ArmHistory.at_start(protocol)
        self.recorded: list[TrialData] = []
        self.unrecorded: dict[int, str] = {}
        self.made_ahead: dict[tuple[int, str], TrialData] = {}
        self.randomised_at: list[datetime] = []
        self.enrolled_by_arm: Counter[str] = Counter()
        self.urn = Urn()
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
            if self._check_is_due(min(arrival, event[0]) if event else arrival) and (event or self._is_enrolling()):
                self._check()
            elif event and event[0] < arrival:
                event[1]()
            elif shares := allocate(self.protocol, self.history, self.enrolled_by_arm, self.suspended):
                self._enrol(index, arrival, self._draw(index, shares, self.urn))
                index += 1
            elif event:
                index += 1  # turned away, since no arm can take them until the board has ruled
            else:
                break
        cut = final_cut(self.protocol, self._records())
        if self.analyses:
            cut = max(cut, self.board_free_at + timedelta(seconds=1))
        while self._check_is_due(cut):
            self._check()
        self._analyse(Kind.FINAL, at_cut(self._records(), cut))
        self.history = self.analyses[-1].adopted(self.history, cut)
        return self._so_far()

    def _so_far(self) -> SimulatedTrial:
        analyses, histories, checks = tuple(self.analyses), tuple(self.histories), tuple(self.monitor.checks)
        return SimulatedTrial(self.protocol, joined(self.recorded), self.history, analyses, histories, checks)

    def _is_enrolling(self) -> bool:
        return not enrolment_has_ended(self.protocol, self.history, len(self.randomised_at))

    def _check_is_due(self, now: datetime) -> bool:
        return (due := self.monitor.next_due) is not None and due <= now

    def _check(self) -> None:
        cut = self.monitor.take_due()
        seed = self.monitor.next_seed
        try:
            self.history = self.monitor.check(cut, self.history)
        except Exception as error:
            message = f"safety check {len(self.monitor.checks) + 1} raised {type(error).__name__}: {error}"
            raise FailedAnalysisError(message, self._so_far(), Kind.SAFETY, cut, seed) from error

    def _draw(self, index: int, shares: Mapping[str, float], urn: Urn) -> str:
        if self.protocol.randomisation.method == "simple":
            return self.cohort.draw_arm(index, shares)
        stratum = stratum_of(self.protocol, self.cohort.site(index), self.cohort.covariates(index))
        arm = self.cohort.draw_arm(index, urn.probabilities(shares, stratum))
        urn.record(shares, arm, stratum)
        return arm

    def _enrol(self, index: int, arrival: datetime, arm: str) -> None:
        self.enrolled_by_arm[arm] += 1
        self.randomised_at.append(arrival)
        if self.protocol.monitoring.each_event:
            self.recorded.append(records := self._records_now(index, arm))
            self.monitor.watch(records)
        else:
            self.unrecorded[index] = arm

    def _records_now(self, index: int, arm: str) -> TrialData:
        """Monitoring needs each patient's records at once, but making them one by one is slow.

        So the next patients' are made too, on the arms that the present shares would give.
        """
        if (index, arm) not in self.made_ahead:
            arms = {index: arm}
            if shares := allocate(self.protocol, self.history, self.enrolled_by_arm, self.suspended):
                urn = deepcopy(self.urn)
                arms |= {later: self._draw(later, shares, urn) for later in range(index + 1, index + _AHEAD)}
            unmade = {i: its_arm for i, its_arm in arms.items() if (i, its_arm) not in self.made_ahead}
            self.made_ahead.update(zip(unmade.items(), by_patient(self.cohort.records_of(unmade)), strict=True))
        return self.made_ahead.pop((index, arm))

    def _next_event(self) -> tuple[datetime, Callable[[], None]] | None:
        if self.deliberating:
            return self.board_free_at, self._adopt
        threshold = next_interim(self.protocol, self.history, self.last_threshold)
        if threshold is None or threshold > len(self.randomised_at):
            return None
        cut = interim_cut(self.protocol, self.randomised_at[threshold - 1])
        return max(cut, self.board_free_at), lambda: self._interim(threshold, cut)

    def _interim(self, threshold: int, cut: datetime) -> None:
        self._analyse(Kind.INTERIM, known_at(self._records(), cut, self.assay_delay))
        self.last_threshold, self.deliberating = threshold, True
        self.board_free_at = cut + self.deliberation
        if self.protocol.toxicity.suspend_unsafe_arms:
            decisions = self.analyses[-1].decisions
            self.suspended = [arm for arm, decision in decisions.items() if decision is Decision.STOP_SAFETY]

    def _adopt(self) -> None:
        """An arm that a check stopped while the board deliberated stays stopped, and may bar the arm to add."""
        analysis, now, limit = self.analyses[-1], self.board_free_at, self.protocol.enrolment.added_exposure_limit
        after, add_arm = self.history.after({**analysis.decisions, **self.monitor.stops}, now), analysis.add_arm
        stopped_since = any(analysis.decisions.get(arm) is not Decision.STOP_SAFETY for arm in self.monitor.stops)
        if add_arm and stopped_since and exposure_breach(analysis, add_arm, self.protocol, after, limit):
            add_arm = None
        self.history = after.after({}, now, add_arm, analysis.adaptation)
        self.deliberating, self.suspended = False, []

    def _analyse(self, kind: Kind, data: DataAtCut) -> None:
        seed = self.cohort.analysis_seed(len(self.analyses) + 1)
        self.histories.append(self.history)
        try:
            self.analyses.append(analyse(self.protocol, data, self.history, kind, seed, self.options))
        except Exception as error:
            message = f"analysis {len(self.histories)} ({kind}) raised {type(error).__name__}: {error}"
            raise FailedAnalysisError(message, self._so_far(), kind, data.cut, seed) from error

    def _records(self) -> TrialData:
        """Without monitoring, patients are generated only when an analysis needs them, many at once."""
        self.recorded.append(self.cohort.records_of(self.unrecorded))
        self.unrecorded = {}
        return joined(self.recorded)
