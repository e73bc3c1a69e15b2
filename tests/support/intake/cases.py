"""Reads the shared cases of awkward files, and says for each what its right result is.

A case that is refused for want of a mapping is read again with the lines that its refusal shows, pasted at the
end of its mapping.
"""

import shutil
from dataclasses import replace

from app.intake.folders import inspect_folder
from app.intake.formats.importing import import_trial
from tests.support.intake.uploads import NOW, in_order, utc

PLAIN, MAPPED, REFUSED = "read with no new mapping", "read with a mapping", "refused, with the cause"
LEAD = "add to the mapping: "


def _changed(data, table, chosen, **changes):
    rows = [replace(row, **changes) if chosen(row) else row for row in getattr(data, table)]
    return replace(data, **{table: tuple(row for row in rows if changes or not chosen(row))})


def _missed_dose(data, clean, warnings):
    return data == _changed(clean, "doses", lambda d: d.patient_id == "103-009" and d.dosed_at.day == 19)


def _from_logs(data, clean, warnings):
    # A log with two decimals is within 10 ** 0.005 of its number.
    pairs = [(a.value or a.lloq, b.value or b.lloq) for a, b in zip(data.samples, clean.samples, strict=True)]
    return all(abs(one / other - 1) < 0.012 for one, other in pairs)


def _assumed_onset(data, clean, warnings):
    changes = {"onset_at": utc(2026, 1, 17, 12), "hour_assumed": True}
    return data == _changed(clean, "adverse_events", lambda event: event.term == "Headache", **changes)


def _regraded(data, clean, warnings):
    return [event.grade for event in data.adverse_events if event.term == "Headache"] == [2, 3]


def _near(data, clean, seconds):
    pairs = zip(data.doses, clean.doses, strict=True)
    return all(abs(a.dosed_at - b.dosed_at).total_seconds() <= seconds and a.amount_mg == b.amount_mg for a, b in pairs)


def _warned(words, *, as_clean=False):
    return lambda data, clean, warnings: words in warnings and (data == clean or not as_clean)


def _followed(data, clean, warnings):
    in_icu = [outcome for outcome in data.outcomes if not (outcome.discharged_at or outcome.left_at)]
    return len(in_icu) == 13 and all(outcome.last_seen_at >= data.patients[-1].randomised_at for outcome in in_icu)


# Every case that is in neither table must give the records of `clean`.
RIGHT = {
    **dict.fromkeys(
        ("above-uloq", "ae-none-row", "no-result-yet", "other-analytes", "screen-failure-row", "sdtm-exclusion-flag"),
        _warned("left out", as_clean=True),
    ),
    **dict.fromkeys(("ae-grade-changes", "redcap-ae-grade-changes"), _regraded),
    **dict.fromkeys(("dose-status-missed", "redcap-dose-not-given"), _missed_dose),
    **dict.fromkeys(("log10-in-title", "log10-unit-column"), _from_logs),
    **dict.fromkeys(("partial-time-unknown", "redcap-code-ae-time-UNK"), _assumed_onset),
    **dict.fromkeys(("weight-999-in-model", "weight-minus-99"), _warned("is not a likely value")),
    "csv-excel-serial": lambda data, clean, _: _near(data, clean, 1),
    "hidden-row": _warned("row 52: is hidden"),
    "log10-no-unit": _warned("every pd value is below the limit"),
    "redcap-code-weight": lambda data, clean, _: (
        data == _changed(clean, "patients", lambda patient: patient.patient_id == "102-002", covariates={})
    ),
    "redcap-died-no-date": _warned("row 3, died", as_clean=True),
    "redcap-similar-names": lambda data, *_: len(data.samples) == 587,
    "sdtm-above-uloq-stand-in": lambda data, *_: [s.value for s in data.samples if s.above_limit] == [5],
    "sdtm-dsscat-names-the-drug": lambda data, *_: sum(bool(o.withdrawn_at) for o in data.outcomes) == 4,
    "sdtm-duration-in-days": lambda data, *_: sum(dose.duration_h == 24 for dose in data.doses) == 95,
    # Six runs of four days, but for one patient who died before the fourth dose.
    "sdtm-ex-dur-days": lambda data, *_: (len(data.doses), sum(d.hour_assumed for d in data.doses)) == (23, 17),
    "sdtm-ex-spans-days": lambda data, clean, _: _near(data, clean, 3600) and any(d.hour_assumed for d in data.doses),
    "sdtm-life-threatening": lambda data, *_: [event.grade for event in data.adverse_events] == [4] * 13,
    "sdtm-still-in-the-trial": _followed,
    "sdtm-transfer-90-minutes": _warned("patient 101-004 starts 1.5 h after the last one ends"),
}
CAUSES = {
    "odm-xml": "ODM XML, which is not read",
    "redcap-labels": "export of labels",
    "sdtm-not-detected-zero": "limit of quantification that is given nowhere",
    "struck-through-row": "row 52: is struck through",
}
# What a person puts in place of the capitals in the lines that a refusal shows.
FILLED_IN = {
    "Standard of care: ARM": "Standard of care: control",
    "100 mg x 4 days: ARM": "100 mg x 4 days: r2",
    "200 mg x 6 days: ARM": "200 mg x 6 days: r6",
    "300 mg x 4 days: ARM": "300 mg x 4 days: r8",
    "TABLE: {units: {COLUMN": "doses: {units: {dosed_at",
}


def _read(folder, scratch):
    if (folder / "patients.csv").exists():
        return inspect_folder(folder, NOW)
    source = next(path for path in folder.iterdir() if path.suffix != ".yaml")
    return import_trial(source, folder / "mapping.yaml", folder / "protocol.yaml", scratch, NOW)


def verdict(case, scratch):
    """Return PLAIN, MAPPED or REFUSED, or else what went wrong."""
    clean = in_order(inspect_folder(case.parent / "clean", NOW)[0].data)
    trial, errors = _read(case, scratch / "out")
    if case.name in CAUSES:
        return REFUSED if errors and CAUSES[case.name] in str(errors[0]) else f"not refused as it should be: {errors}"
    way = PLAIN
    if errors and LEAD in errors[0].message:
        way, lines = MAPPED, errors[0].message.partition(LEAD)[2]
        for blank, filled in FILLED_IN.items():
            lines = lines.replace(blank, filled)
        copy = shutil.copytree(case, scratch / "copy", copy_function=shutil.copyfile)
        copy.chmod(0o700)
        with (copy / "mapping.yaml").open("a") as mapping:
            mapping.write(f"\n{lines}\n")
        trial, errors = _read(copy, scratch / "out")
    if errors:
        return f"refused: {errors[0]}"
    is_right = RIGHT.get(case.name, lambda data, clean, _: data == clean)
    return way if is_right(in_order(trial.data), clean, "\n".join(map(str, trial.warnings))) else "misread"


def verdicts(shared, scratch):
    cases = [path for path in sorted((shared / "cases/intake").iterdir()) if path.is_dir() and path.name != "clean"]
    return {case.name: verdict(case, scratch / case.name) for case in cases}
