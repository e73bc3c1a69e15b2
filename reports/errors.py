"""These errors tell an operator why a document could not be made. The module imports no heavy library."""


class ReportError(Exception):
    """Its message is complete, and is shown without a traceback."""


class MissingLibraryError(ReportError):
    """A system library that PDF rendering needs is not installed."""


class SigningError(ReportError):
    """A key cannot be used, a document cannot take this signature, or the timestamp server failed."""
