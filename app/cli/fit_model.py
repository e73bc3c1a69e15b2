"""Read the model file of `prop fit --model`, which states a model in equations."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Literal

from pydantic import Field

from app.cli.fit_options import CovariateOption, ModelChoice, PopulationOptions
from app.intake.files.sheets import read_bounded
from app.intake.protocols import read_document
from app.problems import InvalidInputError, Problem
from models.pkpd.specification import CovariateEffect, CovariateForm
from models.pkpd.structural.language import EquationError, parse
from models.pkpd.structural.library import LIBRARY
from models.pkpd.structural.systems import Declaration
from rules.pkpd import EquationKeys
from rules.sections import Conflict, Name, Number, Section

_TRIAL_KEYS = ("lloq", "sampling_h", "unit", "molar_mass_g_mol")


class FileCovariate(Section):
    """This is a covariate effect as in a protocol, except that its reference is by default the patients' median."""

    parameter: Name
    covariate: Name
    reference: Number | Name | None = None
    form: CovariateForm = "power"
    coefficient: Number | Literal["estimate"] = "estimate"

    @property
    def option(self) -> CovariateOption:
        coefficient = None if self.coefficient == "estimate" else self.coefficient
        effect = CovariateEffect(self.parameter, self.covariate, 1.0, self.form, coefficient)
        return CovariateOption(effect, self.reference)

    def _conflicts(self) -> Iterator[Conflict]:
        if isinstance(self.reference, str) and self.form != "categorical":
            yield "reference", "must be a number, unless form is categorical"


class ModelFile(EquationKeys):
    """A name that the equations use, and that has no value here, is a column of the data."""

    initial: dict[Name, Number]
    fixed: dict[Name, Number] = Field(default={})
    no_variability: tuple[Name, ...] = ()
    covariates: tuple[FileCovariate, ...] = Field((), max_length=20)

    def declared(self, values: Mapping[str, float]) -> Declaration:
        try:
            inputs = parse(self.text).inputs
        except EquationError:  # the declaration reports it
            inputs = {}
        return self.declaration(values, dict.fromkeys(inputs, 1.0))

    def choice(self, source: str, more: PopulationOptions) -> ModelChoice:
        """Return the model, with the command line's options added to the file's."""
        initial, fixed = {**self.initial, **more.initial}, {**self.fixed, **more.fixed}
        declaration = self.declared(initial | fixed)
        covariates = [*(covariate.option for covariate in self.covariates), *more.covariates]
        effects = tuple(option.provisional for option in covariates)
        model = self.model_of(declaration, effects, fixed, (*self.no_variability, *more.no_variability))
        if_absent = {}
        for effect in declaration.covariate_effects():
            name = effect.covariate
            covariates.append(CovariateOption(effect, self.covariate_references.get(name)))
            cause = f"line {parse(self.text).inputs[name]}: {name} is not defined, not in initial, and not in the data"
            if_absent[name] = Problem(cause, source, column="equations")
        model = replace(model, correlated=(*self.correlated, *more.correlated))
        is_logged = self.library and LIBRARY[self.library].biomarker_scale != "linear" and "pd" in self.outputs
        return ModelChoice(model, covariates, initial, self.dvids, if_absent, ("pd",) if is_logged else ())

    def _conflicts(self) -> Iterator[Conflict]:
        for name, output in self.outputs.items():
            for key in filter(output.model_fields_set.__contains__, _TRIAL_KEYS):
                yield f"outputs.{name}.{key}", "is for a protocol; here limits and units come with the data"
        if not self.in_equations:
            yield "equations", "is needed, or else library"
        elif found := list(self._equation_conflicts()) or self.declared(self.initial | self.fixed).problems():
            yield from found
        else:
            yield from self.choice("", PopulationOptions()).problems()


def read_model_file(path: Path, more: PopulationOptions) -> ModelChoice:
    if not path.is_file():
        raise InvalidInputError(
            [Problem("is not a file; prop library prints examples", column="--model", value=str(path))]
        )
    return read_document(read_bounded(path), path.name, ModelFile).choice(path.name, more)
