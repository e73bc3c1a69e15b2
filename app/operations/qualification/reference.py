"""A reference case, and how it is run."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from reports.qualification import Case, Check


@dataclass(frozen=True)
class Reference:
    """One reference case. `source` says where its expected values come from."""

    title: str
    source: str
    checks: Callable[[], Iterable[Check]]

    def run(self) -> Case:
        """Run the case. Any exception counts as its failure, so that the other cases still run."""
        case = Case(title=self.title, source=self.source, checks=[])
        try:
            for check in self.checks():
                case.checks.append(check)
        except Exception as error:
            case.error = f"{type(error).__name__}: {error}"[:1000]
        return case


def near(quantity: str, expected: float, actual: float, tolerance: float) -> Check:
    return Check(quantity=quantity, expected=float(expected), actual=float(actual), tolerance=float(tolerance))
