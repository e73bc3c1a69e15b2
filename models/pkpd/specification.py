"""These classes specify a population model. They import no numerical library, so reading a protocol stays quick."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import ClassVar, Literal

Route = Literal["oral", "bolus", "infusion"]
Elimination = Literal["linear", "michaelis_menten"]
ErrorModel = Literal["additive", "proportional", "combined1", "combined2", "lognormal"]
ResidualLaw = Literal["normal", "student"]
Action = Literal["inhibits_production", "stimulates_production", "inhibits_loss", "stimulates_loss"]
CovariateForm = Literal["power", "exponential", "categorical"]
BiomarkerScale = Literal["linear", "log", "log10"]
Analyte = str  # the name of an output: pk or pd in a built-in model

LOG_OF_BASE = {"log": 1.0, "log10": math.log(10)}
STUDENT_DEGREES = 4
# Under these error models, a value or a prediction at or below zero has no likelihood.
POSITIVE_ERRORS = ("proportional", "lognormal")
# Log-normal error is additive on the log scale.
_ERROR_TERMS = {"additive": ("additive",), "proportional": ("proportional",), "lognormal": ("additive",)}
_SIGNS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "+": "plus", "-": "minus"}
_SMALLEST, _LARGEST = 1e-12, 1e12
# A log parameter is held within ± this, so that no product or ratio of parameters overflows.
PHI_LIMIT = 40.0
LARGEST_OMEGA = 5.0
LARGEST_CORRELATION = 0.99


class UnsolvableError(ArithmeticError):
    """A model's equations give no number for some patient."""


@dataclass(frozen=True)
class Turnover:
    """dy/dt = kin - kout·y, with one of the two terms scaled by 1 ∓ imax·C^hill / (ic50^hill + C^hill).

    `imax` and `hill` are held at the value given, or estimated where it is None.
    """

    action: Action = "inhibits_production"
    imax: float | None = 1.0
    hill: float | None = 1.0

    @property
    def inhibits(self) -> bool:
        return self.action.startswith("inhibits")


@dataclass(frozen=True)
class Structure:
    """This is a built-in structural model, which gives the equations for one patient."""

    route: Route = "oral"
    elimination: Elimination = "linear"
    compartments: int = 1
    lag: bool = False
    turnover: Turnover | None = None
    bioavailability: bool = False

    # As in a `System`.
    covariates: ClassVar[tuple[str, ...]] = ()
    normal: ClassVar[tuple[str, ...]] = ()
    zero_until_dosed: ClassVar[tuple[str, ...]] = ("pk",)
    with_own_course: ClassVar[tuple[str, ...]] = ()

    @property
    def outputs(self) -> tuple[str, ...]:
        return ("pk", "pd") if self.turnover else ("pk",)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of a patient's parameters, in the order of every parameter array's columns."""
        names = ["ka"] if self.route == "oral" else []
        names += ["cl", "v"] if self.elimination == "linear" else ["vmax", "km", "v"]
        names += ["q", "v2"] if self.compartments == 2 else []
        names += self.lags
        names += ["f"] if self.bioavailability else []
        if self.turnover:
            names += ["kin", "kout", "ic50"]
            names += [name for name in ("imax", "hill") if getattr(self.turnover, name) is None]
        return tuple(names)

    @property
    def lags(self) -> tuple[str, ...]:
        """The parameters that delay a dose. The likelihood has a kink wherever one puts a dose at a sample's time."""
        return ("tlag",) if self.lag else ()

    @property
    def curved_ridge(self) -> tuple[str, str] | None:
        """Parameters (a, b) of which a patient's data mostly fix a / (b + C), for some concentration C."""
        return ("vmax", "km") if self.elimination == "michaelis_menten" else None

    @property
    def logit(self) -> tuple[str, ...]:
        """An estimated inhibitory imax cannot pass 1, so it is logit-normal, not log-normal."""
        return ("imax",) if self.turnover and self.turnover.inhibits and self.turnover.imax is None else ()


@dataclass(frozen=True)
class System:
    """This is a structural model that is written as equations. `structural.systems` builds and checks it.

    The `covariates` that the equations read are the last of its `parameters`: normal ones, held at each patient's
    value and not reported. Without a dose, an output is zero, stays at another value, or has a course of its own.
    `exposure` and `biomarker` are the outputs that drive a trial's outcome models.
    """

    equations: str
    parameters: tuple[str, ...]
    outputs: tuple[str, ...]
    covariates: tuple[str, ...] = ()
    normal: tuple[str, ...] = ()
    logit: tuple[str, ...] = ()
    doses_into: str | None = None
    lags: tuple[str, ...] = ()
    zero_until_dosed: tuple[str, ...] = ()
    with_own_course: tuple[str, ...] = ()
    exposure: str | None = None
    biomarker: str | None = None
    biomarker_scale: BiomarkerScale = "linear"

    curved_ridge: ClassVar[None] = None

    @property
    def lag(self) -> bool:
        return bool(self.lags)


StructuralModel = Structure | System


@dataclass(frozen=True)
class Output:
    """This is how one output of a `System` is measured."""

    error: ErrorModel
    residuals: ResidualLaw = "normal"


@dataclass(frozen=True)
class CovariateEffect:
    """Multiplies a parameter by (x / reference)^β (`power`) or by exp(β·(x - reference)) (`exponential`).

    A `categorical` covariate has the `codes` of its levels as its values, and one effect for each level but the
    reference. That multiplies the parameter by exp(β) in patients at its `level`.
    β is held at `coefficient`, or estimated where that is None. A value below `lowest` counts as missing.
    """

    parameter: str
    covariate: str
    reference: float
    form: CovariateForm = "power"
    coefficient: float | None = None
    level: str | None = None
    codes: Mapping[str, float] = field(default_factory=dict)
    lowest: float | None = None

    @property
    def name(self) -> str:
        return f"beta_{self.parameter}_{self.covariate}" + (f"_{_as_a_word(self.level)}" if self.level else "")

    def by_level(self, codes: Mapping[str, float]) -> tuple["CovariateEffect", ...]:
        """Return the effects of a categorical covariate, given each level's code."""
        return tuple(replace(self, level=level, codes=codes) for level in codes if codes[level] != self.reference)

    def accepts(self, value: float | None) -> bool:
        if self.codes:
            return value in self.codes.values()
        if value is None or (self.lowest is not None and value < self.lowest):
            return False
        return math.isfinite(value) and (value > 0 or self.form != "power")

    def term(self, value: float | None) -> float:
        """What β multiplies on the log scale. A missing or impossible value counts as the reference."""
        if value is None or not self.accepts(value):
            return 0.0
        if self.level:
            return float(value == self.codes[self.level])
        return math.log(value / self.reference) if self.form == "power" else value - self.reference


def _as_a_word(level: str) -> str:
    """Spell a level so that it can be typed in a name: ">= 50" becomes ge_50."""
    spelt = re.sub(r"[<>]=?|\+|(?<!\w)-|-(?!\w)", lambda sign: f" {_SIGNS[sign[0]]} ", level)
    return "_".join(re.findall(r"[^\W_]+", spelt)) or "other"


@dataclass(frozen=True)
class PopulationModel:
    """A population model joins a structural model, its variability between patients and its residual error.

    `fixed` holds population values by their reported names, such as `ka`, `omega_ka` or `pk_additive`.
    Each group in `correlated` has a full covariance matrix, reported as `corr_cl_v` and the like.
    A `System` takes its residual errors from `outputs`, in place of `pk_error`, `pd_error` and `residuals`.
    """

    structure: StructuralModel
    pk_error: ErrorModel | None = None
    pd_error: ErrorModel | None = None
    covariates: tuple[CovariateEffect, ...] = ()
    fixed: Mapping[str, float] = field(default_factory=dict)
    no_variability: tuple[str, ...] = ()
    correlated: tuple[tuple[str, ...], ...] = ()
    residuals: ResidualLaw = "normal"
    outputs: Mapping[str, Output] = field(default_factory=dict)

    def is_student(self, analyte: str) -> bool:
        """Whether an analyte's residuals follow Student's t. Its error terms then give the scale, not the SD."""
        return (self.outputs[analyte].residuals if self.outputs else self.residuals) == "student"

    @cached_property
    def errors(self) -> dict[Analyte, ErrorModel]:
        if self.outputs:
            return {name: self.outputs[name].error for name in self.structure.outputs}
        return {name: error for name, error in (("pk", self.pk_error), ("pd", self.pd_error)) if error}

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """The structure's parameters, without the covariates that equations read."""
        return tuple(name for name in self.structure.parameters if name not in self.structure.covariates)

    @cached_property
    def effects(self) -> tuple[CovariateEffect, ...]:
        """The covariate effects, without those that only carry a covariate into equations."""
        return tuple(effect for effect in self.covariates if effect.parameter not in self.structure.covariates)

    @cached_property
    def error_terms(self) -> tuple[str, ...]:
        return tuple(
            f"{analyte}_{term}"
            for analyte, error in self.errors.items()
            for term in _ERROR_TERMS.get(error, ("additive", "proportional"))
        )

    @cached_property
    def varying(self) -> tuple[str, ...]:
        """The parameters that differ between patients. Fixing an ω at zero is the same as `no_variability`."""
        return tuple(
            name for name in self.parameters if name not in self.no_variability and self.fixed.get(f"omega_{name}") != 0
        )

    @cached_property
    def correlations(self) -> dict[str, tuple[int, int]]:
        """Each correlation's name, which follows its group's order, and its two parameters' columns."""
        names = self.structure.parameters
        pairs = (pair for group in self.correlated for pair in combinations(group, 2))
        return {f"corr_{a}_{b}": (names.index(a), names.index(b)) for a, b in pairs if a in names and b in names}

    @cached_property
    def value_names(self) -> tuple[str, ...]:
        """Every population value, in the order in which a fit reports them."""
        return (
            *self.parameters,
            *(effect.name for effect in self.effects),
            *(f"omega_{name}" for name in self.varying),
            *self.correlations,
            *self.error_terms,
        )

    @cached_property
    def held(self) -> dict[str, float]:
        """The population values that are not estimated."""
        coefficients = {effect.name: effect.coefficient for effect in self.covariates if effect.coefficient is not None}
        # Doses by one route show only CL/F and V/F, so F is relative to the typical patient unless one is known.
        relative = isinstance(self.structure, Structure) and self.structure.bioavailability
        relative = relative and not {"cl", "vmax", "v"} & self.fixed.keys()
        references = {e.parameter: e.reference for e in self.covariates if e.parameter in self.structure.covariates}
        return {**({"f": 1.0} if relative else {}), **references, **coefficients, **self.fixed}

    def problems(self, initial: Mapping[str, float]) -> list[tuple[str, str]]:
        """List everything that makes this model, or these initial values, unusable, as (key, cause)."""
        return [
            *self._structure_problems(),
            *self._variability_problems(),
            *self._covariate_problems(),
            *self._value_problems("fixed", self.fixed),
            *self._value_problems("initial", initial),
            *self._correlation_problems(initial),
        ]

    def _unknown(self, name: str) -> str:
        return f'"{name}" is not a parameter of this model, which has {", ".join(self.parameters)}'

    def _structure_problems(self) -> Iterator[tuple[str, str]]:
        structure = self.structure
        if isinstance(structure, System):
            for name in (name for name, count in Counter(self.value_names).items() if count > 1):
                if name in self.parameters:
                    yield "equations", f"{name} is also the name of an error term or a covariate's effect; use another"
            return
        turnover = structure.turnover
        if structure.compartments not in (1, 2):
            yield "compartments", "must be 1 or 2"
        if structure.lag and structure.route != "oral":
            yield "lag", f"delays absorption, so it needs the oral route, not {structure.route}"
        if bool(turnover) != bool(self.pd_error):
            yield "pd_error", "is needed with a turnover model, and only with one"
        if turnover and turnover.imax is not None:
            if turnover.inhibits and not 0 < turnover.imax <= 1:
                yield "biomarker.imax", "must be above 0 and at most 1, since a drug cannot inhibit by more than 100%"
            elif not 0 < turnover.imax <= _LARGEST:
                yield "biomarker.imax", f"must be above 0 and at most {_LARGEST:g}"
        if turnover and turnover.hill is not None and not 0 < turnover.hill <= 20:
            yield "biomarker.hill", "must be above 0 and at most 20"

    def _variability_problems(self) -> Iterator[tuple[str, str]]:
        known = self.parameters
        yield from (("no_variability", self._unknown(name)) for name in self.no_variability if name not in known)
        if any(len(group) < 2 for group in self.correlated):
            yield "correlated", "each group needs at least two parameters"
        for name, count in Counter(name for group in self.correlated for name in group).items():
            if name not in known:
                yield "correlated", self._unknown(name)
            elif name not in self.varying:
                yield "correlated", f"{name} has no variability, so it cannot be correlated"
            elif count > 1:
                yield "correlated", f"names {name} more than once; put all that it is correlated with in one group"

    def _covariate_problems(self) -> Iterator[tuple[str, str]]:
        for index, effect in enumerate(self.covariates):
            key = f"covariates.{index}"
            if effect.parameter not in self.structure.parameters:
                yield f"{key}.parameter", self._unknown(effect.parameter)
            if not effect.accepts(effect.reference):
                yield f"{key}.reference", "must be a finite number, and above 0 for the power form"
            if effect.coefficient is not None and not abs(effect.coefficient) <= _LARGEST:
                yield f"{key}.coefficient", f"must lie within ±{_LARGEST:g}"
            if effect.coefficient is not None and effect.name in self.fixed:
                yield f"fixed.{effect.name}", "is already held by the covariate's coefficient"
            if any(earlier.name == effect.name for earlier in self.covariates[:index]):
                yield key, f"repeats the effect of {effect.covariate} on {effect.parameter}"

    def _value_problems(self, section: str, values: Mapping[str, float]) -> Iterator[tuple[str, str]]:
        normal, logit = self.structure.normal, self.structure.logit
        for name, value in values.items():
            key = f"{section}.{name}"
            if name.startswith("omega_") and name.removeprefix("omega_") in self.parameters:
                if name.removeprefix("omega_") not in self.varying:
                    if value != 0:
                        yield key, "is given for a parameter that has no variability"
                elif name.removeprefix("omega_") in normal:
                    if not _SMALLEST <= value <= _LARGEST:
                        yield key, f"must be above 0 (from {_SMALLEST:g} to {_LARGEST:g})"
                elif not 0 < value <= LARGEST_OMEGA:
                    yield key, f"must be above 0 and at most {LARGEST_OMEGA:g}: it is an SD on the log scale"
            elif name not in self.value_names:
                yield key, f"is not a parameter of this model, which has {', '.join(self.value_names)}"
            elif name in self.correlations:
                if not abs(value) <= LARGEST_CORRELATION:
                    yield key, f"must lie within ±{LARGEST_CORRELATION}"
            elif name in normal or any(name == effect.name for effect in self.covariates):
                if not abs(value) <= _LARGEST:
                    yield key, f"must lie within ±{_LARGEST:g}"
            elif not _SMALLEST <= value <= _LARGEST:
                hint = isinstance(self.structure, System) and name in self.parameters and name not in logit
                yield key, f"must be above 0 (from {_SMALLEST:g} to {_LARGEST:g})" + ", or be listed in normal" * hint
            elif name in logit and value >= 1 and isinstance(self.structure, System):
                yield key, "must be below 1, since it is listed in logit"
            elif name in logit and value >= 1:
                yield key, "must be below 1 where an inhibitory imax is estimated; to hold it at 1, do not estimate it"

    def _correlation_problems(self, initial: Mapping[str, float]) -> Iterator[tuple[str, str]]:
        for section, values in (("fixed", self.fixed), ("initial", {**initial, **self.fixed})):
            given = {pair: values[name] for name, pair in self.correlations.items() if name in values}
            if len(given) < 2 or not all(abs(value) <= LARGEST_CORRELATION for value in given.values()):
                continue
            import numpy as np  # only here, to keep this module light

            matrix = np.eye(len(self.structure.parameters))
            for (row, column), value in given.items():
                matrix[row, column] = matrix[column, row] = value
            if np.linalg.eigvalsh(matrix)[0] < 0.999 * (1 - LARGEST_CORRELATION):
                yield section, "has correlations that cannot all hold at once, with those not given at 0"
                return
