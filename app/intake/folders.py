"""Reads and writes a trial folder: protocol.yaml, the tables, their mapping, and the history of the arms."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from datetime import datetime
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

from app.intake import limits
from app.intake.checks.acute_period import acute_period_warnings
from app.intake.checks.errors import check_trial
from app.intake.files.safe_csv import write_csv
from app.intake.files.sheets import BUNDLE_SUFFIXES, DATA_SUFFIXES, Sheet, Unpacker, read_bounded
from app.intake.files.writing import write_files
from app.intake.limits import refusal
from app.intake.protocols import protocol_yaml, read_document, read_protocol
from app.intake.tables.arms import ARM_COLUMNS, read_history
from app.intake.tables.batches import Batch, SourceFile, read_upload, table_named
from app.intake.tables.extraction import Extraction
from app.intake.tables.layouts import ESSENTIAL_TABLES, REQUIRED
from app.intake.tables.mapping_language import NO_MAPPING, ImportMapping, lines_to_add, matches
from app.intake.template import protocol_template
from app.intake.text import shown, simplified
from app.intake.values.numbers import could_be_thousands
from app.problems import InvalidInputError, Problem
from app.reference import EXAMPLE_FOLDER
from rules.arms import ArmHistory
from rules.protocol import Protocol
from rules.records import RECORD_TYPES, Record, Table, TrialData

_PROTOCOL_NAMES = ("protocol.yaml", "protocol.yml", "protocol.json")
_MAPPING_NAMES = ("mapping.yaml", "mapping.yml")
_MOST_SPARE_FILES = 10


@dataclass(frozen=True)
class TrialFolder:
    protocol: Protocol
    data: TrialData
    history: ArmHistory
    warnings: tuple[Problem, ...]


def load_folder(path: Path | str, now: datetime) -> TrialFolder:
    """Read and check a trial folder. Raises InvalidInputError with every error in it."""
    folder, errors = inspect_folder(path, now)
    if errors:
        raise InvalidInputError(errors)
    return folder


def inspect_folder(path: Path | str, now: datetime) -> tuple[TrialFolder, list[Problem]]:
    """Return a folder's valid records and its errors. Raises only if the folder or its protocol cannot be read."""
    paths = files_in(Path(path))
    protocols = [file for file in paths if file.name.lower() in _PROTOCOL_NAMES]
    if len(protocols) != 1:
        cause = "holds more than one protocol" if protocols else "holds no protocol.yaml; prop init writes one"
        raise refusal(cause, str(path))
    protocol = read_protocol(read_bounded(protocols[0]), protocols[0].name)
    mapping = NO_MAPPING
    for file in (file for file in paths if file.name.lower() in _MAPPING_NAMES):
        mapping = read_document(read_bounded(file), file.name, ImportMapping)
    problems: list[Problem] = []
    paths = [file for file in paths if file.suffix.lower() in DATA_SUFFIXES]
    sources = _sources(paths, mapping, problems)
    if sum(file.stat().st_size for file in sources) > limits.MAX_UPLOAD_BYTES:
        raise limits.too_large(str(path), limits.MAX_UPLOAD_BYTES)
    found = Extraction(protocol, now, mapping, spare_sheets=partial(_sheets_in, [p for p in paths if p not in sources]))
    batch = read_upload([SourceFile(file.name, read_bounded(file), table) for file, table in sources.items()], found)
    history = None
    try:
        history = read_history(_arms_source(paths, sources), protocol, now)
    except InvalidInputError as error:
        problems += error.problems
    problems += [p for p in batch.problems if not (p.severity == "warning" and _is_arms_sheet(p.file))]
    return check_whole_trial(batch, problems, protocol, history, now)


def check_whole_trial(
    batch: Batch, problems: Sequence[Problem], protocol: Protocol, history: ArmHistory | None, now: datetime
) -> tuple[TrialFolder, list[Problem]]:
    """Run the edit checks on a batch that holds a whole trial. Return the trial, and all errors, with those in
    `problems`.
    """
    problems = list(problems)
    for table in sorted(set(ESSENTIAL_TABLES) - set(batch.rows) - {row.table for row in batch.rejected}):
        cause = f"is missing; a table with no rows yet still needs its header: {','.join(REQUIRED[table])}"
        problems.append(Problem(cause, f"{table}.csv"))
        batch = batch.without(table)
    problems = [*acute_period_warnings(protocol), *problems, *check_trial(batch, {}, protocol, now, history=history)]
    warnings = tuple(problem for problem in problems if problem.severity == "warning")
    folder = TrialFolder(protocol, batch.data, history or ArmHistory.at_start(protocol), warnings)
    return folder, [problem for problem in problems if problem.severity == "error"]


def files_in(folder: Path) -> list[Path]:
    try:
        return sorted(file for file in folder.iterdir() if file.is_file() and not file.name.startswith((".", "~$")))
    except OSError as error:
        raise refusal(f"is not a folder that can be read: {error.strerror}", str(folder)) from None


def _sources(paths: Sequence[Path], mapping: ImportMapping, problems: list[Problem]) -> dict[Path, Table | None]:
    """Choose each table's file, and those that the mapping names.

    Workbooks and zips of other names are read only if some table has no file.
    """
    sources: dict[Path, Table | None] = {}
    for file in paths:
        table = table_named(file.stem)
        if matches(file.name, mapping.patterns()) or matches(file.stem, mapping.patterns()):
            sources[file] = None
        elif table and table in sources.values():
            problems.append(Problem(f"is a second file for the {table} table; keep one", shown(file.name)))
        elif table:
            sources[file] = table
    lacks_a_table = not set(ESSENTIAL_TABLES) <= set(sources.values())
    for file in paths:
        if file in sources or table_named(file.stem) or simplified(file.stem) == "arms":
            continue
        if lacks_a_table and file.suffix.lower() in BUNDLE_SUFFIXES:
            sources[file] = None
        else:
            table = next((table for table in REQUIRED if simplified(table) in simplified(file.stem)), None)
            lines = lines_to_add(f"files.{table or 'TABLE'}.file", shown(file.name))
            cause = f"was not read, since only a file named exactly after a table is; to read it, {lines}"
            problems.append(Problem(cause, shown(file.name), severity="warning"))
    return sources


def _sheets_in(paths: Sequence[Path]) -> list[Sheet]:
    unpacker, sheets = Unpacker(), []
    for path in paths[:_MOST_SPARE_FILES]:
        with suppress(InvalidInputError):
            sheets += unpacker.sheets(shown(path.name), read_bounded(path))
    return sheets


def _arms_source(paths: Sequence[Path], sources: Mapping[Path, Table | None]) -> list[Path]:
    own = [file for file in paths if simplified(file.stem) == "arms"]
    return own + [file for file, table in sources.items() if table is None]


def _is_arms_sheet(file: str | None) -> bool:
    return (file or "").lower().removesuffix(".csv").endswith(("sheet arms", "/arms"))


def folder_files(protocol: Protocol, data: TrialData, history: ArmHistory | None = None) -> dict[str, str]:
    """Return the text of each file of a trial folder, by name."""
    files = {"protocol.yaml": protocol_yaml(protocol)}
    files |= {f"{table}.csv": table_csv(table, records, protocol) for table, records in data.tables().items()}
    if history is not None:
        files["arms.csv"] = write_csv(ARM_COLUMNS, ([getattr(arm, c) for c in ARM_COLUMNS] for arm in history.arms))
    return files


def write_folder(path: Path | str, protocol: Protocol, data: TrialData, history: ArmHistory | None = None) -> None:
    """Write what `load_folder` reads back unchanged, but for `history.adaptation`, which a folder does not hold."""
    files = folder_files(protocol, data, history)
    write_files({Path(path, name): text for name, text in files.items()})
    for stale in {f"{name}.csv" for name in ("arms", *REQUIRED)} - set(files):
        Path(path, stale).unlink(missing_ok=True)


def start_folder(path: Path, *, recommended: bool = False) -> list[Path]:
    """Write a commented protocol and empty tables, unless any of them is there already."""
    files = {path / "protocol.yaml": protocol_template(recommended=recommended)}
    # The recommended `sustained_h` sees a return to the ICU only if it is recorded.
    tables: tuple[Table, ...] = (*ESSENTIAL_TABLES, "readmissions") if recommended else tuple(ESSENTIAL_TABLES)
    files |= {path / f"{table}.csv": write_csv(REQUIRED[table], ()) for table in tables}
    refuse_to_overwrite(path, with_protocol=True)
    return write_files(files)


def copy_example(path: Path) -> list[Path]:
    """Write the worked example's protocol, scenario and data, unless the folder holds a trial or a namesake."""
    files = {path / file.name: file.read_bytes() for file in files_in(EXAMPLE_FOLDER)}
    refuse_to_overwrite(path, with_protocol=True, names={file.name.lower() for file in files})
    return write_files(files)


def refuse_to_overwrite(folder: Path, *, with_protocol: bool, names: Collection[str] = ()) -> None:
    """Raise InvalidInputError if the folder already holds a table, a protocol, or a file with one of these names."""
    taken = [
        file
        for file in (files_in(folder) if folder.exists() else ())
        if (table_named(file.stem) and file.suffix.lower() in DATA_SUFFIXES)
        or (with_protocol and file.name.lower() in _PROTOCOL_NAMES)
        or file.name.lower() in names
    ]
    if taken:
        raise InvalidInputError(Problem("exists already, so nothing was written", str(file)) for file in taken)


def table_csv(table: Table, records: Sequence[Record], protocol: Protocol) -> str:
    """Return one table as CSV, with the optional columns that any of its records uses."""
    rows = [dict(_cells(record, protocol)) for record in records]
    names = [field.name for field in fields(RECORD_TYPES[table])]
    names += sorted({name for row in rows for name in row} - set(names))
    header = [name for name in names if name in REQUIRED[table] or any(_is_used(name, row) for row in rows)]
    return write_csv(header, ([row.get(name) for name in header] for row in rows))


def _is_used(name: str, row: Mapping[str, Any]) -> bool:
    return row.get(name) is not None and row[name] is not False and (name, row[name]) != ("duration_h", 0)


def _cells(record: Record, protocol: Protocol) -> Iterator[tuple[str, Any]]:
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    values |= values.pop("covariates", {})
    for name, value in values.items():
        if name == "value" and value is None:
            yield name, "BLQ"
        elif isinstance(value, float) and protocol.data.decimal_mark == "," and could_be_thousands(repr(value)):
            yield name, Decimal(f"{value!r}0")
        else:
            yield name, value
