import io
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

from pyhanko.pdf_utils.reader import PdfFileReader

from reports.embedding import embedded_figure, image
from reports.rendering import html_to_pdf
from tests.reports import pdfs

ARABIC = "جرعة عالية"


def svg_saying(words):
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" width="200pt" height="50pt" viewBox="0 0 200 50">'
        f'<text x="100" y="30" font-size="12px" text-anchor="middle">{words}</text></svg>'
    )


def test_rendering_reads_no_file_and_no_address(tmp_path):
    requests = []

    class Recorder(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_error(404)

    secret = tmp_path / "secret.svg"
    secret.write_text(svg_saying("SECRET"))
    with HTTPServer(("127.0.0.1", 0), Recorder) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        pdf = html_to_pdf(
            f'<link rel="stylesheet" href="{address}/a.css"><link rel="attachment" href="{secret.as_uri()}">'
            f'<img src="{address}/b.png"><img src="{secret.as_uri()}">{image(svg_saying("EMBEDDED"))}'
        )
        server.shutdown()
    assert not requests
    assert "EMBEDDED" in pdfs.squeezed(pdfs.text(pdf))
    assert "SECRET" not in pdfs.squeezed(pdfs.text(pdf))
    assert "0 embedded files" in pdfs.poppler("pdfdetach", pdf, "-list", to_stdout=False)


def test_arabic_in_a_plot_is_set_as_it_is_in_a_paragraph_and_stays_in_place():
    def words(html):
        return sorted(box for box in pdfs.word_boxes(html_to_pdf(html))[0] if not box[4].isascii())

    in_plot, in_text = words(embedded_figure(svg_saying(ARABIC))), words(f'<p style="font-size: 12pt">{ARABIC}</p>')
    assert [box[4] for box in in_plot] == [box[4] for box in in_text] != []
    left_margin_pt = 18 / 25.4 * 72
    assert abs((in_plot[0][0] + in_plot[-1][2]) / 2 - left_margin_pt - 100) < 1


def test_a_missing_system_library_is_named_with_how_to_get_it():
    program = """
import cffi
from reports.errors import MissingLibraryError
from reports.rendering import require_libraries

dlopen = cffi.FFI.dlopen
cffi.FFI.dlopen = lambda self, name, flags=0: dlopen(self, name + ".absent" if "pango" in name else name, flags)
try:
    require_libraries()
except MissingLibraryError as error:
    raise SystemExit(str(error))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert result.stdout == ""
    assert result.stderr.startswith("PDF reports need the system library libpango")
    assert "apt-get install libpango-1.0-0" in result.stderr


def test_pages_and_groups_list_only_what_they_use():
    pdf = html_to_pdf(
        '<div style="opacity: 0.5">Faint</div>'
        '<div style="break-before: page; opacity: 0.5; height: 9px; background: red"></div><b>Bold</b>'
    )
    pages = [page.get_object() for page in PdfFileReader(io.BytesIO(pdf)).root["/Pages"]["/Kids"]]
    groups = [page["/Resources"]["/XObject"] for page in pages]
    assert [[len(own[name]["/Resources"]["/Font"]) for name in own] for own in groups] == [[1], [0]]
    assert "Faint" in pdfs.pages(pdf)[0]
