"""Markdown tables, and the verdict that ends a study or a benchmark."""

import sys
from collections.abc import Iterable, Sequence
from typing import NoReturn

SKIPPED = 77  # the exit status that Automake gives this meaning


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
    sys.stdout.flush()


def conclude(misses: Sequence[str]) -> None:
    """Name each missed target, and exit 1 if there is any."""
    print("", *(f"MISSED: {miss}" for miss in misses), sep="\n")
    sys.exit(bool(misses))


def skip(needed: str) -> NoReturn:
    print(f"Skipped: this study needs {needed}.")
    sys.exit(SKIPPED)
