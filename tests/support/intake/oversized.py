"""Builds input that is past a limit, with the words that its error must contain."""

import io
import zipfile

from tests.support.intake.forms import open_document, workbook, zipped

HEADER = b"patient_id,dosed_at,amount_mg\n"
MB = 2**20


def with_sheet_xml(xml):
    with zipfile.ZipFile(io.BytesIO(workbook({"doses": [[1]]}))) as book:
        return zipped({name: xml if name.endswith("sheet1.xml") else book.read(name) for name in book.namelist()})


def _zip_bomb():
    content = io.BytesIO()
    with (
        zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("doses.csv", "w") as member,
    ):
        for _ in range(201):
            member.write(b"0" * MB)
    return content.getvalue()


def _far_corners():
    rows = "".join(f'<row r="{r}"><c r="{c}{r}"><v>1</v></c></row>' for c, r in (("A", 1), ("XFD", 1048576)))
    return with_sheet_xml(f"<worksheet><sheetData>{rows}</sheetData></worksheet>")


def _repeated_cells():
    cell = '<table:table-cell table:number-columns-repeated="16000" office:value-type="float" office:value="1"/>'
    return open_document(f'<table:table-row table:number-rows-repeated="1000000">{cell}</table:table-row>')


OVERSIZED = {
    "51 MB": (lambda: b"0" * (51 * MB), "limit of 50 MB"),
    "zip of 201 MB": (_zip_bomb, "limit of 200 MB when unpacked"),
    "zip in a zip": (lambda: zipped({"a.zip": zipped({"doses.csv": HEADER})}), "zip inside a zip"),
    "zip of 1,001 files": (lambda: zipped({f"{number}.csv": "" for number in range(1001)}), "limit of 1,000 files"),
    "1,000,001 rows": (lambda: HEADER + b"1,2026-01-05T08:00Z,100\n" * 1_000_001, "limit of 1,000,000 rows"),
    "20,000,000 empty lines": (lambda: HEADER + b"\n" * 20_000_000, "limit of 1,000,000 rows"),
    "a line of 20,000,000 cells": (lambda: HEADER + b"," * 20_000_000, "limit of 1,000,000 characters"),
    "workbook with cells in opposite corners": (_far_corners, "limit of 10,000,000 cells"),
    "OpenDocument sheet of repeated cells": (_repeated_cells, "limit of 10,000,000 cells"),
}
