"""An installation on loopback whose processes, database and disk a study may break. It touches only what it starts."""

import multiprocessing
import os
import re
import resource
import shutil
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from app.service import core
from app.service.access import Actor
from app.service.roles import Role
from app.service.users import accounts, credentials
from app.settings import Settings

PASSWORD = "correct horse battery"
PATIENCE_S = 300
_TMPFS_MB = 300
_LAUNCH = "tests.support.faults.launch"
_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload([__name__, _LAUNCH, "app.operations.startup", "psycopg", "uvicorn"])


def wait_for(find: Callable[[], Any], what: str) -> Any:
    deadline = time.monotonic() + PATIENCE_S
    while not (found := find()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {PATIENCE_S} s for {what}.")
        time.sleep(0.1)
    return found


class Command:
    """The real `prop serve` or `prop worker`, with scripted models, blank reports and a short lease."""

    def __init__(self, arguments: list[str], environment: dict[str, str], log: Path) -> None:
        self.arguments, self.environment, self.log = arguments, environment, log
        self.start()

    def start(self, **more: str) -> None:
        self.log.touch()
        offset = self.log.stat().st_size
        launch = core.Imported(f"{_LAUNCH}:run")
        self.process = _forks.Process(target=launch, args=(self.arguments, self.environment | more, self.log))
        self.process.start()

        def announced() -> re.Match[bytes] | None:
            assert self.process.is_alive(), self.log.read_text()[-2000:]
            return re.search(rb"http://[\d.:]+(?=,)|waiting for work", self.log.read_bytes()[offset:])

        self.address = wait_for(announced, f"prop {self.arguments[0]}")[0].decode()

    def kill(self) -> None:
        self.process.kill()
        self.process.join()


class Postgres:
    """A cluster of its own, with small log segments, so that it soon meets a full disk."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.user = folder, "postgres" if os.geteuid() == 0 else None
        folder.mkdir()
        if self.user:
            shutil.chown(folder, self.user)
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.url = f"postgresql://postgres@127.0.0.1:{self.port}/postgres"
        self._tool("initdb", "--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-locale", "--wal-segsize=1")
        self.start()

    @staticmethod
    def programs() -> Path | None:
        found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
        return Path(found).resolve().parent if found else None

    def start(self) -> None:
        """Start the server. After a crash it may already be recovering by itself."""
        options = f"-p {self.port} -c listen_addresses=127.0.0.1 -c unix_socket_directories='' -c min_wal_size=2MB"
        wait_for(lambda: self._tool("pg_ctl", "status") or self._tool("pg_ctl", "start", "-o", options), "PostgreSQL")

    def crash(self) -> None:
        """Stop the server with no checkpoint, so that the next start recovers from the write-ahead log."""
        self._tool("pg_ctl", "stop", "--mode=immediate")

    def _tool(self, name: str, *arguments: str) -> bool:
        command = [f"{self.programs()}/{name}", "--pgdata", str(self.folder / "data"), *arguments]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        return subprocess.run(command, cwd=self.folder, user=self.user, **quiet).returncode == 0


@contextmanager
def small_disk(folder: Path) -> Iterator[bool]:
    """Mount a tmpfs on an empty folder, and say whether that was allowed."""
    mount = ["mount", "-t", "tmpfs", "-o", f"size={_TMPFS_MB}m,mode=755", "tmpfs", str(folder)]
    mounted = bool(shutil.which("mount")) and subprocess.run(mount, capture_output=True).returncode == 0
    try:
        yield mounted
    finally:
        if mounted:
            subprocess.run(["umount", "--lazy", str(folder)], check=True)


class Rig:
    """An API, a worker, and a user for each role. The data folder is on `disk`, and the logs are in `logs`."""

    def __init__(self, disk: Path, logs: Path, database_url: str | None) -> None:
        self.disk, self.logs = disk, logs
        self.settings = Settings(data_dir=disk / "data", database_url=database_url)
        with closing(core.Service(self.settings)) as service:
            self.certificate, operator, self.tokens = service.signing_key.certificate, Actor.operator(), {}
            for role in Role:
                password = PASSWORD if role in (Role.STATISTICIAN, Role.DSMB_CHAIR) else None
                accounts.create_user(service, operator, role.value, None, None, password, [(role, None)])
                self.tokens[role.value] = credentials.issue_token(service, operator, role.value).token
        environment = {"PROP_DATA_DIR": str(self.settings.data_dir), "PROP_DATABASE_URL": database_url or ""}
        self.api = Command(["serve", "--port", "0", "--no-worker"], environment, logs / "api.log")
        try:
            self.worker = Command(["worker"], environment, logs / "worker.log")
        except BaseException:
            self.api.kill()
            raise

    def be_impatient(self, timeout_s: float) -> None:
        """Restart with a short wait for the database, so that a frozen client costs seconds."""
        for command in (self.api, self.worker):
            command.kill()
            command.environment = command.environment | {"PROP_DATABASE_TIMEOUT_S": str(timeout_s)}
            command.start()
        self.settings = self.settings.model_copy(update={"database_timeout_s": timeout_s})

    def close(self) -> None:
        self.api.kill()
        self.worker.kill()

    def no_room(self) -> Any:
        """Fill the disk if it is a small one of its own. Otherwise, forbid the processes to write to any file."""
        small = self.disk.is_mount() and shutil.disk_usage(self.disk).total <= _TMPFS_MB * 2**20
        return self._filled() if small else self._limited()

    @contextmanager
    def _filled(self) -> Iterator[None]:
        filler = self.disk / "filler"
        try:
            with filler.open("wb", buffering=0) as file, suppress(OSError):
                while True:
                    file.write(bytes(2**20))
            yield
        finally:
            filler.unlink()

    @contextmanager
    def _limited(self) -> Iterator[None]:
        def limit(size: tuple[int, int]) -> None:
            for command in (self.api, self.worker):
                resource.prlimit(command.process.pid, resource.RLIMIT_FSIZE, size)

        usual = resource.getrlimit(resource.RLIMIT_FSIZE)
        limit((1, usual[1]))
        try:
            yield
        finally:
            limit(usual)
