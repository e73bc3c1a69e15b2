"""This module makes single runs of SAEM for the searches that compare many, and holds values for the length of one."""

import copy
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from models.arrays import Array
from models.effort import Effort
from models.pkpd.saem.algorithm import Saem, Schedule
from models.pkpd.saem.chains import Start
from models.pkpd.saem.fit_data import FitData
from models.pkpd.saem.parameter_vector import ParameterLayout
from models.pkpd.saem.sampler import information_at
from models.pkpd.saem.starting import rough_fit

# The wider proposals reach the tails, which an exact normal approximation would visit too seldom.
_INDEPENDENT, _WIDE, _WIDEST, _NEARBY, _WALK = (0.0, 1.05), (0.0, 1.3), (0.0, 1.7), (0.8, 0.85), (1.0, 0.4)
SCHEDULES = {
    Effort.QUICK: Schedule(
        least_exploring=2,
        most_exploring=25,
        least_smoothing=4,
        most_smoothing=30,
        precision=0.12,
        tolerance=0.7,
        moves=(_WIDE, _NEARBY, _INDEPENDENT),
    ),
    Effort.FULL: Schedule(
        least_exploring=5,
        most_exploring=40,
        least_smoothing=24,
        most_smoothing=200,
        precision=0.05,
        tolerance=0.05,
        moves=(_WIDEST, _WALK, _WIDE, _NEARBY, _INDEPENDENT),
        seeks_other_modes=True,
    ),
}
# A pilot run is just long enough to show where a start leads.
PILOT = replace(SCHEDULES[Effort.QUICK], most_smoothing=4)
_PILOT_DRAWS = 128
_FAR_FROM_START, _MOST_RUNS_FROM_A_START = 2.0, 3
# Two rough fits are one start if their mean φ, and each patient's own, lie this close.
_SAME_START, _SAME_PATIENT = 0.3, 1.0


class Candidate(NamedTuple):
    """A run, with a rough estimate of its -2 log-likelihood."""

    run: Saem
    minus_2_log_likelihood: float

    @property
    def values(self) -> dict[str, float]:
        return self.run.layout.decode(self.run.theta)

    @property
    def typical_values(self) -> dict[str, float]:
        """The typical values and βs. A new run starts from these alone, so that its variances are annealed afresh."""
        layout, values = self.run.layout, self.values
        return {name: values[name] for name in layout.names[: layout.betas.stop] if name in values}


@dataclass(frozen=True)
class Runner:
    """This makes runs of one model on one set of data."""

    layout: ParameterLayout
    data: FitData
    rng: np.random.Generator

    def holding(self, names: Collection[str]) -> "Runner":
        """Return a runner that leaves these population values where they start."""
        layout = copy.copy(self.layout)
        layout.free = layout.free & np.array([name not in names for name in layout.names])
        return replace(self, layout=layout)

    def is_free(self, name: str) -> bool:
        return name in self.layout.names and bool(self.layout.free[self.layout.names.index(name)])

    def start(self, values: Mapping[str, float]) -> Start:
        return rough_fit(self.layout, self.data, values)

    def run(self, start: Start, schedule: Schedule = PILOT) -> Saem:
        """Run SAEM from a start. A run that ends far away is repeated from its end, since its running averages still
        hold terms from the poor start.
        """
        layout = self.layout
        for _ in range(_MOST_RUNS_FROM_A_START):
            run = Saem(self.data.study, layout, start, self.rng)
            run.run(schedule)
            if np.abs((run.theta - start.theta) / layout.unit)[layout.location].max() < _FAR_FROM_START:
                break
            start = self.start(layout.decode(run.theta))
        return run

    def start_beside(self, run: Saem, theta: Array) -> Start:
        """Return a start at a θ near the run's own, with each patient's η as the run left it."""
        phi = run.chains.posterior()[0] - run.chains.prior.mean + self.layout.mean(theta)
        return Start(theta, phi, information_at(self.data.study, self.layout.error(theta), phi))

    def assessed(self, run: Saem) -> Candidate:
        return Candidate(run, run.chains.minus_2_log_likelihood(_PILOT_DRAWS, self.rng))


def attempt(make: Callable[[], Candidate]) -> Candidate | None:
    """Make a run that may be hopeless. If its arithmetic breaks down, the search goes on without it."""
    try:
        return make()
    except (np.linalg.LinAlgError, FloatingPointError):
        return None


def deviance(candidate: Candidate | None) -> float:
    return candidate.minus_2_log_likelihood if candidate else math.inf


def alike(start: Start, other: Start) -> bool:
    difference = start.phi - other.phi
    return np.abs(difference.mean(axis=0)).max() < _SAME_START and np.abs(difference).max() < _SAME_PATIENT
