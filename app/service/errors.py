"""The errors that refuse a request. A message may depend on a closed result only if no blinded role can get it."""


class RefusedError(Exception):
    """The service refuses a request. `code` is a stable word for programs, and the message is for people."""

    status = 400
    code = "refused"

    def __init__(self, message: str, code: str | None = None) -> None:
        super().__init__(message)
        self.code = code or self.code


class UnauthenticatedError(RefusedError):
    status = 401
    code = "unauthenticated"


class ForbiddenError(RefusedError):
    status = 403
    code = "forbidden"


class NotFoundError(RefusedError):
    status = 404
    code = "not_found"


class ConflictError(RefusedError):
    """The request is well formed, but not possible in the present state."""

    status = 409
    code = "conflict"


class ThrottledError(RefusedError):
    status = 429
    code = "throttled"

    def __init__(self, message: str, retry_after_s: int) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


class UnavailableError(RefusedError):
    status = 503
    code = "unavailable"
