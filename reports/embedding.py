"""Puts an SVG into a page as an image, so that its thousands of elements stay out of the page's own layout."""

import base64
import re
import unicodedata
from xml.etree import ElementTree

from markupsafe import Markup

SVG = "http://www.w3.org/2000/svg"

_LINE = Markup(
    '<span class="lifted" style="left: {x}pt; top: {y}pt; font-size: {size}pt; font-weight: {weight}; color: {fill}; '
    'transform: rotate({angle}deg)"><span class="{anchor}">{text}</span></span>'
)
_FIRST_JOINING_SCRIPT, _AFTER_JOINING_SCRIPTS = "\u0590", "\u1d00"


def svg_text(root: ElementTree.Element) -> str:
    """With no prefix on any tag, as HTML needs. ElementTree's table of prefixes is global, and others rewrite it."""
    for element in root.iter():
        element.tag = element.tag.removeprefix(f"{{{SVG}}}")
    root.set("xmlns", SVG)
    return ElementTree.tostring(root, encoding="unicode")


def image(svg: str, description: str = "") -> Markup:
    source = base64.b64encode(svg.encode()).decode()
    return Markup('<img src="data:image/svg+xml;base64,{}" alt="{}">').format(source, description)


def embedded_figure(svg: str, description: str = "") -> Markup:
    """A figure for a PDF, at its own size.

    WeasyPrint sets an SVG's text one letter at a time, which reverses Arabic and Hebrew and breaks letters that join.
    Such text is lifted out, and laid over the image as HTML in the same place.
    """
    root = ElementTree.fromstring(svg)
    lifted = []
    for text in root.iter(f"{{{SVG}}}text"):
        if text.text and _needs_shaping(text.text):
            lifted.append(_as_html(text))
            text.text = ""
    picture = image(svg_text(root) if lifted else svg, description)
    return Markup('<div class="plot" style="width: {}">{}{}</div>').format(
        root.get("width"), picture, Markup().join(lifted)
    )


def _needs_shaping(text: str) -> bool:
    return any(
        _FIRST_JOINING_SCRIPT <= letter < _AFTER_JOINING_SCRIPTS
        or unicodedata.category(letter) in ("Mn", "Mc", "Cf")
        or unicodedata.bidirectional(letter) in ("R", "AL")
        for letter in text
    )


def _as_html(text: ElementTree.Element) -> Markup:
    """Matplotlib places a line either by x and y or by a translation, and turns it about that point."""
    transform = text.get("transform", "")
    moved = re.search(r"translate\((\S+) ([^)]+)\)", transform)
    turned = re.search(r"rotate\(([^ )]+)", transform)
    x, y = moved.groups() if moved else (text.get("x", "0"), text.get("y", "0"))
    return _LINE.format(
        x=float(x),
        y=float(y),
        size=float(text.get("font-size", "8").removesuffix("px")),
        weight=text.get("font-weight", "400"),
        fill=text.get("fill", "#000"),
        angle=float(turned[1]) if turned else 0,
        anchor=text.get("text-anchor", "start"),
        text=text.text,
    )
