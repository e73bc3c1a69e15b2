"""These parts of a scenario describe the ICU: how sick its patients are, who worsens, who dies, and at which site."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import Field

from models.arrays import Array
from rules.sections import Conflict, Hours, Name, Number, Positive, Probability, Section

LogRatio = Annotated[Number, Field(ge=-20, le=20)]
Correlation = Annotated[Number, Field(gt=-1, lt=1)]
# The hazard per day on day 1, day 2 and so on, from randomisation. The last one holds from then on.
DailyHazards = Annotated[tuple[Annotated[Number, Field(ge=0, le=100)], ...], Field(min_length=1, max_length=366)]


def hazard_by_cell(per_day: tuple[float, ...], edges_h: Array) -> Array:
    """Integrate daily hazards between each pair of edges."""
    days = np.arange(len(per_day) + 1)
    within = np.interp(edges_h / 24, days, np.cumsum((0.0, *per_day)))
    return np.diff(within + per_day[-1] * np.maximum(edges_h / 24 - days[-1], 0))


class Hazard(Section):
    """An event that happens to a share of patients, at a time uniform over the first `within_h` hours."""

    probability: Probability
    within_h: Hours = Field(gt=0)

    def time_h(self, levels: Array) -> Array:
        """The quantile function. Infinity means never."""
        return np.where(levels < self.probability, self.within_h * levels / (self.probability or 1), np.inf)

    def spared(self, time_h: Array) -> Array:
        """The survival function: the probability of no event by `time_h`."""
        return 1 - self.probability * np.minimum(time_h / self.within_h, 1)


class Severity(Section):
    """Each patient has a hidden severity of illness, a standard normal.

    `discharge` and `death` are log hazard ratios per SD. `parameters` and `covariates` give its correlation with the
    random effects of PK/PD parameters and with baseline covariates, such as a score. Their distributions do not change.
    """

    discharge: LogRatio = 0.0
    death: LogRatio = 0.0
    parameters: dict[Name, Correlation] = Field({})
    covariates: dict[Name, Correlation] = Field({})


class Worsening(Hazard):
    """A share of patients worsen, unless they have left the ICU first. These then add to their log hazards."""

    discharge: LogRatio = 0.0
    death: LogRatio = 0.0


class Site(Section):
    """A site enrols in proportion to its `share`. `discharge` and `death` are its log hazard ratios."""

    share: Positive = 1.0
    discharge: LogRatio = 0.0
    death: LogRatio = 0.0


class IcuDeaths(Section):
    """The hazard of death while in the ICU, which competes with discharge.

    With `probability`, the hazards give only the shape: they are scaled so that this share of control patients dies in
    the ICU within `within_h` hours.
    """

    hazard_per_day: DailyHazards | None = None
    probability: Annotated[Probability, Field(gt=0, le=0.95)] | None = None
    within_h: Annotated[Hours, Field(ge=1)] | None = None

    def _conflicts(self) -> Iterator[Conflict]:
        if self.probability is None and self.hazard_per_day is None:
            yield "probability", "is needed, or else hazard_per_day"
        elif (self.probability is None) != (self.within_h is None):
            yield "within_h", "goes with probability: give both or neither"


class Recovery(Section):
    """The biomarker moves as the patient recovers, on every arm.

    At discharge it is `biomarker_ratio` times what it would otherwise be. On the way there, its logarithm moves in step
    with the patient's cumulative hazard of discharge.
    """

    biomarker_ratio: Number = Field(ge=1e-6, le=1e6)
