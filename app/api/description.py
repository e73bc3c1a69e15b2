"""The OpenAPI description, and a page that shows it with no script and nothing from another host."""

import json
from functools import cache
from pathlib import Path
from typing import Any

from fastapi import FastAPI
from fastapi.responses import HTMLResponse, JSONResponse
from jinja2 import Environment, FileSystemLoader
from pydantic import BaseModel

from app.http.problem_details import ProblemDetails
from rules.protocol import Protocol

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"
# Generated clients depend on schemas' names and titles, so these keep the ones of version 1.0.0, by their class's name.
_PUBLISHED_NAMES = {
    "Enrolment": ("rules__protocol__Enrolment", "Enrolment"),
    "EnrolmentStatus": ("app__service__states__Enrolment", "Enrolment"),
}


def install(app: FastAPI) -> None:
    from_routes = app.openapi

    @cache
    def described() -> dict[str, Any]:
        from app.simulation import SimulationRequest  # it brings in the models

        document = _with_published_names(from_routes())
        components = document["components"]
        components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        for model, prefix in ((ProblemDetails, ""), (Protocol, "Sent"), (SimulationRequest, "Sent")):
            components["schemas"] |= _schemas(model, prefix)
        return document

    def openapi() -> JSONResponse:
        return JSONResponse(described())

    def page() -> HTMLResponse:
        templates = Environment(loader=FileSystemLoader(Path(__file__).parent), autoescape=True)
        html = templates.get_template("description.html").render(api=described(), subjects=_by_subject(described()))
        return HTMLResponse(html, headers={"Content-Security-Policy": _POLICY})

    app.openapi = described  # type: ignore[method-assign]
    for prefix in ("", "/v1"):
        app.add_api_route(f"{prefix}/openapi.json", openapi, include_in_schema=False)
        app.add_api_route(f"{prefix}/docs", page, include_in_schema=False)


def _by_subject(document: dict[str, Any]) -> dict[str, list[tuple[str, str, Any]]]:
    """Group the routes by their tags, each as its method, path and description."""
    subjects: dict[str, list[tuple[str, str, Any]]] = {}
    for path, methods in document["paths"].items():
        for method, route in methods.items():
            subjects.setdefault(route.get("tags", ["Monitoring"])[0], []).append((method, path, route))
    return subjects


def _with_published_names(document: dict[str, Any]) -> dict[str, Any]:
    text = json.dumps(document)
    for name, (published, _) in _PUBLISHED_NAMES.items():
        text = text.replace(f'"#/components/schemas/{name}"', f'"#/components/schemas/{published}"')
    renamed = json.loads(text)
    schemas = renamed["components"]["schemas"]
    for name, (published, title) in _PUBLISHED_NAMES.items():
        schemas[published] = schemas.pop(name) | {"title": title}
    return renamed


def _schemas(model: type[BaseModel], prefix: str) -> dict[str, Any]:
    schema = model.model_json_schema(ref_template=f"#/components/schemas/{prefix}{{model}}")
    return {prefix + name: part for name, part in (schema.pop("$defs", {}) | {model.__name__: schema}).items()}
