"""Large arrays are processed in batches that fit in the processor's cache."""

from collections.abc import Iterator

_BATCH_NUMBERS = 120_000


def in_batches(count: int, numbers_each: int) -> Iterator[slice]:
    """Split `count` items into slices that fit in the cache, when each item takes `numbers_each` floats."""
    step = max(_BATCH_NUMBERS // max(numbers_each, 1), 1)
    return (slice(start, start + step) for start in range(0, count, step))
