"""The chair's letters tell the sponsor which arms close, open or stop treatment, with no numbers and no reasons."""

from collections.abc import Sequence
from datetime import datetime

from reports.context import ReportContext
from reports.rendering import html_to_pdf, render_html
from reports.signing import StatedHashes
from rules.protocol import CONTROL, Protocol


def chair_letter(
    protocol: Protocol,
    context: ReportContext,
    cut: datetime,
    chair_name: str,
    closes: Sequence[str],
    opens: Sequence[str],
    stays_open: Sequence[str],
    enrolment_ends: bool,
) -> bytes:
    """The PDF, with places for the seal and the chair's signature.

    Arms stand in the protocol's order, so that their order gives nothing away.
    """
    if unknown := {*closes, *opens, *stays_open} - {CONTROL, *protocol.regimens}:
        raise ValueError(f"not in the protocol: {', '.join(sorted(unknown))}")
    groups = {"closes": closes, "opens": opens, "stays_open": stays_open}
    html = render_html(
        "letter.html",
        trial_id=protocol.id,
        session="OPEN",
        cut=cut,
        protocol=protocol,
        context=context.without_results(),
        chair_name=chair_name,
        enrolment_ends=enrolment_ends,
        **{group: [name for name in protocol.regimens if name in names] for group, names in groups.items()},
    )
    return html_to_pdf(html, StatedHashes(context.audit_head).as_properties())


def order_letter(
    protocol: Protocol, context: ReportContext, number: int, arm: str, stop: bool, at: datetime, chair_name: str
) -> bytes:
    """The PDF of an order to stop an arm's treatment, or to let it resume. It names the arm, and no patient."""
    order = {"number": number, "arm": arm, "stop": stop, "at": at, "chair_name": chair_name}
    frame = {"trial_id": protocol.id, "session": "OPEN", "cut": None}
    html = render_html("order.html", protocol=protocol, context=context.without_results(), **frame, **order)
    return html_to_pdf(html, StatedHashes(context.audit_head).as_properties())
