"""Renders the pages' templates, and adapts the reports' templates for the screen."""

import re
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jinja2 import BaseLoader, Environment, FileSystemLoader
from markupsafe import Markup

from app.web.record_fields import label_of
from models.distributions import Summary
from reports import formats
from reports import rendering as reports
from reports.embedding import image

_FOLDER = Path(__file__).parent
_ROLES = {"dsmb": "DSMB member", "dsmb_chair": "DSMB chair"}
# The closed report's anchors: the page that each is on, and what a link to it says in place of a page number.
_ANCHORS = {
    "on-treatment": ("safety", "the safety page"),
    "sensitivity": ("trust", "the trust page"),
    "limits": ("appendix", "the appendix page"),
    "data": ("appendix", "the appendix page"),
    "amendments": ("appendix", "the appendix page"),
    "key": ("patients", "the patients page"),
}

_FOR_PAPER_ONLY = re.compile(
    r"""\ style="[^"]*"
    | <h1>.*?</h1> | <p\ class="note\ contents">.*?</p> | {%\ block\ rest\ %}.*?{%\ endblock\ %}
    | {{\ parts.sign_off\(.*?\)\ }} | <tr><th>(Written|Head\ of\ the\ audit\ trail)</th>.*?</tr>""",
    re.VERBOSE | re.DOTALL,
)


class _ReportParts(BaseLoader):
    """Loads a report's template without its frame, its inline styles, its page numbers and what only a PDF can claim.

    This edits templates, never what they render, so users' text is not touched.
    """

    def get_source(self, environment: Environment, template: str) -> tuple[str, str | None, Callable[[], bool] | None]:
        if template == "base.html":
            return "{% block content %}{% endblock %}", None, None
        assert reports.environment.loader
        source, path, is_current = reports.environment.loader.get_source(environment, template)
        source = re.sub(r'<a class="page" href="#([\w-]+)"></a>', _link, _FOR_PAPER_ONLY.sub("", source))
        source = source.replace("<th></th>", "<td></td>").replace("<table", '<div class="scroll" tabindex="0"><table')
        return source.replace("</table>", "</table></div>"), path, is_current


def _link(match: re.Match[str]) -> str:
    section, words = _ANCHORS.get(match[1], ("appendix", "the appendix page"))
    return f'<a href="{{{{ address_of("{section}") }}}}#{match[1]}">{words}</a>'


def role_name(role: str) -> str:
    return _ROLES.get(role) or in_words(role)


def _roles_in_words(refusal: str) -> str:
    return re.sub(r"\b(dsmb_chair|dsmb|data_manager)\b", lambda key: _ROLES.get(key[0], "data manager"), refusal)


def in_words(name: str) -> str:
    return re.sub(r"[_.]", " ", name).capitalize()


def segment(text: str) -> str:
    """Percent-encode text as one segment of a URL's path."""
    return quote(text, safe="")


def _plot(svg: str) -> Markup:
    return image(svg, "Plot, described in its caption")


def _estimate(summary: Summary | None, *thresholds: float) -> Markup:
    """Format an estimate so that a narrow column may put the interval under the mean, but never splits it."""
    mean, _, interval = formats.estimate(summary, *thresholds).partition(" ")
    return Markup('{} <span class="nowrap">{}</span>').format(mean, interval)


def _to_the_second(timestamp: str) -> str:
    return f"{datetime.fromisoformat(timestamp).astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"


def _cell(value: object) -> str:
    """Write one of a record's values for a reader."""
    if isinstance(value, dict):
        return ", ".join(f"{name} {_cell(each)}" for name, each in value.items()) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "none" if value is None else f"{value:.15g}" if isinstance(value, float) else str(value)


def _decisions_in_words(line: str) -> str:
    """Spell out the decisions at the end of a ruling's line, such as `r8: stop_safety to continue`."""
    return re.sub(r"\bstop_(safety|futility)(?=( to \w+)?$)", r"stop for \1", line)


def _environment(loader: BaseLoader) -> Environment:
    environment = Environment(loader=loader, autoescape=True, undefined=reports.environment.undefined)
    environment.filters.update(reports.environment.filters, figure=_plot, estimate=_estimate, second=_to_the_second)
    environment.filters.update(
        role=role_name,
        roles_in_words=_roles_in_words,
        words=in_words,
        label=label_of,
        segment=segment,
        cell=_cell,
        decisions_in_words=_decisions_in_words,
    )
    environment.globals.update(reports.environment.globals)
    return environment


_pages = _environment(FileSystemLoader(_FOLDER / "templates"))
_report_parts = _environment(_ReportParts())


def render(template: str, **values: Any) -> str:
    return _pages.get_template(template).render(values)


def report_part(template: str, **values: Any) -> Markup:
    """Render one of a report's templates for a page. `address_of(section)` must give any address that it links to."""
    return Markup(_report_parts.get_template(template).render(values))
