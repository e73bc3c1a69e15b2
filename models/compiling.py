"""Numba's compiler, with its code kept on disk for the next process."""

from collections.abc import Callable
from typing import Any

from numba import njit

Function = Callable[..., Any]


def compiled(**options: Any) -> Callable[[Function], Function]:
    """`njit`, with division by zero giving inf as in NumPy. Where no cache can be written, each process compiles.

    Numba watches only the file that defines a function, and misses an edit to compiled code that it calls in another.
    """

    def decorate(function: Function) -> Function:
        try:
            return njit(cache=True, error_model="numpy", **options)(function)
        except RuntimeError:  # neither the installation nor the user's cache folder is writable
            return njit(error_model="numpy", **options)(function)

    return decorate
