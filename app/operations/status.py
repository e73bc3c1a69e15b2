"""Readiness and metrics for the operator. None of them depends on a trial's results."""

import shutil
from collections.abc import Iterator
from datetime import timedelta
from functools import cache
from typing import Any

from prometheus_client.core import GaugeMetricFamily
from sqlmodel import col, func, select

from app.db.database import DatabaseUnavailableError
from app.db.schema import claimed_revision, latest_revision
from app.db.tables import AnalysisRow, EmailRow, RunRow, SafetyCheckRow, SimulationRow, WorkerRow
from app.service.core import Service
from app.service.states import UNFINISHED, Status
from app.worker.loop import HEARTBEAT_S

_SILENT_AFTER = timedelta(seconds=12 * HEARTBEAT_S)
_latest_revision = cache(latest_revision)


def why_not_ready(service: Service) -> str | None:
    """Say why the service cannot take requests, if so.

    It needs no worker, since randomisation must go on without one.
    """
    try:
        if claimed_revision(service.database) != _latest_revision():
            return "The database has another version's schema."
    except DatabaseUnavailableError:
        return "The database is not answering."
    return None


def gauges(service: Service) -> Iterator[GaugeMetricFamily]:
    """Read the gauges from the database at each scrape, so that they cover the workers on every machine."""
    free_bytes = shutil.disk_usage(service.settings.data_dir).free
    yield GaugeMetricFamily("prop_data_dir_free_bytes", "Free space on the data folder's disk.", free_bytes)
    left_s = (service.signing_key.certificate.not_valid_after_utc - service.now()).total_seconds()
    yield GaugeMetricFamily("prop_signing_certificate_seconds_left", "The time until the certificate expires.", left_s)
    try:
        stored = _from_database(service)
    except DatabaseUnavailableError:
        stored = []
    yield GaugeMetricFamily("prop_database_up", "Whether the database answers.", bool(stored))
    yield from (GaugeMetricFamily(*gauge) for gauge in stored)


def _from_database(service: Service) -> list[tuple[str, str, float]]:
    now = service.now()
    with service.database.reading() as session:

        def count(condition: Any) -> int:
            return session.exec(select(func.count()).where(condition)).one()

        runs = session.exec(select(RunRow.queued_at).where(col(RunRow.status).in_(UNFINISHED))).all()
        oldest_s = (now - min(runs, default=now)).total_seconds()
        failed_check = col(SafetyCheckRow.failure).is_not(None)
        return [
            ("prop_workers", "Workers heard from in the last minute.", count(WorkerRow.seen_at > now - _SILENT_AFTER)),
            ("prop_unfinished_runs", "Runs that are queued or running.", len(runs)),
            ("prop_oldest_unfinished_run_seconds", "The time since the oldest of them was queued.", oldest_s),
            ("prop_failed_analyses", "Analyses whose status is failed.", count(AnalysisRow.status == Status.FAILED)),
            ("prop_failed_safety_checks", "Safety checks that wait for another try.", count(failed_check)),
            ("prop_unfinished_simulations", "Simulations to finish.", count(col(SimulationRow.status).in_(UNFINISHED))),
            ("prop_undelivered_emails", "Emails that wait for another try.", count(EmailRow.attempts > 0)),
        ]
