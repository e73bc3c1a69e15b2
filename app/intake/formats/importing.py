"""Imports an SDTM or REDCap export into a trial folder."""

from datetime import datetime
from pathlib import Path

from app.intake import limits
from app.intake.files.sheets import DATA_SUFFIXES, Sheet, Unpacker, check_row_limit, read_bounded
from app.intake.files.writing import write_files
from app.intake.folders import TrialFolder, check_whole_trial, files_in, refuse_to_overwrite, table_csv
from app.intake.formats.extracts import Extraction
from app.intake.formats.mappings import ImportMapping
from app.intake.formats.redcap import extract_redcap
from app.intake.formats.sdtm import domain_of, extract_sdtm
from app.intake.protocols import read_document, read_protocol
from app.intake.tables.batches import read_frames
from app.intake.tables.layouts import REQUIRED
from app.intake.text import shown
from app.problems import InvalidInputError, Problem


def import_trial(
    source: Path, mapping_file: Path, protocol_file: Path, folder: Path, now: datetime
) -> tuple[TrialFolder | None, list[Problem]]:
    """Return the trial, if it could be read, and its errors. The folder is written only if there are none."""
    try:
        protocol_text = read_bounded(protocol_file)
        protocol = read_protocol(protocol_text, protocol_file.name)
        mapping = read_document(read_bounded(mapping_file), mapping_file.name, ImportMapping)
        copy = folder / "protocol.yaml"
        in_place = copy.exists() and copy.samefile(protocol_file)
        refuse_to_overwrite(folder, with_protocol=not in_place)
        found = Extraction(protocol, now)
        sheets = _sheets(source, only_domains=mapping.sdtm is not None)
        if mapping.sdtm:
            extract_sdtm(sheets, mapping.sdtm, str(source), found)
        if mapping.redcap:
            extract_redcap(sheets, mapping.redcap, str(source), found)
    except InvalidInputError as error:
        return None, list(error.problems)
    batch = read_frames(found.frames, protocol, now)
    for table in REQUIRED if any(problem.severity == "error" for problem in found.problems) else ():
        if table != "patients" or table not in batch.rows:
            batch = batch.without(table)
    trial, errors = check_whole_trial(batch, [*found.problems, *batch.problems], protocol, None, now)
    if not errors:
        tables = {folder / f"{t}.csv": table_csv(t, records, protocol) for t, records in trial.data.tables().items()}
        write_files({**tables, **({} if in_place else {copy: protocol_text})})
    return trial, errors


def _sheets(source: Path, *, only_domains: bool) -> list[Sheet]:
    paths = [source]
    if source.is_dir():
        paths = [path for path in files_in(source) if path.suffix.lower() in DATA_SUFFIXES]
        paths = [path for path in paths if domain_of(path.stem) or not only_domains]
    if len(paths) > 1 and sum(path.stat().st_size for path in paths) > limits.MAX_UPLOAD_BYTES:
        raise limits.too_large(str(source), limits.MAX_UPLOAD_BYTES)
    unpacker = Unpacker()
    sheets = [sheet for path in paths for sheet in unpacker.sheets(shown(path.name), read_bounded(path))]
    sheets = [sheet for sheet in sheets if domain_of(sheet.name) or not only_domains]
    check_row_limit(sheets)
    return sheets
