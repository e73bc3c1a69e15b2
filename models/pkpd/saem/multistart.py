"""SAEM is run from more than one start, since a run that has settled has only found a local maximum.

After an oral dose, swapping the rates of absorption and elimination gives the same curve (flip-flop). The two fits
differ only in which random effects they take to be independent, which is weak evidence: on the theophylline data the
swapped fit, with a volume of 1.7 L, has the higher likelihood. So absorption is taken to be the faster, unless the
swapped fit is better by a margin.

At full effort the best run is then challenged. No simpler nested model may fit better, and an independent start must
reach the same likelihood. A challenger that does clearly better takes its place, and is challenged in turn.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from models.effort import Effort
from models.pkpd.saem.algorithm import Saem, Schedule
from models.pkpd.saem.fit_data import FitData
from models.pkpd.saem.kinks import constant_lags, profiled
from models.pkpd.saem.nested import Nested, nested_models
from models.pkpd.saem.parameter_vector import ParameterLayout
from models.pkpd.saem.runs import PILOT, SCHEDULES, Candidate, Runner, alike, attempt
from models.pkpd.saem.starting import absorption_is_slowest, flip_flop_alternatives, guess, with_default_spread
from models.pkpd.saem.uncertainty import Uncertainty
from models.pkpd.specification import Structure

# The margins, in -2 log-likelihood. The second is added where the initial values do not say that absorption is the
# slower. It is what a correlation of 0.93 between two random effects could gain.
_FLIP_FLOP_MARGIN, _UNEXPECTED_FLIP_FLOP_MARGIN_PER_PATIENT = 10.0, 2.0
# Two runs are far apart if their -2 log-likelihoods differ by this much. A pilot's noise grows with the patients.
_FAR_APART, _FAR_APART_PER_PATIENT = 6.0, 0.05
# A scattered start lies this many SDs from the first, on the log scale.
_SCATTER, _MOST_SCATTERED_STARTS = 0.5, 5
_RELEASED_OMEGA = 0.05


class Maximum(NamedTuple):
    """`failures` are the search's own reasons to call the fit not converged."""

    run: Saem
    warnings: list[str]
    failures: list[str]


def maximise(
    layout: ParameterLayout, data: FitData, initial: Mapping[str, float], effort: Effort, rng: np.random.Generator
) -> Maximum:
    """Return the best run. Quick effort tries more starts only if the first run is unsettled, shows flip-flop, or
    leaves a structural parameter unidentified.
    """
    search = _Search(Runner(layout, data, rng), initial, effort)
    first = search.run_from(search.values, search.schedule if effort is Effort.QUICK else search.pilot)
    if effort is Effort.QUICK and search.lags:
        first.run(search.schedule)
    if effort is Effort.QUICK and first.settled and not search.flip_flopped(first) and not _on_a_plateau(first):
        first.layout = layout
        return Maximum(first, [], [])
    search.explore(first)
    failures = search.challenge() if effort is Effort.FULL else []
    # A lag that was held at its best value is an estimate like any other.
    search.winner.run.layout = layout
    return Maximum(search.winner.run, list(search.flip_flop_warnings()), failures)


class _Search:
    """`runs` has every pilot run. `independent` has those whose starts owe nothing to another run's result."""

    winner: Candidate

    def __init__(self, runner: Runner, initial: Mapping[str, float], effort: Effort) -> None:
        self.runner, self.initial, self.effort = runner, initial, effort
        self.model, self.data, self.lags = runner.layout.model, runner.data, constant_lags(runner)
        structure, patients = self.model.structure, len(runner.data.subjects)
        self.schedule, self.pilot = SCHEDULES[effort], PILOT
        if structure.lag:
            self.schedule, self.pilot = (replace(each, seeks_other_modes=True) for each in (self.schedule, PILOT))
        if structure.curved_ridge and effort is Effort.QUICK:
            self.schedule = replace(self.schedule, moves=2 * self.schedule.moves)
        self.values = {**initial, **self.model.held}
        if not self.values.keys() >= set(structure.parameters):
            self.values = guess(self.model, self.data) | self.values
        self.far_apart, self.margin = _FAR_APART + _FAR_APART_PER_PATIENT * patients, _FLIP_FLOP_MARGIN
        if not (initial and absorption_is_slowest(self.values, self.data)):
            self.margin += _UNEXPECTED_FLIP_FLOP_MARGIN_PER_PATIENT * patients
        self.runs: list[Candidate] = []
        self.independent: list[Candidate] = []

    def flip_flopped(self, run: Saem) -> bool:
        theta = run.theta.copy()
        if self.model.covariates:
            # It is judged at the patients' mean, since a fixed typical value may belong to a distant reference.
            theta[run.layout.typical] = run.layout.mean(theta).mean(axis=0)
        return absorption_is_slowest(dict(zip(run.layout.names, run.layout.reported(theta), strict=True)), self.data)

    def cost(self, one: Candidate) -> float:
        return one.minus_2_log_likelihood + self.margin * self.flip_flopped(one.run)

    def run_from(self, values: Mapping[str, float], schedule: Schedule) -> Saem:
        if self.lags:
            return profiled(self.runner, self.lags, values).run
        return self.runner.run(self.runner.start(values), schedule)

    def _try(self, values: Mapping[str, float]) -> Candidate:
        """Return the pilot run to which these values lead. A start like an earlier one needs no run of its own."""
        if self.model.structure.lag:
            # Under a lag the outcome also turns on the error terms, which decide whether a low early sample can pass
            # for no drug yet.
            run = self.run_from(values, self.pilot)
        else:
            start = self.runner.start(values)
            # An unsettled run has not shown what its start leads to.
            if same := next((one for one in self.runs if one.run.settled and alike(start, one.run.start)), None):
                return same
            run = self.runner.run(start, self.pilot)
        self.runs.append(self.runner.assessed(run))
        return self.runs[-1]

    def explore(self, first: Saem) -> None:
        """Also start from a guess made from the data and from the flip-flop twins, and finish the best run."""
        self.runs.append(self.runner.assessed(first))
        self.independent.append(self.runs[0])
        if self.initial and isinstance(self.model.structure, Structure):
            self.independent += filter(None, [attempt(lambda: self._try(guess(self.model, self.data)))])
        for swapped in flip_flop_alternatives(self.model, min(self.runs, key=self.cost).typical_values, self.data):
            attempt(partial(self._try, swapped))
        if min(self.runs, key=self.cost).run is not first and not self.pilot.seeks_other_modes:
            # One patient stuck in a lesser mode can cost a run more than its rival gains.
            first.run(replace(self.pilot, seeks_other_modes=True))
            self.runs[0] = self.independent[0] = self.runner.assessed(first)
        best = min(self.runs, key=self.cost).run
        if self.effort is Effort.FULL or best is not first:
            best.run(self.schedule)
        self.winner = self.runner.assessed(best)

    def challenge(self) -> list[str]:
        """Return the reasons, if any, to doubt that the winner is the highest maximum."""
        # The challengers draw from their own stream, so that a winner who stands is not moved by them.
        self.runner = replace(self.runner, rng=self.runner.rng.spawn(1)[0])
        if varying := [name for name in self.model.structure.lags if self.runner.is_free(f"omega_{name}")]:
            self._consider(attempt(partial(self._from_constant_lags, varying)), independent=True)
        usual = [one for one in self.runs if not self.flip_flopped(one.run)]
        if usual and self.flip_flopped(self.winner.run):
            # A flip-flop fit must not win only because its twin's pilot run was cut short.
            self._finish(min(usual, key=self.cost))
        simpler = [
            (nested.description, found)
            for nested in nested_models(self.runner, self.winner.values)
            if (found := attempt(partial(self._fit_nested, nested)))
        ]
        for _, found in simpler:
            if self._beats_the_winner(found):
                self._consider(attempt(partial(self._released, found)))
        return [
            *self._unconfirmed(),
            *(
                f"A simpler model, with {description}, has a -2 log-likelihood lower by "
                f"{self.winner.minus_2_log_likelihood - found.minus_2_log_likelihood:.3g}, so this fit is not the "
                "maximum. Use that model, or start from its estimates."
                for description, found in simpler
                if self._beats_the_winner(found) and self.flip_flopped(found.run) == self.flip_flopped(self.winner.run)
            ),
        ]

    def _beats_the_winner(self, one: Candidate) -> bool:
        return self.cost(one) < self.cost(self.winner) - self.far_apart

    def _consider(self, one: Candidate | None, independent: bool = False) -> None:
        if one and independent:
            self.independent.append(one)
        if one and one.run is not self.winner.run and self._beats_the_winner(one):
            self._finish(one)

    def _finish(self, one: Candidate) -> None:
        """Run a challenger to the end, and let it win if it is then the better."""
        finished = attempt(partial(self._continued, one, self.schedule))
        self.winner = min(self.winner, finished or self.winner, key=self.cost)

    def _continued(self, one: Candidate, schedule: Schedule) -> Candidate:
        one.run.run(schedule)
        return self.runner.assessed(one.run)

    def _from_constant_lags(self, varying: list[str]) -> Candidate:
        """Start from the best lags that all patients could share. From a wide ω, a run can miss a narrow maximum."""
        layout, omegas = self.runner.layout, dict.fromkeys((f"omega_{name}" for name in varying), 0.0)
        shared = self.runner.holding(omegas)
        lags, values = list(filter(self.runner.is_free, self.model.structure.lags)), {**self.values, **omegas}
        run = profiled(shared, lags, values).run if lags else shared.run(shared.start(values))
        theta = layout.encode(layout.decode(run.theta) | dict.fromkeys(omegas, _RELEASED_OMEGA))
        runner = self.runner.holding(self.lags)
        return runner.assessed(runner.run(runner.start_beside(run, theta), self.pilot))

    def _fit_nested(self, nested: Nested) -> Candidate:
        runner = self.runner.holding([*nested.held, *self.lags])
        return runner.assessed(runner.run(runner.start({**self.winner.typical_values, **nested.held, **nested.start})))

    def _released(self, nested: Candidate) -> Candidate:
        """Fit the whole model from a nested model's estimates."""
        runner = self.runner.holding(self.lags)
        return runner.assessed(runner.run(runner.start_beside(nested.run, nested.run.theta), self.pilot))

    def _ends(self) -> list[float]:
        """How far above the winner's -2 log-likelihood each independent start ended, flip-flop twins apart."""
        winner = self.winner
        return sorted(
            0.0 if one.run is winner.run else one.minus_2_log_likelihood - winner.minus_2_log_likelihood
            for one in self.independent
            if self.flip_flopped(one.run) == self.flip_flopped(winner.run)
        )

    def _confirmed(self) -> bool:
        """Whether two starts have led to the winner's likelihood: its own, and an independent one."""
        own = not any(one.run is self.winner.run for one in self.independent)
        return own + sum(end < self.far_apart for end in self._ends()) >= 2

    def _unconfirmed(self) -> Iterator[str]:
        for _ in range(_MOST_SCATTERED_STARTS):
            if self._confirmed():
                return
            self._consider(attempt(self._scattered), independent=True)
        if not self._confirmed() and (far := [end for end in self._ends() if end >= self.far_apart]):
            yield (
                f"Independent starts ended far apart: none of {len(far)} others came within {far[0]:.3g} of this "
                "fit's -2 log-likelihood, so a better maximum may exist. Try other initial values, or a simpler model."
            )

    def _scattered(self) -> Candidate:
        """Return the run from a random start, made longer if it has not yet come near the winner."""
        layout, twin = self.runner.layout, self.flip_flopped(self.winner.run)
        # A flip-flop winner can be confirmed only from its own side.
        around = self.winner.typical_values if twin != absorption_is_slowest(self.values, self.data) else self.values
        theta = layout.encode(with_default_spread(self.model, around, self.data))
        scatter = _SCATTER * layout.unit * layout.free * self.runner.rng.standard_normal(len(theta))
        theta[layout.typical] += scatter[layout.typical]
        values = layout.decode(theta)
        found = self._try({name: values[name] for name in around if name in values})
        behind = found.minus_2_log_likelihood > self.winner.minus_2_log_likelihood + self.far_apart
        if behind and found.run is not self.winner.run and self.flip_flopped(found.run) == twin:
            return self._continued(found, replace(self.schedule, most_smoothing=self.schedule.least_smoothing))
        return found

    def flip_flop_warnings(self) -> Iterator[str]:
        swapped = min((one.minus_2_log_likelihood for one in self.runs if self.flip_flopped(one.run)), default=np.inf)
        if self.flip_flopped(self.winner.run):
            yield (
                "In this fit absorption is slower than elimination (flip-flop). If that is wrong for this drug, fix ka."
            )
        elif (gain := self.winner.minus_2_log_likelihood - swapped) > _FLIP_FLOP_MARGIN:
            yield (
                f"A fit in which absorption is slower than elimination (flip-flop) has a -2 log-likelihood lower by "
                f"{gain:.0f}. If that is right for this drug, give initial values that say so. If not, try correlated "
                "random effects or a covariate."
            )


def _on_a_plateau(run: Saem) -> bool:
    unidentified = Uncertainty(run.layout, run.theta, run.information).unidentified
    return not set(unidentified).isdisjoint(run.layout.model.structure.parameters)
