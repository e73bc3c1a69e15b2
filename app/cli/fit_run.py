"""Read and check what `prop fit` was given, and run it."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from app.cli.fit_options import FitOptions, ModelChoice
from app.intake.files.sheets import read_bounded
from app.intake.formats.nonmem import Conventions, read_nonmem
from app.problems import InvalidInputError, Problem
from models.effort import Effort
from models.pkpd.data import Subject
from models.pkpd.fit import Fit, fit
from models.pkpd.specification import ErrorModel, PopulationModel, Structure, System

# The model names its problems by the protocol's keys.
_OPTION_OF_KEY = {"fixed": "--fix ", "initial": "--initial ", "biomarker": "--", "covariates": "--covariate "}


@dataclass(frozen=True)
class FitJob:
    source: str
    model: PopulationModel
    subjects: Sequence[Subject]
    initial: Mapping[str, float]
    warnings: list[str]

    def run(self, seed: int, effort: Effort, diagnostics: bool) -> tuple[Fit, float]:
        """Fit the model. Return the fit, and the seconds that it took once the compiled code was loaded."""
        sampled = [s for s in self.subjects if any(len(s.observations(name).value) for name in self.model.errors)]
        fit(self.model, sampled[:1], self.initial, seed, Effort.QUICK, standard_errors=False)
        started = time.perf_counter()
        result = fit(self.model, self.subjects, self.initial, seed, effort, diagnostics=diagnostics, always_centre=True)
        seconds = time.perf_counter() - started
        if not result.summary.observations:
            # Without a fit there are only guessed initial values, which must not pass for estimates.
            causes = [warning.removeprefix("Not converged. ") for warning in result.summary.warnings]
            causes[0] = causes[0].removesuffix(", so these are the initial values.")
            raise InvalidInputError(Problem(cause, self.source) for cause in causes)
        return result, seconds


def read_job(
    file: Path,
    options: FitOptions,
    choice: ModelChoice,
    *,
    ignore: Sequence[str],
    mapping: Mapping[str, str],
    lloq: float | None,
    conventions: Conventions,
) -> FitJob:
    """Check the options, and read the data file.

    Raises InvalidInputError with every problem of the options, or else of the file.
    """
    model, initial, structure = choice.model, choice.initial, choice.model.structure
    problems = [*options.problems, *(Problem(cause, column=_option(key)) for key, cause in choice.problems())]
    categories = {effect.covariate for effect in model.covariates if effect.form == "categorical"}
    for name in categories & {effect.covariate for effect in model.covariates if effect.form != "categorical"}:
        problems.append(Problem("cannot be both a category and a number", column="--covariate", value=name))
    for name in choice.logged_outputs if conventions.dv_scale != "linear" else ():
        cause = f"turns logarithms back into values, but the model's {name} is itself a logarithm; leave it out"
        problems.append(Problem(cause, column=f"--{conventions.dv_scale}-dv"))
    if problems:
        raise InvalidInputError(problems)
    try:
        data = read_nonmem(
            read_bounded(file),
            file.name,
            route=structure.route if isinstance(structure, Structure) else None,
            with_pd="pd" in model.errors,
            outputs=choice.dvids,
            drugs=structure.zero_until_dosed,
            ignore=ignore,
            mapping=mapping,
            covariates=tuple(dict.fromkeys(effect.covariate for effect in model.covariates)),
            categories=categories,
            lloq=lloq,
            conventions=conventions,
            system=structure if isinstance(structure, System) else None,
        )
    except InvalidInputError as error:
        # A name that is no column is more likely a slip in the equations than a fault of the data.
        located = (p if p.value else choice.if_absent.get(p.column or "", p) for p in error.problems)
        raise InvalidInputError(located) from None
    if isinstance(structure, System) and not structure.doses_into and any(len(s.dosing.time_h) for s in data.subjects):
        data.warnings.append(Problem("has doses, which are not used since the equations have no state", file.name))
    model = replace(model, covariates=tuple(effect for option in choice.covariates for effect in option.resolved(data)))
    if conventions.dv_scale != "linear":
        model = _with_errors_of_logs(model)
    problems = list(_covariate_problems(model, data.subjects, file.name))
    if problems := problems or [Problem(cause, column=_option(key)) for key, cause in model.problems(initial)]:
        raise InvalidInputError(problems)
    return FitJob(file.name, model, data.subjects, initial, [str(warning) for warning in data.warnings])


def _with_errors_of_logs(model: PopulationModel) -> PopulationModel:
    """Logarithms are read back into values, on which an error that was additive is log-normal."""

    def of_logs(error: ErrorModel) -> ErrorModel:
        return "lognormal" if error == "additive" else error

    return replace(
        model,
        pk_error=model.pk_error and of_logs(model.pk_error),
        pd_error=model.pd_error and of_logs(model.pd_error),
        outputs={name: replace(output, error=of_logs(output.error)) for name, output in model.outputs.items()},
    )


def _option(key: str) -> str:
    section, *rest = key.split(".", 2 if key.startswith("covariates.") else 1)
    prefix = _OPTION_OF_KEY.get(section, f"--{section.replace('_', '-')}")
    return (prefix + "".join(rest[1:] if section == "covariates" else rest)).strip()


def _covariate_problems(model: PopulationModel, subjects: Sequence[Subject], source: str) -> Iterator[Problem]:
    for effect in model.covariates:
        known = [subject for subject in subjects if effect.covariate in subject.covariates]
        if not known:
            yield Problem("has no value for any patient", source, column=effect.covariate)
        elif unusable := [subject for subject in known if not effect.accepts(subject.covariates[effect.covariate])]:
            first = unusable[0]
            yield Problem(
                f"of patient {first.id} cannot be raised to a power. For a covariate that can be 0 or less, use "
                f"--covariate {effect.parameter}:{effect.covariate},form=exponential or form=categorical",
                source,
                column=effect.covariate,
                value=f"{first.covariates[effect.covariate]:g}",
                patient_id=first.id,
            )
