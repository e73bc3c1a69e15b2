"""This module renders templates to HTML, and HTML to PDF. It reads no file and no address that a document names."""

import io
import json
import re
import threading
from collections.abc import Iterable, Mapping
from contextlib import redirect_stdout
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from reports import formats
from reports.embedding import embedded_figure, image
from reports.errors import MissingLibraryError
from reports.figures import palette

SIGNATURE_BOXES_KEY = "SignatureBoxes"
_BOX_PREFIX = "signature-"
_POINTS_PER_PIXEL = 0.75
_SPACE_BEFORE_BLOCK_END = re.compile(r"(?<![ \n])[ \n]+(?=</(?:p|li|td|div|figcaption)>)")
_PACKAGE = Path(__file__).parent

environment = Environment(
    loader=FileSystemLoader([_PACKAGE / folder / "templates" for folder in ("", "design", "qualification")]),
    autoescape=True,
    undefined=StrictUndefined,
)
environment.filters.update(formats.FILTERS, figure=embedded_figure, image=image)
environment.globals["palette"] = palette.BY_NAME

# Pango's font map is shared between documents, and is not made for two threads at once.
_typesetting = threading.RLock()


def render_html(template: str, **values: Any) -> str:
    return environment.get_template(template).render(values)


def html_to_pdf(html: str, properties: Mapping[str, str] | None = None) -> bytes:
    """Typeset a page with the shared stylesheet. `properties` become entries of the PDF's information dictionary.

    So do the places of elements with an id like `signature-seal`, which is where `reports.signing` draws.
    """
    with _typesetting:
        document = _lay_out(html)
        entries = {**(properties or {}), SIGNATURE_BOXES_KEY: json.dumps(_signature_boxes(document.pages))}

        def finish(_: Any, pdf: Any) -> None:
            from pydyf import String

            pdf.info.update({key: String(value) for key, value in entries.items()})
            _list_only_used_resources(pdf)

        return bytes(document.write_pdf(finisher=finish))


def first_that_fits(template: str, choices: Iterable[Mapping[str, Any]], **values: Any) -> Mapping[str, Any]:
    """The first of `choices`, each some more values for the template, that fills only one page; else the last."""
    for choice in choices:
        with _typesetting:
            if len(_lay_out(render_html(template, **values, **choice)).pages) == 1:
                break
    return choice


def require_libraries() -> None:
    """Raise MissingLibraryError now, before any long computation whose report could not be written."""
    with _typesetting:
        _weasyprint()


def _lay_out(html: str) -> Any:
    weasyprint = _weasyprint()
    fonts, stylesheet = _shared_style()
    only_embedded = weasyprint.URLFetcher(allowed_protocols={"data"})
    # A trailing space that alone overflows its line makes WeasyPrint break after the first word.
    html = _SPACE_BEFORE_BLOCK_END.sub("", html)
    return weasyprint.HTML(string=html, url_fetcher=only_embedded).render(font_config=fonts, stylesheets=[stylesheet])


def _list_only_used_resources(pdf: Any) -> None:
    """WeasyPrint lists every font in each of a plot's labels, and every label on each page.

    Checking a signature walks all those paths, which would take many seconds.
    """
    from pydyf import Dictionary

    def resolved(reference: bytes) -> Any:
        return pdf.objects[int(reference.split()[0])]

    def used(listed: Mapping[str, Any], content: Any, operator: bytes) -> Any:
        steps = (step for step in content.stream if isinstance(step, bytes) and step.endswith(operator))
        names = {step.split()[0][1:].decode() for step in steps}
        return Dictionary({name: value for name, value in listed.items() if name in names})

    for group in pdf.objects:
        if reference := getattr(group, "extra", {}).get("Resources"):
            resources = resolved(reference)
            resources["Font"] = used(resolved(resources["Font"]), group, b" Tf")
    for page in map(resolved, pdf.page_references):
        shared = resolved(page["Resources"])
        page["Resources"] = Dictionary(
            shared | {"XObject": used(shared["XObject"], resolved(page["Contents"]), b" Do")}
        )


def _signature_boxes(pages: Iterable[Any]) -> dict[str, list[float]]:
    """By name: the page's index, then left, bottom, right and top in PDF points."""
    boxes = {}
    for index, page in enumerate(pages):
        for anchor, (left, top, right, bottom) in page.anchors.items():
            if anchor.startswith(_BOX_PREFIX):
                corners = (left, page.height - bottom, right, page.height - top)
                boxes[anchor.removeprefix(_BOX_PREFIX)] = [index, *(round(x * _POINTS_PER_PIXEL, 2) for x in corners)]
    return boxes


@cache
def _shared_style() -> tuple[Any, Any]:
    """WeasyPrint takes this as a user's stylesheet, so any rule in a page's own <style> wins over it."""
    from weasyprint.text.fonts import FontConfiguration

    fonts = FontConfiguration()
    return fonts, _weasyprint().CSS(string=render_html("report.css"), font_config=fonts)


@cache
def _weasyprint() -> ModuleType:
    try:
        # It prints its own advice on failure, which would spoil a command's JSON.
        with redirect_stdout(io.StringIO()):
            import weasyprint
    except OSError as error:
        named = re.search(r"cannot load library '([^']+)'", str(error))
        raise MissingLibraryError(
            f"PDF reports need the system library {named[1] if named else f'that failed to load ({error})'}. "
            "Install Pango and what it depends on:\n"
            "  Debian, Ubuntu: apt-get install libpango-1.0-0 libpangoft2-1.0-0 libharfbuzz-subset0 fonts-noto-core\n"
            "  Fedora, RHEL:   dnf install pango google-noto-sans-fonts\n"
            "  macOS:          brew install pango"
        ) from error
    return weasyprint
