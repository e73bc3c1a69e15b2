"""`prop verify`: check that a report is unchanged, and say who signed it."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from app.cli.output import JsonFlag, out, print_json
from app.problems import InvalidInputError, Problem

if TYPE_CHECKING:
    from reports.signing import SignatureCheck, StatedHashes, Verification

commands = typer.Typer()


@commands.command()
def verify(
    file: Annotated[Path, typer.Argument(help="A signed report or letter.")],
    trust: Annotated[
        list[Path] | None,
        typer.Option(metavar="CERT", help="Also trust this signer or authority (PEM or DER). May be repeated."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Check a report's signatures. Exits 0 only if it is intact, and from this installation or a trusted signer."""
    from app import keys
    from app.settings import read_settings
    from reports import signing

    try:
        pdf = file.read_bytes()
    except OSError as error:
        raise InvalidInputError([Problem(f"cannot be read: {error.strerror}", file=str(file))]) from error
    named = [certificate for path in trust or () for certificate in keys.certificates_in(path)]
    found = signing.verify(pdf, [*keys.trusted_certificates(read_settings()), *named])
    if found.status == "not_pdf":
        raise InvalidInputError([Problem("is not a PDF", file=str(file))])
    stated = signing.stated_hashes(pdf) if found.intact else signing.StatedHashes()
    if as_json:
        print_json(_document(found, stated))
    else:
        for line in _lines(found, stated):
            out.print(_printable(line))
    raise typer.Exit(0 if found.trusted else 1)


def _document(found: "Verification", stated: "StatedHashes") -> dict[str, Any]:
    from pydantic_core import to_jsonable_python

    summary = {"intact": found.intact, "trusted": found.trusted, "verdict": found.verdict}
    return dict(to_jsonable_python(summary | asdict(found) | asdict(stated)))


def _lines(found: "Verification", stated: "StatedHashes") -> list[str]:
    lines = [line for signature in found.signatures for line in (*_describe(signature), "")]
    for stamp in found.archive_timestamps:
        state = "BROKEN" if not stamp.unbroken else "trusted" if stamp.trusted else "not a trusted server"
        lines.append(f"Archived:     {stamp.at:%Y-%m-%d %H:%M} UTC, by {stamp.certificate_name} ({state})")
    if stated.input_digest:
        lines.append(f"Input digest: {stated.input_digest}")
    if stated.audit_head:
        lines.append(f"Audit head:   entry {stated.audit_head.sequence}, {stated.audit_head.hash}")
    lines.append(found.verdict)
    if found.status == "untrusted":
        lines.append("If you expected this signer, get their certificate by another route and give it with --trust.")
    return lines


def _describe(signature: "SignatureCheck") -> list[str]:
    from reports.formats import moment

    state = "BROKEN" if not signature.unbroken else "valid, trusted" if signature.trusted else "valid, NOT TRUSTED"
    certificate = signature.certificate_name + (", self-signed" if signature.self_signed else "")
    timestamp = (
        f"{moment(signature.timestamped_at)}, from {'a' if signature.timestamp_trusted else 'no'} trusted server"
    )
    facts = {
        "Name": signature.name,
        "Meaning": signature.meaning,
        "Time": moment(signature.signed_at),
        "Timestamp": signature.timestamped_at and timestamp,
        "Certificate": certificate + ("" if signature.certificate_in_date else ", not in date at that time"),
        "SHA-256": signature.fingerprint,
    }
    return [f"{signature.role}: {state}", *(f"  {label:<12} {value}" for label, value in facts.items() if value)]


def _printable(line: str) -> str:
    """Make a name from the PDF safe to print, so that it cannot forge or erase a line of the verdict."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)
