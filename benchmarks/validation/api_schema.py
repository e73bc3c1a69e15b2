"""Schemathesis on the whole API, in every role and on both databases. Arguments: examples, then the seed."""

import sys
from collections import Counter

from benchmarks.tables import conclude, print_table
from tests.support.fuzzing import fuzz
from tests.support.served import databases, scratch_settings


def main(examples: int = 15, seed: int = 1) -> None:
    rows, misses = [], []
    for offset, database in enumerate(databases()):
        with scratch_settings(database) as settings:
            found = fuzz(settings, examples, seed + offset)
        answers = sum(found.statuses.values(), Counter())
        succeeded = len(found.statuses) - len(found.never_succeeded)
        by_status = ", ".join(f"{status}: {count}" for status, count in sorted(answers.items()))
        rows.append([database, len(found.statuses), succeeded, answers.total(), by_status, len(found.failures)])
        misses += [f"{database}: {failure}" for failure in found.failures]
        misses += [f"{database}: {label} only gave {dict(found.statuses[label])}" for label in found.never_succeeded]
    header = ["Database", "Operations", "That also succeeded", "Requests", "Answers by status", "Failures"]
    print_table("Schemathesis, in seven roles and with no token", header, rows)
    conclude(misses)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
