"""The qualification report: what an installed copy was held against, and how it did."""

from reports.qualification.document import qualification_report
from reports.qualification.result import Case, Check, Qualification

__all__ = ["Case", "Check", "Qualification", "qualification_report"]
