"""Authenticates and authorises each API request before its body is read. Every route must say who may call it."""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any, Literal, TypeVar

from fastapi import APIRouter, Depends, HTTPException, Path, Request, Response
from fastapi.routing import APIRoute
from starlette.types import Message

from app.http.problem_details import MEDIA_TYPE
from app.intake.limits import MAX_DOCUMENT_BYTES, MB
from app.service.access import Actor, Permission
from app.service.core import Service
from app.service.errors import UnauthenticatedError
from app.service.users import credentials

Audience = Permission | Literal["anyone", "any user"]
Answer = TypeVar("Answer")
LARGEST_NUMBER = 2**31 - 1  # of a database's integer column

_PROBLEMS = {
    400: "The body is malformed.",
    401: "The token is missing, unknown, expired or revoked.",
    403: "The caller's roles do not allow it.",
    404: "There is no such thing.",
    409: "It is not possible in the present state. `code` says why.",
    413: "The body is too large.",
    422: "The input has errors. Nothing was stored.",
    429: "Too many attempts. See Retry-After.",
    503: "The database or the timestamp server is not answering.",
    507: "The server's disk is full.",
}
# Threads of their own, so that token checks and allocation reads never queue behind writes that wait for a lock.
_quick_reads = ThreadPoolExecutor(8, thread_name_prefix="quick-read")


def opened_to(audience: Audience, *, max_bytes: int = MAX_DOCUMENT_BYTES, **openapi: Any) -> dict[str, Any]:
    """A route's `openapi_extra`: who may call it, and with how large a body."""
    return openapi | {
        "security": [] if audience == "anyone" else [{"token": []}],
        "x-permission": audience.name.lower() if isinstance(audience, Permission) else audience,
        "x-roles": sorted(map(str, audience.roles)) if isinstance(audience, Permission) else [audience],
        "x-max-body-bytes": max_bytes,
    }


def guarded_router(tag: str, prefix: str = "") -> APIRouter:
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/ProblemDetails"}}}
    responses: dict[Any, Any] = {code: {"description": text, "content": content} for code, text in _PROBLEMS.items()}
    return APIRouter(prefix=prefix, tags=[tag], route_class=_GuardedRoute, responses=responses)


def require_permission(request: Request, actor: Actor, permission: Permission) -> None:
    """Refuse an actor who lacks the permission in the trial that the address names or, if it names none, everywhere."""
    if trial_id := request.path_params.get("trial_id"):
        actor.require(permission, trial_id)
    else:
        actor.require_somewhere(permission)


async def run_quick_read(read: Callable[..., Answer], *arguments: Any) -> Answer:
    """Run a short database read on threads that never wait behind a write."""
    return await asyncio.get_running_loop().run_in_executor(_quick_reads, read, *arguments)


def with_body_limit(request: Request, max_bytes: int) -> Request:
    """Wrap a request so that it is refused as soon as its body passes the limit, whatever Content-Length says."""
    refusal = HTTPException(413, f"The body is larger than the limit of {max_bytes // MB} MB.")
    declared, received = request.headers.get("content-length", ""), 0
    if declared.isdecimal() and (len(declared) > 15 or int(declared) > max_bytes):
        raise refusal

    async def receive() -> Message:
        nonlocal received
        message = await request.receive()
        received += len(message.get("body", b""))
        if received > max_bytes:
            raise refusal
        return message

    return Request(request.scope, receive)


class _GuardedRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        opening = self.openapi_extra or {}
        if "x-permission" not in opening:
            raise TypeError(f"The route {self.path} must say who may call it: openapi_extra=opened_to(...)")
        audience, handle = opening["x-permission"], super().get_route_handler()
        permission = None if audience in ("anyone", "any user") else Permission[audience.upper()]

        async def guard(request: Request) -> Response:
            if audience != "anyone":
                actor = request.state.actor = await _authenticate(request)
                if permission:
                    require_permission(request, actor, permission)
            return await handle(with_body_limit(request, opening["x-max-body-bytes"]))

        return guard


async def _authenticate(request: Request) -> Actor:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not token.strip():
        raise UnauthenticatedError("Send a token, as the header Authorization: Bearer TOKEN.")
    return await run_quick_read(credentials.authenticate, request.app.state.service, token.strip())


async def _service(request: Request) -> Service:
    return request.app.state.service


async def _actor(request: Request) -> Actor:
    return request.state.actor


async def _body(request: Request) -> bytes:
    return await request.body()


CurrentService = Annotated[Service, Depends(_service)]
Caller = Annotated[Actor, Depends(_actor)]
RawBody = Annotated[bytes, Depends(_body)]
Number = Annotated[int, Path(ge=1, le=LARGEST_NUMBER)]
