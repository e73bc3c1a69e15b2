"""Writes a trial's records as SDTM domains and as a REDCap export, with the mappings that read them back."""

from collections import Counter
from decimal import Decimal

from tests.support.intake.forms import write

SDTM_MAPPING = """
sdtm:
  arms: {SOC: control}
  treatment: ANTIVIRAL
  pk_specimen: PLASMA
  pd_test: MARKER
  unrelated: UNLIKELY RELATED
"""

REDCAP_MAPPING = """
redcap:
  patient_id: study_id
  patients:
    fields: {arm: rand_arm, randomised_at: rand_at}
    codes: {arm: {0: control, 2: r2, 6: r6, 8: r8}}
  doses:
    fields: {dosed_at: [dose_date, dose_time], amount_mg: dose_given}
  samples:
    - fields: {sampled_at: drawn_at, value: conc}
      constants: {analyte: pk, unit: ng/mL}
    - fields: {sampled_at: drawn_at, value: marker}
      constants: {analyte: pd}
  adverse_events:
    fields: {onset_at: ae_onset, term: ae_term, grade: ae_grade, serious: ae_serious, related: ae_related}
  outcomes:
    fields: {discharged_at: icu_out, died_at: death_at, withdrawn_at: withdrew_at, last_seen_at: seen_at}
"""


def _iso(time):
    return time.strftime("%Y-%m-%dT%H:%M:%S") if time else ""


def _nanograms(value):
    return f"{Decimal(repr(value)) * 1000:f}"


def sdtm_domains(data):
    """Make SDTM domains, with what a real study adds: a screening failure, other drugs, tests, specimens and stays."""
    outcomes = {outcome.patient_id: outcome for outcome in data.outcomes}
    headers = {
        "dm": "USUBJID ARMCD DTHDTC RFPENDTC BRTHDTC",
        "ds": "USUBJID DSDECOD DSSTDTC",
        "ho": "USUBJID HOTERM HOENDTC",
        "ex": "USUBJID EXTRT EXDOSE EXDOSU EXDOSFRQ EXSTDTC EXENDTC",
        "pc": "USUBJID PCTESTCD PCSTRESC PCSTRESU PCSPEC PCSTAT PCDTC",
        "lb": "USUBJID LBTESTCD LBORRES LBORRESU LBDTC",
        "ae": "USUBJID AETERM AEDECOD AETOXGR AESER AEREL AESTDTC",
    }
    domains = {name: [header.split()] for name, header in headers.items()}
    domains["dm"].append(["999", "SCRNFAIL", "", "2026-01-02", "1950-01-01"])
    domains["lb"].append(["999", "MARKER", "9", "", "2026-01-02"])
    for patient in data.patients:
        key, start, end = patient.patient_id, _iso(patient.randomised_at), outcomes[patient.patient_id]
        arm = "SOC" if patient.arm == "control" else patient.arm.upper()
        domains["dm"].append([key, arm, _iso(end.died_at), _iso(end.last_seen_at), "1950-01-01"])
        domains["ds"] += [[key, "INFORMED CONSENT OBTAINED", start[:10]], [key, "RANDOMIZED", start]]
        domains["ds"] += [[key, "WITHDRAWAL BY SUBJECT", _iso(end.withdrawn_at)]] * bool(end.withdrawn_at)
        domains["ho"] += [[key, "ICU", "2025-06-01T10:00"], [key, "ICU", _iso(end.discharged_at or end.died_at)]]
        domains["ho"].append([key, "EMERGENCY ROOM", start])
        domains["ex"].append([key, "OSELTAMIVIR", 75.0, "mg", "BID", start[:10], ""])
        domains["lb"].append([key, "CREAT", "80", "umol/L", start])
        domains["pc"] += [[key, "AV", "5", "ng/mL", "URINE", "", start], [key, "AV", "", "", "PLASMA", "NOT DONE", ""]]
    for dose in data.doses:
        at = _iso(dose.dosed_at)
        domains["ex"].append([dose.patient_id, "Antiviral", dose.amount_mg / 1000, "g", "ONCE", at, at])
    for sample in data.samples:
        key, at = sample.patient_id, _iso(sample.sampled_at)
        if sample.analyte == "pk":
            domains["pc"].append([key, "AV", _nanograms(sample.value), "ng/mL", "PLASMA", "", at])
        else:
            domains["lb"].append([key, "MARKER", repr(sample.value), "", at])
    for event in data.adverse_events:
        flags = ["Y" if event.serious else "N", "POSSIBLY RELATED" if event.related else "UNLIKELY RELATED"]
        domains["ae"].append([event.patient_id, "as told", event.term, str(event.grade), *flags, _iso(event.onset_at)])
    return domains


def write_sdtm(folder, domains, transport=()):
    """The domains named in `transport` are written as SAS transport files, and the others as CSV."""
    folder.mkdir(exist_ok=True)
    for name, rows in domains.items():
        if name in transport:
            import pandas as pd
            import pyreadstat

            table = pd.DataFrame(rows[1:], columns=rows[0])
            pyreadstat.write_xport(table, folder / f"{name}.xpt", table_name=name.upper(), file_format_version=5)
        else:
            (folder / f"{name}.csv").write_text(write(rows))
    return folder


def redcap_export(data):
    """Make a longitudinal REDCap export, with doses, samples and events on repeating forms."""
    rows, instances = [], Counter()

    def add(patient_id, event, instrument="", **fields):
        instances[patient_id, instrument] += 1
        own = {"redcap_event_name": f"{event}_arm_1", "redcap_repeat_instrument": instrument}
        own["redcap_repeat_instance"] = instances[patient_id, instrument] if instrument else ""
        rows.append({"study_id": patient_id, **own, **fields})

    def local(time):
        return _iso(time).replace("T", " ")

    add("999", "enrolment", surname="Screened only")
    add("999", "enrolment", "samples", drawn_at="2026-01-02 10:00", marker="9")
    for p in data.patients:
        arm = "0" if p.arm == "control" else p.arm[1:]
        add(p.patient_id, "enrolment", surname="Müller", rand_arm=arm, rand_at=local(p.randomised_at))
        add(p.patient_id, "day_1", seen_at=local(p.randomised_at))
    for d in data.doses:
        date, time = local(d.dosed_at).split()
        add(d.patient_id, "treatment", "doses", dose_date=date, dose_time=time, dose_given=d.amount_mg)
    for s in data.samples:
        result = {"conc": _nanograms(s.value)} if s.analyte == "pk" else {"marker": s.value}
        add(s.patient_id, "treatment", "samples", drawn_at=local(s.sampled_at), **result)
    for e in data.adverse_events:
        fields = {"ae_term": e.term, "ae_grade": e.grade, "ae_serious": int(e.serious), "ae_related": int(e.related)}
        add(e.patient_id, "treatment", "events", ae_onset=local(e.onset_at), **fields)
    for o in data.outcomes:
        ends = {"icu_out": o.discharged_at, "death_at": o.died_at, "withdrew_at": o.withdrawn_at}
        add(o.patient_id, "close_out", seen_at=local(o.last_seen_at), **{k: local(at) for k, at in ends.items()})
    header = list(dict.fromkeys(name for row in rows for name in row))
    rows.sort(key=lambda row: row["study_id"])
    return [header, *([row.get(name, "") for name in header] for row in rows)]
