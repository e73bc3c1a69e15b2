"""Where trials run: in this process, in local Dask processes, or on any Dask cluster."""

import logging
import os
import tempfile
import threading
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import cache
from typing import TYPE_CHECKING, Self

from threadpoolctl import threadpool_limits

from app.problems import InvalidInputError, Problem
from app.simulation.jobs import Job, attempt
from app.simulation.software import software
from rules.simulation.trial_result import TrialEntry

if TYPE_CHECKING:
    from distributed import Client, Future

_MOST_TRIALS_PER_TASK = 8
_TASKS_PER_THREAD = 3
_CONNECT_TIMEOUT_S = 15
_LOOPBACK = "127.0.0.1"
_LOCAL_SETTINGS = {
    # Dask opens an HTTP port for each node even with no dashboard. With no routes, those serve nothing.
    "scheduler.http.routes": [],
    "worker.http.routes": [],
    # Its monitoring would take a few percent of the cores that the trials need.
    "worker.profile.enabled": False,
    "worker.memory.monitor-interval": "5s",
    "admin.tick.interval": "1s",
    "admin.system-monitor.interval": "5s",
    "admin.system-monitor.gil.enabled": False,
    # Dask has malloc hand back freed memory at once. Faulting it in again makes a trial a quarter slower.
    "nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}
_log = logging.getLogger(__name__)
_warm = threading.Event()


class ClusterError(RuntimeError):
    """The cluster was lost, or cannot run trials."""


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Pool:
    """One worker means this process, with no Dask. Processes start only when there is work for them."""

    def __init__(self, workers: int | None = None, scheduler: str | None = None) -> None:
        if workers is not None and workers < 1:
            raise InvalidInputError([Problem("must be at least 1", column="workers", value=str(workers))])
        self._workers, self._scheduler = workers or available_cores(), scheduler
        self._client: Client | None = None
        self._resources = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def run(self, job: Job, indices: Sequence[int]) -> Iterator[list[str]]:
        """The trials' entries as they finish, in any order."""
        if self._scheduler is None and (self._workers == 1 or len(indices) < 2):
            with threadpool_limits(1):
                _warm_up(job, indices)
                yield from ([attempt(job, index)] for index in indices)
        elif indices:
            self._client = self._client or self._connect(len(indices))
            try:
                yield from self._distribute(self._client, job, indices)
            except InvalidInputError:
                raise
            except Exception as error:  # a trial's own errors are results, so this one is the cluster's
                cause = (
                    f"Dask stopped running trials ({type(error).__name__}: {error}). The scheduler and every worker "
                    "need the same prop-trial installed. Finished trials are kept, and a rerun resumes."
                )
                raise ClusterError(cause) from error

    def _distribute(self, client: "Client", job: Job, indices: Sequence[int]) -> Iterator[list[str]]:
        """Only a few tasks are out at a time, so the scheduler's memory does not grow with the run."""
        from distributed import KilledWorker, as_completed

        waiting, alone = deque(indices), deque[int]()
        running = as_completed(loop=client.loop)
        tasks: dict[Future, list[int]] = {}
        while waiting or alone or tasks:
            threads = max(sum(client.nthreads().values()), 1)
            while (waiting or alone) and len(tasks) < _TASKS_PER_THREAD * threads:
                size = min(max(len(waiting) // (2 * _TASKS_PER_THREAD * threads), 1), _MOST_TRIALS_PER_TASK)
                batch = [alone.popleft()] if alone else [waiting.popleft() for _ in range(size)]
                future = client.submit(_run_batch, job, tuple(batch), tuple(software().items()), pure=False)
                tasks[future] = batch
                running.add(future)
            future = next(running)
            batch = tasks.pop(future)
            try:
                yield future.result()
            except KilledWorker:
                if len(batch) > 1:
                    alone.extend(batch)
                else:
                    yield [TrialEntry(trial=batch[0], error="Every worker that ran this trial died.").model_dump_json()]
            future.release()

    def _connect(self, trials: int) -> "Client":
        import dask
        from distributed import Client, LocalCluster

        if self._scheduler:
            try:
                client = Client(self._scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
            except (OSError, ValueError, TypeError) as error:
                cause = f"is not the address of a Dask scheduler that answers ({error})"
                raise InvalidInputError([Problem(cause, column="scheduler", value=self._scheduler)]) from None
            if not self._resources.enter_context(client).nthreads():
                _log.warning("The Dask scheduler has no workers yet. The trials will start when one joins.")
            return client

        # Dask runs whatever it is sent, so even on loopback only the holder of a throwaway TLS key may connect.
        self._resources.enter_context(dask.config.set({f"distributed.{key}": v for key, v in _LOCAL_SETTINGS.items()}))
        scratch = self._resources.enter_context(tempfile.TemporaryDirectory(prefix="prop-dask-"))
        cluster = LocalCluster(
            n_workers=min(self._workers, trials),
            threads_per_worker=1,
            host=_LOOPBACK,
            security=True,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
            memory_limit=None,
            local_directory=scratch,
            silence_logs=logging.CRITICAL,
        )
        return self._resources.enter_context(Client(self._resources.enter_context(cluster), set_as_default=False))


def _run_batch(job: Job, indices: Sequence[int], expected: Sequence[tuple[str, str]]) -> list[str]:
    _require_software(dict(expected))
    _use_one_blas_thread()
    _warm_up(job, indices)
    return [attempt(job, index) for index in indices]


def _warm_up(job: Job, indices: Sequence[int]) -> None:
    """A process's first trial loads or compiles the kernels. That is no part of a trial's cost, so it goes untimed."""
    if indices and not _warm.is_set():
        attempt(job, indices[0])
        _warm.set()


def _require_software(expected: Mapping[str, str]) -> None:
    found = software()
    if differing := [
        f"{name} {found[name]}, not {wanted}" for name, wanted in expected.items() if found[name] != wanted
    ]:
        cause = f"a worker has other software than this machine ({'; '.join(differing)}), so its trials would differ"
        raise InvalidInputError([Problem(cause, column="scheduler")])


@cache
def _use_one_blas_thread() -> None:
    """Threads would contend with the other workers, and change the order of sums."""
    threadpool_limits(1)
