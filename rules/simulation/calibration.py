"""Calibration chooses thresholds and a sample size by simulation, to control the type I error and keep the most power.

Thresholds change a trial's path only through its interim decisions. So each trial is run once for each different path
that the candidates lead to, and analyses of the same data are shared. Nothing in this is approximate: every
candidate's outcome is the one that simulating it alone would give.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TypeVar

from models.effort import Effort
from rules.analysis.decisions import ArmEvidence, decide
from rules.analysis.evidence import Evidence, Options
from rules.analysis.result import Analysis
from rules.analysis.two_stage import fit_models
from rules.arms import Decision
from rules.follow_up import Course
from rules.protocol import Protocol
from rules.schedule import Kind
from rules.simulation.cohort import Cohort
from rules.simulation.designs import Design
from rules.simulation.exact_rates import exact_bounds
from rules.simulation.scenario import Scenario
from rules.simulation.trial import SimulatedTrial, estimator_for, overdose_model, run_trial
from rules.simulation.trial_result import SavedModel, TrialEntry

Fitted = TypeVar("Fitted")

# Finer towards 1, where small error rates are found.
GRADUATE_PROBABILITIES = tuple(
    step / 10000 for step in chain(range(5000, 8000, 100), range(8000, 9900, 20), range(9900, 10000, 5))
)


@dataclass(frozen=True, order=True)
class Candidate:
    """One sample size and pair of thresholds that the calibration tries."""

    maximum: int
    futility_probability: float
    graduate_probability: float

    @classmethod
    def of(cls, protocol: Protocol) -> "Candidate":
        efficacy = protocol.efficacy
        return cls(protocol.enrolment.maximum, efficacy.futility_probability, efficacy.graduate_probability)

    def applied_to(self, protocol: Protocol) -> Protocol:
        thresholds = {key: getattr(self, key) for key in ("futility_probability", "graduate_probability")}
        return protocol.model_copy(
            update={
                "efficacy": protocol.efficacy.model_copy(update=thresholds),
                "enrolment": protocol.enrolment.model_copy(update={"maximum": self.maximum}),
            }
        )

    def calibrated(self, protocol: Protocol, design: Design) -> Protocol:
        """Return the protocol that choosing this candidate for a design leads to. It keeps its own engine."""
        return self.applied_to(design.applied_to(protocol).model_copy(update={"engine": protocol.engine}))


class Ending(SavedModel):
    """The arms that graduated in one simulated trial, and its final size.

    `judged` are the arms whose end the efficacy thresholds decided: they did not stop for safety, or stay too small.
    """

    graduated: tuple[str, ...]
    enrolled: int
    judged: tuple[str, ...] | None = None


class Sweep(TrialEntry):
    """One trial under many candidates: candidate k leads to `endings[ending_of[k]]`."""

    endings: tuple[Ending, ...] = ()
    ending_of: tuple[int, ...] = ()


def sweep_trial(
    protocols: Sequence[Protocol],
    scenario: Scenario,
    design: Design,
    seed: int,
    trial_index: int,
    effort: Effort = Effort.QUICK,
    skip_saem: bool = False,
    on_trial: Callable[[SimulatedTrial], None] = lambda _: None,
) -> Sweep:
    """Simulate one trial under every candidate. `protocols` are as `design` runs them, and differ only as `Candidate`s
    do. `on_trial` is given each whole trial that had to be run, of which the first is the first protocol's.
    """
    cohort = Cohort(protocols[0], scenario, seed, trial_index=trial_index)
    estimator = estimator_for(design, cohort, skip_saem)
    options = replace(Options.bare(effort, _cached(estimator or _fitted_evidence)), alerts=False)
    checks_model = _cached(overdose_model(estimator))
    paths: list[tuple[int, list[_Step]]] = []
    endings: dict[Ending, int] = {}
    ending_of = []
    for protocol in protocols:
        maximum = protocol.enrolment.maximum
        followed = (steps for size, steps in paths if size == maximum and all(s.holds(protocol) for s in steps[:-1]))
        if (steps := next(followed, None)) is None:
            on_trial(trial := run_trial(protocol, scenario, cohort, options, checks_model))
            steps = [_Step.of(analysis) for analysis in trial.analyses]
            paths.append((maximum, steps))
        graduated = [arm for arm, decision in steps[-1].under(protocol).items() if decision is Decision.GRADUATE]
        ending = Ending(graduated=tuple(graduated), enrolled=steps[-1].enrolled, judged=steps[-1].judged(protocol))
        ending_of.append(endings.setdefault(ending, len(endings)))
    return Sweep(trial=trial_index, endings=tuple(endings), ending_of=tuple(ending_of))


@dataclass(frozen=True)
class _Step:
    """An analysis, with the arms whose decision the efficacy thresholds could change: those open and found safe."""

    kind: Kind
    enrolled: int
    decisions: dict[str, Decision]
    movable: dict[str, ArmEvidence]

    @classmethod
    def of(cls, analysis: Analysis) -> "_Step":
        movable = {
            name: ArmEvidence(arm.n, arm.p_overdose, arm.p_superior, p_assigned=arm.p_superior_assigned)
            for name, arm in analysis.experimental_arms.items()
            if arm.previous_decision is None and arm.decision is not Decision.STOP_SAFETY
        }
        return cls(analysis.kind, analysis.enrolled, analysis.decisions, movable)

    def under(self, protocol: Protocol) -> dict[str, Decision]:
        return self.decisions | {name: decide(arm, protocol, self.kind) for name, arm in self.movable.items()}

    def judged(self, protocol: Protocol) -> tuple[str, ...]:
        too_small = {name for name, arm in self.movable.items() if arm.n < protocol.enrolment.minimum_per_arm}
        safe = (name for name, decision in self.decisions.items() if decision is not Decision.STOP_SAFETY)
        return tuple(name for name in safe if name not in too_small)

    def holds(self, protocol: Protocol) -> bool:
        return self.under(protocol) == self.decisions


def _fitted_evidence(protocol: Protocol, courses: Sequence[Course], seed: int, effort: Effort) -> Evidence:
    # As at an interim, which leaves out only the standard errors. No decision uses them.
    return fit_models(protocol, courses, Kind.INTERIM, seed, Options.bare(effort)).evidence


def _cached(
    estimator: Callable[[Protocol, Sequence[Course], int, Effort], Fitted],
) -> Callable[[Protocol, Sequence[Course], int, Effort], Fitted]:
    """Cache an estimator's results. Within one cohort, each patient's arm and length of follow-up
    determine the data.
    """
    known: dict[tuple, Fitted] = {}

    def estimate(protocol: Protocol, courses: Sequence[Course], seed: int, effort: Effort) -> Fitted:
        seen = (
            (c.patient.patient_id, c.patient.arm, len(c.doses), len(c.samples), c.efficacy, c.toxicity, c.died_h)
            for c in courses
        )
        if (key := (seed, *seen)) not in known:
            known[key] = estimator(protocol, courses, seed, effort)
        return known[key]

    return estimate


@dataclass(frozen=True)
class Rates:
    """One candidate's type I error (`false`) and power (`correct`) under one scenario.

    They are the shares of `trials`, from 0 to 1, in which any arm graduated that should not have, and any that should.
    `judged` is the share in which the efficacy thresholds decided on some arm that should not graduate.
    """

    trials: int
    failed_trials: int
    false: float
    correct: float
    sample_size: float
    judged: float = 1.0

    def bounds(self, share: float) -> tuple[float, float]:
        """Return the exact 95% bounds of one of these shares."""
        return exact_bounds(round(share * self.trials), self.trials)


def rates(
    sweeps: Iterable[Sweep], candidates: Sequence[Candidate], should_graduate: Collection[str]
) -> dict[Candidate, Rates]:
    counts: list[Counter[tuple[bool, bool, int, bool]]] = [Counter() for _ in candidates]
    failed, targets = 0, set(should_graduate)
    for sweep in sweeps:
        failed += sweep.error is not None
        endings = [
            (
                not targets.issuperset(ending.graduated),
                not targets.isdisjoint(ending.graduated),
                ending.enrolled,
                ending.judged is None or not targets.issuperset(ending.judged),
            )
            for ending in sweep.endings
        ]
        for count, index in zip(counts, sweep.ending_of, strict=sweep.error is None):
            count[endings[index]] += 1
    found = {}
    for candidate, count in zip(candidates, counts, strict=True):
        total = count.total()
        means = (sum(n * ending[column] for ending, n in count.items()) / (total or 1) for column in range(4))
        found[candidate] = Rates(total, failed, *means)
    return found


def loosest_that_hold(false_graduation: dict[Candidate, float], rate: float) -> list[Candidate]:
    """For each sample size and futility threshold, find the lowest graduation threshold with type I error within
    `rate`.
    """
    loosest: dict[Candidate, Candidate] = {}
    for candidate in sorted(false_graduation):
        if false_graduation[candidate] <= rate + 1e-12:
            loosest.setdefault(replace(candidate, graduate_probability=1.0), candidate)
    return list(loosest.values())


def most_powerful(power: dict[Candidate, float], least_power: float | None = None) -> Candidate | None:
    """Pick the most powerful candidate, the smaller on a tie. With `least_power`, pick the smallest that reaches it."""
    enough = [candidate for candidate in power if power[candidate] >= (least_power or 0) - 1e-12]
    if least_power is not None and enough:
        smallest = min(candidate.maximum for candidate in enough)
        enough = [candidate for candidate in enough if candidate.maximum == smallest]
    return max(enough, key=lambda c: (power[c], -c.maximum, c.futility_probability), default=None)
