import pytest

from app.intake.folders import load_folder
from app.intake.formats.importing import import_trial
from app.intake.protocols import protocol_yaml
from tests.support.intake.exports import REDCAP_MAPPING, SDTM_MAPPING, redcap_export, sdtm_domains, write_sdtm
from tests.support.intake.forms import parse, write, zipped
from tests.support.intake.uploads import NOW, PROTOCOL, TOXIC_ARMS, amended, errors, in_order, utc

DATA = load_folder(TOXIC_ARMS, NOW).data


@pytest.fixture
def run(tmp_path):
    """Imports a source, and gives the written folder's records and the errors. `run.warnings` has the rest."""

    def run(source, mapping, protocol=PROTOCOL):
        if isinstance(source, dict):
            source = write_sdtm(tmp_path / "sdtm", source)
        elif isinstance(source, list):
            (tmp_path / "export.csv").write_text(write(source))
            source = tmp_path / "export.csv"
        (tmp_path / "map.yaml").write_text(mapping)
        (tmp_path / "p.yaml").write_text(protocol_yaml(protocol))
        trial, found = import_trial(source, tmp_path / "map.yaml", tmp_path / "p.yaml", tmp_path / "out", NOW)
        run.warnings = "\n".join(map(str, trial.warnings if trial else ()))
        assert (tmp_path / "out").exists() != bool(found)
        return None if found else in_order(load_folder(tmp_path / "out", NOW).data), errors(found)

    return run


def test_a_trial_written_as_sdtm_comes_back(run, tmp_path):
    source = write_sdtm(tmp_path / "mixed", sdtm_domains(DATA), transport=("ex", "pc"))
    assert run(source, SDTM_MAPPING) == (in_order(DATA), [])


def test_so_does_a_zip_of_the_domains(run, tmp_path):
    (tmp_path / "a.zip").write_bytes(
        zipped({f"x/{n.upper()}.csv": write(rows) for n, rows in sdtm_domains(DATA).items()})
    )
    assert run(tmp_path / "a.zip", SDTM_MAPPING) == (in_order(DATA), [])


def test_a_trial_written_as_a_redcap_export_comes_back(run):
    assert run(redcap_export(DATA), REDCAP_MAPPING) == (in_order(DATA), [])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("  treatment: ANTIVIRAL\n", "", "ex.csv, EXTRT: has ANTIVIRAL, OSELTAMIVIR; set sdtm.treatment"),
        ("MARKER", "MRKER", "lb.csv, LBTESTCD: has CREAT, MARKER; set sdtm.pd_test"),
        ("  pk_specimen: PLASMA\n", "", "pc.csv, PCSPEC: has PLASMA, URINE; set sdtm.pk_specimen"),
        ("sdtm:", "sdtm:\n  icu_stay: ITU", "has no stay named ITU"),
        ("treatment", "treatmnt", "did you mean treatment?"),
    ],
)
def test_a_choice_that_the_mapping_leaves_open_is_never_guessed(run, old, new, cause):
    _, (error,) = run(sdtm_domains(DATA), SDTM_MAPPING.replace(old, new))
    assert cause in error


def test_a_run_of_doses_in_one_row_is_not_read_as_one_dose(run):
    domains = sdtm_domains(DATA)
    domains["ex"].append(["101-004", "ANTIVIRAL", 300, "mg", "PRN", "2026-01-11T07:00", "2026-01-13T07:00"])
    _, (error,) = run(domains, SDTM_MAPPING)
    assert f'row {len(domains["ex"])}, EXENDTC: "2026-01-13T07:00" ends a run of doses' in error


def test_an_event_whose_grade_changes_keeps_both_rows(run):
    domains = sdtm_domains(DATA)
    first = domains["ae"][1]
    domains["ae"][2:] = [[*first[:3], "4", *first[4:]], first]
    data, _ = run(domains, SDTM_MAPPING)
    assert [event.grade for event in data.adverse_events] == [2, 4]


def test_an_infusion_lasts_from_its_start_to_its_end(run):
    regimens = {name: {"dose_mg": 100, "at_h": [0], "duration_h": 1} for name in PROTOCOL.regimens}
    initial = {name: value for name, value in PROTOCOL.pkpd.initial.items() if name != "ka"}
    domains = sdtm_domains(DATA)
    domains["ex"][1:] = [["101-004", "ANTIVIRAL", 300, "mg", "QD", "2026-01-11T23:00", "2026-01-12T00:30"]]
    data, _ = run(domains, SDTM_MAPPING, amended(regimens=regimens, pkpd={"route": "infusion", "initial": initial}))
    assert [dose.duration_h for dose in data.doses] == [1.5]


def one_subject(**changes):
    """A change that starts with a line end adds rows to its domain; any other replaces it."""
    domains = {
        "dm": "USUBJID,ARMCD,DTHDTC,RFPENDTC\nA,r2,,",
        "ds": "USUBJID,DSDECOD,DSSCAT,DSSTDTC\nA,RANDOMIZED,,2026-03-01T08:00",
        "ho": "USUBJID,HOTERM,HOSTDTC,HOENDTC\nA,ICU,2026-02-28,2026-03-04T10:00",
        "ex": "USUBJID,EXTRT,EXDOSE,EXDOSU,EXSTDTC",
        "pc": "USUBJID,PCTESTCD,PCORRES,PCSTRESC,PCSTRESU,PCLLOQ,PCDTC",
        "lb": "USUBJID,LBTESTCD,LBORRES,LBORRESU,LBDTC",
        "ae": "USUBJID,AETERM,AESEV,AESER,AEREL,AESTDTC,AEOUT",
    }
    domains |= {name: domains[name] * text.startswith("\n") + text for name, text in changes.items()}
    return {name: parse(text) for name, text in domains.items()}


@pytest.mark.parametrize(
    ("stay", "discharged_at"),
    [
        ("2026-03-04T10:20,2026-03-07T09:00", utc(2026, 3, 7, 9)),
        ("2026-03-04,2026-03-07T09:00", utc(2026, 3, 7, 9)),
        ("2026-03-04T10:00,", None),
        ("2026-03-05T10:00,2026-03-07T09:00", utc(2026, 3, 4, 10)),
    ],
)
def test_a_transfer_between_icus_is_no_discharge(run, stay, discharged_at):
    data, _ = run(one_subject(ho=f"\nA,ICU,{stay}"), "sdtm: {}")
    assert next((outcome.discharged_at for outcome in data.outcomes), None) == discharged_at


@pytest.mark.parametrize(
    ("disposition", "withdrawn_at", "warning"),
    [
        ("WITHDRAWAL BY SUBJECT,STUDY PARTICIPATION", utc(2026, 3, 2, 8), ""),
        ("WITHDRAWAL BY SUBJECT,STUDY TREATMENT", None, "only the treatment was stopped"),
        ("WITHDRAWAL BY PARENT/GUARDIAN,", None, "add it to sdtm.withdrawn"),
    ],
)
def test_only_leaving_the_study_is_a_withdrawal(run, disposition, withdrawn_at, warning):
    data, _ = run(one_subject(ds=f"\nA,{disposition},2026-03-02T08:00"), "sdtm: {}")
    assert data.outcomes[0].withdrawn_at == withdrawn_at
    assert warning in run.warnings


def test_dm_and_ds_must_agree_on_the_day_of_a_death_and_the_real_time_wins(run):
    def died(at):
        domains = one_subject(dm="USUBJID,ARMCD,DTHDTC,RFPENDTC\nA,r2,2026-03-08,", ds=f"\nA,DEATH,,{at}")
        return run(domains, "sdtm: {}", amended(data={"assumed_hour": 12}))

    assert "disagrees with a death in DS, on 2026-03-05" in died("2026-03-05T21:00")[1][0]
    assert died("2026-03-08T21:00")[0].outcomes[0].died_at == utc(2026, 3, 8, 21)


def test_a_fatal_event_with_no_death_is_queried(run):
    run(one_subject(ae="\nA,Shock,SEVERE,Y,Y,2026-03-02T08:00,FATAL"), "sdtm: {}")
    assert 'AEOUT: "FATAL" says that the subject died' in run.warnings


def test_a_screening_failure_who_was_dosed_is_not_left_out(run):
    _, (error,) = run(one_subject(dm="\nB,SCRNFAIL,,", ex="\nB,AV,100,mg,2026-03-02T08:00"), "sdtm: {}")
    assert '"B" is not in the patients table' in error


@pytest.mark.parametrize("standard", ["", "0", "0.05", "BLQ"])
def test_an_original_result_below_the_limit_is_censored_whatever_stands_in_for_it(run, standard):
    data, _ = run(one_subject(pc=f"\nA,AV,<50,{standard},mg/L,0.05,2026-03-02T08:00"), "sdtm: {}")
    assert [(sample.value, sample.lloq) for sample in data.samples] == [(None, 0.05)]


@pytest.mark.parametrize(
    ("qualifier", "values"),
    [("2,PCEXCLFL,Y", [2]), ("2.0,PKEXCL,Yes", [2]), ("2,EXCLREAS,From the line", [2]), ("2,PCEXCLFL,N", [2, 9])],
)
def test_a_sample_that_a_supplemental_qualifier_excludes_is_left_out(run, qualifier, values):
    pc = (
        "USUBJID,PCSEQ,PCTESTCD,PCSTRESC,PCSTRESU,PCDTC\nA,1,AV,2,mg/L,2026-03-02T08:00\nA,2,AV,9,mg/L,2026-03-02T09:00"
    )
    domains = one_subject(pc=pc) | {"supppc": parse(f"USUBJID,IDVAR,IDVARVAL,QNAM,QVAL\nA,PCSEQ,{qualifier}")}
    assert [sample.value for sample in run(domains, "sdtm: {}")[0].samples] == values


def test_a_threshold_cycle_is_not_read_as_a_viral_load(run):
    rows = "".join(f"\nA,RNA,{result},,2026-03-02T08:00" for result in ("VIRAL LOAD,9000", "THRESHOLD CYCLE,24"))
    domains = one_subject() | {"mb": parse(f"USUBJID,MBTESTCD,MBTSTDTL,MBORRES,MBORRESU,MBDTC{rows}")}
    assert "where: {MBTSTDTL: CODE}" in run(domains, "sdtm: {}")[1][0]
    data, _ = run(domains, "sdtm: {domains: {MB: {where: {MBTSTDTL: VIRAL LOAD}}}}")
    assert [sample.value for sample in data.samples] == [9000]


def test_the_time_after_treatment_is_part_of_the_study(run):
    data, _ = run(one_subject(ds="\nA,WITHDRAWAL BY SUBJECT,POST-TREATMENT FOLLOW-UP,2026-03-09T08:00"), "sdtm: {}")
    assert data.outcomes[0].withdrawn_at == utc(2026, 3, 9, 8)


@pytest.mark.parametrize(
    ("route", "row", "days"),
    [
        ("oral", "2026-03-02T05:00,2026-03-04T23:59,", [2, 3, 4]),
        ("infusion", "2026-03-02T05:00,2026-03-04,PT1H", [2, 3, 4]),
        ("infusion", "2026-03-02T23:30,2026-03-03,PT1H", [2]),
    ],
)
def test_a_run_has_one_daily_dose_on_each_of_its_days(run, route, row, days):
    regimens = {name: {"dose_mg": 100, "at_h": [0], "duration_h": 1} for name in PROTOCOL.regimens}
    initial = {name: value for name, value in PROTOCOL.pkpd.initial.items() if name != "ka"}
    protocol = PROTOCOL if route == "oral" else amended(regimens=regimens, pkpd={"route": route, "initial": initial})
    ex = f"USUBJID,EXTRT,EXDOSE,EXDOSU,EXDOSFRQ,EXSTDTC,EXENDTC,EXDUR\nA,AV,100,mg,QD,{row}"
    assert [dose.dosed_at.day for dose in run(one_subject(ex=ex), "sdtm: {}", protocol)[0].doses] == days


def test_a_redcap_stay_that_ends_on_the_day_of_a_death_ends_in_it(run):
    rows = redcap_export(DATA)
    rows += [
        [fields.get(name, "") for name in rows[0]]
        for fields in (
            {"study_id": "Z", "rand_arm": "0", "rand_at": "2026-01-05 08:00", "icu_out": "2026-01-09 09:40"},
            {"study_id": "Z", "death_at": "2026-01-09"},
        )
    ]
    data, _ = run(rows, REDCAP_MAPPING, amended(data={"assumed_hour": 12}))
    assert [(o.discharged_at, o.died_at) for o in data.outcomes if o.patient_id == "Z"] == [
        (None, utc(2026, 1, 9, 9, 40))
    ]


def test_redcap_rows_at_events_that_the_mapping_does_not_list_are_counted(run):
    run(redcap_export(DATA), REDCAP_MAPPING.replace("  doses:", "  doses:\n    events: day_1_arm_1"))
    assert (
        f"{len(DATA.doses)} rows were left out: doses at events that the mapping does not list: treat" in run.warnings
    )


def test_two_values_for_one_patient_in_redcap_are_an_error_at_the_second(run):
    rows = redcap_export(DATA)
    rows.append([{"study_id": "101-001", "icu_out": "2026-01-09 10:00"}.get(name, "") for name in rows[0]])
    _, (error,) = run(rows, REDCAP_MAPPING)
    assert f'row {len(rows)}, icu_out: "2026-01-09 10:00" differs from this patient\'s other value' in error


def test_a_redcap_code_that_the_mapping_lacks_is_an_error(run):
    _, found = run(redcap_export(DATA), REDCAP_MAPPING.replace(", 8: r8", ""))
    assert len(found) == sum(patient.arm == "r8" for patient in DATA.patients)
    assert all('rand_arm: "8" is not one of the mapping\'s codes' in error for error in found)


def test_the_public_sdtm_study_is_read_and_what_it_lacks_is_named(run, shared, tmp_path):
    public = shared / "data/public/sdtm"
    files = {name: (public / name).read_bytes() for name in ("dm.xpt", "ds.csv", "ex.csv", "pc.csv", "ae.csv")}
    (tmp_path / "pilot.zip").write_bytes(zipped(files))
    mapping = "sdtm: {arms: {Pbo: control, Xan_Lo: r2, Xan_Hi: r8}, pk_specimen: PLASMA, unrelated: REMOTE}"
    _, found = run(tmp_path / "pilot.zip", mapping, amended(data={"assumed_hour": 12}))
    lacks = (
        "no LB domain",
        "no HO domain",
        "DSSTDTC",
        "EXSTDTC",
        "only part of a date",
        "AEREL",
    )
    assert [sum(lack in error for error in found) for lack in lacks] == [1, 1, 254, 365, 6, 4]
    assert all(any(lack in error for lack in lacks) for error in found)


def test_the_public_redcap_export_is_read_and_what_it_lacks_is_named(run, shared):
    mapping = REDCAP_MAPPING.replace("rand_at", "date_enrolled").replace("icu_out", "discharge_date_4")
    _, found = run(shared / "data/public/redcap/longitudinal_data.csv", mapping)
    assert "dose_given: is not a field of the export; an analysis needs it for doses.amount_mg" in "".join(found)
    assert not any("date_enrolled" in error or "discharge_date_4" in error for error in found)
