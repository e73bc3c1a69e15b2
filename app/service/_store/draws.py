"""Reads the log of draws: which patient each belongs to, and the deficits that balanced randomisation keeps."""

from collections import defaultdict
from collections.abc import Mapping

from sqlalchemy import func
from sqlalchemy import select as select_columns
from sqlmodel import col, select

from app.db.tables import DrawRow, metadata
from app.service._store.records import RECORDS
from app.service._store.trial import Trial
from rules.allocation.urn import Stratum, Urn, stratum_of

_DRAWS = metadata.tables["draws"]


def next_probabilities(trial: Trial, shares: Mapping[str, float], stratum: Stratum) -> dict[str, float]:
    """The next patient's probabilities. The urn is rebuilt from the log each time, so the two cannot disagree."""
    protocol, c = trial.protocol, _DRAWS.c
    if protocol.randomisation.method == "simple":
        return dict(shares)
    query = select_columns(c.arm, c.shares, c.probabilities, c.site, c.covariates).where(c.trial_id == trial.id)
    in_order = query.order_by(c.number.nulls_first(), c.allocation_version, c.recorded_at, c.patient_id)
    urn = Urn()
    for draw in trial.session.connection().execute(in_order):
        then = draw.probabilities if draw.shares is None else draw.shares
        urn.record(then, draw.arm, stratum_of(protocol, draw.site, draw.covariates or {}))
    return urn.probabilities(shares, stratum)


def count(trial: Trial) -> int:
    return trial.session.exec(select(func.count()).where(DrawRow.trial_id == trial.id)).one()


def draws_of(trial: Trial, identifiers: Mapping[str, str]) -> dict[str, DrawRow]:
    """Find the draws of these patients, who are given as identifiers by their records' keys.

    A draw follows its record through corrections of the identifier. Once that record is retracted, the draw binds
    whoever is entered under one of its identifiers, so that entering a patient again cannot change their arm.
    """
    c = RECORDS.c
    query = select_columns(c.key, c.patient_id, c.content.is_(None)).where(c.trial_id == trial.id)
    bearers: dict[str, list[str]] = defaultdict(list)
    retracted: dict[str, bool] = {}
    for key, patient_id, is_retraction in trial.session.connection().execute(
        query.where(c.table_name == "patients").order_by(c.id)
    ):
        bearers[patient_id].append(key)
        retracted[key] = bool(is_retraction)
    sources = {
        key: [key, *(other for other in bearers.get(patient_id, ()) if retracted[other])]
        for key, patient_id in identifiers.items()
    }
    wanted = {key for keys in sources.values() for key in keys}
    names = [patient_id for patient_id, keys in bearers.items() if wanted.intersection(keys)]
    by_key = {}
    for draw in trial.session.exec(
        select(DrawRow).filter_by(trial_id=trial.id).where(col(DrawRow.patient_id).in_(names))
    ):
        # Version 1.0.0 stored no key. Its own draws made records whose key is the identifier.
        implied = bearers[draw.patient_id][0] if draw.uniform is None else draw.patient_id
        by_key[draw.record_key or implied] = draw
    found = {key: [by_key[source] for source in keys if source in by_key] for key, keys in sources.items()}
    return {key: draws[0] for key, draws in found.items() if draws}


def identifiers(trial: Trial) -> dict[str, str]:
    """Each patient's latest identifier, by their record's key. Retracted patients are included."""
    c = RECORDS.c
    query = select_columns(c.key, c.patient_id).where(c.trial_id == trial.id, c.table_name == "patients")
    return {row.key: row.patient_id for row in trial.session.connection().execute(query.order_by(c.id))}
