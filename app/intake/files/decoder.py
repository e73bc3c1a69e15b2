"""Runs as a child process, and converts a workbook, a SAS file, Dataset-JSON or an HTML table to JSON.

It reads standard input and writes standard output.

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
from app.intake.files.cell_formats import FarCellError, Marks, WorkbookError, marked_cells, restore
from app.intake.files.html_tables import html_tables
from app.intake.files.sas import sas_rows
from app.intake.text import find_encoding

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
        looks = marks.get(about.name, Marks())
        restore(looks, values, rows)
        found = {"name": about.name, "hidden": about.visible != SheetVisibleEnum.Visible, "rows": rows}
        sheets.append(found | {"struck": looks.struck, "hidden_rows": looks.hidden_rows})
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


def _sas(content: bytes) -> _Sheets:
    name, rows = sas_rows(content)
    return [{"name": name, "rows": [list(map(_cell, row)) for row in rows]}]


def _dataset_json(content: bytes) -> _Sheets:
    """Read CDISC Dataset-JSON 1.1."""
    tree = json.loads(content)
    if not {"columns", "rows"} <= tree.keys():
        raise WorkbookError("is Dataset-JSON of a version before 1.1; send version 1.1, SAS transport files or CSV")
    header = [str(column["name"]) for column in tree["columns"]]
    if any(len(row) != len(header) for row in tree["rows"]):
        raise WorkbookError("is Dataset-JSON with a row that has more or fewer values than there are columns")
    return [{"name": str(tree.get("name", "")), "rows": [header, *(list(map(_cell, row)) for row in tree["rows"])]}]


def _html(content: bytes) -> _Sheets:
    tables = html_tables(content.decode(find_encoding(content, "")))
    return [{"name": str(number), **table} for number, table in enumerate(tables, 1)]


_READERS = {"workbook": _workbook, "SAS file": _sas, "Dataset-JSON file": _dataset_json, "web page": _html}


def _answer(content: bytes, kind: str) -> dict[str, Any]:
    try:
        return {"sheets": _READERS[kind](content)}
    except WorkbookError as error:
        return {"error": str(error)}
    except MemoryError:
        return {"error": "is too large to open; save its sheets as CSV"}
    except Exception:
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
    sys.stdout.write(json.dumps(_answer(sys.stdin.buffer.read(), sys.argv[1])))
