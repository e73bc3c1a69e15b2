"""Helpers for the bodies of requests and responses."""

from typing import Any

from fastapi import Response
from pydantic import BaseModel, ConfigDict

PDF: dict[Any, Any] = {
    "response_class": Response,
    "responses": {200: {"content": {"application/pdf": {"schema": {"type": "string", "format": "binary"}}}}},
}


class Input(BaseModel):
    """The base of request bodies. It refuses unknown keys, so that a misspelt key never falls back to a default."""

    model_config = ConfigDict(extra="forbid")


class Reason(Input):
    reason: str


def yaml_or_json(schema: str) -> dict[str, Any]:
    """Describe for OpenAPI a body that the service parses itself, so that its errors read like a file's."""
    content = {"schema": {"$ref": f"#/components/schemas/Sent{schema}"}}
    return {"required": True, "content": dict.fromkeys(("application/json", "application/yaml"), content)}


def attachment(file_name: str, content: bytes, media_type: str = "application/pdf") -> Response:
    """Send a file as a download. Its name is made of trial ids and numbers, which need no quoting."""
    return Response(
        content, media_type=media_type, headers={"Content-Disposition": f'attachment; filename="{file_name}"'}
    )
