"""The work that is sent to a worker: one trial per call, with a failure kept as a result."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from app.simulation.request import SimulationRequest
from rules.analysis.evidence import Options
from rules.design.study_trial import DesignTrial, design_trial
from rules.protocol import Protocol
from rules.simulation import SimulatedTrial, simulate_trial
from rules.simulation.calibration import Candidate, Sweep, sweep_trial
from rules.simulation.trial_result import TrialEntry, TrialResult


@dataclass(frozen=True)
class TrialJob:
    request: SimulationRequest

    def simulate(self, index: int) -> SimulatedTrial:
        request = self.request
        options = replace(Options.bare(request.effort), trust=request.trust, alerts=request.alerts)
        protocol, design = request.chosen_protocol, request.chosen_design
        return simulate_trial(
            protocol, request.scenario, design, request.seed, index, options, skip_saem=request.skip_saem
        )

    def __call__(self, index: int) -> TrialResult:
        return TrialResult.of(index, self.simulate(index), self.request.alerts)


@dataclass(frozen=True)
class SweepJob:
    request: SimulationRequest
    candidates: Sequence[Candidate]

    @cached_property
    def _protocols(self) -> list[Protocol]:
        protocol = self.request.chosen_design.applied_to(self.request.chosen_protocol)
        return [candidate.applied_to(protocol) for candidate in self.candidates]

    def __call__(self, index: int) -> Sweep:
        request = self.request
        return sweep_trial(
            self._protocols,
            request.scenario,
            request.chosen_design,
            request.seed,
            index,
            request.effort,
            request.skip_saem,
        )


@dataclass(frozen=True)
class DesignJob(SweepJob):
    """A sweep that also keeps the whole course of the trial under its first candidate."""

    def __call__(self, index: int) -> DesignTrial:
        request = self.request
        return design_trial(self._protocols, request.scenario, request.seed, index, request.effort, request.skip_saem)


Job = TrialJob | SweepJob


def attempt(job: Job, index: int) -> str:
    """Simulate one trial, and return its log entry as JSON.

    CPU time is the thread's, since a worker may have several.
    """
    started = time.thread_time()
    try:
        entry: TrialEntry = job(index)
        # NaN would be stored as null, and found only when the whole run was read back.
        type(entry).model_validate_json(entry.model_dump_json())
    except Exception as error:
        entry = TrialEntry(trial=index, error=f"{type(error).__name__}: {error}"[:1000])
    timed = entry.model_copy(update={"cpu_seconds": round(time.thread_time() - started, 4)})
    return timed.model_dump_json(exclude_none=True)
