"""Imports an SDTM or REDCap export, or plain files with their mapping, into a trial folder."""

from datetime import datetime
from pathlib import Path

from app.intake import limits
from app.intake.files.sheets import BUNDLE_SUFFIXES, DATA_SUFFIXES, is_dataset_json, read_bounded
from app.intake.files.writing import write_files
from app.intake.folders import TrialFolder, check_whole_trial, files_in, refuse_to_overwrite, table_csv
from app.intake.formats.mappings import read_mapped
from app.intake.formats.sdtm_domains import domain_of
from app.intake.protocols import read_document, read_protocol
from app.intake.tables.batches import SourceFile, not_read
from app.intake.tables.extraction import Extraction
from app.intake.tables.mapping_language import ImportMapping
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
        found = Extraction(protocol, now, mapping)
        files = _files(source, found, (mapping_file, protocol_file))
    except InvalidInputError as error:
        return None, list(error.problems)
    batch = read_mapped(files, found, str(source))
    trial, errors = check_whole_trial(batch, batch.problems, protocol, None, now)
    if not errors:
        tables = {folder / f"{t}.csv": table_csv(t, records, protocol) for t, records in trial.data.tables().items()}
        write_files({**tables, **({} if in_place else {copy: protocol_text})})
    return trial if batch.rows else None, errors


def _files(source: Path, found: Extraction, own: tuple[Path, ...]) -> list[SourceFile]:
    paths = [source]
    if source.is_dir():
        others = [path for path in files_in(source) if not any(map(path.samefile, own))]
        paths = [path for path in others if _may_hold_data(path, found.mapping)]
        paths = paths or [path for path in others if path.suffix.lower() in BUNDLE_SUFFIXES]
        found.problems += [
            not_read(shown(p.name), "is not a file that the trial uses") for p in others if p not in paths
        ]
    if len(paths) > 1 and sum(path.stat().st_size for path in paths) > limits.MAX_UPLOAD_BYTES:
        raise limits.too_large(str(source), limits.MAX_UPLOAD_BYTES)
    return [SourceFile(path.name, read_bounded(path)) for path in paths]


def _may_hold_data(path: Path, mapping: ImportMapping) -> bool:
    if mapping.sdtm and not mapping.redcap and not domain_of(path.stem):
        return False
    suffix = path.suffix.lower()
    return suffix in DATA_SUFFIXES or (suffix == ".json" and is_dataset_json(read_bounded(path)))
