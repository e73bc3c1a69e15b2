"""Work on large arrays in pieces that stay in the processor's cache."""

from collections.abc import Iterator

_BATCH_NUMBERS = 120_000


def in_batches(count: int, numbers_each: int) -> Iterator[slice]:
    """Slices of `count` items that are small enough to work on at once, when each takes `numbers_each` of memory."""
    step = max(_BATCH_NUMBERS // max(numbers_each, 1), 1)
    return (slice(start, start + step) for start in range(0, count, step))
