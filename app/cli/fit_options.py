"""Parse the options of `prop fit` into numbers and names."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import median, multimode
from typing import cast, get_args

from app.intake.formats.nonmem import NonmemData
from app.problems import InvalidInputError, Problem
from models.pkpd.specification import Action, CovariateEffect, CovariateForm, ErrorModel, PopulationModel, Turnover

_COVARIATE_KEYS = ("reference", "coefficient", "form")


@dataclass(frozen=True)
class CovariateOption:
    """A covariate effect from the command line. A reference of None is later taken from the data.

    A categorical covariate's reference is the name of a level.
    """

    effect: CovariateEffect
    reference: float | str | None

    @property
    def provisional(self) -> CovariateEffect:
        """The effect as far as it is known before the data are read."""
        known = self.effect.form != "categorical" and self.reference is not None
        return replace(self.effect, reference=float(self.reference or 0)) if known else self.effect

    def resolved(self, data: NonmemData) -> tuple[CovariateEffect, ...]:
        """Return the effect, or one for each level. The default reference is the median or the commonest level."""
        column = self.effect.covariate
        values = [subject.covariates[column] for subject in data.subjects if column in subject.covariates]
        if self.effect.form != "categorical":
            by_default = self.reference is None and values
            return (replace(self.effect, reference=float(median(values))) if by_default else self.provisional,)
        codes = data.levels[column]
        named = f"{self.reference:g}" if isinstance(self.reference, float) else self.reference
        chosen = [code for level, code in codes.items() if level.casefold() == (named or "").casefold()]
        if named and not chosen:
            cause = f"is not a level of {column}, which has {', '.join(codes)}"
            raise InvalidInputError([Problem(cause, column="--covariate reference", value=named)])
        return replace(self.effect, reference=min(chosen or multimode(values))).by_level(codes)


@dataclass(frozen=True)
class PopulationOptions:
    """These options apply to any structural model."""

    covariates: Sequence[CovariateOption] = ()
    correlated: tuple[tuple[str, ...], ...] = ()
    no_variability: tuple[str, ...] = ()
    fixed: Mapping[str, float] = field(default_factory=dict)
    initial: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class ModelChoice:
    """This is the model to fit, whose covariates' references may still have to come from the data.

    A model in equations also has each output's code in the file, the error for each covariate that it may lack, and
    the outputs that are known to be logarithms.
    """

    model: PopulationModel
    covariates: Sequence[CovariateOption]
    initial: Mapping[str, float]
    dvids: Mapping[str, str] | None = None
    if_absent: Mapping[str, Problem] = field(default_factory=dict)
    logged_outputs: tuple[str, ...] = ()

    def problems(self) -> list[tuple[str, str]]:
        """List the model's problems, but for the values of categorical effects, whose names need the data."""
        effects = (option.effect for option in self.covariates)
        later = tuple(f"{effect.name}_" for effect in effects if effect.form == "categorical")
        found = self.model.problems(self.initial)
        return [(key, cause) for key, cause in found if not key.partition(".")[2].startswith(later)]


@dataclass
class FitOptions:
    """Reads options, and gathers what is wrong with them so that all of it can be said at once."""

    problems: list[Problem] = field(default_factory=list)

    def _refuse(self, option: str, value: str | None, cause: str) -> None:
        self.problems.append(Problem(cause, column=option, value=value))

    def refuse_any(self, given: Mapping[str, object], cause: str) -> None:
        for option in (option for option, value in given.items() if value):
            self._refuse(option, None, cause)

    def names(self, given: Sequence[str] | None) -> tuple[str, ...]:
        return tuple(name.strip() for text in given or () for name in text.split(",") if name.strip())

    def pairs(self, option: str, given: Sequence[str] | None) -> dict[str, str]:
        found: dict[str, str] = {}
        for item in self.names(given):
            name, _, value = (part.strip() for part in item.partition("="))
            if not (name and value):
                self._refuse(option, item, "must be a name, an equals sign and a value")
            elif name in found:
                self._refuse(option, name, "is given twice")
            else:
                found[name] = value
        return found

    def _number(self, option: str, text: str, otherwise: str = "") -> float | None:
        try:
            if math.isfinite(number := float(text)):
                return number
        except ValueError:
            pass
        self._refuse(option, text, f"is not a number{otherwise}")
        return None

    def _held(self, option: str, text: str) -> float | None:
        return None if text == "estimate" else self._number(option, text, ', or the word "estimate"')

    def numbers(self, option: str, given: Sequence[str] | None) -> dict[str, float]:
        read = {name: self._number(f"{option} {name}", text) for name, text in self.pairs(option, given).items()}
        return {name: number for name, number in read.items() if number is not None}

    def turnover(
        self, pd_error: ErrorModel | None, action: Action | None, imax: str | None, hill: str | None
    ) -> Turnover | None:
        if pd_error:
            held = self._held("--imax", imax or "1"), self._held("--hill", hill or "1")
            return Turnover(action or "inhibits_production", *held)
        for option, value in (("--action", action), ("--imax", imax), ("--hill", hill)):
            if value is not None:
                self._refuse(option, None, "describes the biomarker, so it needs --pd-error")
        return None

    def covariates(self, given: Sequence[str] | None) -> list[CovariateOption]:
        found = []
        for text in given or ():
            target, _, rest = text.partition(",")
            parameter, _, column = (part.strip() for part in target.partition(":"))
            if not (parameter and column):
                self._refuse("--covariate", text, "must start with a parameter, a colon and a column, such as cl:WT")
                continue
            settings = self.pairs("--covariate", [rest])
            for key in [key for key in settings if key not in _COVARIATE_KEYS]:
                self._refuse("--covariate", key, f"is not one of {', '.join(_COVARIATE_KEYS)}")
            form = cast(CovariateForm, settings.get("form", "power"))
            if form not in get_args(CovariateForm):
                self._refuse("--covariate form", form, "must be categorical, power or exponential")
            coefficient = self._held("--covariate coefficient", settings.get("coefficient", "estimate"))
            reference: float | str | None = settings.get("reference")
            if reference and form != "categorical":
                reference = self._number("--covariate reference", settings["reference"])
            found.append(CovariateOption(CovariateEffect(parameter, column, 1.0, form, coefficient), reference))
        return found
