"""The plain requests of someone who has only the table of routes, with the real models."""

import json

import pytest

from app.keys import trusted_certificates
from app.service.core import Toolkit
from reports.signing import stated_hashes, verify
from rules.analysis.evidence import Options
from tests.support.harness import PASSWORD, TOXIC_ARMS, ok, on_sqlite_only, refused


def register_folder(unit, folder, adoption):
    body = (folder / "protocol.yaml").read_bytes() + f"\nadoption: {adoption}\n".encode()
    response = unit.statistician.request("POST", "/trials", content=body, headers={"Content-Type": "application/yaml"})
    assert response.status_code == 201
    unit.trial_id = response.json()["id"]
    ok(unit.upload(folder))


def sealed(unit, number, session="closed"):
    response = unit.statistician.get(f"analyses/{number}/report", session=session)
    assert response.headers["content-type"] == "application/pdf", response.text
    return response.content, verify(response.content, trusted_certificates(unit.service.settings))


@pytest.mark.parametrize("adoption", ["dsmb", "automatic"])
def test_toxic_arms_goes_from_upload_to_the_expected_decisions(make_unit, adoption):
    unit, expected = make_unit(Options.bare()), json.loads((TOXIC_ARMS / "expected.json").read_text())
    register_folder(unit, TOXIC_ARMS, adoption)
    assert unit.trial()["analyses"] == [
        {"number": 1, "kind": "interim", "threshold": 40, "cut": "2026-05-15T13:31:29Z", "status": "open"}
    ]

    unit.work()
    (provisional,) = ok(unit.statistician.get("analyses"))
    assert (provisional["status"], provisional["provisional"], provisional["result"]["enrolled"]) == ("open", True, 40)
    assert [(a["run_id"], a["result"]) for a in ok(unit.dsmb.get("analyses"))] == [(None, None)]
    assert unit.probabilities() == dict.fromkeys(["control", "r2", "r6", "r8"], 0.25)

    analysis = unit.run(1)
    decisions = {arm: found["decision"] for arm, found in expected["arms"].items() if arm != "control"}
    assert {arm: analysis["result"]["arms"][arm]["decision"] for arm in decisions} == decisions
    assert analysis["result"]["add_arm"] == expected["add_arm"]
    if adoption == "dsmb":
        assert analysis["status"] == "ready"
        refused(unit.dsmb_chair.post("analyses/1/adoption", {"run_id": analysis["run_id"]}), 409)
        ok(unit.sign(1))
        ok(unit.sign(1, unit.dsmb_chair))
        ok(unit.dsmb_chair.post("analyses/1/adoption", {"run_id": analysis["run_id"]}))
        ok(unit.sponsor.post(f"arms/{expected['add_arm']}/activation"))
    assert unit.statuses() == [("interim", "adopted")]
    assert unit.probabilities() == analysis["result"]["allocation"]
    assert sealed(unit, 1)[1].trusted


@pytest.mark.parametrize(("adoption", "status"), [("dsmb", "ready"), ("automatic", "adopted")])
def test_warfarin_icu_opens_its_interim_and_its_final_at_once(make_unit, shared, adoption, status):
    unit = make_unit(Options.bare())
    unit.clock.advance(days=60)
    register_folder(unit, shared / "data/trials/warfarin-icu", adoption)
    assert unit.statuses() == [("interim", "open"), ("final", "open")]
    unit.work()
    assert [a["result"]["enrolled"] for a in ok(unit.statistician.get("analyses"))] == [24, 48]

    final = unit.run(2)
    assert unit.statuses() == [("interim", "superseded"), ("final", status)]
    assert final["result"]["allocation"] == unit.probabilities() == {}
    assert "graduate" not in [arm.get("decision") for arm in final["result"]["arms"].values()]
    assert final["result"]["pkpd"]["parameters"]["cl"]["estimate"] == pytest.approx(0.134, rel=0.05)


@on_sqlite_only
def test_the_real_reports_take_three_signatures_and_carry_the_head_and_the_input(make_unit):
    unit = make_unit(Options(cross_check=False, trust=False), Toolkit())
    register_folder(unit, TOXIC_ARMS, "dsmb")
    analysis = unit.run(1)
    assert analysis["status"] == "ready", analysis["failure"]
    ok(unit.sign(1))
    ok(unit.dsmb_chair.post("analyses/1/adoption", {"run_id": analysis["run_id"], "password": PASSWORD}))

    pdf, found = sealed(unit, 1)
    assert found.trusted
    assert [(s.role, s.name) for s in found.signatures[1:]] == [
        ("statistician", "Dr Statistician"),
        ("dsmb_chair", "Dr Dsmb Chair"),
    ]
    stated, entries = stated_hashes(pdf), ok(unit.sponsor.get("audit"))["entries"]
    assert stated.input_digest == analysis["run"]["input_digest"]
    assert entries[stated.audit_head.sequence - 1]["hash"] == stated.audit_head.hash
    assert sealed(unit, 1, "open")[1].trusted
    letter = verify(unit.sponsor.get("analyses/1/letter").content, trusted_certificates(unit.service.settings))
    assert letter.trusted and [s.role for s in letter.signatures] == ["seal", "dsmb_chair"]
    copy = (
        unit.service.settings.data_dir / f"reports/TOXIC-ARMS/TOXIC-ARMS-analysis-1-run-{analysis['run_id']}-closed.pdf"
    )
    assert copy.read_bytes() == pdf
    assert ok(unit.dsmb.get(f"analyses/1/runs/{analysis['run_id']}/diagnostics"))["analytes"].keys() == {"pk", "pd"}
    assert ok(unit.sponsor.get("audit/verification"))["findings"] == []
