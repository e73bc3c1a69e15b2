"""These gauges and interval bars are small enough to stand in a table's row, beside the number that they show."""

from collections.abc import Iterable, Sequence

from models.distributions import Summary
from reports.figures.palette import ACCENT, ALERT, BAND, FONTS, INK, MUTED, RULE, WASH

_INSET_PT = 3


def gauge(
    probability: float, thresholds: Sequence[float], alert: bool = False, width_pt: float = 72, height_pt: float = 10
) -> str:
    """A bar from 0 to 100%, crossed by a line at each threshold. `alert` darkens it and stripes it."""
    top, height = 0.2 * height_pt, 0.6 * height_pt
    length = probability * width_pt
    shapes = [
        f'<rect y="{top:g}" width="{width_pt:g}" height="{height:g}" fill="{WASH}" stroke="{RULE}" stroke-width=".5"/>',
        f'<rect y="{top:g}" width="{length:.2f}" height="{height:g}" fill="{ALERT if alert else "#7fa3c4"}"/>',
    ]
    if alert:
        stripes = "".join(f"M{x} {top + height:g}l3 {-height:g}" for x in range(1, int(length) - 3, 4))
        shapes.append(f'<path d="{stripes}" stroke="#fff" stroke-width=".6"/>')
    for limit in thresholds:
        shapes.append(f'<path d="M{limit * width_pt:.2f} 0v{height_pt:g}" stroke="{INK}" stroke-width="1.3"/>')
    return _svg(width_pt, height_pt, shapes)


def interval(
    summary: Summary,
    span: tuple[float, float],
    limit: float | None = None,
    observed: bool = True,
    width_pt: float = 84,
) -> str:
    """A mean and its interval on the scale `span`, with lines at zero and at `limit`. Hollow unless `observed`."""
    lower, mean, upper, zero = (_x(value, span, width_pt) for value in (summary.lower, summary.mean, summary.upper, 0))
    shapes = [
        f'<path d="M{_INSET_PT} 7H{width_pt - _INSET_PT:g}" stroke="{RULE}" stroke-width=".5"/>',
        f'<path d="M{zero} 2.5v9" stroke="{MUTED}" stroke-width=".5"/>',
        f'<path d="M{lower} 7H{upper}" stroke="{ACCENT}" stroke-width="1.3"/>',
    ]
    if limit is not None:
        shapes.append(f'<path d="M{_x(limit, span, width_pt)} 2.5v9" stroke="{ALERT}" stroke-dasharray="2 1"/>')
    shapes.append(f'<circle cx="{mean}" cy="7" r="2.3" fill="{ACCENT if observed else "#fff"}" stroke="{ACCENT}"/>')
    return _svg(width_pt, 14, shapes)


def scale(span: tuple[float, float], width_pt: float = 84) -> str:
    """The axis to stand over a column of intervals: both ends, and zero where there is room, in percent."""
    marks = {span[0]: "start", span[1]: "end"}
    if min(-span[0], span[1]) >= 0.22 * (span[1] - span[0]):
        marks[0] = "middle"
    shapes = []
    for value, anchor in marks.items():
        x, label = _x(value, span, width_pt), f"{value * 100:.0f}".replace("-", "−")
        shapes.append(f'<path d="M{x} 7.5v2.5" stroke="{MUTED}" stroke-width=".5"/>')
        shapes.append(f'<text x="{x}" y="6" font-size="6.5" text-anchor="{anchor}" fill="{MUTED}">{label}</text>')
    return _svg(width_pt, 10, shapes)


def share(fraction: float, width_pt: float = 48) -> str:
    """A part of a whole."""
    whole = f'<rect width="{width_pt:g}" height="5" fill="{BAND}" fill-opacity=".5"/>'
    return _svg(width_pt, 5, [whole, f'<rect width="{fraction * width_pt:.2f}" height="5" fill="{ACCENT}"/>'])


def span_of(differences: Iterable[Summary | None], margin: float) -> tuple[float, float]:
    """A scale in whole tenths that holds zero, the margin and every interval."""
    ends = [end for summary in differences if summary for end in (summary.lower, summary.upper)]
    return min([-0.01, *ends]) * 10 // 1 / 10, -(-max([0.01, margin, *ends]) * 10 // 1) / 10


def _x(value: float, span: tuple[float, float], width_pt: float) -> float:
    return round(_INSET_PT + (value - span[0]) / (span[1] - span[0]) * (width_pt - 2 * _INSET_PT), 2)


def _svg(width_pt: float, height_pt: float, shapes: Iterable[str]) -> str:
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width_pt:g}pt" height="{height_pt:g}pt" '
        f'viewBox="0 0 {width_pt:g} {height_pt:g}" font-family="{FONTS}">{"".join(shapes)}</svg>'
    )
