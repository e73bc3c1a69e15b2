"""A scenario states what is true of the drug, the patients and the trial's conduct in a simulation."""

from collections.abc import Collection, Iterator
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field
from scipy.special import ndtr, ndtri

from models.arrays import Array
from models.pkpd.specification import CovariateEffect, PopulationModel
from rules.pkpd import TrialModel
from rules.protocol import Regimen
from rules.sections import Conflict, Hours, Name, Number, Positive, Probability, Section
from rules.simulation.icu import DailyHazards, Hazard, IcuDeaths, LogRatio, Recovery, Severity, Site, Worsening
from rules.statements import Outcomes

_DISTRIBUTION_KEYS = {
    "normal": ({"mean", "sd"}, {"minimum", "maximum"}),
    "lognormal": ({"median", "sd_log"}, {"minimum", "maximum"}),
    "uniform": ({"minimum", "maximum"}, set()),
    "binary": ({"probability"}, set()),
    "categorical": ({"codes", "shares"}, set()),
}


class Distribution(Section):
    """How a baseline covariate varies. `minimum` and `maximum` cut a normal or a log-normal distribution off."""

    distribution: Literal["normal", "lognormal", "uniform", "binary", "categorical"]
    mean: Number | None = None
    sd: Positive | None = None
    median: Positive | None = None
    sd_log: Annotated[Positive, Field(le=5)] | None = None
    minimum: Number | None = None
    maximum: Number | None = None
    probability: Probability | None = None
    codes: Annotated[tuple[Number, ...], Field(min_length=1, max_length=50)] | None = None
    shares: tuple[Probability, ...] | None = None

    @classmethod
    def around_the_reference(cls, effect: CovariateEffect) -> "Distribution":
        """Make up a distribution for a covariate of which only a PK/PD model's effect is known."""
        if codes := tuple(effect.codes.values()):
            return cls(distribution="categorical", codes=codes, shares=(1 / len(codes),) * len(codes))
        if effect.reference > 0:
            return cls(distribution="lognormal", median=effect.reference, sd_log=0.2)
        return cls(distribution="normal", mean=effect.reference, sd=1.0)

    @property
    def is_positive(self) -> bool:
        return self.distribution == "lognormal" or (self.minimum or min(self.codes or [0])) > 0

    def takes_only(self, codes: Collection[float]) -> bool:
        """Say whether every value is one of these codes."""
        own = (0, 1) if self.distribution == "binary" else self.codes
        return own is not None and set(own) <= set(codes)

    def quantiles(self, levels: Array) -> Array:
        given = self.model_dump(exclude_none=True)
        if self.distribution == "binary":
            return (levels < given["probability"]).astype(float)
        if self.distribution == "categorical":
            return np.array(given["codes"])[np.searchsorted(np.cumsum(given["shares"])[:-1], levels, side="right")]
        if self.distribution == "uniform":
            return given["minimum"] + levels * (given["maximum"] - given["minimum"])
        low, high = self._kept_levels()
        z = ndtri(np.clip(low + levels * (high - low), 1e-15, 1 - 1e-15))
        if self.distribution == "normal":
            return given["mean"] + given["sd"] * z
        return given["median"] * np.exp(given["sd_log"] * z)

    def _kept_levels(self) -> Array:
        given = self.model_dump(exclude_none=True)
        limits = np.array([given.get("minimum", -np.inf), given.get("maximum", np.inf)])
        if self.distribution == "normal":
            return ndtr((limits - given["mean"]) / given["sd"])
        return ndtr(np.log(np.maximum(limits, 1e-300) / given["median"]) / given["sd_log"])

    def _conflicts(self) -> Iterator[Conflict]:
        needed, optional = _DISTRIBUTION_KEYS[self.distribution]
        given = self.model_dump(exclude_none=True).keys() - {"distribution"}
        yield from ((key, f"is needed for a {self.distribution} distribution") for key in sorted(needed - given))
        for key in sorted(given - needed - optional):
            yield key, f"does not belong to a {self.distribution} distribution"
        if self.codes and self.shares is not None:
            if len(self.shares) != len(self.codes) or abs(sum(self.shares) - 1) > 1e-6:
                yield "shares", "must have one share for each of the codes, and add up to 1"
        elif self.minimum is not None and self.maximum is not None and self.minimum >= self.maximum:
            yield "minimum", f"{self.minimum:g} must be below maximum ({self.maximum:g})"
        elif optional and needed <= given and np.ptp(self._kept_levels()) < 1e-6:
            yield "distribution", "has almost no probability between minimum and maximum"


class TruePkpd(TrialModel):
    """The protocol's `pkpd` keys, with the true population `values` in place of initial ones.

    The sampling times and limits of quantification serve where the protocol states none.
    """

    values: dict[Name, Number]

    @property
    def model(self) -> PopulationModel:
        """A parameter whose ω is 0 has no variability."""
        zeros = (name for name, value in self.values.items() if value == 0)
        constant = tuple(name.removeprefix("omega_") for name in zeros if name.startswith("omega_"))
        return self._model(self.values, {}, constant)

    @property
    def population_values(self) -> dict[str, float]:
        """Every population value, by the name that a fit reports it under."""
        values = {name: value for name, value in self.values.items() if value or not name.startswith("omega_")}
        return values | {name: value for name, value in self.model.held.items() if name in self.model.value_names}

    def _conflicts(self) -> Iterator[Conflict]:
        if found := self._structure_conflicts(self.values):
            yield from ((key.replace("initial", "values", 1), cause) for key, cause in found)
            return
        model = self.model
        if missing := [name for name in model.value_names if name not in self.population_values]:
            yield "values", f"needs a true value for {', '.join(missing)}"
        for name in sorted(self.values.keys() & model.held.keys()):
            how = "1, since cl and v are apparent values" if name == "f" else "given as the covariate's coefficient"
            yield f"values.{name}", f"is already {how}"
        for key, cause in model.problems(self.values):
            yield key.replace("initial", "values", 1).replace("no_variability", "values"), cause


class TrueToxicity(Section):
    """TACT-PK. `alpha1` is the exponent itself, not its logarithm."""

    alpha0: Annotated[Number, Field(ge=-100, le=20)] | None = None
    alpha1: Number = Field(ge=0, le=200)
    alpha2: Annotated[Number, Field(ge=-100, le=20)] | None = None


class TrueEfficacy(Section):
    """The hazard of discharge, whose baseline is a Weibull or is given by day.

    The last two keys add to its logarithm in every arm, control included. `drift_per_year` is by time of
    randomisation. `prognosis` is per SD of a PK/PD parameter's random effect.
    """

    model: Literal["pd", "exposure"]
    scale_h: Annotated[Number, Field(ge=1e-3, le=1e7)] | None = None
    shape: Annotated[Number, Field(gt=0, le=30)] | None = None
    discharge_per_day: DailyHazards | None = None
    beta: LogRatio | None = None
    drift_per_year: LogRatio = 0.0
    prognosis: dict[Name, LogRatio] = Field({})

    def _conflicts(self) -> Iterator[Conflict]:
        for key in ("scale_h", "shape"):
            if self.discharge_per_day and getattr(self, key):
                yield key, "cannot be given with discharge_per_day"
        if not (self.discharge_per_day or self.shape):
            yield "shape", "is needed, or else discharge_per_day"


_NEVER = Hazard(probability=0, within_h=1)


class TrueDeaths(Section):
    """`in_icu` competes with discharge. The other two come on top of it, in the ICU or out of it.

    `everyone` runs from randomisation. `treated` is the drug's doing, and runs from the first dose.
    """

    in_icu: IcuDeaths | None = None
    everyone: Hazard = _NEVER
    treated: Hazard = _NEVER


class Conduct(Section):
    """How the trial departs from its protocol. By default it never does."""

    first_dose_within_h: Hours = 0.0
    missed_dose_probability: Probability = 0.0
    missed_sample_probability: Probability = 0.0
    time_shift_sd_h: Hours = 0.0
    withdrawals: Hazard = _NEVER
    assay_delay_h: Hours = 0.0
    deliberation_h: Hours = 0.0
    stop_dosing_at: tuple[Literal["discharge", "worsening"], ...] = ()


class Targets(Section):
    """The regimens that should get each decision, and the ones that should be added."""

    graduate: tuple[Name, ...] = ()
    stop_futility: tuple[Name, ...] = ()
    stop_safety: tuple[Name, ...] = ()
    added: tuple[Name, ...] = ()

    def _conflicts(self) -> Iterator[Conflict]:
        seen: set[str] = set()
        for key in ("graduate", "stop_futility", "stop_safety"):
            names = getattr(self, key)
            yield from ((key, f'"{name}" is already the target of another decision') for name in names if name in seen)
            seen.update(names)


class Scenario(Section):
    """Without `targets` they follow from the truth. Without `reference_regimen`, exposure is scaled by the protocol's.

    When no protocol is given it is the paper's, with the recommended keys if `default_design` says so, and then with
    the changes in `default_protocol`. `outcomes` stand in place of coefficients, which `solve_outcomes` then finds.
    """

    # YAML reads an unquoted null as nothing.
    name: Annotated[Name, BeforeValidator(lambda name: "null" if name is None else name)]
    description: str = Field("", max_length=1000)
    arrivals_per_hour: Number = Field(ge=1e-4, le=100)
    covariates: dict[Name, Distribution] = Field({}, max_length=50)
    pkpd: TruePkpd
    reference_regimen: Regimen | None = None
    toxicity: TrueToxicity
    efficacy: TrueEfficacy
    outcomes: Outcomes | None = Field(None, exclude_if=lambda outcomes: outcomes is None)
    deaths: TrueDeaths = TrueDeaths()
    severity: Severity = Severity()
    worsening: Worsening = Worsening(probability=0, within_h=1)
    recovery: Recovery | None = None
    sites: dict[Name, Site] = Field({}, max_length=500)
    conduct: Conduct = Conduct()
    targets: Targets | None = None
    default_design: Literal["paper", "recommended"] = "paper"
    default_protocol: dict[str, Any] = Field({})

    @property
    def severity_regression(self) -> tuple[dict[str, float], float]:
        """Severity's slopes on the random effects, each in SDs, and the share of its variance that they leave."""
        names, values = list(self.severity.parameters), self.pkpd.values
        if not names:
            return {}, 1.0
        among = [[values.get(f"corr_{a}_{b}", values.get(f"corr_{b}_{a}", a == b)) for a in names] for b in names]
        stated = np.array(list(self.severity.parameters.values()))
        slopes = np.linalg.solve(np.array(among, dtype=float), stated)
        return dict(zip(names, slopes.tolist(), strict=True)), float(1 - slopes @ stated)

    def _conflicts(self) -> Iterator[Conflict]:
        yield from self._outcome_conflicts()
        yield from self._icu_conflicts()
        if self.efficacy.model == "pd" and not self.pkpd.biomarker_output:
            yield "efficacy.model", "is pd, but pkpd has no biomarker (pd_error, or an output pd)"
        tied = {"efficacy.prognosis": self.efficacy.prognosis, "severity.parameters": self.severity.parameters}
        for key, name in ((key, name) for key, names in tied.items() for name in names):
            if not self.pkpd.values.get(f"omega_{name}"):
                yield f"{key}.{name}", "is not a PK/PD parameter that varies between patients"
        for effect in self.pkpd.model.covariates:
            if (distribution := self.covariates.get(effect.covariate)) is None:
                yield "covariates", f'needs a distribution for "{effect.covariate}", which pkpd uses'
            elif effect.form == "power" and not distribution.is_positive:
                yield f"covariates.{effect.covariate}.minimum", "must be above 0, since its effect is a power"
            elif effect.codes and not distribution.takes_only(effect.codes.values()):
                yield (
                    f"covariates.{effect.covariate}",
                    f"must be categorical, with codes among {', '.join(effect.codes)}",
                )
        route = self.pkpd.route
        if route and self.reference_regimen and any(self.reference_regimen.durations_h) != (route == "infusion"):
            yield "reference_regimen.duration_h", "is needed if pkpd.route is infusion, and only then"

    def _outcome_conflicts(self) -> Iterator[Conflict]:
        """Each coefficient is either given or solved for."""
        stated = self.outcomes or Outcomes()
        pairs = [
            ("toxicity.alpha0", self.toxicity.alpha0, "acute_toxicity"),
            ("toxicity.alpha2", self.toxicity.alpha2, "cumulative_toxicity"),
            ("efficacy.beta", self.efficacy.beta, "efficacy" if stated.efficacy else "gain"),
        ]
        if not self.efficacy.discharge_per_day:
            pairs.append(("efficacy.scale_h", self.efficacy.scale_h, "control_discharge"))
        for key, coefficient, outcome in pairs:
            if coefficient is None and not getattr(stated, outcome):
                yield key, f"is needed, or else outcomes.{outcome}"
            elif coefficient is not None and getattr(stated, outcome):
                yield key, f"cannot be given with outcomes.{outcome}, which sets it"

    def _icu_conflicts(self) -> Iterator[Conflict]:
        for name in sorted(self.severity.covariates.keys() - self.covariates.keys()):
            yield f"severity.covariates.{name}", "needs a distribution under covariates"
        if self.severity_regression[1] < 0:
            yield "severity.parameters", "has correlations that cannot all hold at once"
        if self.recovery and not self.pkpd.biomarker_output:
            yield "recovery", "moves the biomarker, but pkpd has none (pd_error, or an output pd)"
        if "worsening" in self.conduct.stop_dosing_at and not self.worsening.probability:
            yield "worsening", "is needed, since conduct.stop_dosing_at names it"
        on_death = {"severity": self.severity, "worsening": self.worsening}
        for key, part in (on_death | {f"sites.{name}": site for name, site in self.sites.items()}).items():
            if dict(part)["death"] and not self.deaths.in_icu:
                yield f"{key}.death", "acts on deaths.in_icu, which is not given"
