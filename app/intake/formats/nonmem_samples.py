"""Reads the observations of a NONMEM or Monolix style file: their outputs, their scale and their limits."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from app.intake.files.frames import Frame
from app.intake.formats.nonmem_rows import Rows, code
from app.intake.text import is_missing, shown
from app.intake.values.words import read_words, vocabulary
from models.pkpd.data import Observations
from models.pkpd.specification import LOG_OF_BASE

_BUILT_IN = vocabulary({"pk": "1, pk, cp, conc, y1", "pd": "2, pd, pca, effect, response, y2"})
_MISSING_CODES = (-99, -999, -9999)
_LARGEST_LOG = math.log(1e15)
_LOGGED_HEADING = re.compile(r"(?i)(ln|log|l(?=dv))")


class Measurement(NamedTuple):
    """`side` is NONMEM's CENS: 1 if the truth lies below `value`, -1 if above. `limit` is the row's LIMIT, or NaN."""

    value: float
    side: int
    limit: float


def outputs_of(rows: Rows, observed: Sequence[int], dvids: Mapping[str, str], built_in: bool) -> dict[int, str]:
    """Return the output of each observation that the model uses. `dvids` gives each output's code."""
    frame = rows.frame
    cells = [frame.cells["DVID"][index] for index in observed] if "DVID" in frame.cells else []
    unlabelled = not built_in and len(dvids) == 1 and len({code(cell) for cell in cells}) == 1
    if unlabelled or all(map(is_missing, cells)):
        if second := rows.second_value("CMT", observed):
            cause = "is a second observed compartment; add a DVID column (1 concentration, 2 biomarker)"
            rows.note(second, "CMT", cause, error=True)
        return dict.fromkeys(observed, next(iter(dvids)))
    if built_in:
        kinds = Frame(frame.file, [frame.rows[index] for index in observed], {"DVID": cells})
        names = read_words(kinds, "DVID", _BUILT_IN, "")
    else:
        by_code = {text.casefold(): name for name, text in (*zip(dvids, dvids, strict=True), *dvids.items())}
        names = [by_code.get(code(cell).casefold()) for cell in cells]
    codes = ", ".join(f"{shown(text)} ({name})" for name, text in dvids.items())
    for index, name, cell in zip(observed, names, cells, strict=True):
        if name is None and built_in:
            cause = "must be 1 (concentration) or 2 (biomarker) on an observation; for other outputs, use --model"
            rows.note(index, "DVID", cause, error=True)
        elif name is None:
            cause = f"is not the dvid of an output, so the row is not used; the model has {codes}"
            rows.note(index, "DVID", cause, error=is_missing(cell))
        elif name not in dvids:
            rows.note(index, "DVID", "marks a biomarker value, which a fit of concentrations alone does not use")
    return {index: name for index, name in zip(observed, names, strict=True) if name and name in dvids}


class SampleReader:
    """`lloqs` has each output's limit, for rows that give none. A limit of a `signed` output may be 0 or less."""

    def __init__(self, rows: Rows, lloqs: Mapping[str, float], signed: Collection[str]) -> None:
        self._rows, self._lloqs, self._signed = rows, lloqs, signed
        self._log_of_base = LOG_OF_BASE.get(rows.conventions.dv_scale)
        self._truncated_below: dict[str, bool] = {}
        if not self._log_of_base and not signed and _LOGGED_HEADING.match(rows.frame.headings["DV"]):
            rows.frame.column_warning("DV", "is fitted as it stands; if it is a logarithm, pass --log-dv or --log10-dv")

    def _number(self, role: str, index: int) -> float | None:
        """Return a value or a limit, no longer as a logarithm."""
        number = self._rows.numbers[role][index]
        if number is None or not self._log_of_base:
            return number
        if abs(logged := number * self._log_of_base) > _LARGEST_LOG:
            self._rows.note(index, role, "is too far from 0 to be a logarithm", error=True)
        elif role == "DV" and not number:
            self._rows.note(index, role, "is the logarithm of 1; if it stands for none, write a point in its place")
        return math.exp(min(logged, _LARGEST_LOG))

    def read(self, index: int, output: str) -> Measurement | None:
        rows, value = self._rows, self._number("DV", index)
        censoring, flagged = rows.numbers["CENS"][index], rows.numbers["BLQ"][index]
        lloq = self._number("LLOQ", index) or self._lloqs.get(output)
        below, above = censoring == 1 or index in rows.below, censoring == -1 or index in rows.above
        if censoring not in (None, -1, 0, 1):
            rows.frame.error(index, "CENS", "must be 0, 1 (below a limit) or -1 (above one)")
            return None
        if above and (below or flagged or value is None):
            rows.frame.error(index, "DV", "is marked as above a limit, so it must give that limit and no other mark")
            return None
        if below and value is not None and (value > 0 or (output in self._signed and (value or lloq is None))):
            lloq = value
        elif flagged and not below and value and lloq and value > lloq:
            rows.frame.error(index, "DV", f"is above the limit, {lloq:g}, yet is flagged as below it")
            return None
        below = bool(below or flagged or (lloq and value is not None and value < lloq and not above))
        value = lloq if below else value
        if value is None or (below and value <= 0 and output not in self._signed):
            cause = "is below a limit of quantification that is given nowhere; give it as <0.05, in LLOQ, or by --lloq"
            rows.frame.error(index, "DV", cause)
            return None
        if value in _MISSING_CODES:
            rows.note(index, "DV", "is fitted as a value; if it stands for none, write a point in its place")
        side = int(below) - int(above)
        return Measurement(value, side, self._limit(index, output, value, side))

    def _limit(self, index: int, output: str, value: float, side: int) -> float:
        """Return the row's LIMIT: the far end of a censored value's interval, or where the assay is truncated."""
        rows, limit = self._rows, self._number("LIMIT", index)
        if limit is None:
            return math.nan
        if side:
            if side * (value - limit) <= 0:
                place = "below" if side > 0 else "above"
                rows.frame.error(index, "LIMIT", f"must be {place} the limit of quantification, {value:g}")
            return limit
        if not rows.conventions.truncate:
            cause = "has no effect where CENS is 0, as in Monolix; if no value beyond it is reported, pass --truncate"
            rows.note(index, "LIMIT", cause)
            return math.nan
        if limit == value:
            return math.nextafter(limit, -math.inf if self._truncated_below.get(output, True) else math.inf)
        if self._truncated_below.setdefault(output, limit < value) != (limit < value):
            rows.note(
                index, "LIMIT", "is on the other side of DV than on earlier rows, so it cannot truncate", error=True
            )
        return limit


def series(samples: Sequence[tuple[float, Measurement]], truncated: bool) -> Observations:
    """Sort (time, measurement) by time, then replicates by value with censored ones last, whatever the file's order."""
    table = sorted((time_h, abs(side), value, side, limit) for time_h, (value, side, limit) in samples)
    time_h, censored, value, side, limit = np.array(table, dtype=float).reshape(-1, 5).T.copy()
    lower, upper = np.where(limit < value, limit, -np.inf), np.where(limit > value, limit, np.inf)
    return Observations(
        time_h,
        value,
        censored > 0,
        lower if np.isfinite(lower).any() else None,
        upper if np.isfinite(upper).any() else None,
        side < 0 if (side < 0).any() else None,
        truncated,
    )
