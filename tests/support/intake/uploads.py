"""Builds small uploads from text, for the protocol of toxic-arms."""

from datetime import UTC, datetime

from app.intake.protocols import read_protocol
from app.intake.tables.batches import SourceFile, read_files
from app.reference import TRIAL_FOLDERS
from rules.cut import at_cut
from rules.protocol import Protocol

NOW = datetime(2026, 12, 1, tzinfo=UTC)
TOXIC_ARMS = TRIAL_FOLDERS / "toxic-arms"
PROTOCOL = read_protocol((TOXIC_ARMS / "protocol.yaml").read_bytes())
HEADERS = {
    "patients": "patient_id,arm,randomised_at",
    "doses": "patient_id,dosed_at,amount_mg",
    "samples": "patient_id,sampled_at,analyte,value",
    "adverse_events": "patient_id,onset_at,term,grade,serious,related",
    "outcomes": "patient_id,discharged_at,died_at,withdrawn_at,last_seen_at",
}


def amended(**changes):
    """Return the protocol with changes. A change that is a dict is merged into its section."""
    tree = PROTOCOL.model_dump(exclude_unset=True)
    for key, value in changes.items():
        tree[key] = tree.get(key, {}) | value if isinstance(value, dict) else value
    return Protocol.model_validate(tree)


def upload(protocol=PROTOCOL, **tables):
    """Text that starts with a comma adds columns to the usual header; text that starts with a line end has none."""
    files = [
        SourceFile(f"{table}.csv", ((HEADERS[table] if text[:1] in ",\n" else "") + text).encode(), table)
        for table, text in tables.items()
    ]
    return read_files(files, protocol, NOW)


def errors(problems):
    return [str(problem) for problem in problems if problem.severity == "error"]


def warnings(problems):
    return [str(problem) for problem in problems if problem.severity == "warning"]


def utc(*parts):
    return datetime(*parts, tzinfo=UTC)


def in_order(data):
    return at_cut(data, NOW).data
