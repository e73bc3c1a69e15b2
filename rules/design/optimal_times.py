"""This module proposes D-optimal sampling times: those that maximise the determinant of the expected information."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, cycle
from typing import Any

import numpy as np

from models.arrays import Array, Indices
from rules.design.planned_study import FAINT, PlannedStudy, Schedule
from rules.design.sampling import Precision, study_document
from rules.pkpd import Pkpd
from rules.protocol import Protocol
from rules.wording import listed

Window = tuple[float, float]
_Places = dict[str, list[int]]  # a schedule, as places on each output's grid

MOST_SAMPLES, MOST_GRID_TIMES, SHORT_INFUSION_H = 24, 3000, 3.0
_NODES, _RANDOM_STARTS = 16, 3
# A little information on every value lets schedules be ranked while they are still too small to identify the model.
_RIDGE = 1e-4
# A further draw of blood must gain this share of efficiency. Otherwise two outputs are sampled together.
_COST_OF_A_DRAW = 0.005


def grid_h(windows: Sequence[Window], step_h: float) -> list[float]:
    """Return the multiples of the step that lie within any of the windows, their ends included."""
    spans = (range(math.ceil(start / step_h - 1e-9), math.floor(end / step_h + 1e-9) + 1) for start, end in windows)
    return sorted({round(step * step_h, 4) for span in spans for step in span})


def outside_infusions(protocol: Protocol, times_h: Sequence[float]) -> list[float]:
    """Drop the times within a short infusion, when a few minutes' error would ruin a sample of the drug."""
    regimens = (protocol.regimens[name] for name in protocol.starting_regimens)
    doses = {dose for regimen in regimens for dose in zip(regimen.at_h, regimen.durations_h, strict=True)}
    short = [(at_h, round(at_h + duration_h, 4)) for at_h, duration_h in doses if duration_h <= SHORT_INFUSION_H]
    return [time_h for time_h in times_h if not any(start < time_h < end for start, end in short)]


@dataclass(frozen=True)
class Choice:
    """One output is to have `count` samples, at times on an increasing grid that are at least `gap_h` apart.

    Among them are those at `kept_h`, which are on the grid.
    """

    count: int
    grid_h: Sequence[float]
    gap_h: float = 0.0
    kept_h: Sequence[float] = ()

    def free(self, taken: Sequence[int] | Indices) -> Indices:
        """Return the places on the grid that are far enough from those that are taken."""
        time_h = np.array(self.grid_h)
        gaps_h = np.abs(time_h[:, None] - time_h[list(taken)])
        return np.flatnonzero(((gaps_h > 0) & (gaps_h > self.gap_h - 1e-6)).all(axis=1))

    def filled(self, pick: Callable[[int, Indices], int] = lambda _, free: free[0]) -> list[int]:
        """Add free places to the kept ones, until there are enough or none is free. The earliest fit the most."""
        taken = [self.grid_h.index(time_h) for time_h in self.kept_h]
        while len(taken) < self.count and len(free := self.free(taken)):
            taken.append(pick(len(taken), free))
        return taken


def optimised_precision(study: PlannedStudy, patients: int | None, choices: Mapping[str, Choice]) -> dict[str, Any]:
    """Set the best times for each output beside the present schedule, as JSON data."""
    document, schedule = study_document(study, patients), optimal_times(study, choices)
    present, best = (Precision(study, each, document["patients"]) for each in (study.schedule, schedule))
    if unlimited := [name for name in choices if study.is_measured_without_limit(name)]:
        document["notes"].append(
            f"There is no limit of quantification for {listed(unlimited)}, so the search gave no credit for a level "
            f"under {FAINT:.1%} of the typical peak."
        )
    optimised = best.document() | {"efficiency": best.efficiency_against(present)}
    return document | present.document() | {"optimised": optimised}


def optimal_times(study: PlannedStudy, choices: Mapping[str, Choice]) -> Schedule:
    """Search by coordinate exchange, from several starts. The result is the best found, and the same on every run."""
    search = _Search(study, choices)
    _, best = max(map(search.improved, search.starts()), key=lambda found: found[0])
    return {name: [choices[name].grid_h[place] for place in sorted(places)] for name, places in best.items()}


class _Search:
    def __init__(self, study: PlannedStudy, choices: Mapping[str, Choice]) -> None:
        grids = {name: choice.grid_h for name, choice in choices.items()}
        self._choices, self._present = choices, study.schedule
        self._linearised = study.linearised(grids, _NODES, searching=True)
        self._time_h = np.concatenate(list(grids.values()))
        self._first = dict(zip(grids, accumulate(map(len, grids.values()), initial=0), strict=False))

    def starts(self) -> Iterator[_Places]:
        """Yield the schedule nearest the present one, and then random ones, in which early times are likelier."""
        rng = np.random.default_rng(0)
        for start in range(1 + _RANDOM_STARTS):
            places = {}
            for name, choice in self._choices.items():
                levels = rng.random(choice.count) ** 2 if start else np.linspace(0, 1, choice.count)
                among_h = choice.grid_h if start else self._present[name] or choice.grid_h
                places[name] = _nearest(choice, np.quantile(among_h, levels, method="nearest"))
            yield places

    def improved(self, places: _Places) -> tuple[float, _Places]:
        """Move each sample in turn to its best time, until none moves. Return the score with the schedule."""
        samples = [(name, index) for name, own in places.items() for index in range(len(own))]
        movable = [(name, index) for name, index in samples if index >= len(self._choices[name].kept_h)]
        turns, best, settled = cycle(movable), -np.inf, 0
        while settled < len(movable):
            name, index = turn = next(turns)
            others = np.array([self._first[o] + places[o][i] for o, i in samples if (o, i) != turn], dtype=np.int64)
            free = self._choices[name].free(places[name][:index] + places[name][index + 1 :])
            scores = self._scores(others, self._first[name] + free)
            settled += 1
            if scores.max() > best + 1e-7:
                places[name][index], best, settled = free[scores.argmax()], scores.max(), 1
        return best, places

    def _scores(self, others: Indices, candidates: Indices) -> Array:
        """The log of the D-criterion with each candidate added, less the cost of the draws."""
        linearised, size = self._linearised, len(self._linearised.names)
        information = linearised.information(others) + _RIDGE * np.eye(size) + linearised.gains(others, candidates)
        drawn_h = np.unique(self._time_h[others])
        draws = len(drawn_h) + np.isin(self._time_h[candidates], drawn_h, invert=True)
        return np.linalg.slogdet(information).logabsdet / size - _COST_OF_A_DRAW * draws


def _nearest(choice: Choice, wanted_h: Array) -> list[int]:
    """Return the places nearest the wanted times, or the earliest ones if those leave no room for them all."""
    time_h = np.array(choice.grid_h)
    places = choice.filled(lambda index, free: free[np.abs(time_h[free] - wanted_h[index]).argmin()])
    return places if len(places) == choice.count else choice.filled()


def sampling_keys(pkpd: Pkpd) -> dict[str, tuple[str, ...]]:
    """Return the protocol key that sets each output's times, and no other's."""
    shared = {name: "pk_sampling_h" if a.is_drug else "pd_sampling_h" for name, a in pkpd.assays.items() if a.error}
    keys: dict[str, tuple[str, ...]] = {}
    for name, key in shared.items():
        is_own = name in pkpd.outputs and (pkpd.outputs[name].sampling_h or list(shared.values()).count(key) > 1)
        keys[name] = ("pkpd", "outputs", name, "sampling_h") if is_own else ("pkpd", key)
    return keys
