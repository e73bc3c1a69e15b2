"""Runs as a child process, and converts a workbook or a SAS transport file on standard input to JSON on standard
output.

A cell comes out as text, or as a number if the file stores one. The answer is {"sheets": [...]} or {"error": cause}.
"""

import io
import json
import math
import os
import sys
from contextlib import suppress
from datetime import date, time
from typing import Any

from app.intake import limits
from app.intake.files.cell_formats import FarCellError, WorkbookError, marked_cells, restore

_MEMORY_BYTES = 2048 * limits.MB

_Sheets = list[dict[str, Any]]


def _workbook(content: bytes) -> _Sheets:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    marks = marked_cells(content)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets, cells = [], 0
    for about in book.sheets_metadata:
        if about.typ != SheetTypeEnum.WorkSheet:
            continue
        sheet = book.get_sheet_by_name(about.name)
        last_row, last_column = sheet.end or (-1, -1)
        cells += (last_row + 1) * (last_column + 1)
        if cells > limits.MAX_WORKBOOK_CELLS:
            raise FarCellError(about.name, last_row + 1, last_column + 1)
        values = sheet.to_python(skip_empty_area=False)
        rows = [list(map(_cell, row)) for row in values]
        restore(marks.get(about.name, {}), values, rows)
        sheets.append({"name": about.name, "hidden": about.visible != SheetVisibleEnum.Visible, "rows": rows})
    return sheets


def _cell(value: Any) -> str | float:
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return "" if math.isnan(value) else value
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else str(value)


def _transport(content: bytes) -> _Sheets:
    import pyreadstat

    def read(encoding: str) -> Any:
        return pyreadstat.read_xport(
            io.BytesIO(content), encoding=encoding, output_format="dict", row_limit=limits.MAX_ROWS + 1
        )

    try:
        columns, about = read("utf-8")
    except (pyreadstat.ReadstatError, UnicodeDecodeError):
        columns, about = read("windows-1252")
    rows = [list(columns), *(list(map(_cell, row)) for row in zip(*columns.values(), strict=True))]
    return [{"name": about.table_name or "", "hidden": False, "rows": rows}]


def _answer(content: bytes) -> dict[str, Any]:
    transport = content.startswith(b"HEADER RECORD")
    if transport and content.count(b"HEADER RECORD*******MEMB") > 1:
        return {"error": "holds several data sets; send one in each SAS transport file"}
    if transport and len(content) % 80:
        return {"error": "is a SAS transport file that has been cut short"}
    try:
        return {"sheets": _transport(content) if transport else _workbook(content)}
    except WorkbookError as error:
        return {"error": str(error)}
    except MemoryError:
        return {"error": "is too large to open; save its sheets as CSV"}
    except Exception:
        kind = "SAS transport file" if transport else "workbook"
        return {"error": f"is not a {kind} that can be read: it may be damaged, too large, or protected by a password"}


def _cap_memory() -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # Windows has no such limits, and a lower cap that is already in force cannot be raised.
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))


if __name__ == "__main__":
    _cap_memory()
    sys.stdout.write(json.dumps(_answer(sys.stdin.buffer.read())))
