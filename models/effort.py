"""`Effort` chooses between full accuracy and a quicker, coarser run of the numerical methods."""

from enum import StrEnum


class Effort(StrEnum):
    """Each model maps these to its own iteration counts and grid sizes. The models themselves never change."""

    FULL = "full"
    QUICK = "quick"
