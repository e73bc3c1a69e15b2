"""A trial with a metabolite and a falling viral load, from the simulator through the service to a signed report."""

from dataclasses import replace
from datetime import datetime

import pytest

from app.intake.folders import table_csv
from app.keys import trusted_certificates
from app.service.analysis.replay import replay
from app.service.core import Toolkit
from reports.signing import verify
from rules.analysis.evidence import Options
from rules.cut import at_cut
from rules.simulation import Cohort
from tests.reports.pdfs import text
from tests.support.harness import OPERATOR, START, TABLES, ok, on_sqlite_only
from tests.support.pkpd_equations import antiviral_trial

PROTOCOL, SCENARIO = antiviral_trial(patients=32)
OPTIONS = replace(Options.bare(), details=True)


@on_sqlite_only
def test_a_trial_in_equations_goes_from_simulation_to_a_signed_report(make_unit):
    unit, cohort, arms = make_unit(OPTIONS, Toolkit()), Cohort(PROTOCOL, SCENARIO, 1, START), {}
    unit.trial_id = ok(unit.sponsor.post("/trials", PROTOCOL.model_dump(mode="json")))["id"]
    for index in range(PROTOCOL.enrolment.maximum):
        unit.clock.now = cohort.arrival(index)
        patient = {"patient_id": cohort.patient_id(index), "covariates": cohort.covariates(index)}
        arms[index] = ok(unit.randomiser.post("randomisations", patient))["arm"]
    unit.clock.advance(days=8)
    known = at_cut(cohort.records_of(arms), unit.clock.now).data
    files = {table: (f"{table}.csv", table_csv(table, getattr(known, table), PROTOCOL)) for table in TABLES}
    ok(unit.data_manager.request("POST", "uploads", files=files))
    assert datetime.fromisoformat(unit.trial()["analyses"][0]["cut"]) < unit.clock.now

    analysis = unit.run(1)
    fit = analysis["result"]["pkpd"]
    assert fit["converged"] and (fit["subjects"], fit["observations"]) == (32, len(known.samples))
    for name in ("cl", "clm", "v0", "slope"):
        found = fit["parameters"][name]
        assert found["estimate"] == pytest.approx(SCENARIO.pkpd.values[name], abs=4 * found["se"])
    ok(unit.sign(1, reason="Looked at the fit"))
    ok(unit.adopt(1))
    report = unit.dsmb.get("analyses/1/report").content
    signed = verify(report, trusted_certificates(unit.service.settings))
    assert signed.trusted and [each.role for each in signed.signatures] == ["seal", "statistician", "dsmb_chair"]
    assert replay(unit.service, OPERATOR, unit.trial_id, 1, analysis["run_id"]).matches
    assert "viral_load = v0 - cleared" in text(report)
