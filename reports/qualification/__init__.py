"""The qualification report lists the reference cases that an installation was tested on, and its results."""

from reports.qualification.document import qualification_report
from reports.qualification.result import Case, Check, Qualification

__all__ = ["Case", "Check", "Qualification", "qualification_report"]
