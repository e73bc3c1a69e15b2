"""One request for a page: who is asking, what they typed, and the ways to answer."""

from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote, unquote

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from starlette.datastructures import ImmutableMultiDict

from app.http.guard import LARGEST_NUMBER
from app.http.problem_details import HttpProblem
from app.intake.tables.batches import SourceFile
from app.problems import InvalidInputError, Problem
from app.service.access import Actor, Permission
from app.service.chain import sha256
from app.service.core import Service
from app.service.errors import ConflictError
from app.web import cookies, rendering

NOBODY = Actor("", "")
_NOTICE_SECONDS = 60


@dataclass
class Visit:
    """One request for a page. `files` are by field. `failure` is set when the request was refused."""

    request: Request
    actor: Actor = NOBODY
    cookie: str = ""
    form: ImmutableMultiDict[str, str] = field(default_factory=ImmutableMultiDict)
    files: list[tuple[str, SourceFile]] = field(default_factory=list)
    failure: HttpProblem | None = None

    @property
    def service(self) -> Service:
        return self.request.app.state.service

    @property
    def caller(self) -> tuple[Service, Actor]:
        """The first two arguments of every use case."""
        return self.service, self.actor

    @property
    def trial_id(self) -> str | None:
        return self.request.path_params.get("trial_id")

    @property
    def form_token(self) -> str:
        return cookies.form_token(self.cookie)

    @property
    def first_step(self) -> str | None:
        """The page on which the user must act before their roles count, if there is one."""
        if self.actor.must_change_password:
            return "/account"
        return "/account/second-factor" if self.actor.needs_second_factor else None

    def may(self, permission: str) -> bool:
        """Whether to show a control: the user has the permission in this page's trial, or in any if it has none."""
        needed = Permission[permission]
        return self.actor.may(needed, self.trial_id) if self.trial_id else self.actor.may_somewhere(needed)

    def typed(self, name: str, default: Any = "") -> Any:
        """A field of the form that was sent. Browsers send a line break as CR LF."""
        return self.form[name].replace("\r\n", "\n") if name in self.form else default

    def asked(self, name: str) -> str:
        return self.request.query_params.get(name, "")

    def number(self, name: str) -> int | None:
        """A whole number from the form, or else from the address. None if it is blank."""
        text = (self.typed(name) or self.asked(name)).strip()
        if text and not (text.isdecimal() and len(text) < 20 and int(text) <= LARGEST_NUMBER):
            raise self.fault(name, f"must be a whole number, at most {LARGEST_NUMBER:,}")
        return int(text) if text else None

    @staticmethod
    def fault(name: str, cause: str) -> InvalidInputError:
        return InvalidInputError([Problem(cause, column=name)])

    def require_seen(self, shown_now: str, otherwise: str) -> None:
        """Refuse a confirmation if what the user previewed no longer has the `fingerprint` `shown_now`."""
        if self.typed("seen") != shown_now:
            raise ConflictError(f"Nothing was done. {otherwise}", "stale_preview")

    def faults(self, name: str) -> list[Problem]:
        return [problem for problem in self.failure.problems if problem.column == name] if self.failure else []

    def page(self, template: str, **values: Any) -> Response:
        notice = unquote(self.request.cookies.get(cookies.NOTICE, ""))
        html = rendering.render(template, visit=self, notice=notice, **values)
        response = HTMLResponse(html.encode(errors="replace"), self.failure.status if self.failure else 200)
        if notice:
            cookies.forget(response, cookies.NOTICE)
        return response

    def go(self, path: str, notice: str = "") -> Response:
        """Redirect after a change, so that reloading repeats nothing.

        `notice` is shown once and must hold no result.
        """
        response = RedirectResponse(path, 303)
        if notice:
            cookies.keep(response, cookies.NOTICE, quote(notice), _NOTICE_SECONDS)
        return response


def fingerprint(*shown: object) -> str:
    """Hash what a preview shows. Its form carries the hash, so that people confirm only what they saw."""
    return sha256(repr(shown))
