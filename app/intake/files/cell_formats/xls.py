"""Reads cell formats from an Excel 97 to 2003 workbook."""

import io

from app.intake.files.cell_formats.marks import Marks, format_mark


def marked_cells(content: bytes) -> dict[str, Marks]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    styles = [format_mark(book.format_map[style.format_key].format_str or "") for style in book.xf_list]
    struck = [book.font_list[style.font_index].struck_out for style in book.xf_list]
    found: dict[str, Marks] = {}
    for sheet in book.sheets():
        marks = found[sheet.name] = Marks()
        marks.hidden_rows = [row for row, about in sheet.rowinfo_map.items() if about.hidden]
        marks.merged = {(top, left): bottom - 1 for top, bottom, left, _ in sheet.merged_cells}
        for place, runs in sheet.rich_text_runlist_map.items():
            marks.struck += [place] * any(book.font_list[font].struck_out for _, font in runs)
        for row, cells in enumerate(sheet.get_rows()):
            for column, cell in enumerate(cells):
                if cell.value != "" and struck[cell.xf_index]:
                    marks.struck.append((row, column))
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    marks.cells[row, column] = xlrd.error_text_from_code.get(cell.value, "#VALUE!")
                elif cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE) and styles[cell.xf_index]:
                    marks.cells[row, column] = styles[cell.xf_index]
    return found
