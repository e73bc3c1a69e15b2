"""What a workbook's cells show beyond their values. python-calamine gives values alone, and an error as a blank."""

import io
import zipfile

from app.intake.files.cell_formats import ods, xls, xlsx
from app.intake.files.cell_formats.marks import FarCellError, Marks, WorkbookError, restore

__all__ = ["FarCellError", "WorkbookError", "marked_cells", "restore"]


def marked_cells(content: bytes) -> dict[str, Marks]:
    """By sheet. Call it before the sheets are laid out in memory, since it also refuses those that would not fit."""
    if not content.startswith(b"PK"):
        return xls.marked_cells(content)
    archive = zipfile.ZipFile(io.BytesIO(content))
    # Reading every part to its declared size shows up one that lies about it, which the native reader would expand.
    if archive.testzip():
        raise zipfile.BadZipFile
    if "xl/workbook.bin" in archive.namelist():
        raise WorkbookError("is a binary workbook (.xlsb), whose errors would read as empty cells; save it as .xlsx")
    return (xlsx if "xl/workbook.xml" in archive.namelist() else ods).marked_cells(archive)
