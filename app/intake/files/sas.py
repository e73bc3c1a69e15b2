"""Reads SAS transport files and SAS data sets (sas7bdat). A number's format says whether it is a date or a time."""

import io
import math
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any

from app.intake import limits
from app.intake.files.cell_formats import WorkbookError

_EPOCH = datetime.fromisoformat("1960-01-01")


def _moment(seconds: float) -> datetime:
    return _EPOCH + timedelta(seconds=seconds)


# These formats show only the date of a date and time, so a midnight under them is a date alone.
_DATE_OF_MOMENT = r"(E|B|IS)8601DN|DTDATE|DTWKDATX"
_BY_FORMAT: dict[str, Callable[[float], Any]] = {
    _DATE_OF_MOMENT: lambda seconds: _moment(seconds) if seconds % 86400 else _moment(seconds).date(),
    r"(E|B|IS)8601D[ZX]": lambda seconds: f"{_moment(seconds).isoformat()}Z",
    r"DATETIME|DATEAMPM|MDYAMPM|YMDDTTM|NLDATM\w*|EURDFDT|(E|B|IS)8601(DT|LX)": _moment,
    r"DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(E|B|IS)8601DA|(WEEK|WORD)DAT[EX]|NLDATE\w*|EURDFD[DE]|JULIAN": (
        lambda days: _moment(days * 86400).date()
    ),
    r"TIME|TIMEAMPM|TOD|HHMM|NLTIME|(E|B|IS)8601TM": lambda seconds: str(timedelta(seconds=seconds)),
}


def sas_rows(content: bytes) -> tuple[str, list[Any]]:
    """Return the data set's name, and its header and rows."""
    import pyreadstat

    transport = content.startswith(b"HEADER RECORD")
    if transport and content.count(b"HEADER RECORD*******MEMB") > 1:
        raise WorkbookError("holds several data sets; send one in each SAS transport file")
    if transport and len(content) % 80:
        raise WorkbookError("is a SAS transport file that has been cut short")

    def read(encoding: str | None) -> Any:
        return (pyreadstat.read_xport if transport else pyreadstat.read_sas7bdat)(
            io.BytesIO(content),
            encoding=encoding,
            output_format="dict",
            row_limit=limits.MAX_ROWS + 1,
            disable_datetime_conversion=True,
        )

    try:
        columns, about = read("utf-8" if transport else None)
    except (pyreadstat.ReadstatError, UnicodeDecodeError):
        columns, about = read("windows-1252")
    for name, written in about.original_variable_types.items():
        family = (written or "").upper().rstrip("0123456789.")
        if convert := next((way for formats, way in _BY_FORMAT.items() if re.fullmatch(formats, family)), None):
            columns[name] = [convert(x) if isinstance(x, float) and not math.isnan(x) else x for x in columns[name]]
    return about.table_name or "", [list(columns), *zip(*columns.values(), strict=True)]
