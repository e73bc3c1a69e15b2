"""Turns every error into RFC 9457 problem details, without any value that the caller should not see."""

import errno
import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.db.database import DatabaseUnavailableError, StorageFullError
from app.failures import without_values
from app.problems import InvalidInputError, Problem
from app.service.errors import RefusedError, ThrottledError

MEDIA_TYPE = "application/problem+json"
_log = logging.getLogger(__name__)
_PROBLEMS_IN_DETAIL = 5
_CODES = {400: "malformed", 404: "not_found", 405: "method_not_allowed", 413: "too_large"}


class ProblemDetails(BaseModel):
    """An error. `code` is a stable word for programs. `errors` lists every fault of bad input, with its place."""

    type: str
    title: str
    status: int
    detail: str
    code: str
    errors: list[Problem]


@dataclass(frozen=True)
class HttpProblem:
    """An error as its caller may see it. The API sends it as problem details, and a web page shows it."""

    status: int
    code: str
    message: str
    problems: Sequence[Problem] = ()
    headers: Mapping[str, str] | None = None


def response_to(error: Exception) -> Response:
    """Answer an exception with problem details."""
    problem = problem_of(error)
    body = {
        "type": "about:blank",
        "title": HTTPStatus(problem.status).phrase,
        "status": problem.status,
        "detail": problem.message,
        "code": problem.code,
        "errors": [asdict(each) for each in problem.problems],
    }
    # A message may quote input that is not Unicode.
    content = json.dumps(body, ensure_ascii=False).encode(errors="replace")
    return Response(content, problem.status, problem.headers, MEDIA_TYPE)


def problem_of(error: Exception) -> HttpProblem:
    """Decide what the caller is told of an exception. The server's own failures are logged, without their values."""
    if isinstance(error, RequestValidationError):
        error = InvalidInputError(_as_problem(fault) for fault in error.errors())
    if isinstance(error, InvalidInputError):
        shown, more = error.problems[:_PROBLEMS_IN_DETAIL], len(error.problems) - _PROBLEMS_IN_DETAIL
        detail = "\n".join([*map(str, shown), *([f"and {more} more"] if more > 0 else [])])
        return HttpProblem(422, "invalid_input", detail, error.problems)
    if isinstance(error, RefusedError):
        headers = {"WWW-Authenticate": "Bearer"} if error.status == 401 else {}
        headers |= {"Retry-After": str(error.retry_after_s)} if isinstance(error, ThrottledError) else {}
        return HttpProblem(error.status, error.code, str(error), headers=headers)
    if isinstance(error, HTTPException):
        cause = error.__cause__  # the framework calls any failure to take in a body malformed, even a full disk
        if not (isinstance(cause, OSError) and cause.errno == errno.ENOSPC):
            code = _CODES.get(error.status_code, "refused")
            return HttpProblem(error.status_code, code, str(error.detail), headers=error.headers)
        error = cause
    if isinstance(error, ClientDisconnect):
        return HttpProblem(400, "malformed", "The request ended before its body did.")
    if isinstance(error, StorageFullError) or (isinstance(error, OSError) and error.errno == errno.ENOSPC):
        _log.error("The disk is full.")
        return HttpProblem(507, "storage_full", "The server's disk is full. Nothing was stored.")
    if isinstance(error, DatabaseUnavailableError):
        _log.error("The database is not answering: %s", type(getattr(error.__cause__, "orig", error)).__name__)
        detail = "The database is not answering. The request was stored wholly or not at all. Try again."
        return HttpProblem(503, "unavailable", detail, headers={"Retry-After": "5"})
    _log.error("A request failed: %s", without_values(error))
    return HttpProblem(500, "server_error", "The server failed. Its log says where.")


def install(app: FastAPI) -> None:
    async def handle(_: Request, error: Exception) -> Response:
        return response_to(error)

    for kind in (HTTPException, RequestValidationError):
        app.add_exception_handler(kind, handle)
    app.add_middleware(_ProblemMiddleware)


class _ProblemMiddleware:
    """Answers every exception, so that the server never logs its message, and keeps responses out of caches."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        started = False

        async def send_with_defaults(message: Message) -> None:
            nonlocal started
            if message["type"] == "http.response.start":
                started, given = True, {name for name, _ in message["headers"]}
                defaults = ((b"cache-control", b"no-store"), (b"x-content-type-options", b"nosniff"))
                message["headers"] = [*message["headers"], *(pair for pair in defaults if pair[0] not in given)]
            await send(message)

        try:
            await self.app(scope, receive, send_with_defaults)
        except Exception as error:
            response = response_to(error)
            if not started:
                await response(scope, receive, send_with_defaults)


def _as_problem(fault: Mapping) -> Problem:
    """Convert one of Pydantic's validation errors. The value is not quoted, since it may be a password."""
    part, *path = fault["loc"]
    if fault["type"] == "json_invalid":
        return Problem(f"is not JSON: {fault['ctx']['error']}, at character {path[0] if path else 0}", part)
    if not path and isinstance(fault.get("input"), bytes):
        return Problem("must be sent with Content-Type: application/json", part)
    row = path.pop(0) + 1 if path and isinstance(path[0], int) else None
    return Problem(fault["msg"], part, row, ".".join(str(step)[:80] for step in path) or None)
