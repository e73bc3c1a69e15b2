"""The web pages. They call the same use cases as the API, and so stand behind the same firewall."""

from app.web.routing import refusal_response
from app.web.site import install

__all__ = ["install", "refusal_response"]
