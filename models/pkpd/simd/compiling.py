"""These decorators compile the PK/PD kernels and cache them on disk. An edit to any compiled source
renews the cache.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import cfunc, njit

from models.compiling import compiled
from models.pkpd.specification import PHI_LIMIT

_PACKAGE = Path(__file__).parents[1]
_COMPILED_SOURCES = (
    "simd/compiling.py",
    "simd/vector.py",
    "simd/functions.py",
    "structural/dose_events.py",
    "structural/machine_code.py",
    "structural/integrator.py",
    "structural/solver.py",
    "saem/residuals.py",
    "saem/likelihood.py",
    "saem/sampler.py",
)

# Division by zero gives inf, as in NumPy. A proposal that leads there is rejected, and raises nothing.
_INTERNAL: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": True}
# Numba would count a reference to every array of a `Study` at each call, which takes much of a kernel's time. This
# turns the counting off, so a function that has it must not make or return an array.
_UNCOUNTED: dict[str, Any] = _INTERNAL | {"_nrt": False}
_COUNTED: dict[str, Any] = _INTERNAL | {"_nrt": True}

# For functions that only compiled code calls. The first kind is copied into each caller. Only the last makes arrays.
inline: Callable[..., Callable[..., Any]] = njit(forceinline=True, **_UNCOUNTED)
routine: Callable[..., Callable[..., Any]] = njit(**_UNCOUNTED)
allocating: Callable[..., Callable[..., Any]] = njit(**_COUNTED)


@cache
def _source_digest() -> str:
    # A missing file must raise: were it skipped, its edits would go unnoticed and Numba would serve stale code.
    code = b"".join((_PACKAGE / source).read_bytes() for source in _COMPILED_SOURCES)
    return hashlib.sha256(code + repr(PHI_LIMIT).encode()).hexdigest()[:12]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, and keep the machine code for the next process."""
    # Numba watches only the file that defines a function, not those it calls into. It names the cache entry after
    # the function, so a digest in the name retires the entry when any of them changes.
    function.__qualname__ += f"_{_source_digest()}"
    return compiled(no_cfunc_wrapper=True)(function)


def callback(function: Callable[..., Any]) -> Any:
    """Compile a function of one pointer to floats, which generated code calls by its `address`."""
    function.__qualname__ += f"_{_source_digest()}"
    signature = "void(CPointer(float64))"
    try:
        return cfunc(signature, cache=True, error_model="numpy")(function)
    except RuntimeError:  # no cache folder is writable
        return cfunc(signature, error_model="numpy")(function)
