"""Finds the files of each CDISC SDTM domain, and reads the variables that the trial uses."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from app.intake.files.frames import Frame, Layout, find_headers, read_frame
from app.intake.files.sheets import Sheet, check_row_limit
from app.intake.limits import refusal
from app.intake.tables.batches import not_read
from app.intake.tables.cells import filtered_out, passing, translate, without_label_rows
from app.intake.tables.extraction import Extraction
from app.intake.tables.mapping_language import Sdtm, Selection, lines_to_add, matches
from app.intake.text import is_missing, simplified
from app.intake.values.words import YES_NO
from app.problems import InvalidInputError

Domains = dict[str, list[Frame]]

_PURPOSES = {
    "DM": "the patients, their arms and their deaths",
    "DS": "the times of randomisation and withdrawal",
    "EX": "the doses",
    "PC": "the concentrations",
    "LB": "the biomarker, there or in MB",
    "AE": "the adverse events",
    "HO": "the ICU stays, whose ends are the discharges",
}
_RESULTS = "--STRESC --STRESN --STRESU --ORRES --ORRESU --LLOQ --ULOQ --SPEC --TSTDTL --STAT --EXCLFL --BLFL --LOBXFL"
# Each domain's required variables, then its optional ones.
_VARIABLES = {
    "DM": ("ARMCD DTHDTC", "SITEID DTHFL ARMNRS RFPENDTC"),
    "DS": ("DSDECOD DSSTDTC", "DSCAT DSSCAT EPOCH"),
    "EX": ("EXTRT EXDOSE EXDOSU EXSTDTC", "EXENDTC EXDUR EXDOSFRQ EXOCCUR EXADJ"),
    **dict.fromkeys(("PC", "LB", "MB"), ("--TESTCD --DTC", _RESULTS)),
    "VS": ("--TESTCD", f"--DTC {_RESULTS}"),
    "AE": ("AETERM AESTDTC AESER AEREL", "AEDECOD AETOXGR AESEV AEOCCUR AEOUT AESDTH AESLIFE"),
    "HO": ("HOTERM HOENDTC", "HODECOD HOOCCUR HOSTDTC HODISOUT"),
}
# A split domain adds up to two characters, as in lbch or lb2. SUPP-- has a domain's supplemental qualifiers.
_NAME = re.compile(rf"(?P<domain>(SUPP)?({'|'.join(_VARIABLES)}))(?P<split>[A-Z0-9]{{1,2}}|[_ -]\d\d?)?")
_SAS = (".xpt", ".sas7bdat")
_QUALIFIERS = ("IDVAR", "IDVARVAL", "QNAM", "QVAL")


def domain_of(name: str) -> tuple[str, str, bool] | None:
    """Return the domain that a file or a sheet is named after, its split, and whether that is its whole name."""
    for part in reversed(name.upper().split("/")):
        words = [match for word in re.split(r"[\W_]+", part) if (match := _NAME.fullmatch(word))]
        if match := _NAME.fullmatch(part) or min(words, key=lambda word: bool(word["split"]), default=None):
            return match["domain"], match["split"] or "", match[0] == part
    return None


def by_domain(sheets: Sequence[Sheet]) -> dict[str, list[Sheet]]:
    """Group the sheets by domain. A name such as `study_ex_2026` counts only if no sheet is named for EX alone."""
    named = defaultdict(list)
    # A delivery often has each SAS file as text too. The SAS file is read, and the other is named as not read.
    in_sas = {sheet.file.rpartition(".")[0].lower() for sheet in sheets if sheet.file.lower().endswith(_SAS)}
    for sheet in sheets:
        is_copy = sheet.file.rpartition(".")[0].lower() in in_sas and not sheet.file.lower().endswith(_SAS)
        if not is_copy and (found := domain_of(sheet.name)):
            domain, split, is_whole = found
            if not split or _has_variables(sheet, domain):
                named[domain].append((is_whole, sheet))
    return {d: [sheet for whole, sheet in own if whole or not any(w for w, _ in own)] for d, own in named.items()}


def _variables(domain: str, kind: int) -> list[str]:
    return _VARIABLES[domain][kind].replace("--", domain).split()


def _has_variables(sheet: Sheet, domain: str) -> bool:
    wanted = ["USUBJID", *(_QUALIFIERS if domain.startswith("SUPP") else _variables(domain, 0))]
    (header,) = find_headers(sheet, [Layout({name.lower(): name for name in wanted}, wanted)])
    return header is not None and wanted[1] in header.columns


def among(frame: Frame, indices: Iterable[int], variable: str, codes: Iterable[str]) -> list[int]:
    wanted, cells = {code.upper() for code in codes}, frame.column(variable)
    return [index for index in indices if cells[index].upper() in wanted]


def first_given(frame: Frame, indices: Iterable[int], *variables: str) -> list[str]:
    columns = [frame.column(variable) for variable in variables]
    return [next((cells[i] for cells in columns if not is_missing(cells[i])), "") for i in indices]


def read_domains(mapping: Sdtm, source: str, found: Extraction) -> Domains:
    """Read the domains that the protocol and the mapping need, and name every other sheet."""
    sheets, domains, used = by_domain(found.sheets), Domains(), set[int]()
    check_row_limit([sheet for own in sheets.values() for sheet in own])
    has_biomarker = len([assay for assay in found.protocol.pkpd.assays.values() if assay.error]) > 1
    for domain in _VARIABLES:
        own = sheets.get(domain, [])
        is_needed = domain in _PURPOSES and (domain != "LB" or (has_biomarker and "MB" not in sheets))
        if not (is_needed or (own and (mapping.covariates or (has_biomarker and domain != "VS")))):
            continue
        used.update(map(id, own))
        try:
            splits = {(domain_of(sheet.name) or ("", ""))[1] for sheet in own}
            if not own or len(splits) < len(own) or (domain == "DM" and own[1:]):
                state = "more than one" if own else "no"
                purpose = _PURPOSES.get(domain, "one")
                raise refusal(f"has {state} {domain} domain; an analysis needs {purpose}", source)
            supplements = sheets.get(f"SUPP{domain}", []) if "--" in _VARIABLES[domain][0] else []
            used.update(map(id, supplements))
            excluded = {key for sheet in supplements for key in _excluded(sheet, mapping, found)}
            domains[domain] = [_read(sheet, domain, mapping, excluded, found) for sheet in own]
        except InvalidInputError as error:
            found.problems += error.problems
    for sheet in found.sheets:
        if id(sheet) not in used and sheet.most_rows:
            weight = lines_to_add("sdtm.covariates", {"weight_kg": "WEIGHT"})
            hint = f" (for a covariate, {weight})" if sheet in sheets.get("VS", ()) else ""
            found.problems.append(not_read(sheet.file, f"is a copy, or no domain that the trial uses{hint}"))
    return domains


def _excluded(sheet: Sheet, mapping: Sdtm, found: Extraction) -> set[tuple[str, str, str]]:
    """Return the subject, variable and value of each record that a supplemental qualifier excludes."""
    names = {name.lower(): name for name in _QUALIFIERS} | {simplified(mapping.subject): "subject"}
    frame = read_frame(sheet, Layout(names, ("subject", *_QUALIFIERS), warn_of_unused=False))
    rows = zip(*map(frame.column, ("subject", *_QUALIFIERS)), strict=True)
    flags = {
        (subject, by.upper(), key.removesuffix(".0"))
        for subject, by, key, name, value in rows
        if "EXCL" in name.upper() and _excludes(value)
    }
    if others := sorted({name for name in frame.cells["QNAM"] if "EXCL" not in name.upper()}):
        found.name_unread(frame, [name for name in others if not matches(name, found.mapping.ignore)])
    found.problems += frame.problems
    return flags


def _excludes(cell: str) -> bool:
    """Say whether an exclusion flag is set. A reason for exclusion counts as a yes."""
    return not is_missing(cell) and YES_NO.get(cell.lower(), True)


def _read(sheet: Sheet, domain: str, mapping: Sdtm, excluded: set[tuple[str, str, str]], found: Extraction) -> Frame:
    selection = mapping.domains.get(domain, Selection())
    needed = [*_variables(domain, 0), *selection.where, *selection.unless, *selection.codes]
    needed += {variable for _, variable, _ in excluded if variable}
    optional = _variables(domain, 1)
    if domain == "DM":
        needed += filter(None, (mapping.randomised_at, mapping.last_seen_at))
        optional += mapping.covariates.values()
    ignored = (*found.mapping.ignore, *selection.ignore)
    optional = [name for name in optional if name.upper() not in map(str.upper, ignored)]
    names = {simplified(name): name.upper() for name in (*needed, *optional)}
    names[simplified(mapping.subject)] = "subject"
    frame, _ = without_label_rows(read_frame(sheet, Layout(names, ("subject", *map(str.upper, needed)))), ["subject"])
    frame.unread = {name: cells for name, cells in frame.unread.items() if not matches(name, ignored)}
    found.name_unread(frame, list(frame.unread))
    codes = {variable.upper(): own for variable, own in selection.codes.items()}
    translate(frame, selection.model_copy(update={"codes": codes}))

    def cells_of(variable: str) -> list[str]:
        return frame.column(variable.upper())

    gone = sorted(set(range(len(frame.rows))).difference(passing(range(len(frame.rows)), selection, cells_of)))
    frame = frame.without(gone, filtered_out(gone, selection, cells_of))
    flagged = {index for index, cell in enumerate(frame.column(f"{domain}EXCLFL")) if _excludes(cell)}
    for variable in {variable for _, variable, _ in excluded}:
        keys = enumerate(zip(frame.cells["subject"], frame.column(variable), strict=True))
        flagged.update(
            index for index, (subject, key) in keys if (subject, variable, key.removesuffix(".0")) in excluded
        )
    frame = frame.without(flagged, "flagged for exclusion")
    every = range(len(frame.rows))
    void = {*among(frame, every, f"{domain}OCCUR", ["N"]), *among(frame, every, f"{domain}STAT", ["NOT DONE"])}
    return frame.without(void, "marked as not done, or as not having occurred")
