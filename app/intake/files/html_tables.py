"""Reads the tables of a web page, which is what many hospital systems save under the name of a workbook."""

from html.parser import HTMLParser
from typing import Any

from app.intake.files.cell_formats import WorkbookError

_WIDEST_SPAN = 1000


def html_tables(text: str) -> list[dict[str, Any]]:
    """Return each table's `rows`, and the row and column of its `struck` cells."""
    parser = _Tables()
    parser.feed(text)
    if not parser.tables:
        raise WorkbookError("is a web page with no table; send CSV or a workbook")
    for table in parser.tables:
        table["rows"] = [[" ".join("".join(cell).split()) for cell in row] for row in table["rows"]]
    return parser.tables


class _Tables(HTMLParser):
    """A cell is a list of pieces of text. One that spans rows is the same list in each of them."""

    def __init__(self) -> None:
        super().__init__()
        self.tables: list[dict[str, Any]] = []
        self._rows: list[list[list[str]]] = []
        self._cell: list[str] = []
        self._from_above: dict[tuple[int, int], list[str]] = {}
        self._place, self._row_is_struck = (0, 0), False

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        given = {name: value or "" for name, value in attrs}
        struck = tag in ("s", "strike", "del") or "line-through" in given.get("style", "")
        if tag == "table":
            self._rows, self._from_above = [], {}
            self.tables.append({"rows": self._rows, "struck": []})
        elif tag == "tr":
            self._rows.append([])
            self._row_is_struck = struck
            self._fill_from_above()
        elif tag == "br":
            self._cell.append(" ")
        elif self._rows:
            row, cells = len(self._rows) - 1, self._rows[-1]
            if tag in ("td", "th"):
                self._cell, self._place = [], (row, len(cells))
                down, across = (min(int(given.get(span) or 1), _WIDEST_SPAN) for span in ("rowspan", "colspan"))
                for offset in range(across):
                    cell = [] if offset else self._cell
                    self._from_above |= {(row + below, len(cells)): cell for below in range(1, down)}
                    cells.append(cell)
                self._fill_from_above()
            if cells and (struck or self._row_is_struck):
                self.tables[-1]["struck"].append(self._place)

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "tr", "table"):
            self._cell = []

    def handle_data(self, data: str) -> None:
        self._cell.append(data)

    def _fill_from_above(self) -> None:
        cells = self._rows[-1]
        while (place := (len(self._rows) - 1, len(cells))) in self._from_above:
            cells.append(self._from_above.pop(place))
