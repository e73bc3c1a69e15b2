"""Installation qualification: an installed copy checks itself against the reference cases that ship with it."""

from app.operations.qualification.run import qualify

__all__ = ["qualify"]
