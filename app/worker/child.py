"""The long-lived child process that computes for a worker. It runs at low priority, and ends with the worker.

Run as a module, it is that process. It lives on between calls because PyMC compiles once per process.
"""

import ctypes
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any

from app.failures import in_words, without_values

_PR_SET_PDEATHSIG = 1
_POLL_S = 0.25
Watch = Callable[[Any], None]


class CallFailedError(Exception):
    """A call in the child process failed. The message may quote results, but `for_log` never does."""

    def __init__(self, message: str, for_log: str | None = None) -> None:
        super().__init__(message)
        self.for_log = for_log or message

    @classmethod
    def of(cls, error: BaseException) -> "CallFailedError":
        if isinstance(error, CallFailedError):
            return error
        return cls(in_words(error), without_values(error))


class ChildDiedError(CallFailedError):
    pass


def report_progress(progress: Any) -> None:
    """Send a call's progress from the child process to the `watch` function of its caller."""
    if _parent:
        _parent[0].send(("progress", progress))


_parent: list[Connection] = []


class Child:
    """A child process that runs calls. Use it from one thread: Linux kills it when the thread that started it ends."""

    def __init__(self, niceness: int) -> None:
        self._niceness = niceness
        self._running: tuple[subprocess.Popen[bytes], Connection] | None = None

    def call(self, function: Callable[..., Any], arguments: tuple[Any, ...], timeout_s: float, watch: Watch) -> Any:
        """Run a function in the child.

        `watch` gets its progress several times a second, and kills the child by raising.
        """
        if self._running and self._running[0].poll() is not None:
            self.stop()
        process, pipe = self._running = self._running or self._start()
        deadline, progress = time.monotonic() + timeout_s, None
        sender = threading.Thread(target=_send, args=(pipe, (function, arguments)), daemon=True)
        sender.start()  # a child that is slow to read must not keep the lease from being renewed
        try:
            while time.monotonic() < deadline:
                message: tuple[str, Any] = pipe.recv() if pipe.poll(_POLL_S) else ("progress", progress)
                kind, value = message
                if kind != "progress":
                    break
                watch(progress := value)
            else:
                raise CallFailedError(f"It was stopped after {timeout_s:g} seconds without a result.")
        except (EOFError, OSError):
            self.stop()
            raise ChildDiedError(f"The process that computed it died, with status {process.returncode}.") from None
        except BaseException:
            self.stop()
            raise
        if kind == "failed":
            raise CallFailedError(*value)
        return value

    def stop(self) -> None:
        if self._running:
            (process, pipe), self._running = self._running, None
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.communicate()
            pipe.close()

    def _start(self) -> tuple[subprocess.Popen[bytes], Connection]:
        """Start the child process.

        Its output is discarded, because a library's warning could print a result into the log.
        """
        ours, theirs = Pipe()
        search_path = os.pathsep.join(filter(None, sys.path))
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno()), str(self._niceness)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env={"OPENBLAS_NUM_THREADS": "1", **os.environ, "PYTHONPATH": search_path},
                process_group=0,
            )
        return process, ours


class InProcess:
    """Stands in for a `Child` where a test steps the worker itself."""

    def call(self, function: Callable[..., Any], arguments: tuple[Any, ...], timeout_s: float, watch: Watch) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            raise CallFailedError.of(error) from error

    def stop(self) -> None:
        pass


def _send(pipe: Connection, message: object) -> None:
    with suppress(OSError):  # the child has died, which the receiving end reports
        pipe.send(message)


def _die_with_parent() -> None:
    """End this process when its parent ends.

    On Linux the kernel's signal reaches even a hung fit. Elsewhere, standard input ends when the parent does.
    """

    def wait() -> None:
        os.read(0, 1)
        os.killpg(0, signal.SIGKILL)

    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=wait, daemon=True).start()


def _serve(descriptor: int, niceness: int) -> None:
    os.nice(niceness)  # before any thread starts, since each inherits it
    if niceness >= 19 and sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    _die_with_parent()
    pipe = Connection(descriptor)
    _parent.append(pipe)
    while True:
        try:
            function, arguments = pipe.recv()
            pipe.send(("done", function(*arguments)))
        except EOFError:
            return
        except Exception as error:
            failure = CallFailedError.of(error)
            pipe.send(("failed", (str(failure), failure.for_log)))


if __name__ == "__main__":
    from app.worker import child  # under its own name, which is where the called functions look for it

    child._serve(int(sys.argv[1]), int(sys.argv[2]))
