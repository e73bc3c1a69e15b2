"""How hard the numerical methods work."""

from enum import StrEnum


class Effort(StrEnum):
    """Each model maps these to its own iteration counts and grid sizes. The models themselves never change."""

    FULL = "full"
    QUICK = "quick"
