"""The protocol holds every number that the rules and the models take from the trial's design."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, Field

from rules.pkpd import Pkpd
from rules.regimens import Regimen
from rules.sections import (
    MAX_DOSES,
    MAX_PATIENTS,
    MAX_REGIMENS,
    Conflict,
    Count,
    FollowUp,
    Hours,
    Name,
    Number,
    Positive,
    Probability,
    Section,
    increases,
)
from rules.sections import MAX_FOLLOW_UP_H as MAX_FOLLOW_UP_H

CONTROL = "control"
CALENDAR_TIME = "calendar_time"
SITE = "site"


def _known_zone(name: str) -> str:
    """The name as the time zone database spells it."""
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        if spelt := next((zone for zone in available_timezones() if zone.casefold() == name.casefold()), None):
            return spelt
        raise ValueError("is not a time zone name, such as UTC or Europe/Paris") from None
    return name


class Enrolment(Section):
    """Without `control_share`, control gets 1 / (K + 1) while K arms are open."""

    maximum: Count = Field(ge=2)
    interim_every: Annotated[Count, Field(ge=1)] | None = None
    interim_at: tuple[Annotated[Count, Field(ge=1)], ...] | None = Field(None, max_length=200)
    minimum_per_arm: Count
    max_added_arms: Count = Field(0, le=MAX_REGIMENS)
    extra_per_added_arm: Count = 0
    added_exposure_limit: Annotated[Number, Field(ge=1, le=100)] | None = None
    allocation: Literal["adaptive", "fixed"] = "adaptive"
    least_share: Probability = 0.0
    control_share: Annotated[Number, Field(gt=0, lt=1)] | None = None
    cut_delay_h: Hours = 0.0
    planned_per_month: Positive | None = None

    def _conflicts(self) -> Iterator[Conflict]:
        if self.minimum_per_arm > self.maximum:
            yield "minimum_per_arm", f"{self.minimum_per_arm} is above the trial's maximum ({self.maximum})"
        if self.maximum + self.max_added_arms * self.extra_per_added_arm > MAX_PATIENTS:
            yield "extra_per_added_arm", f"would take the trial past the limit of {MAX_PATIENTS} patients"
        if self.interim_at is None and self.interim_every is None:
            yield "interim_every", "is needed, unless interim_at lists the interims"
        elif self.interim_at is not None and self.interim_every is not None:
            yield "interim_at", "stands in place of interim_every; give only one of them"
        largest = self.maximum + self.max_added_arms * self.extra_per_added_arm
        if self.interim_at and not increases((*self.interim_at, largest)):
            yield "interim_at", f"must increase, and stay below the most patients that the trial can have ({largest})"


class RandomisationRule(Section):
    """How an arm is drawn from the target shares. `stratify_by` names `site`, or covariates that have few values."""

    method: Literal["simple", "balanced"] = "simple"
    stratify_by: tuple[Name, ...] = Field((), max_length=5)

    def _conflicts(self) -> Iterator[Conflict]:
        if self.stratify_by and self.method == "simple":
            yield "stratify_by", "has no effect on simple draws; set method to balanced"
        if len(set(self.stratify_by)) < len(self.stratify_by):
            yield "stratify_by", "names a factor twice"
        for name in self.stratify_by:
            if name != SITE and name.casefold() in (SITE, "sites", "centre", "center", "site_id"):
                yield "stratify_by", f'"{name}" would be read as a numeric covariate; write {SITE}'


class Prior(Section):
    mean: Number = Field(ge=-100, le=100)
    sd: Number = Field(ge=1e-3, le=100)


class CountedEvents(Section):
    minimum_grade: Count = Field(1, ge=1, le=5)
    related_only: bool = False


class ToxicityPriors(Section):
    alpha0: Prior
    log_alpha1: Prior
    alpha2: Prior


class Toxicity(Section):
    """`intervals_h` gives the start of each interval. By default they are the longest schedule's dose times."""

    follow_up_h: FollowUp
    counts: CountedEvents = CountedEvents()
    acute_limit: Probability = Field(gt=0, lt=1)
    cumulative_limit: Probability = Field(gt=0, lt=1)
    stop_probability: Probability = Field(gt=0)
    observed_stop_probability: Annotated[Probability, Field(gt=0.5)] | None = None
    priors: ToxicityPriors
    intervals_h: tuple[Hours, ...] | None = Field(None, min_length=1, max_length=MAX_DOSES)
    suspend_unsafe_arms: bool = True

    def _conflicts(self) -> Iterator[Conflict]:
        if self.acute_limit > self.cumulative_limit:
            yield "acute_limit", f"{self.acute_limit:g} is above cumulative_limit ({self.cumulative_limit:g})"
        if self.intervals_h and (self.intervals_h[0] != 0 or not increases((*self.intervals_h, self.follow_up_h))):
            yield "intervals_h", "must start at 0, increase, and stay below follow_up_h"


class ModelWeights(Section):
    pd: Probability = 0.5
    exposure: Probability = 0.5

    def _conflicts(self) -> Iterator[Conflict]:
        if abs(self.pd + self.exposure - 1) > 1e-6:
            yield "pd", f"pd ({self.pd:g}) and exposure ({self.exposure:g}) must add up to 1"


class EfficacyPriors(Section):
    log_scale_h: Prior
    shape: Prior
    beta_pd: Prior | None = None
    beta_exposure: Prior
    beta_death: Prior = Prior(mean=0, sd=1)


class Efficacy(Section):
    """`weibull` is the paper's model. `prior_patients` weighs the competing-risks model's guess at its baselines."""

    model: Literal["weibull", "competing_risks"] = "weibull"
    follow_up_h: FollowUp
    margin: Probability = Field(lt=1)
    graduate_probability: Probability = Field(gt=0)
    futility_probability: Probability
    model_weights: ModelWeights | None = None
    priors: EfficacyPriors
    sceptical_beta_sd: Number = Field(0.5, ge=1e-3, le=100)
    sustained_h: Hours = 0.0
    adjust_for: tuple[Name, ...] = Field((), max_length=20)
    support_probability: Probability | None = None
    prior_patients: Number = Field(2.0, ge=1e-3, le=MAX_PATIENTS)

    @property
    def has_competing_risks(self) -> bool:
        return self.model == "competing_risks"

    @property
    def support_threshold(self) -> float:
        """The assigned analysis must give P(gain ≥ margin) of at least this for an arm to graduate."""
        return self.graduate_probability if self.support_probability is None else self.support_probability

    @property
    def adjusted_covariates(self) -> tuple[str, ...]:
        """The patient columns in `adjust_for`."""
        return tuple(name for name in self.adjust_for if name != CALENDAR_TIME)

    def _conflicts(self) -> Iterator[Conflict]:
        for key in ("adjust_for", "support_probability"):
            if not self.has_competing_risks and getattr(self, key) not in ((), None):
                yield key, "needs model: competing_risks"
        if len(set(self.adjust_for)) < len(self.adjust_for):
            yield "adjust_for", "names a covariate twice"
        for name in self.adjust_for:
            if name.casefold() in ("patient_id", "arm", "randomised_at", "site"):
                yield "adjust_for", f'takes {CALENDAR_TIME} and numeric measurements, and "{name}" is not one'
        if self.futility_probability >= self.graduate_probability:
            cause = f"{self.futility_probability:g} must be below graduate_probability ({self.graduate_probability:g})"
            yield "futility_probability", cause
        if self.priors.shape.mean <= 0:
            yield "priors.shape.mean", "must be above 0, as a Weibull shape is"


class Deaths(Section):
    """Thresholds on P(more deaths than control). Without `stop_probability`, deaths only warn."""

    expected: Probability = Field(0.1, gt=0, lt=1)  # the prior guess at ICU mortality by the end of follow-up
    warn_probability: Probability = Field(0.90, gt=0.5)
    stop_probability: Annotated[Probability, Field(gt=0.5)] | None = None


class Monitoring(Section):
    """Safety checks between interims. In them, `stop_probability` takes the place of `toxicity.stop_probability`."""

    each_event: bool = False
    stop_probability: Probability = Field(0.95, gt=0)


class DataEntry(Section):
    """What a file cannot say for itself. `covariates` are patient columns to keep, beyond those of the PK/PD model."""

    date_order: Literal["day_first", "month_first"] | None = None
    decimal_mark: Literal[".", ","] | None = None
    assumed_hour: Annotated[Count, Field(le=23)] | None = None
    covariates: tuple[Name, ...] = Field(("weight_kg",), max_length=50)
    unread_columns: Literal["warn", "block"] = "warn"


class Protocol(Section):
    id: str = Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$")
    title: str = Field(min_length=1, max_length=300, pattern=r"^[^\x00]*$")
    time_zone: Annotated[str, AfterValidator(_known_zone)] = "UTC"
    adoption: Literal["dsmb", "automatic"] = "dsmb"
    alerts: Literal["warn", "hold"] = "warn"
    amendments: Literal["sponsor", "chair_approves"] = "sponsor"
    engine: Literal["quadrature", "nuts"] = "quadrature"
    regimens: dict[Name, Regimen] = Field(min_length=1, max_length=MAX_REGIMENS)
    starting_regimens: tuple[Name, ...] = Field(min_length=1)
    reference_regimen: Name
    sites: tuple[Name, ...] = Field((), max_length=500)
    enrolment: Enrolment
    randomisation: RandomisationRule = RandomisationRule()
    pkpd: Pkpd
    toxicity: Toxicity
    efficacy: Efficacy
    deaths: Deaths = Deaths()
    monitoring: Monitoring = Monitoring()
    data: DataEntry = DataEntry()

    @property
    def toxicity_edges_h(self) -> tuple[float, ...]:
        """The G + 1 bounds of the toxicity intervals, in hours from the first dose."""
        end_h = self.toxicity.follow_up_h
        longest = max((regimen.at_h for regimen in self.regimens.values()), key=lambda at_h: (len(at_h), at_h))
        return (*(start for start in self.toxicity.intervals_h or longest if start < end_h), end_h)

    @property
    def prior_model_weights(self) -> dict[str, float]:
        """The efficacy models in use, with their prior weights."""
        weights = self.efficacy.model_weights or ModelWeights()
        if not self.pkpd.biomarker_output:
            return {"exposure": 1.0}
        return {name: weight for name, weight in weights.model_dump().items() if weight > 0}

    @property
    def dosing_covariates(self) -> tuple[str, ...]:
        """The baseline covariates that set the dose of any regimen."""
        return tuple(dict.fromkeys(name for regimen in self.regimens.values() for name in regimen.covariate_names))

    def require_dosing_covariates(self, covariates: Mapping[str, float]) -> None:
        """Raise DosingCovariateError unless these covariates set the doses of every regimen."""
        for regimen in self.regimens.values():
            if regimen.covariate_names:
                regimen.planned_amounts_mg(covariates)

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The numeric patient columns that the trial keeps."""
        stratifying = (name for name in self.randomisation.stratify_by if name != SITE)
        modelled = (*self.pkpd.covariate_names, *self.efficacy.adjusted_covariates)
        return tuple(dict.fromkeys((*self.data.covariates, *modelled, *self.dosing_covariates, *stratifying)))

    def listed_site(self, name: str) -> str | None:
        """The site as `sites` spells it, whatever the case of `name`, or None if it is not listed."""
        return next((site for site in self.sites if site.casefold() == name.casefold()), None)

    def _conflicts(self) -> Iterator[Conflict]:
        yield from self._regimen_conflicts()
        if len({site.casefold() for site in self.sites}) < len(self.sites):
            yield "sites", "names a site twice"
        most_arms = len(self.starting_regimens)
        least, control = self.enrolment.least_share, self.enrolment.control_share
        if control and least * most_arms + control > 1 + 1e-9:
            yield "enrolment.least_share", f"{most_arms} arms cannot each have that share beside control's {control:g}"
        elif not control and least * (most_arms + 1) > 1 + 1e-9:
            yield "enrolment.least_share", f"{most_arms} arms and control cannot each have that share"
        if "pd" in self.prior_model_weights and not self.efficacy.priors.beta_pd:
            yield "efficacy.priors.beta_pd", "is needed while the pd model has any weight"
        if not self.pkpd.biomarker_output and self.efficacy.model_weights and self.efficacy.model_weights.exposure == 0:
            yield "efficacy.model_weights", "gives all weight to the pd model, but pkpd has no biomarker"

    def _regimen_conflicts(self) -> Iterator[Conflict]:
        for key, names in (
            ("starting_regimens", self.starting_regimens),
            ("reference_regimen", [self.reference_regimen]),
        ):
            yield from ((key, f'"{name}" is not one of the regimens') for name in names if name not in self.regimens)
        if len(set(self.starting_regimens)) < len(self.starting_regimens):
            yield "starting_regimens", "names a regimen twice"
        for name, regimen in self.regimens.items():
            if name.casefold() == CONTROL:
                yield "regimens", f'"{name}" is the name of the control arm'
            if self.pkpd.route == "infusion" and not any(regimen.durations_h):
                yield f"regimens.{name}.duration_h", "is needed, since pkpd.route is infusion"
            if self.pkpd.route not in ("infusion", None) and any(regimen.durations_h):
                yield f"regimens.{name}.duration_h", f"is for infusions, and pkpd.route is {self.pkpd.route}"
        end_h, edges = self.toxicity.follow_up_h, set(self.toxicity_edges_h)
        loose = [name for name, r in self.regimens.items() if not {t for t in r.at_h if t < end_h} <= edges]
        if loose and not self.toxicity.intervals_h:
            yield (
                "toxicity.intervals_h",
                f"is needed, since the longest schedule lacks dose times of {', '.join(loose)}",
            )
