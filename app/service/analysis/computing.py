"""Computes a run's result and reports. It uses no database, so a worker can call it in a child process."""

from app.service._store.documents import DIAGNOSTICS, DocumentKind, with_diagnostics
from app.service.analysis.runs import Computed, RunInputs
from app.service.core import Toolkit
from app.settings import Settings
from app.versions import software_versions
from reports.context import ReportContext
from rules.analysis.result import Analysis
from rules.cut import DataAtCut


def compute(toolkit: Toolkit, inputs: RunInputs) -> Computed:
    """Run the analysis on a run's snapshot, and return the result as JSON."""
    data = DataAtCut.from_json(inputs.snapshot)
    result = toolkit.analyse(inputs.protocol, data, inputs.history, inputs.kind, inputs.seed, inputs.options)
    content = result.model_dump_json(exclude={"diagnostics"})
    Analysis.model_validate_json(content)  # a number that JSON cannot hold must fail the run, not its readers
    diagnostics = DIAGNOSTICS.dump_json(result.diagnostics).decode() if result.diagnostics else None
    return Computed(content, diagnostics, software_versions())


def render(
    toolkit: Toolkit,
    settings: Settings,
    inputs: RunInputs,
    computed: Computed,
    closed: ReportContext,
    open_: ReportContext,
) -> dict[DocumentKind, bytes]:
    """Write and seal both reports. The closed one is made from the JSON that is stored, so the two cannot differ."""
    from app.keys import signing_key

    data, key = DataAtCut.from_json(inputs.snapshot), signing_key(settings)
    result = with_diagnostics(computed.content, computed.diagnostics)
    pdfs: dict[DocumentKind, bytes] = {
        "closed": toolkit.closed_report(inputs.protocol, data, result, closed),
        "open": toolkit.open_report(inputs.protocol, data, inputs.kind, open_),
    }
    return {kind: toolkit.seal(pdf, key, closed.generated_at, settings.timestamp_url) for kind, pdf in pdfs.items()}
