"""Recognises what PAdES lets an archive add to a signed file: validation data, and document timestamps."""

import io
import re
from collections.abc import Iterator
from typing import Any

from pyhanko.pdf_utils.reader import HistoricalResolver, PdfFileReader
from pyhanko.sign import diff_analysis as diff
from pyhanko.sign.diff_analysis import ModificationLevel, SuspiciousModification

_END_OF_FILE = re.compile(rb"startxref\s+\d+\s+%%EOF(\r\n|\r|\n)?")
# Any program that writes to a PDF may update these.
_HOUSEKEEPING = ("/ModDate", "/Producer")


class _RenewableValidationData(diff.DSSCompareRule):
    """Also lets an update replace one signature's list of validation data, as renewing an archive timestamp does."""

    def apply(self, old: HistoricalResolver, new: HistoricalResolver) -> Iterator[diff.ReferenceUpdate]:
        try:
            yield from super().apply(old, new)
        except SuspiciousModification as error:
            if not re.fullmatch(r"VRI key \S+ was modified or deleted\.", str(error)):
                raise
            added = new.collect_dependencies(new.root["/DSS"].raw_get("/VRI"), since_revision=old.revision + 1)
            yield from (diff.ReferenceUpdate(each) for each in added if old.is_ref_unassignable(each))


_ARCHIVAL_RULES = (diff.DocInfoRule, diff.XrefStreamRule, diff.ObjectStreamRule, diff.MetadataUpdateRule)
# pyHanko's default policy, but for the rule above.
DIFF_POLICY = diff.StandardDiffPolicy(
    global_rules=[
        diff.CatalogModificationRule(),
        *(rule().as_qualified(ModificationLevel.LTA_UPDATES) for rule in (*_ARCHIVAL_RULES, _RenewableValidationData)),
    ],
    form_rule=diff.DEFAULT_DIFF_POLICY.form_rule,
)


def is_archival_update(reader: PdfFileReader, revision: int, *, timestamped: bool) -> bool:
    """Whether a revision changes nothing that a reader sees. Unless it is a timestamp, it must add validation data."""
    old, new = reader.get_historical_resolver(revision - 1), reader.get_historical_resolver(revision)
    try:
        if DIFF_POLICY.apply(old, new).modification_level > ModificationLevel.LTA_UPDATES:
            return False
    except SuspiciousModification:
        return False
    return _properties(old) == _properties(new) and (timestamped or "/DSS" in new.root)


def ends_with_validation_data(pdf: bytes, signed_bytes: int, signed_revision: int) -> bool:
    """Whether all that follows the last signature or timestamp is whole updates that add validation data."""
    ends = [found.end() for found in _END_OF_FILE.finditer(pdf, signed_bytes)]
    if not ends or ends[-1] != len(pdf):
        return False
    try:
        reader = PdfFileReader(io.BytesIO(pdf))
        later = range(signed_revision + 1, reader.total_revisions)
        return len(later) == len(ends) and all(is_archival_update(reader, each, timestamped=False) for each in later)
    except Exception:  # what cannot be parsed is not validation data, whichever error the parser gives
        return False


def _properties(resolver: Any) -> dict[str, str]:
    """Read the document's information as of one revision. The trailer alone would resolve it to the latest."""
    trailer = resolver.trailer_view
    info = resolver.get_object(trailer.raw_get("/Info").reference) if "/Info" in trailer else {}
    return {key: str(info[key]) for key in info if key not in _HOUSEKEEPING}
