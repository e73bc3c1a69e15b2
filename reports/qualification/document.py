"""The qualification report as a PDF."""

from reports.qualification.result import Qualification, Value
from reports.rendering import html_to_pdf, render_html


def qualification_report(result: Qualification, json_sha256: str, self_signed: bool) -> bytes:
    """Not yet sealed. It states the digest of the JSON that goes with it, so that one seal covers both."""
    frame = {"trial_id": f"prop-trial {result.versions['prop-trial']}", "session": "OPEN", "cut": None}
    values = {"result": result, "json_sha256": json_sha256, "self_signed": self_signed, "shown": _shown}
    return html_to_pdf(render_html("qualification.html", **frame, **values))


def _shown(value: Value) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "none" if value is None else f"{value:.8g}" if isinstance(value, float) else str(value)
