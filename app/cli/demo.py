"""`prop demo`: a simulated trial, from the first patient to signed reports."""

import re
import signal
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from app.cli.output import JsonFlag, err, out, print_json

if TYPE_CHECKING:
    from app.demo.installation import Installation
    from app.demo.interim import FolderInterim
    from app.demo.trial import DemoTrial

commands = typer.Typer()


@commands.command()
def demo(
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, help="Picks the simulated patients.")] = 1,
    serve: Annotated[bool, typer.Option("--serve", help="Keep serving, and print a login for each role.")] = False,
    port: Annotated[int, typer.Option(min=0, max=65535, help="By default, any free one.")] = 0,
    quick: Annotated[bool, typer.Option("--quick", help="Less numerical effort; no cross-check or forecast.")] = False,
    folder: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Run this trial folder's first interim, in place of a simulation."),
    ] = None,
    copies: Annotated[Path | None, typer.Option("--out", metavar="DIR", help="Copy the signed reports here.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a simulated trial through the real HTTP service, from the first patient to signed reports."""
    from app.demo.installation import demo_installation
    from app.demo.interim import FolderInterim
    from app.demo.roles import DemoError
    from app.demo.trial import DemoTrial
    from app.settings import read_settings
    from models.effort import Effort
    from reports.rendering import require_libraries
    from rules.analysis.evidence import Options

    require_libraries()
    options = Options(Effort.QUICK, cross_check=False, forecast=False) if quick else Options()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    trial = FolderInterim(folder, err.print) if folder else DemoTrial(seed, err.print)
    with demo_installation(read_settings(), options, port, trial.clock) as installation:
        try:
            document = _conduct(installation, trial, copies, show=not as_json)
        except DemoError as error:
            err.print(str(error))
            raise typer.Exit(1) from None
        if serve:
            document |= _logins(installation, show=not as_json)
        if as_json:
            print_json(document)
        if serve:
            with suppress(KeyboardInterrupt):
                signal.pause()


def _conduct(
    installation: "Installation", trial: "DemoTrial | FolderInterim", copies: Path | None, show: bool
) -> dict[str, Any]:
    import httpx

    from app.cli.analysis_tables import print_recommendations
    from app.demo.roles import DemoError, RolePlayer
    from app.intake.files.writing import write_files
    from app.keys import trusted_certificates
    from reports.signing import verify

    err.print(f"The service is running at {installation.url}.")
    with httpx.Client(base_url=installation.url, trust_env=False, timeout=300) as http:
        analyses = list(trial.run(RolePlayer(installation, http, trial.protocol, err.print)))
    reports = sorted((installation.settings.data_dir / "reports").rglob("*.pdf"))
    trusted = trusted_certificates(installation.settings)
    for path in reports:
        verification = verify(path.read_bytes(), trusted)
        if not (verification.intact and verification.trusted):
            raise DemoError(f"{path}: {verification.verdict}")
    if copies:
        reports = write_files({copies / _short_name(path): path.read_bytes() for path in reports})
    if show:
        for analysis in analyses:
            out.print(f"\n{analysis.kind.capitalize()} analysis, {analysis.enrolled} patients")
            print_recommendations(analysis, trial.protocol)
            for warning in analysis.warnings:
                out.print(f"Warning: {warning}")
        out.print("\nReports, each with its signatures verified:", *reports, sep="\n")
    return {
        "data_dir": str(installation.settings.data_dir),
        "analyses": [analysis.document() for analysis in analyses],
        "reports": list(map(str, reports)),
    }


def _short_name(report: Path) -> str:
    """A run's number is not known beforehand, so TRIAL-analysis-1-run-7-closed.pdf becomes analysis-1-closed.pdf."""
    return re.sub(r".*-(analysis-\d+)-run-\d+(-\w+\.pdf)", r"\1\2", report.name)


def _logins(installation: "Installation", show: bool) -> dict[str, Any]:
    from dataclasses import asdict

    if show:
        out.print(f"\nStill serving at {installation.url}, until Ctrl-C. Log in with one of these:")
        for role, login in installation.logins.items():
            secret = f"token {login.token}" if role == "randomiser" else f"password {login.password}"
            out.print(f"  {login.name:14}{secret}")
    return {"url": installation.url, "logins": {role: asdict(login) for role, login in installation.logins.items()}}
