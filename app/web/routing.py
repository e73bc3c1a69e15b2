"""Routes requests to pages. Every page says who may open it, and that is checked before a form is read."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import quote, urlencode

from fastapi import Request, Response
from starlette.concurrency import run_in_threadpool
from starlette.convertors import IntegerConvertor, register_url_convertor
from starlette.datastructures import FormData, ImmutableMultiDict
from starlette.exceptions import HTTPException
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.routing import Route

from app.http.guard import Audience, require_permission, with_body_limit
from app.http.problem_details import problem_of, response_to
from app.intake.limits import MAX_DOCUMENT_BYTES, MAX_FILES
from app.intake.tables.batches import SourceFile
from app.intake.text import shown
from app.problems import InvalidInputError
from app.service.access import Permission
from app.service.errors import ForbiddenError, RefusedError, UnauthenticatedError
from app.service.users import credentials
from app.web import cookies
from app.web.visit import NOBODY, Visit

Handler = Callable[..., Response]

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; "
    "img-src 'self' data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Frame-Options": "DENY",
}
# A document grows up to threefold when a browser encodes it, and a form may hold two.
_FORM_BYTES = 6 * MAX_DOCUMENT_BYTES
_OWN_ADDRESS = re.compile(r"/(?!/)[\w.~%/?&=+@-]*", re.ASCII)


class _Id(IntegerConvertor):
    regex = "[1-9][0-9]{0,8}"


register_url_convertor("id", _Id())


class Page(Route):
    """The route of one page. If `handler` refuses a form, `again` shows it once more with what was typed."""

    def __init__(
        self, method: str, path: str, audience: Audience, handler: Handler, again: Handler | None, max_bytes: int
    ) -> None:
        super().__init__(path, self._answer, methods=[method], name=handler.__name__, include_in_schema=False)
        self.method, self.audience = method, audience
        self._handler, self._again, self._max_bytes = handler, again, max_bytes

    async def _answer(self, request: Request) -> Response:
        visit = Visit(request)
        try:
            await run_in_threadpool(self._admit, visit)
            if self.method == "POST":
                await _read_form(visit, self._max_bytes)
                cookies.require_own_form(request, visit.cookie, visit.typed("csrf"))
            response = await run_in_threadpool(self._handle, visit)
        except Exception as error:
            if self.method == "POST" and isinstance(error, UnauthenticatedError):
                with suppress(Exception):  # only so that a long reason is not no_route_response with the login
                    await _read_form(visit, MAX_DOCUMENT_BYTES)
            response = await run_in_threadpool(self._explain, visit, error)
        return _protected(response)

    def _admit(self, visit: Visit) -> None:
        if self.audience == "anyone":
            visit.cookie = visit.request.cookies.get(cookies.BEFORE_LOGIN, "")
            return
        _identify(visit)
        if isinstance(self.audience, Permission):
            require_permission(visit.request, visit.actor, self.audience)

    def _handle(self, visit: Visit) -> Response:
        try:
            return self._handler(visit, **visit.request.path_params)
        except (InvalidInputError, RefusedError) as error:
            visit.failure = problem_of(error)
            if self._again:
                with suppress(InvalidInputError, RefusedError):
                    return self._again(visit, **visit.request.path_params)
            raise

    def _explain(self, visit: Visit, error: Exception) -> Response:
        if self.method == "GET" and isinstance(error, UnauthenticatedError):
            path, query = quote(visit.request.scope["path"]), visit.request.scope["query_string"].decode("latin-1")
            wanted = f"{path}?{query}" if query else path
            return visit.go("/login" if wanted == "/" else f"/login?{urlencode({'next': wanted})}")
        if isinstance(error, ForbiddenError) and self.audience != "any user" and (first := visit.first_step):
            return visit.go(first)
        return _error_page(visit, error)


@dataclass
class Pages:
    """Collects the routes of one subject's pages."""

    prefix: str = ""
    routes: list[Page] = field(default_factory=list)

    def get(self, path: str, audience: Audience) -> Callable[[Handler], Handler]:
        return self._adding("GET", path, audience, None, 0)

    def post(
        self, path: str, audience: Audience, again: Handler | None = None, max_bytes: int = _FORM_BYTES
    ) -> Callable[[Handler], Handler]:
        return self._adding("POST", path, audience, again, max_bytes)

    def _adding(
        self, method: str, path: str, audience: Audience, again: Handler | None, max_bytes: int
    ) -> Callable[[Handler], Handler]:
        def add(handler: Handler) -> Handler:
            self.routes.append(Page(method, self.prefix + path, audience, handler, again, max_bytes))
            return handler

        return add


def own_address(wanted: str) -> str:
    """Return `wanted` if it is a path of this service, and otherwise "/", so that a login never redirects elsewhere."""
    return wanted if _OWN_ADDRESS.fullmatch(wanted) else "/"


def refusal_response(request: Request, error: Exception) -> Response:
    """Answer a request that is refused before routing, with a page or with JSON. It reads no database."""
    answer = response_to(error)
    if not _is_for_a_page(request):
        return answer
    page = _protected(_error_page(Visit(request), error))
    if wait := answer.headers.get("Retry-After"):
        page.headers["Retry-After"] = wait
    return page


def no_route_response(request: Request, error: Exception) -> Response:
    """Answer a request that matches no route, with a page for a browser and otherwise with JSON."""
    if not _is_for_a_page(request):
        return response_to(error)
    visit = Visit(Request(dict(request.scope, path_params={})))
    with suppress(UnauthenticatedError):
        _identify(visit)
    assert isinstance(error, HTTPException)
    return _protected(_error_page(visit, HTTPException(error.status_code, "There is no page at this address.")))


def _is_for_a_page(request: Request) -> bool:
    return "text/html" in request.headers.get("accept", "") and not request.scope["path"].startswith("/v1/")


def _identify(visit: Visit) -> None:
    visit.cookie = visit.request.cookies.get(cookies.SESSION, "")
    try:
        visit.actor = visit.request.state.actor = credentials.authenticate(visit.service, visit.cookie)
    except UnauthenticatedError:
        visit.actor = NOBODY
        raise UnauthenticatedError("Your login has ended, so nothing was done.") from None


def _error_page(visit: Visit, error: Exception) -> Response:
    visit.failure = problem_of(error)
    # Another site's form is not the user's typing, and must not get its words onto our page.
    is_own = visit.request.headers.get("sec-fetch-site", "same-origin") == "same-origin"
    typed = {
        name: value
        for name, value in visit.form.items()
        if is_own
        and value
        and not ("password" in name or name in ("csrf", "seen", "held", "step", "run", "ruled", "next", "code"))
    }
    return visit.page("error.html", typed=typed)


def _protected(response: Response) -> Response:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)
    return response


async def _read_form(visit: Visit, max_bytes: int) -> None:
    request = with_body_limit(visit.request, max_bytes)
    if request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        parser = MultiPartParser(request.headers, request.stream(), max_files=MAX_FILES, max_part_size=max_bytes)
        parser.spool_max_size = max_bytes  # a file may have columns that must never reach the disk
        try:
            form: FormData = await parser.parse()
        except (MultiPartException, ValueError):
            raise HTTPException(400, "The form could not be read. Please send it again.") from None
    else:
        form = await request.form(max_part_size=max_bytes)
    visit.form = ImmutableMultiDict([(name, value) for name, value in form.multi_items() if isinstance(value, str)])
    for name, value in form.multi_items():
        if not isinstance(value, str) and value.filename:  # a browser also sends the fields that were left empty
            visit.files.append((name, SourceFile(shown(value.filename), await value.read())))
    await form.close()
