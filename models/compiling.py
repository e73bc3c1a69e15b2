"""This module compiles functions with Numba, and keeps the machine code on disk for the next process."""

from collections.abc import Callable
from typing import Any

from numba import njit

Function = Callable[..., Any]


def compiled(**options: Any) -> Callable[[Function], Function]:
    """Compile with `njit`, so that division by zero gives inf as in NumPy. If no cache can be written, each process
    compiles for itself.

    Numba watches only the file that defines a function, and misses an edit to compiled code that it calls in another.
    """

    def decorate(function: Function) -> Function:
        try:
            return njit(cache=True, error_model="numpy", **options)(function)
        except RuntimeError:  # neither the installation nor the user's cache folder is writable
            return njit(error_model="numpy", **options)(function)

    return decorate
