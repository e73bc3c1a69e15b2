"""These checks refuse arrays that a model cannot use."""

import numpy as np

from models.arrays import Array


def require_array(name: str, values: Array, shape: tuple[int | None, ...], least: float = -np.inf) -> None:
    """Refuse a wrong shape (None stands for any length), or a value that is not finite or is below `least`."""
    if values.ndim != len(shape) or any(want not in (None, got) for want, got in zip(shape, values.shape, strict=True)):
        raise ValueError(f"{name} has shape {values.shape}, and should have {shape}")
    if values.size:
        lowest, highest = values.min(), values.max()
        if not (np.isfinite(lowest) and np.isfinite(highest)):
            raise ValueError(f"{name} holds a value that is not finite")
        if lowest < least:
            raise ValueError(f"{name} holds {lowest:g}, and should be at least {least:g}")
