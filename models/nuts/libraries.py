"""PyMC and its companions, imported quietly, and set up to need neither a C compiler nor a writable home folder."""

import atexit
import os
import shutil
import tempfile
import warnings
from pathlib import Path


def _prepare_environment() -> None:
    """These are read once, at import. Whatever the user has set wins."""
    flags = ["cxx="]
    if not os.access(Path("~").expanduser(), os.W_OK):
        if not (cache := os.environ.get("XDG_CACHE_HOME")):
            cache = os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="prop-cache-")
            atexit.register(shutil.rmtree, cache, ignore_errors=True)
        flags.append(f"base_compiledir={Path(cache) / 'pytensor'}")
        os.environ.setdefault("MPLCONFIGDIR", str(Path(cache) / "matplotlib"))
    os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, [*flags, os.environ.get("PYTENSOR_FLAGS")]))


_prepare_environment()
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import arviz as az
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt
    from nutpie.compiled_pyfunc import from_pyfunc
    from pytensor.gradient import grad
    from pytensor.graph.replace import clone_replace

__all__ = ["az", "clone_replace", "from_pyfunc", "grad", "nutpie", "pm", "pt"]
