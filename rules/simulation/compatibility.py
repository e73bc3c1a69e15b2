"""These checks say whether a scenario can be simulated under a protocol, and note where the two differ."""

from collections.abc import Iterator

from rules.protocol import Conflict, Protocol
from rules.records import Analyte
from rules.simulation.scenario import Scenario
from rules.simulation.stays import UnreachableMortalityError, death_scale

_STRUCTURE_KEYS = ("elimination", "compartments", "lag", "pk_error")
_BIOMARKER_KEYS = ("action", "good_direction", "imax", "hill")
_FAR_DOSE_RATIO = 5


def sampling_h(protocol: Protocol, scenario: Scenario, analyte: Analyte) -> tuple[float, ...]:
    """The protocol's sampling times, or else the scenario's. A protocol with no biomarker takes no PD samples."""
    if analyte == "pd" and not protocol.pkpd.pd_error:
        return ()
    key = f"{analyte}_sampling_h"
    return getattr(protocol.pkpd, key) or getattr(scenario.pkpd, key)


def site_shares(protocol: Protocol, scenario: Scenario) -> dict[str, float]:
    """The sites that patients' records name, with their shares of enrolment."""
    return {name: site.share for name, site in scenario.sites.items()}


def conflicts(protocol: Protocol, scenario: Scenario) -> Iterator[Conflict]:
    """Why this pair cannot be simulated, as (the scenario's key, cause)."""
    fitted, true = protocol.pkpd, scenario.pkpd
    if fitted.route != true.route:
        yield "pkpd.route", f"is {true.route}, but the protocol's route is {fitted.route}"
    if fitted.pd_error and not true.pd_error:
        yield "pkpd.pd_error", "is needed, with the biomarker's true values, since the protocol measures a biomarker"
    for name in dict.fromkeys(effect.covariate for effect in fitted.covariates):
        if name not in scenario.covariates:
            yield "covariates", f'needs a distribution for "{name}", which the protocol\'s PK/PD model uses'
        elif not scenario.covariates[name].is_positive and any(
            effect.form == "power" for effect in fitted.covariates if effect.covariate == name
        ):
            yield f"covariates.{name}.minimum", "must be above 0, since the protocol raises this covariate to a power"
    if not sampling_h(protocol, scenario, "pk"):
        yield "pkpd.pk_sampling_h", "is needed, since the protocol gives no PK sampling times"
    if fitted.pd_error and not sampling_h(protocol, scenario, "pd"):
        yield "pkpd.pd_sampling_h", "is needed, since the protocol gives no PD sampling times"
    try:
        if scenario.deaths.in_icu:
            death_scale(scenario)
    except UnreachableMortalityError as error:
        yield "deaths.in_icu.probability", str(error)
    for name in protocol.regimens.keys() & {"pses", "pcs", "pis"}:
        yield "targets", f'cannot be scored, since the protocol\'s regimen "{name}" has the name of a metric'
    for key, names in scenario.targets or ():
        for name in names:
            if name not in protocol.regimens:
                yield f"targets.{key}", f'"{name}" is not a regimen of the protocol; without targets they are derived'


def require_compatible(protocol: Protocol, scenario: Scenario) -> None:
    if found := [f"{key}: {cause}" for key, cause in conflicts(protocol, scenario)]:
        raise ValueError(f'scenario "{scenario.name}" does not fit the protocol: {"; ".join(found)}')


def misspecifications(protocol: Protocol, scenario: Scenario) -> list[str]:
    """Where the model that the protocol fits is not the true one."""
    fitted, true = protocol.pkpd, scenario.pkpd
    pairs = [(key, getattr(fitted, key), getattr(true, key)) for key in _STRUCTURE_KEYS]
    if fitted.pd_error:
        pairs.append(("pd_error", fitted.pd_error, true.pd_error))
        for key in _BIOMARKER_KEYS:
            assumed, actual = getattr(fitted.biomarker, key), getattr(true.biomarker, key)
            if assumed != "estimate":
                pairs.append((f"biomarker.{key}", assumed, true.values.get(key, actual)))
    found = [
        f"{key} is {assumed} in the fit, but truly {actual}" for key, assumed, actual in pairs if assumed != actual
    ]
    modelled = {effect.name for effect in fitted.model.covariates}
    for effect in true.model.covariates:
        if effect.name not in modelled and effect.parameter in fitted.model.structure.parameters:
            found.append(f"the fit lacks the effect of {effect.covariate} on {effect.parameter}")
    return found


def pairing_notes(protocol: Protocol, scenario: Scenario) -> list[str]:
    """Differences that are allowed, since a statistician may mean them, but must not pass unseen."""
    notes = []
    if wrong := misspecifications(protocol, scenario):
        notes.append(f"The protocol's PK/PD model is not the scenario's: {'; '.join(wrong)}.")
    if scenario.pkpd.pd_error and not protocol.pkpd.pd_error:
        notes.append("The scenario has a biomarker, which this protocol does not measure.")
    assumed = protocol.regimens[protocol.reference_regimen]
    if (true := scenario.reference_regimen) and true != assumed:
        total_mg, assumed_mg = sum(true.amounts_mg), sum(assumed.amounts_mg)
        near = 1 / _FAR_DOSE_RATIO < total_mg / assumed_mg < _FAR_DOSE_RATIO
        notes.append(
            f"The scenario's true effects refer to its own reference regimen ({total_mg:g} mg in all), not to the "
            f"protocol's {protocol.reference_regimen} ({assumed_mg:g} mg)."
            + ("" if near else " They are far apart: this scenario may describe another drug.")
        )
    return notes
