"""Present a population fit as JSON, as a table on the terminal, and as files."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from app.cli.fit_run import FitJob
from app.cli.output import out
from app.problems import InvalidInputError, Problem
from models.pkpd.fit import Fit
from models.pkpd.results import FitSummary
from models.pkpd.specification import PopulationModel


def fit_document(job: FitJob, result: Fit, seed: int, seconds: float) -> dict[str, Any]:
    names = job.model.structure.parameters
    individuals = zip(job.subjects, result.individual.tolist(), strict=True)
    return asdict(result.summary) | {
        "warnings": [*job.warnings, *result.summary.warnings],
        "fit_seconds": seconds,
        "seed": seed,
        "model": asdict(job.model),
        "individuals": {subject.id: dict(zip(names, row, strict=True)) for subject, row in individuals},
    }


def print_fit(model: PopulationModel, summary: FitSummary, seconds: float) -> None:
    table = Table("Parameter", box=box.SIMPLE_HEAD)
    for heading in ("Estimate", "SE", "95% interval", "Shrinkage"):
        table.add_column(heading, justify="right")
    for name, value in summary.parameters.items():
        if value.se is None:
            se, interval = "", "fixed" if name in model.held else "not identified"
        else:
            se, interval = f"{value.se:.3g}", f"{value.lower:.4g} to {value.upper:.4g}"
        shrinkage = summary.shrinkage.get(name.removeprefix("omega_")) if name.startswith("omega_") else None
        table.add_row(
            Text(name), f"{value.estimate:.4g}", se, interval, "" if shrinkage is None else f"{shrinkage:.0%}"
        )
    out.print(table)
    for effect in model.effects:
        column, reference = effect.covariate, f"{effect.reference:g}"
        factor = f"({column} / {reference})^β" if effect.form == "power" else f"exp(β·({column} - {reference}))"
        term = f"log({column} / {reference})" if effect.form == "power" else f"({column} - {reference})"
        if effect.level:
            usual = next(level for level, code in effect.codes.items() if code == effect.reference)
            term = f"[{column} is {effect.level}], against {usual}"
            factor = f"exp(β) where {column} is {effect.level}, against {usual}"
        if effect.parameter in model.structure.normal:
            out.print(f"{effect.name} is β in {effect.parameter} + β·{term}")
        elif effect.parameter in model.structure.logit:
            out.print(f"{effect.name} is β in logit({effect.parameter}) + β·{term}")
        else:
            out.print(f"{effect.name} is β in {effect.parameter} × {factor}")
    for name in (name for name, error in model.errors.items() if error == "lognormal"):
        out.print(f"{name}_additive is the size of the error in the natural logarithm")
    if any(map(model.is_student, model.errors)):
        out.print("Under Student residuals an error term is the scale of t on 4 degrees of freedom, not an SD")
    out.print(f"-2 log-likelihood {summary.minus_2_log_likelihood:.1f}, AIC {summary.aic:.1f}, BIC {summary.bic:.1f}")
    verdict = "Converged" if summary.converged else "NOT CONVERGED"
    out.print(f"{verdict}: {summary.observations} samples of {summary.subjects} patients, in {seconds:.2f} s")


def _unwritable(folder: Path, error: OSError) -> InvalidInputError:
    return InvalidInputError([Problem(f"cannot be written to: {error.strerror}", column="--out", value=str(folder))])


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(folder, error) from None


def write_fit(folder: Path, job: FitJob, result: Fit, document: dict[str, Any]) -> list[Path]:
    from reports.fit import fit_page  # Matplotlib is slow to import

    files = {
        folder / "fit.html": fit_page(f"Population fit of {job.source}", result.summary, result.diagnostics, job.model),
        folder / "fit.json": json.dumps(document, indent=2, allow_nan=False) + "\n",
    }
    try:
        for path, text in files.items():
            path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise _unwritable(folder, error) from None
    return list(files)
