"""Reads an upload by its mapping, as SDTM domains, as a REDCap export, or else as plain files."""

from collections.abc import Iterable
from functools import partial

from app.intake.formats.redcap import extract_redcap, is_export
from app.intake.formats.sdtm import extract_sdtm
from app.intake.formats.sdtm_domains import by_domain
from app.intake.limits import refusal
from app.intake.tables.batches import Batch, SourceFile, not_read, read_upload
from app.intake.tables.extraction import Extraction
from app.intake.tables.forms import is_named


def read_mapped(files: Iterable[SourceFile], found: Extraction, source: str | None = None) -> Batch:
    """Read files by `found.mapping`. With `source`, the name of an export, they must be one if the mapping has one."""
    return read_upload(files, found, partial(_read_export, source))


def _read_export(source: str | None, found: Extraction) -> bool:
    sdtm, redcap = found.mapping.sdtm, found.mapping.redcap
    if sdtm and ("DM" in by_domain(found.sheets) or (source and not redcap)):
        extract_sdtm(sdtm, source or "upload", found)
        return True
    if not redcap:
        return False
    joined = [form.join.file for _, form in redcap.forms() if form.join]
    sheets = [sheet for sheet in found.sheets if not is_named(sheet, joined)]
    exports = sheets if source and len(sheets) == 1 else [sheet for sheet in sheets if is_export(sheet, redcap)]
    if len(exports) > 1 or (source and not exports):
        raise refusal(f"holds {len(sheets)} files or sheets; name the one that is the export of the records", source)
    if exports:
        found.problems += [not_read(s.file, "is not the REDCap export") for s in sheets if s is not exports[0]]
        extract_redcap(exports[0], redcap, found)
    return bool(exports)
