"""The HTTP API: thin handlers over `app.service`."""

from app.api.application import create_app

__all__ = ["create_app"]
