"""The quadrature raises this error in place of returning an inaccurate number."""


class QuadratureError(ArithmeticError):
    """A posterior could not be integrated to the accuracy that is promised."""
