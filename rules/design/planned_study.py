"""A planned study is the PK/PD side of a trial before it starts: its patients, and the values that it is judged at."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from models.arrays import Array
from models.pkpd.data import Dosing
from models.pkpd.expected_information import Group, Linearisation, Series
from models.pkpd.population import Covariates, Population
from models.pkpd.specification import POSITIVE_ERRORS
from rules.assumed_values import assumed_values, typical_peaks, typical_profiles
from rules.follow_up import regimen_dosing
from rules.protocol import Protocol
from rules.simulation.compatibility import assays, model_differences, require_compatible
from rules.simulation.scenario import Distribution, Scenario
from rules.wording import listed

Schedule = Mapping[str, Sequence[float]]

# These are shares of an output's highest typical level. Few assays reach below the first, and the solver does not
# follow a level below the second.
FAINT, _ZERO = 1e-3, 1e-9


class PlannedStudy:
    """The protocol's model, at the scenario's true values if there is one, and else at its own initial values.

    Dosed patients are spread evenly over the starting regimens. `controls` is the number of controls for each of them
    whose samples enter the fit.
    """

    def __init__(self, protocol: Protocol, scenario: Scenario | None = None) -> None:
        self.protocol, self.scenario, self.model = protocol, scenario, protocol.pkpd.model
        self.assays = {name: assay for name, assay in protocol.pkpd.assays.items() if assay.error}
        if scenario:
            require_compatible(protocol, scenario)
            self.assays = {assay.name: assay for assay, _ in assays(protocol, scenario)}
        self.control_share = protocol.enrolment.control_share or 1 / (len(protocol.starting_regimens) + 1)
        self.controls = self.control_share / (1 - self.control_share) if protocol.pkpd.with_own_course else 0.0
        self._true_values = _true_values(protocol, scenario) if scenario else {}
        self._stated = protocol.pkpd.initial | self._true_values | self.model.held

    @property
    def schedule(self) -> Schedule:
        """The present sampling times."""
        return {name: sorted(assay.sampling_h) for name, assay in self.assays.items()}

    @cached_property
    def population(self) -> Population:
        values = self._stated | self._assumed
        return Population(self.model, {name: values[name] for name in self.model.value_names})

    def typical_profiles(self, until_h: float) -> tuple[Array, dict[str, dict[str, Array]]]:
        """Return times, and at them the typical patient's levels by output and arm."""
        return typical_profiles(self.protocol, self._stated, until_h)

    @cached_property
    def peaks(self) -> dict[str, float]:
        """Each output's highest typical level."""
        return typical_peaks(self.protocol, self._stated)

    def is_measured_without_limit(self, output: str) -> bool:
        """Whether the model takes a drug level to be measured as well however low it is."""
        assay = self.assays[output]
        return assay.is_drug and assay.error in POSITIVE_ERRORS and not assay.lloq

    def floor(self, output: str, searching: bool = False) -> float:
        """The level up to which a sample is left out.

        Proportional and log-normal error cannot fit a level of zero. A search also gives no credit for a drug's level
        that is zero or too faint for an assay, since those would be a poor use of blood.
        """
        assay = self.assays[output]
        if searching and self.is_measured_without_limit(output):
            return FAINT * self.peaks[output]
        has_floor = assay.error in POSITIVE_ERRORS or (searching and assay.is_drug)
        return _ZERO * self.peaks[output] if has_floor else -np.inf

    def linearised(self, schedule: Schedule, nodes: int, searching: bool = False) -> Linearisation:
        """Linearise the model for one dosed patient. Where patients differ, `nodes` of them stand for each arm."""
        series = {
            name: Series(np.array(time_h, dtype=float), self.assays[name].lloq, self.floor(name, searching))
            for name, time_h in schedule.items()
        }
        return Linearisation(self.population, list(self._groups(nodes)), series)

    def assumptions(self) -> Iterator[str]:
        """Say where the values came from, and what was assumed in place of those that are not given."""
        if scenario := self.scenario:
            yield f"The figures hold only near the true values of scenario {scenario.name}."
            if wrong := model_differences(self.protocol, scenario):
                yield f"They take the protocol's model to be right, but in this scenario {'; '.join(wrong)}."
            if kept := [name for name in self.protocol.pkpd.initial if name not in self._true_values | self.model.held]:
                yield f"The scenario has no {listed(kept)}, so pkpd.initial supplies that."
        else:
            yield (
                "The figures hold only near the values in pkpd.initial. If those are merely where a fit starts, give "
                "a scenario with the values that you believe."
            )
        if lags := self.model.structure.lags:
            yield f"Linearisation overrates a sample near the end of the lag, so doubt the figures for {listed(lags)}."
        if self._assumed:
            assumed = listed([f"{name} {value:g}" for name, value in self._assumed.items()])
            yield f"These are assumed, since pkpd.initial lacks them: {assumed}."
        if not scenario and self._distributions:
            spreads = listed([f"{name} is {_in_words(each)}" for name, each in self._distributions.items()])
            yield f"Without a scenario, it is assumed that {spreads}. Its effect's precision rests on that spread."
        if not scenario and (constant := [name for name in self._covariate_names if name not in self._distributions]):
            yield f"Without a scenario, every patient has the typical patient's {listed(constant)}, and their doses."

    @cached_property
    def _assumed(self) -> dict[str, float]:
        return assumed_values(self.protocol, self._stated, self.assays)

    @property
    def _covariate_names(self) -> list[str]:
        return sorted({*self.protocol.pkpd.covariate_names, *self.protocol.dosing_covariates})

    @cached_property
    def _distributions(self) -> dict[str, Distribution]:
        """A covariate's effect cannot be estimated unless it varies, so without a scenario it is given a spread."""
        if self.scenario:
            return {name: self.scenario.covariates[name] for name in self._covariate_names}
        estimated = (effect for effect in self.model.effects if effect.name not in self.model.held)
        return {effect.covariate: Distribution.around_the_reference(effect) for effect in estimated}

    def _covariates(self, nodes: int) -> list[Covariates]:
        """Each covariate takes evenly spaced quantiles, in an order that leaves them nearly independent."""
        if not self._distributions:
            return [{}]
        from scipy.stats import qmc  # slow to import

        points = qmc.Sobol(len(self._distributions), rng=0).random(nodes)
        levels = (points.argsort(axis=0).argsort(axis=0) + 0.5) / nodes
        columns = [each.quantiles(own) for each, own in zip(self._distributions.values(), levels.T, strict=True)]
        return [dict(zip(self._distributions, row, strict=True)) for row in np.transpose(columns).tolist()]

    def _groups(self, nodes: int) -> Iterator[Group]:
        protocol = self.protocol
        count = nodes if self._distributions or any(assay.lloq for assay in self.assays.values()) else 1
        parameters, covariates = self.population.representatives_among(count, self._covariates(count))
        for own_parameters, own in zip(parameters, covariates, strict=True):
            for name in protocol.starting_regimens:
                dosing = regimen_dosing(protocol, protocol.regimens[name], own)
                yield Group(1 / (count * len(protocol.starting_regimens)), dosing, own, self.assays, own_parameters)
            if self.controls:
                yield Group(self.controls / count, Dosing(), own, protocol.pkpd.with_own_course, own_parameters)


def _true_values(protocol: Protocol, scenario: Scenario) -> dict[str, float]:
    """Return the scenario's values by the protocol's names. A correlation or an effect that it lacks is zero."""
    model, true = protocol.pkpd.model, scenario.pkpd.population_values
    values = dict.fromkeys([*model.correlations, *(effect.name for effect in model.effects)], 0.0)
    values |= {f"omega_{name}": 0.0 for name in scenario.pkpd.model.parameters} | true
    for name, (a, b) in model.correlations.items():
        values[name] = true.get(f"corr_{model.parameters[b]}_{model.parameters[a]}", values[name])
    for assay, output in assays(protocol, scenario):
        # Log-normal error's one term is called additive, but is a share of the level.
        same_unit = (assay.error == "lognormal") == (scenario.pkpd.measured[output].error == "lognormal")
        for term in ("additive", "proportional"):
            values.pop(f"{assay.name}_{term}", None)
            if same_unit and f"{output}_{term}" in true:
                values[f"{assay.name}_{term}"] = true[f"{output}_{term}"]
    return {name: values[name] for name in model.value_names if name in values}


def _in_words(distribution: Distribution) -> str:
    if distribution.codes:
        return "at each level equally often"
    if distribution.median:
        return f"log-normal around {distribution.median:g}, with an SD of {distribution.sd_log:g} on the log scale"
    return f"normal around {distribution.mean:g}, with an SD of {distribution.sd:g}"
