"""Cheap replacements for the slow steps, for tests that are about something else."""

import io
import json
from dataclasses import dataclass, field, replace

import pydyf

from app.service.core import Toolkit
from models.distributions import Summary
from reports.signing import StatedHashes
from rules.analysis.evidence import Evidence
from rules.analysis.result import CrossCheck, RegimenEstimates
from rules.arms import Ranking

# Digits that nothing else in a test prints, so that a leak can be searched for.
TELLTALE = 0.000731597


@dataclass
class Script:
    """An estimator that says what a test tells it to. The protocol's real rules then decide.

    An `unsafe` arm meets the stopping rule. A `toxic` regimen is never added, and a `promising` one may be.
    """

    unsafe: set = field(default_factory=set)
    toxic: set = field(default_factory=set)
    effective: set = field(default_factory=set)
    futile: set = field(default_factory=set)
    promising: set = field(default_factory=set)
    check_fails: bool = False
    error: Exception | None = None

    def __call__(self, protocol, patients, seed, effort):
        if self.error:
            raise self.error
        check = CrossCheck(passed=False, failures=["scripted"], samplers={}, comparisons=[])
        regimens = {name: self._estimates(name) for name in protocol.regimens}
        return Evidence(regimens, _about(0.5), _rank, cross_check=check if self.check_fails else None)

    def _estimates(self, name):
        overdose = 0.9 if name in self.unsafe else 0.1
        return RegimenEstimates(
            acute_toxicity=_about(0.3 if name in self.toxic else 0.1),
            cumulative_toxicity=_about(0.2),
            p_acute_overdose=overdose + TELLTALE,
            p_cumulative_overdose=overdose + TELLTALE,
            efficacy=_about(0.6),
            gain=_about(0.2 if name in self.promising else 0.05),
            p_superior=(0.9 if name in self.effective else 0.1 if name in self.futile else 0.5) + TELLTALE,
        )


def _about(value):
    return Summary(value + TELLTALE, value - 0.04, value + 0.04)


def _rank(arms):
    """Rank the arms so that the k-th is best with a probability in proportion to k."""
    arms, total = list(arms), len(arms) * (len(arms) + 1) / 2
    return tuple(Ranking((*arms[k:], *arms[:k]), (k + 1) / total) for k in range(len(arms)))


def blank_pdf(context, roles, digest=None, **said):
    """Make an empty page that can be sealed and signed. Its title records the arguments that it was given."""
    document = pydyf.PDF()
    page = {"Type": "/Page", "Parent": document.pages.reference, "MediaBox": pydyf.Array([0, 0, 200, 200])}
    document.add_page(pydyf.Dictionary(page))
    entries = StatedHashes(context.audit_head, digest).as_properties()
    entries["SignatureBoxes"] = json.dumps({role: [] for role in roles})
    entries["Title"] = json.dumps(said | vars(context), default=str).encode().hex()
    document.info.update({key: pydyf.String(value) for key, value in entries.items()})
    document.write(output := io.BytesIO())
    return output.getvalue()


def told(pdf):
    """The arguments and the context that a stand-in's PDF was given."""
    from pyhanko.pdf_utils.reader import PdfFileReader

    return json.loads(bytes.fromhex(PdfFileReader(io.BytesIO(pdf)).trailer_view["/Info"]["/Title"]))


def closed_report(protocol, data_at_cut, analysis, context):
    return blank_pdf(context, ("statistician", "dsmb_chair"), data_at_cut.digest())


def open_report(protocol, data_at_cut, kind, context):
    return blank_pdf(context, (), data_at_cut.digest())


def chair_letter(protocol, context, cut, chair_name, closes, opens, stays_open, enrolment_ends):
    said = {"closes": closes, "opens": opens, "stays_open": stays_open, "enrolment_ends": enrolment_ends}
    return blank_pdf(context, ("dsmb_chair",), chair=chair_name, **said)


def order_letter(protocol, context, number, arm, stop, at, chair_name):
    return blank_pdf(context, ("dsmb_chair",), chair=chair_name, arm=arm, stop=stop)


def left_unsigned(pdf, *_):
    return pdf


BLANK_REPORTS = Toolkit(
    closed_report=closed_report, open_report=open_report, chair_letter=chair_letter, order_letter=order_letter
)
UNSIGNED_REPORTS = replace(BLANK_REPORTS, seal=left_unsigned, sign_personally=left_unsigned)
