"""Checks what a randomisation system says about a patient: the identifier, the site and the baseline covariates."""

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime

from app.intake.checks.errors import check_trial
from app.intake.tables.batches import read_json_records
from app.intake.text import shown
from app.intake.values.words import normalised_id
from app.problems import InvalidInputError, Problem
from rules.allocation.urn import missing_factors
from rules.protocol import CONTROL, SITE, Protocol
from rules.records import RECORD_TYPES, Patient
from rules.regimens import DosingCovariateError


def checked_patient(
    protocol: Protocol, now: datetime, given: Mapping[str, str], site: str | None, covariates: Mapping[str, float]
) -> Patient:
    """Check a new patient as a row of a file. The time is cut to whole seconds, as sites' exports will give it."""
    if unknown := [name for name in covariates if name not in protocol.covariate_names]:
        cause = f"is not a covariate of this protocol, which keeps {', '.join(protocol.covariate_names) or 'none'}"
        raise InvalidInputError(Problem(cause, column="covariates", value=shown(name)) for name in unknown)
    row = {"arm": CONTROL, "randomised_at": now.replace(microsecond=0).isoformat(), **given, **covariates}
    batch = read_json_records("patients", [row | ({"site": site} if site else {})], protocol, now)
    found = [*batch.problems, *check_trial(batch, {table: {} for table in RECORD_TYPES}, protocol, now)]
    if errors := [problem for problem in found if problem.severity == "error"]:
        raise InvalidInputError(errors)
    patient = batch.rows["patients"][0].record
    assert isinstance(patient, Patient)
    if not (protocol.sites and patient.site):
        return patient
    if listed := protocol.listed_site(patient.site):
        return replace(patient, site=listed)
    cause = f"is not one of the protocol's sites: {', '.join(protocol.sites)}"
    raise InvalidInputError([Problem(cause, column=SITE, value=shown(patient.site))])


def stratum_problems(protocol: Protocol, patient: Patient) -> list[Problem]:
    return [
        Problem(
            "is needed, since the randomisation is stratified by it",
            column=name if name == SITE else f"covariates.{name}",
        )
        for name in missing_factors(protocol, patient.site, patient.covariates)
    ]


def dosing_problems(protocol: Protocol, patient: Patient) -> list[Problem]:
    """Check the covariates against every regimen, before the draw, so that a refusal says nothing about an arm."""
    try:
        protocol.require_dosing_covariates(patient.covariates)
    except DosingCovariateError as error:
        return [Problem(error.cause, column=f"covariates.{error.covariate}")]
    return []


def look_alike(one: str, other: str) -> bool:
    """Whether two identifiers differ only in case, punctuation or leading zeros. `1-12` and `11-2` are not alike."""
    parts = [[part.lstrip("0") for part in re.findall(r"\d+|[^\W\d_]+", each.casefold())] for each in (one, other)]
    return parts[0] == parts[1] or (len(parts[0]) != len(parts[1]) and normalised_id(one) == normalised_id(other))
