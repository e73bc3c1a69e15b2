"""These sections state a PK/PD model, built in or written as equations, in a protocol, a scenario or a model file."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Literal

from pydantic import Field

from models.pkpd.specification import (
    POSITIVE_ERRORS,
    Action,
    BiomarkerScale,
    CovariateEffect,
    CovariateForm,
    Elimination,
    ErrorModel,
    Output,
    PopulationModel,
    ResidualLaw,
    Route,
    Structure,
    System,
    Turnover,
)
from models.pkpd.structural.library import LIBRARY
from models.pkpd.structural.systems import Declaration, depends_on_doses, is_logged, system_of
from rules.regimens import LIGHTEST_KG, TYPICAL_WEIGHT_KG, WEIGHT
from rules.sections import MAX_DOSES, Conflict, Count, Hours, Name, Number, Positive, Section

_MOST_OUTPUTS = 10
_MOST_LEVELS = 10
_BUILT_IN_KEYS = ("route", "elimination", "compartments", "lag", "bioavailability")
_TURNOVER_KEYS = ("action", "imax", "hill")
_EQUATION_KEYS = ("normal", "logit", "doses_into", "outputs", "covariate_references", "exposure")

SamplingTimes = Annotated[tuple[Hours, ...], Field(max_length=MAX_DOSES)]


class Biomarker(Section):
    """`output` and `scale` are for a model in equations. `scale` says whether that output is already a logarithm."""

    name: Name = "Biomarker"
    unit: Name | None = None
    molar_mass_g_mol: Positive | None = None
    action: Action = "inhibits_production"
    good_direction: Literal["fall", "rise"] = "fall"
    imax: Positive | Literal["estimate"] = 1.0
    hill: Positive | Literal["estimate"] = 1.0
    output: Name | None = None
    scale: BiomarkerScale | None = None


class Covariate(Section):
    """A categorical covariate is coded by numbers. `levels` lists its codes other than the reference."""

    parameter: Name
    covariate: Name
    reference: Number
    form: CovariateForm = "power"
    coefficient: Number | Literal["estimate"] = "estimate"
    levels: tuple[Number, ...] = Field((), max_length=_MOST_LEVELS)

    @property
    def effects(self) -> tuple[CovariateEffect, ...]:
        coefficient = _unless_estimated(self.coefficient)
        effect = CovariateEffect(self.parameter, self.covariate, self.reference, self.form, coefficient)
        codes = {f"{code:.15g}": code for code in (self.reference, *self.levels)}
        return effect.by_level(codes) if self.levels else (effect,)

    def _conflicts(self) -> Iterator[Conflict]:
        if self.form != "categorical" and self.levels:
            yield "levels", "is for form: categorical"
        elif self.form == "categorical" and not set(self.levels) - {self.reference}:
            yield "levels", "must list the covariate's codes other than the reference"


def _unless_estimated(value: float | Literal["estimate"]) -> float | None:
    return None if value == "estimate" else value


class MeasuredOutput(Section):
    """This is one output of a model in equations. `dvid` is its code in a NONMEM file. The last four are a trial's."""

    error: ErrorModel
    residuals: ResidualLaw | None = None
    dvid: Count | Name | None = None
    lloq: Positive | None = None
    sampling_h: SamplingTimes = ()
    unit: Name | None = None
    molar_mass_g_mol: Positive | None = None


class EquationKeys(Section):
    """These keys state a model in equations. `covariate_references` has the usual value of each covariate in them."""

    equations: str | None = None
    library: Name | None = None
    normal: tuple[Name, ...] = ()
    logit: tuple[Name, ...] = ()
    doses_into: Name | None = None
    outputs: dict[Name, MeasuredOutput] = Field({}, max_length=_MOST_OUTPUTS)
    covariate_references: dict[Name, Number] = Field({}, max_length=50)
    residuals: ResidualLaw = "normal"
    correlated: tuple[tuple[Name, ...], ...] = ()

    @property
    def in_equations(self) -> bool:
        return self.equations is not None or self.library is not None

    @property
    def text(self) -> str:
        """The equations, whether they are written out or come from the library."""
        return LIBRARY[self.library].equations if self.library else self.equations or ""

    @property
    def measured(self) -> Mapping[str, MeasuredOutput]:
        return self.outputs

    @property
    def dvids(self) -> dict[str, str]:
        """Each output's code in a NONMEM file, which by default is its place in the list."""
        listed = enumerate(self.measured.items(), 1)
        return {name: str(place if output.dvid is None else output.dvid) for place, (name, output) in listed}

    def declaration(self, values: Mapping[str, float], references: Mapping[str, float]) -> Declaration:
        entry, own = LIBRARY.get(self.library or ""), (*self.normal, *self.logit)
        normal = (*self.normal, *(name for name in (entry.normal if entry else ()) if name not in own))
        logit = (*self.logit, *(name for name in (entry.logit if entry else ()) if name not in own))
        references = {**references, **self.covariate_references}
        return Declaration(self.text, tuple(self.measured), values, references, normal, logit, self.doses_into)

    def model_of(
        self,
        declaration: Declaration,
        effects: tuple[CovariateEffect, ...],
        fixed: Mapping[str, float],
        no_variability: tuple[str, ...],
    ) -> PopulationModel:
        return PopulationModel(
            system_of(declaration),
            covariates=(*effects, *declaration.covariate_effects()),
            fixed=fixed,
            no_variability=no_variability,
            correlated=self.correlated,
            outputs={name: Output(one.error, one.residuals or self.residuals) for name, one in self.measured.items()},
        )

    def _equation_conflicts(self) -> Iterator[Conflict]:
        if self.library and self.equations is not None:
            yield "library", "stands in place of equations; give one or the other"
        elif self.library and self.library not in LIBRARY:
            yield "library", f'"{self.library}" is not in the library, which has {", ".join(LIBRARY)}'
        if not self.measured:
            yield "outputs", "is needed: name each measured quantity with its error, as in {pk: {error: proportional}}"
        names: dict[str, str] = {}
        codes: dict[str, str] = {}
        for name, code in self.dvids.items():
            if (first := names.setdefault(name.casefold(), name)) != name:
                yield f"outputs.{name}", f"differs from {first} only by its capitals"
            if (first := codes.setdefault(code.casefold(), name)) != name:
                yield f"outputs.{name}.dvid", f"is {code}, which is already that of {first}"


@dataclass(frozen=True)
class Assay:
    """An assay says how one analyte is measured in a trial. A sample's `analyte` is its `name`.

    `error` is None if the model does not use it. A drug's level is zero until a dose, and by default in mg/L. Each of
    the three `_key`s is the dotted key of the protocol that sets that value.
    """

    name: str
    label: str
    is_drug: bool
    error: ErrorModel | None
    lloq: float | None
    sampling_h: tuple[float, ...]
    unit: str | None
    molar_mass_g_mol: float | None
    lloq_key: str
    unit_key: str
    molar_mass_key: str

    @property
    def may_be_negative(self) -> bool:
        return not self.is_drug and self.error not in POSITIVE_ERRORS


class TrialModel(EquationKeys):
    """These keys are common to a protocol's `pkpd` and a scenario's. Sampling times are hours from the first dose.

    A built-in model has a biomarker only if it has `pd_error`. In equations, `t` is hours from randomisation.
    """

    route: Route | None = None
    elimination: Elimination = "linear"
    compartments: Count = Field(1, ge=1, le=2)
    lag: bool = False
    bioavailability: bool = False
    pk_error: ErrorModel | None = None
    pd_error: ErrorModel | None = None
    exposure: Name | None = None
    covariates: tuple[Covariate, ...] = Field((), max_length=20)
    biomarker: Biomarker = Biomarker()
    molar_mass_g_mol: Positive | None = None
    pk_lloq: Positive | None = None
    pd_lloq: Positive | None = None
    pk_sampling_h: SamplingTimes = ()
    pd_sampling_h: SamplingTimes = ()

    @property
    def model(self) -> PopulationModel:
        raise NotImplementedError

    @property
    def measured(self) -> Mapping[str, MeasuredOutput]:
        errors = {"pk": self.pk_error, "pd": self.pd_error}
        return self.outputs or {name: MeasuredOutput(error=error) for name, error in errors.items() if error}

    @property
    def exposure_output(self) -> str:
        return self.exposure or "pk"

    @property
    def biomarker_output(self) -> str | None:
        """The output that drives the biomarker model of efficacy, or None if the trial has no biomarker."""
        has_pd = "pd" in self.outputs if self.outputs else self.pd_error
        return self.biomarker.output or ("pd" if has_pd else None)

    @property
    def biomarker_scale(self) -> BiomarkerScale:
        entry = LIBRARY.get(self.library or "")
        return self.biomarker.scale or (entry.biomarker_scale if entry and self.biomarker_output == "pd" else "linear")

    @property
    def with_own_course(self) -> tuple[str, ...]:
        """The outputs that move without the drug. Controls' samples of them enter the fit."""
        return self.model.structure.with_own_course if self.in_equations else ()

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The patient columns that the model reads."""
        effects = self.model.covariates if self.in_equations else self.covariates
        return tuple(dict.fromkeys(effect.covariate for effect in effects))

    @property
    def typical_covariates(self) -> dict[str, float]:
        """Those of the typical patient: the reference of each covariate that the model reads."""
        return {effect.covariate: effect.reference for effect in self.model.covariates}

    @property
    def assays(self) -> dict[str, Assay]:
        """Every analyte that a sample may have. Under a built-in model that includes `pd`, even if it is not used."""
        names = self.model.structure.outputs if self.in_equations else ("pk", "pd")
        drugs = self.model.structure.zero_until_dosed if self.in_equations else ("pk",)
        return {name: self._assay(name, name in drugs and name != self.biomarker_output) for name in names}

    def _assay(self, name: str, is_drug: bool) -> Assay:
        """The `pk_` keys serve the exposure, and the `pd_` keys the biomarker. Others share only their times."""
        own, marker, key = self.measured.get(name), self.biomarker, f"pkpd.outputs.{name}"
        label, lloq, unit, mass = name, None, "mg/L" if is_drug else None, None
        keys = f"{key}.lloq", f"{key}.unit", f"{key}.molar_mass_g_mol"
        if name == (self.biomarker_output or "pd") and not is_drug:
            label, lloq, unit, mass = marker.name, self.pd_lloq, marker.unit, marker.molar_mass_g_mol
            keys = "pkpd.pd_lloq", "pkpd.biomarker.unit", "pkpd.biomarker.molar_mass_g_mol"
        elif name == "pk" or (name == self.exposure_output and "pk" not in self.measured):
            label, lloq, mass = "Concentration" if name == "pk" else name, self.pk_lloq, self.molar_mass_g_mol
            keys = "pkpd.pk_lloq", keys[1], "pkpd.molar_mass_g_mol"
        sampling_h = self.pk_sampling_h if is_drug else self.pd_sampling_h
        if own:
            lloq, sampling_h = own.lloq or lloq, own.sampling_h or sampling_h
            unit, mass = own.unit or unit, own.molar_mass_g_mol or mass
        return Assay(name, label, is_drug, own.error if own else None, lloq, sampling_h, unit, mass, *keys)

    def _declared(self, values: Mapping[str, float]) -> Declaration:
        references = {WEIGHT: TYPICAL_WEIGHT_KG} | {effect.covariate: effect.reference for effect in self.covariates}
        return replace(
            self.declaration(values, references),
            exposure=self.exposure_output,
            biomarker=self.biomarker_output,
            biomarker_scale=self.biomarker_scale,
        )

    def _model(
        self, values: Mapping[str, float], fixed: Mapping[str, float], no_variability: tuple[str, ...]
    ) -> PopulationModel:
        effects, marker = tuple(effect for each in self.covariates for effect in each.effects), self.biomarker
        if self.in_equations:
            declaration = self._declared({**values, **fixed})
            model, system = self.model_of(declaration, effects, fixed, no_variability), system_of(declaration)
            return replace(model, covariates=tuple(_with_lowest(effect, system) for effect in model.covariates))
        turnover = Turnover(marker.action, _unless_estimated(marker.imax), _unless_estimated(marker.hill))
        disposition = self.route or "oral", self.elimination, self.compartments, self.lag
        structure = Structure(*disposition, turnover if self.pd_error else None, self.bioavailability)
        return PopulationModel(
            structure, self.pk_error, self.pd_error, effects, fixed, no_variability, self.correlated, self.residuals
        )

    def _structure_conflicts(self, values: Mapping[str, float]) -> list[Conflict]:
        """List what must be mended before there is a `model`."""
        if not self.in_equations:
            given = [*_changed(self, _EQUATION_KEYS), *_changed(self.biomarker, ("output", "scale"), "biomarker.")]
            return [
                *((key, "is needed") for key in ("route", "pk_error") if getattr(self, key) is None),
                *((key, "is for a model in equations, so it needs equations or library") for key in given),
            ]
        given = [*_changed(self, _BUILT_IN_KEYS), *_changed(self.biomarker, _TURNOVER_KEYS, "biomarker.")]
        found = [(key, "is for a built-in model; here the equations take its place") for key in given]
        for name, error in (("pk", self.pk_error), ("pd", self.pd_error)):
            if error and (name not in self.measured or self.measured[name].error != error):
                found.append((f"{name}_error", "does not agree with outputs, which takes its place"))
        found += self._equation_conflicts()
        return found or self._declared(values).problems() or list(self._role_conflicts(self._declared(values)))

    def _role_conflicts(self, declaration: Declaration) -> Iterator[Conflict]:
        system: System = system_of(declaration)
        for key, name in (("exposure", system.exposure), ("biomarker.output", system.biomarker)):
            if name and name not in system.outputs:
                yield key, f'is "{name}", but must be one of the outputs: {", ".join(system.outputs)}'
            elif name and not depends_on_doses(system, name):
                yield key, f'is "{name}", which no dose can change under these equations'
            elif key == "exposure" and name not in system.zero_until_dosed:
                yield key, f'is "{name}", which must be zero until a dose is given, as a drug\'s concentration is'
            elif key != "exposure" and name in system.zero_until_dosed and system.biomarker_scale == "linear":
                yield key, f'is "{name}", which is zero without the drug and so has no fold change; give it a baseline'
        if system.biomarker in system.outputs and system.biomarker_scale != "linear":
            # An upload converts results to the unit, so it would turn a laboratory's logarithms back into levels.
            assay, scale = self._assay(system.biomarker, is_drug=False), system.biomarker_scale
            if assay.unit and "/" in assay.unit and not re.search(r"(?i)log|\bl[ng]\b", assay.unit):
                cause = f'is that of a level, but the model gives a logarithm; write "{scale} {assay.unit}"'
                own = self.measured[system.biomarker].unit
                yield f"outputs.{system.biomarker}.unit" if own else "biomarker.unit", cause


def _with_lowest(effect: CovariateEffect, system: System) -> CovariateEffect:
    """One patient's weight of 0 or -99 must not reach the equations, where it would distort or stop an analysis."""
    if effect.parameter not in system.covariates:
        return effect
    if effect.covariate == WEIGHT:
        return replace(effect, lowest=LIGHTEST_KG)
    return replace(effect, lowest=0.0) if is_logged(system, effect.covariate) else effect


def _changed(section: Section, keys: tuple[str, ...], prefix: str = "") -> list[str]:
    return [prefix + key for key in keys if getattr(section, key) != type(section).model_fields[key].default]


class Pkpd(TrialModel):
    """This is the model that a trial fits."""

    initial: dict[Name, Number]
    fixed: dict[Name, Number] = Field(default={})
    no_variability: tuple[Name, ...] = ()

    @property
    def model(self) -> PopulationModel:
        return self._model(self.initial, self.fixed, self.no_variability)

    def _conflicts(self) -> Iterator[Conflict]:
        if found := self._structure_conflicts(self.initial | self.fixed):
            yield from found
            return
        model = self.model
        yield from model.problems(self.initial)
        if missing := [name for name in model.structure.parameters if name not in self.initial | model.held]:
            yield "initial", f"needs a value for {', '.join(missing)}"
