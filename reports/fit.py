"""This module shows a population fit's estimates and diagnostic plots, as an HTML page or in the closed report."""

from collections.abc import Mapping
from dataclasses import dataclass

from models.pkpd.results import AnalyteDiagnostics, FitDiagnostics, FitSummary
from models.pkpd.specification import PopulationModel
from reports.figures import fit as plots
from reports.rendering import render_html

_QUANTITIES = {"pk": "Concentration", "pd": "Biomarker"}
_MEANINGS = {
    "ka": "Absorption rate",
    "cl": "Clearance",
    "v": "Volume",
    "vmax": "Maximum elimination rate",
    "km": "Concentration at half that rate",
    "q": "Clearance between compartments",
    "v2": "Peripheral volume",
    "tlag": "Absorption lag",
    "f": "Bioavailability",
    "kin": "Biomarker production rate",
    "kout": "Biomarker loss rate",
    "ic50": "Concentration at half effect",
    "imax": "Maximum effect",
    "hill": "Hill coefficient",
    "pk_additive": "Concentration error, additive",
    "pk_proportional": "Concentration error, proportional",
    "pd_additive": "Biomarker error, additive",
    "pd_proportional": "Biomarker error, proportional",
}


@dataclass(frozen=True)
class AnalytePlots:
    """SVG text, None where there is nothing to draw, with the counts that the captions need."""

    quantity: str
    measurements: int
    thinned: bool
    goodness_of_fit: str
    predictive_check: str | None
    individual_fits: str | None
    patients_shown: int
    patients_with_curves: int
    patients: int


def fit_page(
    title: str, summary: FitSummary, diagnostics: FitDiagnostics | None, model: PopulationModel | None = None
) -> str:
    """One self-contained page, with no script and nothing to fetch."""
    quantities = {name: name for name in model.outputs} if model and model.outputs else _QUANTITIES
    return render_html("fit.html", title=title, **fit_values(summary, diagnostics, quantities, False, model))


def fit_values(
    summary: FitSummary | None,
    diagnostics: FitDiagnostics | None,
    quantities: Mapping[str, str],
    compact: bool,
    model: PopulationModel | None = None,
) -> dict[str, object]:
    """What the macros of `fit_parts.html` need."""
    meanings = {name: _meaning(name) for name in summary.parameters} if summary else {}
    if model and model.outputs:
        meanings = _meanings_in_equations(model)
    if model:
        meanings |= _finer_meanings(model, meanings)
    analytes = diagnostics.analytes if diagnostics else {}
    return {
        "fit": summary,
        "model": model,
        "meanings": meanings,
        "convergence": plots.convergence(diagnostics) if diagnostics and any(diagnostics.trace.values()) else None,
        "analytes": [
            _analyte_plots(analyte, quantities[name], compact)
            for name, analyte in analytes.items()
            if analyte.residuals.observed
        ],
    }


def _analyte_plots(analyte: AnalyteDiagnostics, quantity: str, compact: bool) -> AnalytePlots:
    residuals, curves = analyte.residuals, plots.chosen_curves(analyte, most=4 if compact else 36)
    has_bands = any(band.time_h for band in analyte.predictive_check)
    return AnalytePlots(
        quantity=quantity,
        measurements=len(residuals.observed),
        thinned=plots.is_thinned(residuals),
        goodness_of_fit=plots.goodness_of_fit(residuals, columns=4 if compact else 2),
        predictive_check=plots.predictive_check(analyte, quantity, 1.5 if compact else 2.4) if has_bands else None,
        individual_fits=plots.individual_fits(residuals, curves) if curves else None,
        patients_shown=len(curves),
        patients_with_curves=len(analyte.curves),
        patients=len(set(residuals.subject)),
    )


def _meaning(name: str) -> str:
    kind, _, rest = name.partition("_")
    first, _, second = rest.partition("_")
    if kind == "omega":
        return f"SD between patients of log {rest}"
    if kind == "corr":
        return f"Correlation of {first} and {second}"
    if kind == "beta":
        return f"Effect of {second} on {first}"
    return _MEANINGS.get(name, "")


def _finer_meanings(model: PopulationModel, meanings: Mapping[str, str]) -> dict[str, str]:
    """Say what a name alone does not: a category's level, an error of logarithms, and the scale of Student's t."""
    finer = {}
    for effect in (effect for effect in model.effects if effect.level):
        usual = next(level for level, code in effect.codes.items() if code == effect.reference)
        finer[effect.name] = f"Effect of {effect.covariate} {effect.level}, against {usual}, on {effect.parameter}"
    for name in filter(meanings.__contains__, model.error_terms):
        output, meaning = name.rpartition("_")[0], meanings[name]
        if model.errors[output] == "lognormal":
            meaning = meaning.replace(", additive", ", of its log")
        finer[name] = meaning + " (scale of t)" * model.is_student(output)
    return finer


def _meanings_in_equations(model: PopulationModel) -> dict[str, str]:
    """A name in equations means only what they make of it, so this says how each value enters the model."""
    structure, meanings = model.structure, {}
    for name in model.parameters:
        scale = "" if name in structure.normal else "logit " if name in structure.logit else "log "
        meanings[name] = "Typical value" if name in model.varying else "The same in every patient"
        meanings[f"omega_{name}"] = f"SD between patients of {scale}{name}"
    for effect in model.effects:
        meanings[effect.name] = f"Effect of {effect.covariate} on {effect.parameter}"
    for name, (first, second) in model.correlations.items():
        meanings[name] = f"Correlation of {structure.parameters[first]} and {structure.parameters[second]}"
    for name in model.error_terms:
        output, _, term = name.rpartition("_")
        meanings[name] = f"Error of {output}, {'of its log' if model.errors[output] == 'lognormal' else term}"
    return meanings
