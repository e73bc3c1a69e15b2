"""Someone who holds the database can drop its triggers. These tests do so on their own scratch copies."""

import json
from dataclasses import replace

import pytest
from sqlalchemy import text
from sqlmodel import select

from app.db.tables import AuditRow
from app.keys import trusted_certificates
from app.service import audit, chain
from app.service._store import ledger
from app.service._store.trial import writing
from reports.context import AuditHead, ReportContext
from reports.signing import SigningKey, seal, verify
from tests.support import stand_ins
from tests.support.harness import APPEND_ONLY, KEPT, OPERATOR, ok


@pytest.fixture
def conducted(make_unit):
    """Only the seals are real, since they carry the heads."""
    unit = make_unit(toolkit=replace(stand_ins.BLANK_REPORTS, sign_personally=stand_ins.left_unsigned))
    unit.register_small()
    ok(unit.randomiser.post("randomisations", {"patient_id": "drawn"}))
    unit.enrol(3)
    unit.script.unsafe = {"r8"}
    unit.decide(1)
    return unit


def edit(unit, *statements):
    with unit.service.database.writing("T") as session:
        connection = session.connection()
        for table in APPEND_ONLY + KEPT:
            if unit.service.database.is_sqlite:
                for verb in ("update", "delete"):
                    connection.execute(text(f"DROP TRIGGER IF EXISTS {table}_no_{verb}"))
            else:
                connection.execute(text(f"DROP TRIGGER IF EXISTS {table}_kept ON {table}"))
        for statement in statements:
            connection.execute(text(statement))


def findings(unit, trial_id="T", **reports):
    return audit.verify_trail(unit.service, OPERATOR, trial_id, reports).findings


def test_rows_edited_in_the_database_are_named(conducted):
    assert findings(conducted) == findings(conducted, None) == []
    known = []
    for statement, named in (
        ("UPDATE records SET content = replace(content, 'r6', 'r2') WHERE key = 'p3'", "patients/p3/version 1"),
        ("DELETE FROM records WHERE key = 'p2'", "patients/p2/version 1 (entry 3) was removed"),
        ("INSERT INTO records VALUES (99, 'T', 'doses', 'x', 1, 'p3', '{}', 3)", "doses/x/version 1 (entry 3) has no"),
        ("UPDATE results SET content = replace(content, 'stop_safety', 'continue')", "results/1 was edited"),
        ("UPDATE allocations SET probabilities = '{}' WHERE version = 3", "allocations/T/3 was edited"),
        ("UPDATE protocols SET content = replace(content, '0.7', '0.9')", "protocols/T/1 was edited"),
        ("UPDATE trials SET history = replace(history, 'stop_safety', 'graduate')", "trials/T was edited"),
        ("UPDATE draws SET uniform = 0.5", "draws/T/drawn was edited"),
        ("DELETE FROM signatures WHERE role = 'statistician'", "signatures/1/closed/statistician was removed"),
        ("UPDATE audit_entries SET actor = 'sponsor' WHERE chain = 'T' AND sequence = 3", "Entry 3 was changed"),
    ):
        edit(conducted, statement)
        (new,) = (finding for finding in findings(conducted) if finding not in known)
        assert named in new
        known.append(new)
    for_sponsor = conducted.sponsor.get("audit/verification").text
    assert "A row of draws was edited" in for_sponsor and "p3" not in for_sponsor and "drawn" not in for_sponsor

    edit(conducted, "UPDATE grants SET role = 'dsmb' WHERE role = 'sponsor'")
    assert findings(conducted, None) == ["The row grants/2 was edited: it differs from its audit entry."]


def test_a_rewritten_chain_is_found_by_the_heads_in_sealed_reports(conducted):
    kept = conducted.sponsor.get("analyses/1/report", session="open").content
    edit(conducted, "UPDATE audit_entries SET actor = 'someone else' WHERE chain = 'T' AND sequence = 3")
    with conducted.service.database.writing("T") as session:
        previous = chain.GENESIS
        for row in session.exec(select(AuditRow).filter_by(chain="T").order_by(AuditRow.sequence)).all():
            row.previous_hash = previous
            row.hash = previous = chain.entry_hash("T", ledger.entry_of(row, data=False, closed=False))

    export = audit.export_trail(conducted.service, OPERATOR, "T")
    assert audit.verify_export(export).intact
    assert "was rewritten" in audit.verify_export(export, {"kept.pdf": kept}).findings[0]
    (found,) = findings(conducted)
    assert "was rewritten" in found and "stored open report" in found


def test_a_trial_rolled_back_whole_is_found_only_by_a_report_kept_elsewhere(unit):
    unit.register_small()
    unit.enrol(4)
    before = audit.export_trail(unit.service, OPERATOR, "T").head.sequence
    unit.run(1)
    kept = unit.sponsor.get("analyses/1/report", session="open").content
    edit(
        unit,
        *(f"DELETE FROM {table}" for table in ("documents", "results", "runs", "snapshots")),
        "UPDATE analyses SET status = 'open', run_id = NULL, protocol_version = NULL",
        f"DELETE FROM audit_entries WHERE chain = 'T' AND sequence > {before}",
    )
    assert findings(unit) == []
    assert findings(unit, kept=kept) == [
        f"The chain was cut short: kept carries entry {before + 3}, which is not in it."
    ]


def test_a_report_made_again_under_another_key_is_not_relied_on(conducted):
    head = audit.export_trail(conducted.service, OPERATOR, "T").head
    context = ReportContext(conducted.clock.now, True, audit_head=AuditHead(head.sequence, head.hash))
    forged = seal(stand_ins.blank_pdf(context, ()), SigningKey.generate(), conducted.clock.now)
    found = verify(forged, trusted_certificates(conducted.service.settings))
    assert (found.intact, found.trusted) == (True, False)
    assert "NOT TRUSTED" in findings(conducted, forged=forged)[0]


def test_each_role_gets_its_own_parts_of_one_chain_and_every_export_verifies(conducted):
    conducted.dsmb.get("analyses/1/report")
    exports = {role: ok(getattr(conducted, role).get("audit")) for role in ("dsmb", "data_manager", "sponsor")}
    parts = {role: {(bool(e["data"]), bool(e["closed"])) for e in found["entries"]} for role, found in exports.items()}
    assert parts == {"dsmb": {(True, True)}, "data_manager": {(True, False)}, "sponsor": {(False, False)}}
    assert len({json.dumps(found["head"]) for found in exports.values()}) == 1
    for export in exports.values():
        assert audit.verify_export(chain.Export(**export)).findings == []
        for damage in (lambda e: e.pop(2), lambda e: e.pop(), lambda e: e[3]["details"].update(analysis=2)):
            damaged = json.loads(json.dumps(export))
            damage(damaged["entries"])
            assert not audit.verify_export(chain.Export(**damaged)).intact

    entries = exports["dsmb"]["entries"]
    # Most closed parts are empty, and still no two digests are alike: a guess cannot be tried against one.
    assert len({e[digest] for e in entries for digest in ("data_digest", "closed_digest")}) == 2 * len(entries)
    done = {(entry["actor"], entry["action"], entry["details"].get("what")) for entry in entries}
    assert done >= {
        ("randomiser", "patient.randomised", None),
        ("data_manager", "records.written", None),
        ("data_manager", "analysis.locked", None),
        ("statistician", "closed.read", "analysis"),
        ("statistician", "document.signed", None),
        ("dsmb_chair", "document.signed", None),
        ("dsmb_chair", "analysis.adopted", None),
        ("dsmb", "closed.read", "report"),
        ("dsmb", "closed.read", "audit trail"),
    }


def test_a_write_with_no_audit_entry_cannot_commit(unit):
    unit.register()
    with pytest.raises(RuntimeError, match="no audit entry"), writing(unit.service, OPERATOR, "T") as trial:
        trial.row.paused_by = ["sponsor"]
    assert unit.trial()["paused_by"] == []
