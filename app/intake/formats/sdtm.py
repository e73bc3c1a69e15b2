"""Extracts the trial's tables from CDISC SDTM domains."""

import re
from collections import Counter
from hashlib import sha256

from app.intake.files.frames import Frame
from app.intake.formats.sdtm_domains import Domains, among, first_given, read_domains
from app.intake.formats.sdtm_doses import single_doses
from app.intake.formats.sdtm_findings import add_samples, baseline_values, chosen, count_others
from app.intake.formats.sdtm_outcomes import Outcomes
from app.intake.tables.cells import select_as_table
from app.intake.tables.extraction import Extraction
from app.intake.tables.layouts import REQUIRED
from app.intake.tables.mapping_language import Sdtm
from app.intake.tables.stays import Moment, set_times
from app.intake.text import is_missing
from app.problems import Problem

_PARTIAL_DATE = re.compile(r"\d{4}(-\d\d)?(?=$|-{2}|-UN)")


def extract_sdtm(mapping: Sdtm, source: str, found: Extraction) -> None:
    domains = read_domains(mapping, source, found)
    if "DM" in domains:
        _leave_out_screening_failures(domains, mapping)
        outcomes = Outcomes(domains, mapping, found)
        randomised = _add_patients(domains, mapping, outcomes, found)
        _add_doses(domains, mapping, outcomes.add(randomised), found)
        add_samples(domains, mapping, found)
        for ae in domains.get("AE", ()):
            _add_adverse_events(ae, mapping, _randomisation_texts(domains, mapping), found)
    found.problems += [problem for frames in domains.values() for frame in frames for problem in frame.problems]


def _leave_out_screening_failures(domains: Domains, mapping: Sdtm) -> None:
    """Anyone who was dosed must be accounted for, so their doses stay in and are reported as an unknown patient's."""
    (dm,) = domains["DM"]
    everyone, arms, reasons = range(len(dm.rows)), dm.column("ARMCD"), dm.column("ARMNRS")
    failures = set(among(dm, everyone, "ARMCD", mapping.not_randomised))
    failures |= {index for index in everyone if is_missing(arms[index]) and not is_missing(reasons[index])}
    domains["DM"] = [dm.without(failures, "subjects who were not randomised, in this and every other domain")]
    outsiders = set(dm.cells["subject"]) - set(domains["DM"][0].cells["subject"])
    for name in domains.keys() - {"DM", "EX"} if outsiders else ():
        domains[name] = [
            f.only([i for i, s in enumerate(f.cells["subject"]) if s not in outsiders]) for f in domains[name]
        ]


def _randomisation_texts(domains: Domains, mapping: Sdtm) -> dict[str, str]:
    """Return each subject's time of randomisation as it is written, since ISO 8601 text sorts even when partial."""
    if mapping.randomised_at:
        (dm,) = domains["DM"]
        return dict(zip(dm.cells["subject"], dm.cells[mapping.randomised_at.upper()], strict=True))
    return {
        ds.cells["subject"][index]: ds.cells["DSSTDTC"][index]
        for ds in domains.get("DS", ())
        for index in among(ds, range(len(ds.rows)), "DSDECOD", mapping.randomised)
    }


def _add_patients(domains: Domains, mapping: Sdtm, outcomes: Outcomes, found: Extraction) -> dict[str, list[Moment]]:
    (dm,) = domains["DM"]
    ids, columns = dm.cells["subject"], {"patient_id": "subject", "arm": "ARMCD", "site": "SITEID"}
    frame = select_as_table(dm, range(len(ids)), columns | {c: v.upper() for c, v in mapping.covariates.items()})
    frame.named_by_mapping = set(mapping.covariates)
    for covariate, test in mapping.covariates.items():
        if covariate in frame.cells:
            continue
        values = baseline_values(domains, covariate, test, _randomisation_texts(domains, mapping))
        if values is None:
            found.problems.append(Problem("is not a variable of DM, nor a test in VS or LB", dm.file, column=test))
        frame.cells[covariate] = [(values or {}).get(subject, "") for subject in ids]
    arms = {code.upper(): arm for code, arm in mapping.arms.items()}
    frame.cells["arm"] = [arms.get(code.upper(), code) for code in frame.cells["arm"]]
    if mapping.randomised_at:
        times = outcomes.of_dm(mapping.randomised_at, dates=False)
    else:
        times = outcomes.dispositions(mapping.randomised, dates=False)
    set_times(frame, {"randomised_at": (next(iter(times.get(subject, ())), None) for subject in ids)}, found)
    for index, subject in enumerate(ids):
        if subject in outcomes.unreadable or not (mapping.randomised_at or "DS" in domains):
            frame.failed.add(index)
            frame.reported.add((index, "randomised_at"))
        elif len(set(times.get(subject, ()))) != 1:
            where = mapping.randomised_at or f"DS, where DSDECOD is {' or '.join(mapping.randomised)}"
            frame.error(index, "randomised_at", f"needs exactly one time in {where}")
    found.frames.append(("patients", found.screened("patients", frame, None)))
    return times


def _add_doses(domains: Domains, mapping: Sdtm, deaths: dict[str, Moment], found: Extraction) -> None:
    parts = []
    for ex in domains.get("EX", ()):
        zeros = [index for index, dose in enumerate(ex.cells["EXDOSE"]) if re.fullmatch(r"0+([.,]0*)?", dose)]
        given = ex.without(zeros, "EXDOSE is 0")
        parts.append(("EX", given, list(range(len(given.rows)))))
    treatment = chosen(parts, "TRT", "treatment", mapping.treatment, found)
    count_others(parts, treatment, ["TRT"], found)
    for _, ex, rows in treatment:
        columns = {"patient_id": "subject", "dosed_at": "EXSTDTC", "amount_mg": "EXDOSE", "unit": "EXDOSU"}
        frame = select_as_table(ex, rows, columns | {"end": "EXENDTC", "length": "EXDUR", "frequency": "EXDOSFRQ"})
        confirmed = set(among(ex, rows, "EXADJ", mapping.confirmed_deviation))
        frame.cells["deviation"] = ["yes" if index in confirmed else "no" for index in rows]
        frame.unread = ex.unread
        found.frames.append(("doses", single_doses(found.screened("doses", frame, "sdtm.domains.EX"), deaths, found)))


def _add_adverse_events(ae: Frame, mapping: Sdtm, randomised: dict[str, str], found: Extraction) -> None:
    earlier = [
        index
        for index, (subject, onset) in enumerate(zip(ae.cells["subject"], ae.cells["AESTDTC"], strict=True))
        if (part := _PARTIAL_DATE.match(onset)) and part[0] < randomised.get(subject, "")[: len(part[0])]
    ]
    ae = ae.without(earlier, "events whose partial date is wholly before randomisation")
    rows = range(len(ae.rows))
    columns = {"patient_id": "subject", "onset_at": "AESTDTC", "serious": "AESER", "related": "AEREL"}
    frame = select_as_table(ae, rows, columns)
    for column, variables in (("term", ("AEDECOD", "AETERM")), ("grade", ("AETOXGR", "AESEV"))):
        frame.cells[column] = first_given(ae, rows, *variables)
        frame.headings[column] = " or ".join(variables)
    # AESEV stops at severe, so without AETOXGR the two highest grades stand in other variables.
    graded = ae.column("AETOXGR")
    for grade, variable, code in (("4", "AESLIFE", "Y"), ("5", "AESDTH", "Y"), ("5", "AEOUT", "FATAL")):
        for index in among(ae, rows, variable, [code]):
            if is_missing(graded[index]):
                frame.cells["grade"][index] = grade
            elif graded[index].isdigit() and graded[index] < grade:
                ae.warn(index, variable, f"means grade {grade}, but AETOXGR is {graded[index]}, which is used")
    meanings = {"NONE": "no"} | {code.upper(): "no" for code in mapping.unrelated}
    meanings |= {code.upper(): "yes" for code in mapping.related}
    frame.cells["related"] = [meanings.get(code.upper(), code) for code in frame.cells["related"]]
    frame.cells["record_id"], frame.unread = _ids_for_regradings(frame), ae.unread
    found.frames.append(("adverse_events", found.screened("adverse_events", frame, "sdtm.domains.AE")))


def _ids_for_regradings(frame: Frame) -> list[str]:
    """SDTM gives an event a new row when it changes. All are kept, under identifiers made from their content."""
    rows = list(zip(*map(frame.column, REQUIRED["adverse_events"]), strict=True))
    gradings = Counter(row[:3] for row in set(rows))
    return [f"AE-{sha256(repr(row).encode()).hexdigest()[:16]}" if gradings[row[:3]] > 1 else "" for row in rows]
