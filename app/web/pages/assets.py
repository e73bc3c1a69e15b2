"""The stylesheet, the icon and the one script."""

from functools import cache
from pathlib import Path

from fastapi import Response

from app.service.errors import NotFoundError
from app.web.routing import Pages
from app.web.visit import Visit
from reports.figures import palette

pages = Pages()
_MEDIA_TYPES = {"site.css": "text/css", "progress.js": "text/javascript", "icon.svg": "image/svg+xml"}


@pages.get("/static/{file}", "anyone")
def asset(visit: Visit, file: str) -> Response:
    if file not in _MEDIA_TYPES:
        raise NotFoundError("There is no such file.")
    return Response(_content(file), media_type=_MEDIA_TYPES[file], headers={"Cache-Control": "max-age=600"})


@cache
def _content(file: str) -> str:
    """The stylesheet takes its colours and fonts from the reports."""
    text = (Path(__file__).parents[1] / "static" / file).read_text(encoding="utf-8")
    if file != "site.css":
        return text
    shared = (f"--{name.replace('_', '-')}: {value};" for name, value in palette.BY_NAME.items())
    return f":root {{ {' '.join(shared)} }}\n{text}"
