"""`prop fit`: a population PK/PD fit of one NONMEM or Monolix style file."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from app.cli.output import JsonFlag, err, print_json
from models.effort import Effort
from models.pkpd.specification import Action, Elimination, ErrorModel, ResidualLaw, Route

commands = typer.Typer()

_MODEL, _BIOMARKER, _POPULATION, _FILE = "The drug", "The biomarker", "The population", "The file"
Many = list[str] | None


def _option(panel: str, text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **settings)


@commands.command()
def fit(
    file: Annotated[Path, typer.Argument(help="Doses and samples, one to a row: ID, TIME, AMT, DV and the like.")],
    model: Annotated[
        Path | None, _option(_MODEL, "A model in equations, in place of a built-in one.", metavar="FILE")
    ] = None,
    route: Annotated[Route | None, _option(_MODEL, "How the drug is given. Needed without --model.")] = None,
    pk_error: Annotated[
        ErrorModel | None,
        _option(_MODEL, "Residual SD: a, b·f, a + b·f, sqrt(a² + (b·f)²), or of logs. Needed without --model."),
    ] = None,
    elimination: Annotated[Elimination, _option(_MODEL, "Clearance, or Vmax and Km.")] = "linear",
    compartments: Annotated[int, _option(_MODEL, "One or two.", min=1, max=2)] = 1,
    lag: Annotated[bool, _option(_MODEL, "Absorption starts after a delay.", "--lag")] = False,
    bioavailability: Annotated[
        bool, _option(_MODEL, "Doses are scaled by f, which is 1 unless f, cl or v is fixed.", "--bioavailability")
    ] = False,
    residuals: Annotated[ResidualLaw, _option(_MODEL, "Student's t on 4 degrees resists outliers.")] = "normal",
    pd_error: Annotated[ErrorModel | None, _option(_BIOMARKER, "Adds the turnover model, for DVID 2.")] = None,
    action: Annotated[Action | None, _option(_BIOMARKER, "By default, inhibits_production.")] = None,
    imax: Annotated[str | None, _option(_BIOMARKER, "The largest effect. By default 1.", metavar="N|estimate")] = None,
    hill: Annotated[
        str | None, _option(_BIOMARKER, "The Hill coefficient. By default 1.", metavar="N|estimate")
    ] = None,
    covariate: Annotated[
        Many,
        _option(
            _POPULATION,
            "Such as cl:WT, or cl:WT,reference=70,coefficient=0.75, or v:AGE,form=exponential, or "
            "v:SEX,form=categorical,reference=F. By default a power of the covariate over its median, with the "
            "coefficient estimated. Repeat for more.",
            metavar="PARAMETER:COLUMN",
        ),
    ] = None,
    correlated: Annotated[Many, _option(_POPULATION, "A group such as cl,v. Repeat for more.", metavar="NAMES")] = None,
    no_variability: Annotated[Many, _option(_POPULATION, "The same in every patient.", metavar="NAMES")] = None,
    fix: Annotated[Many, _option(_POPULATION, "Such as ka=1.5,omega_ka=0.3.", metavar="NAME=VALUE")] = None,
    initial: Annotated[Many, _option(_POPULATION, "By default, found from the data.", metavar="NAME=VALUE")] = None,
    ignore: Annotated[Many, _option(_FILE, "Columns not to read, such as SS,II.", metavar="COLUMNS")] = None,
    mapping: Annotated[Many, _option(_FILE, "Such as DV=CONC,ID=Subject.", "--map", metavar="ROLE=COLUMN")] = None,
    lloq: Annotated[float | None, _option(_FILE, "Concentrations below this are censored.")] = None,
    log_dv: Annotated[
        bool, _option(_FILE, "DV is a natural logarithm. Additive error is then of the logarithm.", "--log-dv")
    ] = False,
    log10_dv: Annotated[bool, _option(_FILE, "The same, for a logarithm to base 10.", "--log10-dv")] = False,
    time_unit: Annotated[
        Literal["min", "h", "d"] | None, _option(_FILE, "The unit of time, if no heading gives it. By default h.")
    ] = None,
    row_order: Annotated[
        bool,
        _option(_FILE, "At equal times follow the rows' order, so a sample after a bolus is its peak.", "--row-order"),
    ] = False,
    steady_state: Annotated[
        bool, _option(_FILE, "A dose with II and no ADDL is at steady state, as if SS were 1.", "--steady-state")
    ] = False,
    samples_on_dose_rows: Annotated[
        bool, _option(_FILE, "A DV on a dose's row is a sample, as in Monolix.", "--samples-on-dose-rows")
    ] = False,
    truncate: Annotated[
        bool, _option(_FILE, "No value beyond LIMIT could be reported (the M2 and M4 methods).", "--truncate")
    ] = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write fit.html, with plots, and fit.json.")] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, help="The same seed gives the same result.")] = 1,
    effort: Annotated[Effort, typer.Option(help="quick is the simulator's numerical effort.")] = Effort.FULL,
    as_json: JsonFlag = False,
) -> None:
    """Fit a population PK or PK/PD model to a NONMEM or Monolix style file."""
    from app.cli.fit_model import read_model_file
    from app.cli.fit_options import FitOptions, ModelChoice, PopulationOptions
    from app.cli.fit_output import fit_document, make_folder, print_fit, write_fit
    from app.cli.fit_run import read_job
    from app.intake.formats.nonmem import Conventions
    from models.pkpd.specification import PopulationModel, Structure

    options = FitOptions()
    population = PopulationOptions(
        options.covariates(covariate),
        tuple(options.names([group]) for group in correlated or ()),
        options.names(no_variability),
        options.numbers("--fix", fix),
        options.numbers("--initial", initial),
    )
    if model:
        built_in: dict[str, object] = {"--route": route, "--pk-error": pk_error, "--pd-error": pd_error, "--lag": lag}
        built_in |= {"--elimination": elimination != "linear", "--compartments": compartments != 1}
        built_in |= {"--bioavailability": bioavailability}
        built_in |= {"--residuals": residuals != "normal", "--action": action, "--imax": imax, "--hill": hill}
        options.refuse_any(built_in, "is for a built-in model; with --model, the file says this")
        choice = read_model_file(model, population)
    else:
        options.refuse_any({"--route": not route, "--pk-error": not pk_error}, "is needed, or else --model")
        turnover = options.turnover(pd_error, action, imax, hill)
        built = PopulationModel(
            Structure(route or "oral", elimination, compartments, lag, turnover, bioavailability),
            pk_error,
            pd_error,
            tuple(option.provisional for option in population.covariates),
            population.fixed,
            population.no_variability,
            population.correlated,
            residuals,
        )
        choice = ModelChoice(built, population.covariates, population.initial)
    options.refuse_any({"--log10-dv": log_dv and log10_dv}, "cannot be given with --log-dv")
    scale: Literal["linear", "log", "log10"] = "log" if log_dv else "log10" if log10_dv else "linear"
    conventions = Conventions(time_unit, scale, row_order, steady_state, samples_on_dose_rows, truncate)
    job = read_job(
        file,
        options,
        choice,
        ignore=options.names(ignore),
        mapping=options.pairs("--map", mapping),
        lloq=lloq,
        conventions=conventions,
    )
    if out:
        make_folder(out)
    for warning in job.warnings:
        err.print(f"Warning: {warning}")
    if columns := job.model.structure.covariates:
        err.print(f"The equations take {', '.join(columns)} from the data.")
    err.print(f"Fitting {len(job.subjects)} patients…")
    result, seconds = job.run(seed, effort, diagnostics=out is not None)
    for warning in result.summary.warnings:
        err.print(f"Warning: {warning}")
    document = fit_document(job, result, seed, seconds)
    written = write_fit(out, job, result, document) if out else []
    if as_json:
        print_json(document)
    else:
        print_fit(job.model, result.summary, seconds)
    for path in written:
        err.print(f"Wrote {path}")
