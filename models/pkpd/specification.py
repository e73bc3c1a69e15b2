"""Which population model to fit. Light enough to import while reading a protocol."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Route = Literal["oral", "bolus", "infusion"]
Elimination = Literal["linear", "michaelis_menten"]
ErrorModel = Literal["additive", "proportional", "combined1", "combined2"]
Action = Literal["inhibits_production", "stimulates_production", "inhibits_loss", "stimulates_loss"]


@dataclass(frozen=True)
class Turnover:
    """dy/dt = kin - kout·y, with one of the two terms scaled by 1 ∓ imax·C^hill / (ic50^hill + C^hill).

    `imax` and `hill` are held at the value given, or estimated where it is None.
    """

    action: Action = "inhibits_production"
    imax: float | None = 1.0
    hill: float | None = 1.0


@dataclass(frozen=True)
class Structure:
    """The equations for one patient."""

    route: Route = "oral"
    elimination: Elimination = "linear"
    compartments: int = 1
    lag: bool = False
    turnover: Turnover | None = None

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of a patient's parameters, in the order of every parameter array's columns."""
        names = ["ka"] if self.route == "oral" else []
        names += ["cl", "v"] if self.elimination == "linear" else ["vmax", "km", "v"]
        names += ["q", "v2"] if self.compartments == 2 else []
        names += ["tlag"] if self.lag else []
        if self.turnover:
            names += ["kin", "kout", "ic50"]
            names += [name for name in ("imax", "hill") if getattr(self.turnover, name) is None]
        return tuple(names)


@dataclass(frozen=True)
class CovariateEffect:
    """Multiplies a parameter by (x / reference)^β (`power`) or by exp(β·(x - reference)) (`exponential`).

    β is held at `coefficient`, or estimated where that is None.
    """

    parameter: str
    covariate: str
    reference: float
    form: Literal["power", "exponential"] = "power"
    coefficient: float | None = None

    @property
    def name(self) -> str:
        return f"beta_{self.parameter}_{self.covariate}"


@dataclass(frozen=True)
class PopulationModel:
    """A structure, how its parameters vary between patients, and how measurements scatter around it.

    `fixed` holds population values by their reported names, such as `ka`, `omega_ka` or `pk_additive`.
    Each group in `correlated` has a full covariance matrix, reported as `corr_cl_v` and the like.
    """

    structure: Structure
    pk_error: ErrorModel
    pd_error: ErrorModel | None = None
    covariates: tuple[CovariateEffect, ...] = ()
    fixed: Mapping[str, float] = field(default_factory=dict)
    no_variability: tuple[str, ...] = ()
    correlated: tuple[tuple[str, ...], ...] = ()

    def problems(self, initial: Mapping[str, float]) -> list[tuple[str, str]]:
        """Everything that makes this model, or these initial values, unusable, as (key, cause)."""
        known = self.structure.parameters
        return [
            (f"initial.{name}", f"is not a parameter of this model, which has {', '.join(known)}")
            for name in initial
            if name.removeprefix("omega_") not in known and not name.startswith(("pk_", "pd_", "beta_", "corr_"))
        ]
