"""The worker's loops for analyses, simulations and housekeeping. Each has a thread, so that none waits for another."""

import json
import logging
import os
import secrets
import shutil
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, Self

from sqlalchemy import delete
from sqlmodel import col

from app.db.database import DatabaseUnavailableError
from app.db.tables import WorkerRow
from app.failures import without_values
from app.service import leases, simulations
from app.service.analysis import reminders, runs
from app.service.analysis.computing import compute, render
from app.service.board import checks, orders
from app.service.core import Service
from app.worker import mail
from app.worker.child import CallFailedError, Child, ChildDiedError, InProcess, Watch, report_progress

_log = logging.getLogger(__name__)
ANALYSIS_NICENESS, SIMULATION_NICENESS = 10, 19
HEARTBEAT_S = 5
_IDLE_S = 0.25
_RENEW_S = 2
_MOST_CRASHES = 3


class _AbandonedError(Exception):
    """This worker no longer holds the lease on its job."""


class Worker:
    """Works through the queues, in the background when used as a context manager.

    With `in_process`, a test steps it.
    """

    def __init__(self, service: Service, *, in_process: bool = False) -> None:
        self.service = service
        self.name = f"{socket.gethostname()}-{os.getpid()}-{secrets.token_hex(2)}"
        self._analyst = InProcess() if in_process else Child(ANALYSIS_NICENESS)
        self._simulator = InProcess() if in_process else Child(SIMULATION_NICENESS)
        self._started_at = service.now()
        self._stopping = threading.Event()
        self._threads: list[threading.Thread] = []

    def __enter__(self) -> Self:
        chores = (
            (self.run_one, _IDLE_S, self._analyst.stop),
            (self.simulate_one, 1, self._simulator.stop),
            (self.do_housekeeping, HEARTBEAT_S, self._sign_off),
        )
        self._threads = [threading.Thread(target=self._repeat, args=chore, daemon=True) for chore in chores]
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join(timeout=10)

    def run_until_idle(self) -> None:
        """Do everything that is due by the service's clock."""
        while self.run_one() or self.simulate_one():
            pass
        self.do_housekeeping()

    def run_one(self) -> bool:
        """Claim a safety check, or else a run, and compute it. Return whether there was one."""
        service = self.service
        if check := checks.claim(service, self.name):
            label = f"Safety check {check.lease.id} of {check.trial_id}"
            self._attempt(label, check.lease, partial(self._check, check), partial(checks.fail, service, check))
        elif run := runs.claim(service, self.name):
            label = f"Run {run.lease.id} of {run.trial_id}, analysis {run.number},"
            self._attempt(label, run.lease, partial(self._run, run), partial(runs.fail, service, run))
        else:
            return False
        return True

    def simulate_one(self) -> bool:
        claim = simulations.claim(self.service, self.name)
        if claim is None:
            return False
        folder = self.service.settings.data_dir / "simulations" / str(claim.lease.id)
        timeout_s = self.service.settings.simulation_timeout_s
        try:
            watch = self._watch(claim.lease, patience_s=0)
            result, report = self._simulator.call(_simulate, (claim.request, folder), timeout_s, watch)
            simulations.finish(self.service, claim.lease, result=result, report=report)
        except _AbandonedError:
            leases.release(self.service, claim.lease)
        except CallFailedError as failure:
            _log.error("Simulation %d has failed: %s", claim.lease.id, failure.for_log)
            simulations.finish(self.service, claim.lease, failure=str(failure))
        finally:
            self._simulator.stop()
        if simulations.is_over(self.service, claim.lease):  # or else the folder lets another worker resume
            shutil.rmtree(folder, ignore_errors=True)
        return True

    def do_housekeeping(self) -> bool:
        """Record this worker's heartbeat, send reminders and other emails, and retry an order's letter."""
        now = self.service.now()
        with self.service.database.writing("#workers") as session:
            session.merge(WorkerRow(name=self.name, started_at=self._started_at, seen_at=now))
            session.exec(delete(WorkerRow).where(col(WorkerRow.seen_at) < now - timedelta(days=1)))
        reminders.remind(self.service)
        mail.send_due(self.service)
        orders.write_letter(self.service, self.name)
        return False

    def _attempt(
        self, label: str, lease: leases.Lease, work: Callable[[], bool], fail: Callable[[str], object]
    ) -> None:
        """Do one piece of leased work, and store its failure if it has one."""
        _log.info("%s has started.", label)
        try:
            _log.info("%s %s.", label, "has finished" if work() else "was cancelled or taken over")
        except _AbandonedError:
            leases.release(self.service, lease)
        except DatabaseUnavailableError:
            raise  # the lease lapses, and the work is taken again
        except Exception as error:
            failure = CallFailedError.of(error)
            _log.error("%s has failed: %s", label, failure.for_log)
            fail(str(failure))

    def _check(self, claim: checks.Claim) -> bool:
        return checks.finish(self.service, claim, self._call(claim.lease, checks.compute, self.service.toolkit, claim))

    def _run(self, claim: runs.Claim) -> bool:
        service, lease, inputs = self.service, claim.lease, claim.inputs
        computed = claim.computed or self._call(lease, compute, service.toolkit, inputs)
        documents = {}
        if not claim.provisional:
            if not runs.keep_result(service, claim, computed):
                return False
            contexts = runs.report_contexts(service, claim, computed)
            documents = self._call(lease, render, service.toolkit, service.settings, inputs, computed, *contexts)
        return runs.finish(service, claim, computed, documents)

    def _call(self, lease: leases.Lease, function: Callable[..., Any], *arguments: Any) -> Any:
        # A cancelled fit is left to end by itself for a while, since a new child must compile its models again.
        watch = self._watch(lease, patience_s=120)
        for _ in range(_MOST_CRASHES - 1):
            with suppress(ChildDiedError):
                return self._analyst.call(function, arguments, self.service.settings.analysis_timeout_s, watch)
        return self._analyst.call(function, arguments, self.service.settings.analysis_timeout_s, watch)

    def _watch(self, lease: leases.Lease, patience_s: float) -> Watch:
        """Renews the lease while the child works."""
        renewed_at = held_at = time.monotonic()

        def watch(progress: dict[str, Any] | None) -> None:
            nonlocal renewed_at, held_at
            if self._stopping.is_set():
                raise _AbandonedError
            if time.monotonic() - renewed_at >= _RENEW_S:
                renewed_at = time.monotonic()
                with suppress(DatabaseUnavailableError):  # it may be back before the fit ends
                    if leases.renew(self.service, lease, **(progress or {})):
                        held_at = renewed_at
                    elif renewed_at - held_at > patience_s:
                        raise _AbandonedError

        return watch

    def _repeat(self, step: Callable[[], bool], idle_s: float, afterwards: Callable[[], None]) -> None:
        while not self._stopping.is_set():
            try:
                pause_s = 0 if step() else idle_s
            except DatabaseUnavailableError as error:
                _log.warning("%s The worker will try again.", error)
                pause_s = 2
            except Exception as error:
                _log.error("The worker met an error, and goes on: %s", without_values(error))
                pause_s = 5
            self._stopping.wait(pause_s)
        afterwards()

    def _sign_off(self) -> None:
        with suppress(DatabaseUnavailableError), self.service.database.writing("#workers") as session:
            session.exec(delete(WorkerRow).where(col(WorkerRow.name) == self.name))


def _simulate(request: str, folder: Path) -> tuple[str, bytes]:
    """Run a queued simulation on one core. This is called in the child process."""
    from app.intake.protocols import read_document
    from app.simulation import SimulationRequest, run_simulation
    from app.simulation.run import REPORT_PDF

    def on_progress(done: int, _total: int) -> None:
        report_progress({"trials_done": done})

    results = run_simulation(
        read_document(json.loads(request), "simulation", SimulationRequest), folder, 1, None, on_progress
    )
    return json.dumps(results, allow_nan=False), (folder / REPORT_PDF).read_bytes()
