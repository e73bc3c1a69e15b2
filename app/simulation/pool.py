"""Where trials run: in this process, in local Dask processes, or on any Dask cluster."""

import logging
import os
import tempfile
import threading
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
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
    """Runs simulated trials.

    With one worker they run in this process. Other processes start only when there is work.
    """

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
        """Run the trials, and yield their log entries in the order in which they finish."""
        if self._scheduler is None and (self._workers == 1 or len(indices) < 2):
            with threadpool_limits(1):
                _warm_up(job, indices)
                yield from ([attempt(job, index)] for index in indices)
        elif indices:
            try:
                yield from _distribute(self._connected(len(indices)), job, indices)
            except InvalidInputError:
                raise
            except Exception as error:  # a trial's own errors are results, so this one is the cluster's
                raise ClusterError(f"{_cause(error)} Finished trials are kept, and a rerun resumes.") from error

    def _connected(self, trials: int) -> "Client":
        workers = min(self._workers, trials)
        if self._client is None:
            self._client = self._join(self._scheduler) if self._scheduler else self._start(workers)
        elif (local := self._client.cluster) and len(local.worker_spec) < workers:
            local.scale(workers)
        return self._client

    def _join(self, address: str) -> "Client":
        from distributed import Client

        # On losing its scheduler, the client logs tracebacks of its own attempts to reconnect.
        client_log = logging.getLogger("distributed.client")
        self._resources.callback(client_log.setLevel, client_log.level)
        client_log.setLevel(logging.CRITICAL)
        try:
            client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            cause = f"is not the address of a Dask scheduler that answers ({error})"
            raise InvalidInputError([Problem(cause, column="scheduler", value=address)]) from None
        if not self._resources.enter_context(client).nthreads():
            _log.warning("The Dask scheduler has no workers yet. The trials will start when one joins.")
        return client

    def _start(self, workers: int) -> "Client":
        import dask
        from distributed import Client, LocalCluster

        self._resources.enter_context(dask.config.set({f"distributed.{key}": v for key, v in _LOCAL_SETTINGS.items()}))
        scratch = self._resources.enter_context(tempfile.TemporaryDirectory(prefix="prop-dask-"))
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=_LOOPBACK,
            # Dask runs whatever it is sent, so even on loopback only the holder of a throwaway TLS key may connect.
            security=True,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
            memory_limit=None,
            local_directory=scratch,
            silence_logs=logging.CRITICAL,
        )
        return self._resources.enter_context(Client(self._resources.enter_context(cluster), set_as_default=False))


def _distribute(client: "Client", job: Job, indices: Sequence[int]) -> Iterator[list[str]]:
    """Send trials to Dask a few at a time, so that the scheduler's memory does not grow with the run."""
    from distributed import KilledWorker, as_completed

    def submit(batch: Sequence[int]) -> "Future":
        return client.submit(_run_batch, job, tuple(batch), tuple(software().items()), pure=False)

    waiting, suspects = deque(indices), []
    running = as_completed(loop=client.loop)
    batches: dict[Future, list[int]] = {}
    while waiting or batches:
        most_tasks = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1)
        while waiting and len(batches) < most_tasks:
            size = min(max(len(waiting) // (2 * most_tasks), 1), _MOST_TRIALS_PER_TASK)
            batch = [waiting.popleft() for _ in range(size)]
            running.add(future := submit(batch))
            batches[future] = batch
        batch = batches.pop(future := next(running))
        try:
            yield future.result()
        except KilledWorker:
            suspects += batch
        future.release()

    # Dask blames a worker's death on every task that it held, running or not. Only a trial run alone can be judged.
    for index in suspects:
        try:
            yield submit([index]).result()
        except KilledWorker:
            yield [TrialEntry(trial=index, error="Every worker that ran this trial died.").model_dump_json()]


def _cause(error: Exception) -> str:
    if isinstance(error, CancelledError):
        return "The connection to the Dask scheduler was lost."
    if isinstance(error, OSError):
        return f"The Dask cluster cannot be reached ({error})."
    return (
        f"Dask stopped running trials ({type(error).__name__}: {error}). "
        "The scheduler and every worker need the same prop-trial installed."
    )


def _run_batch(job: Job, indices: Sequence[int], expected: Sequence[tuple[str, str]]) -> list[str]:
    _require_software(dict(expected))
    _use_one_blas_thread()
    _warm_up(job, indices)
    return [attempt(job, index) for index in indices]


def _warm_up(job: Job, indices: Sequence[int]) -> None:
    """Load or compile the kernels before any trial is timed."""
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
    """Limit BLAS to one thread, since more would contend with the other workers and change the order of sums."""
    threadpool_limits(1)
