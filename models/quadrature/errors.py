"""How the quadrature refuses to give a number that it cannot vouch for."""


class QuadratureError(ArithmeticError):
    """A posterior could not be integrated to the accuracy that is promised."""
