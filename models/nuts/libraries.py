"""This module imports PyMC, nutpie and ArviZ quietly, set up to need neither a C compiler nor a
writable home folder.
"""

import os
import shlex
import warnings

from models.caches import can_be_written, provide_cache_folder


def _prepare_environment() -> None:
    """Set the variables that the libraries read at import. PyTensor takes the last of a repeated flag, so the user's
    own flags win.
    """
    cache, flags = provide_cache_folder(), ["cxx="]
    if not can_be_written("~/.pytensor"):
        flags.append(f"base_compiledir={shlex.quote(str(cache / 'pytensor'))}")
    os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, [*flags, os.environ.get("PYTENSOR_FLAGS")]))
    if os.path.expanduser("~") == "~":  # noqa: PTH111
        # PyTensor and ArviZ look for their settings in the home folder, and fail for a user who has none.
        os.environ["HOME"] = str(cache)


_prepare_environment()
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import arviz as az
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt
    from nutpie.compiled_pyfunc import from_pyfunc
    from pytensor import config
    from pytensor.gradient import grad
    from pytensor.graph.replace import clone_replace

__all__ = ["az", "clone_replace", "config", "from_pyfunc", "grad", "nutpie", "pm", "pt"]
