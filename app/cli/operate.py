"""The operator's commands: back up, restore, migrate, and qualify the installation."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from app.cli.installation import plain_failures
from app.cli.output import JsonFlag, err, out, print_json

if TYPE_CHECKING:
    from app.operations.archive import Manifest

commands = typer.Typer()


@commands.command()
def backup(file: Annotated[Path, typer.Argument(help="The file to create.")], json: JsonFlag = False) -> None:
    """Copy the database, the reports and the keys into one file. The service may be running."""
    from app.operations.backup import back_up
    from app.settings import read_settings

    with plain_failures():
        manifest = back_up(read_settings(), file)
    if manifest.tables["documents"].rows and not manifest.files:
        err.print("Warning: the data folder holds no keys, so the reports will not verify. Check PROP_DATA_DIR.")
    if json:
        return print_json(_described(file, manifest))
    out.print(f"Backed up {_contents(manifest)} to {file}.")
    err.print("It holds closed results, patients' data and the signing key, unencrypted. Keep it private.")


@commands.command()
def restore(
    file: Annotated[Path, typer.Argument(help="A file from `prop backup`.")],
    accept_broken_audit: Annotated[
        bool, typer.Option("--accept-broken-audit", help="Restore even if the audit trail does not verify.")
    ] = False,
    json: JsonFlag = False,
) -> None:
    """Fill an empty installation from a backup, on either database, and verify its audit trail."""
    from app.operations.archive import CONFIGURED_KEY
    from app.operations.restore import restore
    from app.settings import read_settings

    settings = read_settings()
    with plain_failures():
        restored = restore(settings, file, accept_broken_audit=accept_broken_audit)
    manifest, findings = restored.manifest, restored.findings
    if CONFIGURED_KEY in manifest.files and not settings.signing_key_file:
        err.print(f"Set PROP_SIGNING_KEY_FILE to {settings.data_dir / CONFIGURED_KEY}, and set the key's password.")
    if json:
        return print_json(_described(file, manifest) | {"audit_intact": not findings, "findings": findings})
    out.print(f"Restored {_contents(manifest)}, as of {manifest.created_at:%Y-%m-%d %H:%M:%S} UTC.")
    out.print(f"The audit trail is {'NOT INTACT' if findings else 'intact'}.", *findings, sep="\n  ")


@commands.command()
def migrate(json: JsonFlag = False) -> None:
    """Create the tables, or bring them to this version's schema. Stop the service and back up first."""
    from app.operations.schemas import upgrade
    from app.settings import read_settings

    with plain_failures():
        before, after = upgrade(read_settings())
    if json:
        return print_json({"before": before, "after": after})
    out.print(f"The schema is {after}{' already' if before == after else f', and was {before}' if before else ''}.")


@commands.command()
def validate(
    folder: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="By default, qualification/ in the data folder.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Check this copy against the reference cases that ship with it, and write a report. Exits 1 on a failure."""
    from app.operations.qualification import qualify
    from app.settings import read_settings

    result, files = qualify(read_settings(), folder, on_start=lambda title: err.print(f"{title}…"))
    if json:
        print_json(result.model_dump(mode="json") | {"files": list(map(str, files))})
    else:
        for case in result.cases:
            counts = f"{sum(check.passed for check in case.checks)} of {len(case.checks)}"
            out.print(f"{'passed' if case.passed else 'FAILED'}  {counts:>10}  {case.title}")
            for failure in case.failures():
                out.print(f"    {failure}")
        for warning in result.warnings:
            out.print(f"Warning: {warning}")
        out.print(f"This installation {'passed' if result.passed else 'FAILED'}.")
    for file in files:
        err.print(f"Wrote {file}")
    raise typer.Exit(not result.passed)


def _described(file: Path, manifest: "Manifest") -> dict[str, Any]:
    return {"file": str(file)} | manifest.model_dump(mode="json")


def _contents(manifest: "Manifest") -> str:
    from reports.formats import count

    things = {"trials": "trial", "users": "user", "documents": "document", "simulations": "simulation"}
    return ", ".join(count(manifest.tables[table].rows, word) for table, word in things.items())
