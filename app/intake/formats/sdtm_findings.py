"""Reads SDTM's findings: samples from PC, LB and MB, and baseline covariates from VS and LB."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from app.intake.files.frames import Frame, left_out
from app.intake.formats.sdtm_domains import Domains, among, first_given
from app.intake.tables.cells import select_as_table
from app.intake.tables.extraction import Extraction
from app.intake.tables.layouts import unit_in_name
from app.intake.tables.mapping_language import Sdtm, lines_to_add
from app.intake.tables.samples import has_no_result, is_ambiguous, split_censored
from app.intake.text import is_missing, list_codes, shown
from app.intake.values import units
from app.problems import Problem

# A file of one domain, with the indices of the rows that are chosen from it.
Chosen = list[tuple[str, Frame, list[int]]]


def chosen(parts: Chosen, variable: str, key: str, codes: Sequence[str], found: Extraction) -> Chosen:
    """Select the rows that have one of the mapping's codes. If it gives none, all rows must have the same code."""
    present = {frame.column(domain + variable)[index].upper() for domain, frame, rows in parts for index in rows}
    kept = [(d, frame, among(frame, rows, d + variable, codes) if codes else rows) for d, frame, rows in parts]
    if (codes and present and not any(rows for *_, rows in kept)) or (not codes and len(present) > 1):
        domain, frame, _ = parts[0]
        cause = f"has {list_codes(present)}; set sdtm.{key} to the ones that this trial uses"
        lines = lines_to_add(f"sdtm.{key}", "CODE")
        found.problems.append(Problem(f"{cause}: {lines}", frame.file, column=domain + variable))
        return []
    return kept


def count_others(parts: Chosen, kept: Chosen, variables: Sequence[str], found: Extraction) -> None:
    """Warn of the rows that no choice took, with their codes."""
    for domain, frame, rows in parts if kept else ():
        if others := sorted(set(rows).difference(*(own for _, source, own in kept if source is frame))):
            names = [domain + variable for variable in variables if domain + variable in frame.cells]
            codes = (f"{name} is {list_codes({frame.cells[name][i].upper() for i in others})}" for name in names)
            found.problems.append(left_out(frame.file, [frame.rows[index] for index in others], " and ".join(codes)))


def add_samples(domains: Domains, mapping: Sdtm, found: Extraction) -> None:
    def whole(*names: str) -> Chosen:
        return [(name, frame, list(range(len(frame.rows)))) for name in names for frame in domains.get(name, ())]

    pkpd, taken = found.protocol.pkpd, Chosen()
    choices = {pkpd.exposure_output: (whole("PC"), "pk_test", mapping.pk_test, mapping.pk_specimen)}
    if pkpd.biomarker_output:
        # With no test named, MB is looked at only if LB has nothing, since it also holds cultures.
        parts = whole("LB", "MB") if mapping.pd_test or not any(rows for *_, rows in whole("LB")) else whole("LB")
        choices[pkpd.biomarker_output] = parts, "pd_test", mapping.pd_test, mapping.pd_specimen
    for analyte, tests in mapping.tests.items():
        specimens = mapping.pk_specimen if analyte in pkpd.assays and pkpd.assays[analyte].is_drug else ()
        choices[analyte] = whole("PC", "LB", "MB"), f"tests.{analyte}", tests, specimens or mapping.pd_specimen
    for analyte, (parts, key, tests, specimens) in choices.items():
        parts = chosen(parts, "TESTCD", key, tests, found)
        is_drug = analyte in pkpd.assays and pkpd.assays[analyte].is_drug
        parts = chosen(parts, "SPEC", "pk_specimen" if is_drug else "pd_specimen", specimens, found)
        taken += parts
        for domain, source, rows in parts:
            _refuse_mixed_details(domain, source, rows)
            if (rows or len(parts) == 1) and (frame := _results(domain, source, rows, found)):
                frame.cells["analyte"] = [analyte] * len(rows)
                found.frames.append(("samples", found.screened("samples", frame, f"sdtm.domains.{domain}")))
    count_others(whole("PC", "LB", "MB"), taken, ("TESTCD", "SPEC"), found)


def _refuse_mixed_details(domain: str, source: Frame, rows: list[int]) -> None:
    """One test code may cover a viral load, its threshold cycle and its detection, which --TSTDTL tells apart."""
    variable = f"{domain}TSTDTL"
    if len(details := {cell.upper() for cell in first_given(source, rows, variable) if cell}) > 1:
        lines = lines_to_add(f"sdtm.domains.{domain}.where.{variable}", "CODE")
        source.add(Problem(f"has {list_codes(details)} for one test; to choose, {lines}", source.file, column=variable))


def _results(domain: str, source: Frame, rows: list[int], found: Extraction) -> Frame | None:
    """Take each row's standard result, or its original where the standard one is absent, a log or a stand-in."""
    standard = next((domain + name for name in ("STRESC", "STRESN") if domain + name in source.cells), None)
    has_standard = standard and f"{domain}STRESU" in source.cells
    has_original = {f"{domain}ORRES", f"{domain}ORRESU"} <= source.cells.keys()
    if not (has_standard or has_original):
        cause = f"needs {domain}STRESC with {domain}STRESU, or {domain}ORRES with {domain}ORRESU"
        found.problems.append(Problem(cause, source.file))
        return None
    value, unit = (standard or "", f"{domain}STRESU") if has_standard else (f"{domain}ORRES", f"{domain}ORRESU")
    columns = {"patient_id": "subject", "sampled_at": f"{domain}DTC", "value": value, "unit": unit}
    frame = select_as_table(source, rows, columns | {"lloq": f"{domain}LLOQ", "uloq": f"{domain}ULOQ"})
    frame.unread, cells = source.unread, frame.cells
    originals, own_units, standard_units = (
        first_given(source, rows, domain + v) for v in ("ORRES", "ORRESU", "STRESU")
    )
    (limits, below), (uppers, above) = split_censored(originals), split_censored(originals, above=True)
    lloqs, dropped = frame.column("lloq"), False
    cells["blq"] = ["yes" if index in below else "no" for index in range(len(rows))]
    stored_as_logs = any(
        units.without_log10(assay.unit or "") is not None for assay in found.protocol.pkpd.assays.values()
    )
    for index, original in enumerate(originals):
        is_log = units.without_log10(cells["unit"][index]) is not None and not stored_as_logs
        if is_ambiguous(original) or (index in above and not uppers[index]):
            cells["value"][index] = original
        elif index in above and not has_original:
            cells["value"][index] = ">" + cells["value"][index].lstrip(">")
        elif has_original and not has_no_result(original):
            lacks_limit = index in below and limits[index] and is_missing(lloqs[index])
            is_absent = is_missing(cells["value"][index]) and index not in below
            if (
                index in above
                or is_absent
                or (own_units[index] and (is_log or (lacks_limit and _is_bare(cells, index))))
            ):
                cells["value"][index], cells["unit"][index] = original, own_units[index]
        # SDTM gives the limits in the standard unit, which need not be the original one.
        if standard_units[index] and cells["unit"][index] != standard_units[index]:
            for column in filter(cells.__contains__, ("lloq", "uloq")):
                dropped |= column == "lloq" and not is_missing(cells[column][index])
                cells[column][index] = ""
    if dropped:
        source.column_warning(f"{domain}LLOQ", f"is not used beside {domain}ORRES, since it is in another unit")
    return frame


def _is_bare(cells: Mapping[str, list[str]], index: int) -> bool:
    """Say whether the standard result gives no limit of its own."""
    return not cells["value"][index].startswith(("<", "≤"))


def baseline_values(domains: Domains, covariate: str, test: str, before: Mapping[str, str]) -> dict[str, str] | None:
    """Return each subject's baseline result of a test, or None if no domain has the test.

    That is the last one flagged as baseline, or else the last one up to the time in `before`.
    """
    results: dict[str, list[tuple[bool, str, str]]] = defaultdict(list)
    is_present = False
    for domain, frame in ((name, frame) for name in ("VS", "LB") for frame in domains.get(name, ())):
        rows = among(frame, range(len(frame.rows)), f"{domain}TESTCD", [test])
        is_present |= bool(rows)
        columns = (("STRESC", "STRESN"), ("STRESU",), ("ORRES",), ("ORRESU",), ("LOBXFL", "BLFL"), ("DTC",))
        cells = zip(rows, *(first_given(frame, rows, *(domain + v for v in names)) for names in columns), strict=True)
        for index, standard, standard_unit, original, original_unit, flag, at in cells:
            subject = frame.cells["subject"][index]
            value, unit = (standard, standard_unit) if standard else (original, original_unit)
            length = min(len(at), len(before.get(subject, "")), 16)
            if value and (flag.upper() == "Y" or at[:length] <= before.get(subject, "")[:length]):
                text = f"{value} {unit}".strip() if unit_in_name(covariate) else value
                results[subject].append((flag.upper() == "Y", at, text))
            elif value and subject not in results:
                frame.warn(index, f"{domain}DTC", f"is after randomisation, so this {shown(test)} is no baseline")
    return {subject: max(own, key=lambda r: r[:2])[2] for subject, own in results.items()} if is_present else None
