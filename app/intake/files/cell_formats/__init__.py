"""Reads how a workbook's cells look: number formats, errors, merges, strike-through and hidden rows."""

import io
import zipfile

from app.intake.files.cell_formats import ods, xls, xlsx
from app.intake.files.cell_formats.marks import FarCellError, Marks, WorkbookError, restore

__all__ = ["FarCellError", "Marks", "WorkbookError", "marked_cells", "restore"]


def marked_cells(content: bytes) -> dict[str, Marks]:
    """Return each sheet's marks. Call this before loading the sheets, since it refuses those too large for memory."""
    if not content.startswith(b"PK"):
        return xls.marked_cells(content)
    archive = zipfile.ZipFile(io.BytesIO(content))
    # Reading every part to its declared size shows up one that lies about it, which the native reader would expand.
    if archive.testzip():
        raise zipfile.BadZipFile
    if "xl/workbook.bin" in archive.namelist():
        raise WorkbookError("is a binary workbook (.xlsb), whose errors would read as empty cells; save it as .xlsx")
    return (xlsx if "xl/workbook.xml" in archive.namelist() else ods).marked_cells(archive)
