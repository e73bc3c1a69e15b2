"""Logs, counts and rate-limits every request, and serves /health, /ready and /metrics."""

import logging
import re
import secrets
import time
import uuid
from collections.abc import Callable, Iterator
from functools import lru_cache
from http import HTTPMethod
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.exposition import generate_latest
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app import web
from app.http.guard import run_quick_read
from app.http.rate_limit import RateLimit, client_of
from app.operations import logs, status
from app.service.core import Service
from app.service.errors import ThrottledError, UnauthenticatedError, UnavailableError

_log = logging.getLogger(logs.REQUEST_LOG)
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_BUCKETS_S = (0.005, 0.02, 0.05, 0.2, 1, 5, 30)
_PROBES = ("/health", "/ready", "/metrics")


def install(app: FastAPI) -> None:
    handlers: tuple[Callable[..., Any], ...] = (_health, _ready, _metrics)
    for path, handler in zip(_PROBES, handlers, strict=True):
        app.add_api_route(path, handler, methods=["GET", "HEAD"], include_in_schema=False)
    app.add_middleware(_MonitoringMiddleware)


class _Traffic:
    """This process's counts of one service's requests. Every label comes from a fixed set."""

    def __init__(self, service: Service) -> None:
        self.service = service
        self.requests = RateLimit(service.settings.requests_per_minute)
        self.logins = RateLimit(service.settings.logins_per_minute)
        self.registry = registry = CollectorRegistry()
        self.answers = Counter("prop_http_requests", "Answers.", ("method", "route", "status"), registry=registry)
        self.durations = Histogram(
            "prop_http_request_seconds", "Time to answer.", ("method", "route"), registry=registry, buckets=_BUCKETS_S
        )
        ProcessCollector(registry=registry)

    def collect(self) -> Iterator[Any]:
        yield from self.registry.collect()
        yield from status.gauges(self.service)

    def wait_s(self, scope: Scope, client: str) -> int:
        """How long a client must wait. Logins have their own limit, since each costs a hash and an audit entry."""
        now_s = time.monotonic()
        is_login = scope["method"] == "POST" and scope["path"].endswith("/login")
        return self.requests.wait_s(client, now_s) or (self.logins.wait_s(client, now_s) if is_login else 0)


_traffic_of = lru_cache(maxsize=16)(_Traffic)


class _MonitoringMiddleware:
    """Gives a request its id, holds it to the rate limits, and then counts and logs it."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        traffic, client = _traffic_of(scope["app"].state.service), client_of((scope.get("client") or [""])[0])
        # Any other text could be a patient's identifier.
        given = Headers(scope=scope).get("x-request-id", "")
        request_id = given if _UUID.fullmatch(given) else str(uuid.uuid4())
        started_s, code = time.perf_counter(), 500

        async def send_with_id(message: Message) -> None:
            nonlocal code
            if message["type"] == "http.response.start":
                code = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", request_id.encode())]
            await send(message)

        answer, token = self.app, logs.request_id.set(request_id)
        if wait_s := traffic.wait_s(scope, client):
            error = ThrottledError(f"Too many requests. Try again in {wait_s} seconds.", wait_s)
            answer = web.refusal_response(Request(scope), error)
        try:
            await answer(scope, receive, send_with_id)
        finally:
            _record(traffic, scope, client, code, time.perf_counter() - started_s)
            logs.request_id.reset(token)


def _record(traffic: _Traffic, scope: Scope, client: str, code: int, duration_s: float) -> None:
    method, route = scope["method"] if scope["method"] in HTTPMethod.__members__ else "other", _template(scope)
    # A 200 among a randomiser's 304s would show that the allocation has changed, and so that an arm was suspended.
    code = 200 if code == 304 else code
    traffic.answers.labels(method, route, code).inc()
    traffic.durations.labels(method, route).observe(duration_s)
    if route not in _PROBES or code != 200:
        user = getattr(scope.get("state", {}).get("actor"), "name", None)
        fields = {"method": method, "route": route, "status": code, "duration_ms": round(1000 * duration_s, 1)}
        _log.info("%s %s %d", method, route, code, extra={"fields": fields | {"client": client, "user": user}})


def _template(scope: Scope) -> str:
    """Return the route's path template for the log. The address itself may hold a patient's identifier or a reason."""
    template = getattr(scope.get("route"), "path", None)
    if template is None:
        return "unmatched"
    # A route does not know the prefix that its router was included under.
    return f"/v1{template.removeprefix('/v1')}" if scope["path"].startswith("/v1/") else template


async def _health() -> Response:
    return JSONResponse({"status": "ok"})


async def _ready(request: Request) -> Response:
    if reason := await run_quick_read(status.why_not_ready, request.app.state.service):
        raise UnavailableError(reason)
    return JSONResponse({"status": "ready"})


def _metrics(request: Request) -> Response:
    service: Service = request.app.state.service
    if token := service.settings.metrics_token:
        given = request.headers.get("authorization", "").encode("latin-1")
        if not secrets.compare_digest(given, f"Bearer {token.get_secret_value()}".encode()):
            raise UnauthenticatedError("Send PROP_METRICS_TOKEN, as the header Authorization: Bearer TOKEN.")
    return Response(generate_latest(_traffic_of(service)), media_type=CONTENT_TYPE_PLAIN_0_0_4)
