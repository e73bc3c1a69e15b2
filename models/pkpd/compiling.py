"""How this package's numerical code is compiled, and cached on disk."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit

_COMPILED_MODULES = ("compiling", "lanes", "elementary", "solver", "population", "likelihood", "sampler")

# Division by zero gives inf, as in NumPy. A proposal that leads there is rejected, and raises nothing.
inline = njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
routine = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@cache
def _source_digest() -> str:
    sources = (Path(__file__).with_name(f"{name}.py") for name in _COMPILED_MODULES)
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources if path.exists())).hexdigest()[:12]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, and keep the machine code for the next process."""
    # Numba watches only the file that defines a function, not those it calls into. It names the cache entry after
    # the function, so a digest in the name retires the entry when any of them changes.
    function.__qualname__ += f"_{_source_digest()}"
    try:
        return njit(error_model="numpy", no_cfunc_wrapper=True, cache=True)(function)
    except RuntimeError:  # neither the installation nor the user's cache folder is writable
        return njit(error_model="numpy", no_cfunc_wrapper=True)(function)
