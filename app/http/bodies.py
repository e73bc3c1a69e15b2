"""What the routes' bodies share."""

from typing import Any

from fastapi import Response
from pydantic import BaseModel, ConfigDict

PDF: dict[Any, Any] = {
    "response_class": Response,
    "responses": {200: {"content": {"application/pdf": {"schema": {"type": "string", "format": "binary"}}}}},
}


class Input(BaseModel):
    """A misspelt key is an error, and never silently the default."""

    model_config = ConfigDict(extra="forbid")


class Reason(Input):
    reason: str


def yaml_or_json(schema: str) -> dict[str, Any]:
    """Describes a body that the service reads itself, so that its errors name keys as a file's do."""
    content = {"schema": {"$ref": f"#/components/schemas/Sent{schema}"}}
    return {"required": True, "content": dict.fromkeys(("application/json", "application/yaml"), content)}


def attachment(file_name: str, content: bytes, media_type: str = "application/pdf") -> Response:
    """File names are made of trial ids and numbers, which need no quoting."""
    return Response(
        content, media_type=media_type, headers={"Content-Disposition": f'attachment; filename="{file_name}"'}
    )
