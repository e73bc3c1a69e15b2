"""These models are the result of `prop validate` and its JSON, so their names are public."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, computed_field

Value = bool | int | float | str | None


class Check(BaseModel):
    """One value. Without a tolerance it must equal the expected one. In JSON, a number that is not finite is null."""

    quantity: str
    expected: Value
    actual: Value
    tolerance: float | None = None

    @computed_field  # type: ignore[prop-decorator]
    @property
    def passed(self) -> bool:
        if self.tolerance is None:
            return self.actual == self.expected
        if not (isinstance(self.actual, int | float) and isinstance(self.expected, int | float)):
            return False
        return abs(self.actual - self.expected) <= self.tolerance


class Case(BaseModel):
    """`source` says where the expected values come from. `error` is what stopped the case, if anything did."""

    title: str
    source: str
    checks: list[Check]
    error: str | None = None

    @computed_field  # type: ignore[prop-decorator]
    @property
    def passed(self) -> bool:
        return bool(self.checks) and not self.failures()

    def failures(self) -> list[str]:
        missed = [
            f"{c.quantity} is {c.actual}, and should be {c.expected}{f' ± {c.tolerance:.3g}' if c.tolerance else ''}."
            for c in self.checks
            if not c.passed
        ]
        return missed + ([f"It could not finish. {self.error}"] if self.error else [])


class Qualification(BaseModel):
    """`versions` are those that results depend on, and `packages` everything in the environment."""

    format_version: Literal[1] = 1
    generated_at: datetime
    system: dict[str, str]
    versions: dict[str, str]
    packages: dict[str, str]
    cases: list[Case]
    warnings: list[str] = []

    @computed_field  # type: ignore[prop-decorator]
    @property
    def passed(self) -> bool:
        return bool(self.cases) and all(case.passed for case in self.cases)
