"""These checks say whether a scenario can be simulated under a protocol, and note where the two differ."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rules.follow_up import regimen_dosing
from rules.pkpd import Assay, Pkpd
from rules.protocol import SITE, Protocol
from rules.records import Analyte
from rules.regimens import DosingCovariateError
from rules.sections import Conflict
from rules.simulation.scenario import Scenario, TruePkpd
from rules.simulation.stays import UnreachableMortalityError, death_scale
from rules.wording import listed

_STRUCTURE_KEYS = ("elimination", "compartments", "lag", "pk_error")
_BIOMARKER_KEYS = ("action", "good_direction", "imax", "hill")
_FAR_DOSE_RATIO = 5
_EXTREME_LEVELS = np.array([1e-9, 1 - 1e-9])


def true_output(protocol: Protocol, scenario: Scenario, analyte: Analyte) -> str | None:
    """Name the scenario's output that an analyte measures: the one of its name, or else the one in its role."""
    fitted, true = protocol.pkpd, scenario.pkpd
    if analyte in true.measured:
        return analyte
    return {fitted.exposure_output: true.exposure_output, fitted.biomarker_output: true.biomarker_output}.get(analyte)


def assays(protocol: Protocol, scenario: Scenario) -> list[tuple[Assay, str]]:
    """List what a simulated trial measures, each with its true output. The scenario's sampling times and limits of
    quantification serve where the protocol has none.
    """
    fitted, true, found = protocol.pkpd.assays, scenario.pkpd.assays, []
    for name, assay in fitted.items():
        if assay.error and (output := true_output(protocol, scenario, name)):
            sampling_h, lloq = assay.sampling_h or true[output].sampling_h, assay.lloq or true[output].lloq
            found.append((replace(assay, sampling_h=sampling_h, lloq=lloq), output))
    return found


def site_shares(protocol: Protocol, scenario: Scenario) -> dict[str, float]:
    """The sites that patients' records name, with their shares of enrolment.

    They are the scenario's, unless the protocol lists others.
    """
    own = {name: site.share for name, site in scenario.sites.items()}
    if protocol.sites and not (own and own.keys() <= set(protocol.sites)):
        return dict.fromkeys(protocol.sites, 1.0)
    return own


def conflicts(protocol: Protocol, scenario: Scenario) -> Iterator[Conflict]:
    """Why this pair cannot be simulated, as (the scenario's key, cause)."""
    fitted, true = protocol.pkpd, scenario.pkpd
    if fitted.route and true.route and fitted.route != true.route:
        yield "pkpd.route", f"is {true.route}, but the protocol's route is {fitted.route}"
    elif true.route == "oral" and any(any(regimen.durations_h) for regimen in protocol.regimens.values()):
        yield "pkpd.route", "is oral, but the protocol's regimens are infused"
    for name in (name for name in fitted.measured if not true_output(protocol, scenario, name)):
        if name == fitted.biomarker_output and not true.in_equations:
            yield (
                "pkpd.pd_error",
                "is needed, with its true values, since the protocol measures a biomarker",
            )
        else:
            yield "pkpd.outputs", f"needs {name}, which the protocol measures"
    if fitted.biomarker_output and true.biomarker_output and fitted.biomarker_scale != true.biomarker_scale:
        yield "pkpd.biomarker.scale", f"is {true.biomarker_scale}, but the protocol's is {fitted.biomarker_scale}"
    for name, codes in {effect.covariate: effect.codes for effect in fitted.model.covariates if effect.codes}.items():
        if name in scenario.covariates and not scenario.covariates[name].takes_only(codes.values()):
            yield f"covariates.{name}", f"must be categorical, with codes among the protocol's: {', '.join(codes)}"
    for name in fitted.covariate_names:
        if name not in scenario.covariates:
            yield "covariates", f'needs a distribution for "{name}", which the protocol\'s PK/PD model uses'
        elif not scenario.covariates[name].is_positive and any(
            effect.form == "power" for effect in fitted.covariates if effect.covariate == name
        ):
            yield f"covariates.{name}.minimum", "must be above 0, since the protocol raises this covariate to a power"
    for assay, _ in assays(protocol, scenario):
        if not assay.sampling_h:
            kind = "pk" if assay.is_drug else "pd"
            yield f"pkpd.{kind}_sampling_h", f"is needed, since the protocol gives no {kind.upper()} sampling times"
    yield from _covariate_conflicts(protocol, scenario)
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


def _covariate_conflicts(protocol: Protocol, scenario: Scenario) -> Iterator[Conflict]:
    uses = {
        "sets a dose by": protocol.dosing_covariates,
        "stratifies by": [name for name in protocol.randomisation.stratify_by if name != SITE],
        "adjusts for": protocol.efficacy.adjusted_covariates,
    }
    for use, names in uses.items():
        for name in (name for name in names if name not in scenario.covariates):
            yield "covariates", f'needs a distribution for "{name}", which the protocol {use}'
    if set(protocol.dosing_covariates) <= scenario.covariates.keys():
        ranges = {name: scenario.covariates[name].quantiles(_EXTREME_LEVELS) for name in protocol.dosing_covariates}
        for end in (0, 1):
            try:
                protocol.require_dosing_covariates({name: values[end] for name, values in ranges.items()})
            except DosingCovariateError as error:
                yield f"covariates.{error.covariate}", f"needs a minimum or a maximum: at its extreme it {error.cause}"


def require_compatible(protocol: Protocol, scenario: Scenario) -> None:
    if found := [f"{key}: {cause}" for key, cause in conflicts(protocol, scenario)]:
        raise ValueError(f'scenario "{scenario.name}" does not fit the protocol: {"; ".join(found)}')


def _built_in_pairs(fitted: Pkpd, true: TruePkpd) -> list[tuple[str, object, object]]:
    """List each choice that a fit makes, as (key, assumed, true)."""
    pairs = [(key, getattr(fitted, key), getattr(true, key)) for key in _STRUCTURE_KEYS]
    if fitted.pd_error:
        pairs.append(("pd_error", fitted.pd_error, true.pd_error))
        for key in _BIOMARKER_KEYS:
            assumed, actual = getattr(fitted.biomarker, key), getattr(true.biomarker, key)
            if assumed != "estimate":
                pairs.append((f"biomarker.{key}", assumed, true.values.get(key, actual)))
    return pairs


def _equation_pairs(protocol: Protocol, scenario: Scenario) -> list[tuple[str, object, object]]:
    fitted, true = protocol.pkpd, scenario.pkpd
    names = [model.library or ("its own" if model.in_equations else "built in") for model in (fitted, true)]
    if names[0] == names[1] and fitted.text.split() != true.text.split():
        names[1] = "another"
    pairs: list[tuple[str, object, object]] = [("the structural model", names[0], names[1])]
    pairs.append(("biomarker.good_direction", fitted.biomarker.good_direction, true.biomarker.good_direction))
    for assay, output in assays(protocol, scenario):
        pairs.append((f"the error of {assay.name}", assay.error, true.measured[output].error))
    return pairs


def misspecifications(protocol: Protocol, scenario: Scenario) -> list[str]:
    """Where the model that the protocol fits is not the true one."""
    fitted, true = protocol.pkpd, scenario.pkpd
    pairs = (
        _equation_pairs(protocol, scenario)
        if fitted.in_equations or true.in_equations
        else _built_in_pairs(fitted, true)
    )
    found = [
        f"{key} is {assumed} in the fit, but truly {actual}" for key, assumed, actual in pairs if assumed != actual
    ]
    modelled = {effect.name for effect in fitted.model.covariates}
    for effect in true.model.effects:
        if effect.name not in modelled and effect.parameter in fitted.model.structure.parameters:
            found.append(f"the fit lacks the effect of {effect.covariate} on {effect.parameter}")
    return found


def model_differences(protocol: Protocol, scenario: Scenario) -> list[str]:
    """Add to the misspecifications each output whose residuals follow another law than the fit assumes."""
    fitted, true, pairs = protocol.pkpd.model, scenario.pkpd.model, assays(protocol, scenario)
    found = misspecifications(protocol, scenario)
    for student, laws in (
        (True, "Student in the fit, but truly normal"),
        (False, "normal in the fit, but truly Student"),
    ):
        if names := [a.name for a, output in pairs if fitted.is_student(a.name) == student != true.is_student(output)]:
            found.append(f"the residuals of {listed(names)} are {laws}")
    return found


def pairing_notes(protocol: Protocol, scenario: Scenario) -> list[str]:
    """Differences that are allowed, since a statistician may mean them, but must not pass unseen."""
    notes = []
    if wrong := model_differences(protocol, scenario):
        notes.append(f"The protocol's PK/PD model is not the scenario's: {'; '.join(wrong)}.")
    if scenario.pkpd.biomarker_output and not protocol.pkpd.biomarker_output:
        notes.append("The scenario has a biomarker, which this protocol does not measure.")
    sites = site_shares(protocol, scenario)
    if scenario.sites and sites.keys() != scenario.sites.keys():
        notes.append(
            "The scenario's sites are not the protocol's, so patients are labelled with those in equal shares."
        )
    if SITE in protocol.randomisation.stratify_by and len(sites) < 2:
        notes.append("The protocol stratifies by site, but every simulated patient is at one site.")
    assumed = protocol.regimens[protocol.reference_regimen]
    if (true := scenario.reference_regimen) and true != assumed:
        total_mg, assumed_mg = (regimen_dosing(protocol, regimen).amount_mg.sum() for regimen in (true, assumed))
        near = 1 / _FAR_DOSE_RATIO < total_mg / assumed_mg < _FAR_DOSE_RATIO
        notes.append(
            f"The scenario's true effects refer to its own reference regimen ({total_mg:g} mg in all), not to the "
            f"protocol's {protocol.reference_regimen} ({assumed_mg:g} mg)."
            + ("" if near else " They are far apart: this scenario may describe another drug.")
        )
    return notes
