"""The look that all plots share. Series differ in shape as well as in colour, so they read in greyscale."""

import io
import re
import threading
import unicodedata
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec
from xml.etree import ElementTree

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from reports.embedding import SVG, svg_text
from reports.figures.palette import ACCENT, FONTS, INK, MUTED, RULE

WIDTH_IN = 6.85  # the text width of a report's page

_COLOURS = (ACCENT, "#d55e00", "#00795a", "#a8558a", "#b07800", "#3d93c4", "#5b4a9e", "#6b6b6b")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">", "*", "h")
_SETTINGS: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "prop-trial",
    "text.parse_math": False,
    "text.color": INK,
    "font.size": 7.5,
    "axes.titlesize": 8,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titlepad": 4,
    "axes.titley": 1.0,
    "axes.labelcolor": INK,
    "axes.edgecolor": MUTED,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "grid.color": RULE,
    "grid.linewidth": 0.4,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.handlelength": 2.8,
    **{f"{axis}tick.color": MUTED for axis in "xy"},
    **{f"{axis}tick.labelsize": 7 for axis in "xy"},
    **{f"{axis}tick.major.size": 2.5 for axis in "xy"},
    **{f"{axis}tick.major.width": 0.6 for axis in "xy"},
}
_XLINK_HREF = "{http://www.w3.org/1999/xlink}href"
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")

# Matplotlib keeps its settings and its font cache for the whole process.
_drawing = threading.RLock()

Arguments = ParamSpec("Arguments")


@dataclass(frozen=True)
class Series:
    colour: str
    marker: str


def series(index: int) -> Series:
    """The look of the index-th series. The two cycles have different lengths, so no look repeats soon."""
    return Series(_COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)])


def svg_figure(draw: Callable[Arguments, Figure]) -> Callable[Arguments, str]:
    """Turn a function that builds a Figure into one that returns its SVG, in the shared style, from any thread."""

    @wraps(draw)
    def as_svg(*args: Arguments.args, **kwargs: Arguments.kwargs) -> str:
        # Text stays text, so the reader's fonts supply the glyphs that Matplotlib's lack.
        warnings.filterwarnings("ignore", r"Glyph \d+ .* missing from|Matplotlib currently does not support")
        defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
        with _drawing, matplotlib.rc_context(defaults | _SETTINGS):
            written = io.StringIO()
            FigureCanvasSVG(draw(*args, **kwargs)).print_svg(written)
        return _plain(written.getvalue())

    return as_svg


def panels(
    count: int = 1,
    columns: int = 1,
    *,
    height_in: float = 2.0,
    left_in: float = 0.55,
    right_in: float = 0.1,
    top_in: float = 0.25,
    bottom_in: float = 0.42,
    legend_in: float = 0.0,
) -> tuple[Figure, list[Axes]]:
    """A grid of `count` plots, each `height_in` high inside its own margins, with `legend_in` left free below.

    Fixed margins cost a third of the time that a layout engine takes.
    """
    rows = -(-count // columns)
    cell_width, cell_height = WIDTH_IN / columns, top_in + height_in + bottom_in
    total_height = rows * cell_height + legend_in
    figure = Figure(figsize=(WIDTH_IN, total_height))
    axes = []
    for index in range(count):
        row, column = divmod(index, columns)
        left, bottom = column * cell_width + left_in, total_height - row * cell_height - top_in - height_in
        size = ((cell_width - left_in - right_in) / WIDTH_IN, height_in / total_height)
        plot = figure.add_axes((left / WIDTH_IN, bottom / total_height, *size))
        plot.xaxis.set_major_locator(MaxNLocator(7 if columns == 1 else 4, steps=[1, 2, 2.5, 5, 10]))
        plot.yaxis.set_major_locator(MaxNLocator(5 if height_in > 1.5 else 4, steps=[1, 2, 2.5, 5, 10]))
        plot.xaxis.set_label_coords(0.5, -0.23 / height_in)
        plot.yaxis.set_label_coords(-(left_in - 0.15) / (cell_width - left_in - right_in), 0.5)
        axes.append(plot)
    return figure, axes


def percent_axis(axis: Any) -> None:
    """Label an axis of fractions in percent."""
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(PercentFormatter(1, decimals=0))


def dots(plot: Axes, x: Any, y: Any, colour: str = ACCENT, size: float = 2.2, alpha: float = 0.6) -> None:
    """A cloud of points as one path of round-capped stubs, which renders many times faster than as many markers."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    gaps = np.full(len(x), np.nan)
    path = np.column_stack([x, x, gaps]).ravel(), np.column_stack([y, y, gaps]).ravel()
    (line,) = plot.plot(*path, color=colour, linewidth=size, solid_capstyle="round", alpha=alpha, snap=False)
    line.get_path().should_simplify = False


def legend(figure: Figure, entries: list[tuple[Any, str]], columns: int) -> None:
    """A legend in the space that `panels` left free, from (artist, text) pairs. Text may start with an underscore."""
    drawn = figure.legend([artist for artist, _ in entries], [" "] * len(entries), loc="lower left", ncols=columns)
    for placeholder, (_, text) in zip(drawn.get_texts(), entries, strict=True):
        placeholder.set_text(text)


def wrapped(text: str, width: int) -> str:
    """Break a name into lines of at most `width` letters, at spaces where there are any. Wide letters count double."""
    lines = [""]
    for word in text.split():
        if lines[-1] and _width(f"{lines[-1]} {word}") > width:
            lines.append("")
        for letter in f" {word}" if lines[-1] else word:
            if _width(lines[-1] + letter) > width:
                lines.append("")
            lines[-1] += letter
    return "\n".join(lines)


def _width(text: str) -> float:
    return sum(
        2 if unicodedata.east_asian_width(letter) in "WF" or letter in "MW@" else 1.25 if letter.isupper() else 1
        for letter in text
    )


def _plain(svg: str) -> str:
    """Rewrite styles as attributes, and drop the metadata, comments and empty groups."""
    root = ElementTree.fromstring(_NOT_IN_XML.sub("\ufffd", svg[svg.index("<svg") :]))
    for element in root.iter():
        for declaration in filter(None, element.attrib.pop("style", "").split(";")):
            name, value = declaration.split(":", 1)
            element.set(name.strip(), value.strip())
        element.attrib.pop("font-family", None)
        if _XLINK_HREF in element.attrib:
            element.set("href", element.attrib.pop(_XLINK_HREF))
    _flatten(root)
    root.attrib.update({"font-family": FONTS, "stroke-linejoin": "round"})
    return svg_text(root)


def _flatten(parent: ElementTree.Element) -> None:
    children: list[ElementTree.Element] = []
    for child in parent:
        if child.tag in (f"{{{SVG}}}metadata", f"{{{SVG}}}style"):
            continue
        _flatten(child)
        child.tail = None
        only_a_name = child.tag == f"{{{SVG}}}g" and set(child.attrib) <= {"id"}
        children.extend(child if only_a_name else [child])
    parent[:] = children
