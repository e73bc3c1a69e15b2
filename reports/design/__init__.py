"""The design report shows the operating characteristics of one simulation, or of several side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

__all__ = ["design_report"]


def design_report(simulations: Sequence[Mapping[str, Any]]) -> tuple[str, bytes]:
    """From simulations' results documents, a self-contained HTML page and the same as a PDF."""
    from reports.design.document import render  # the command line's tables need no Matplotlib

    return render(simulations)
