"""Start `ilap serve` on loopback with a new database, and stop it again. The tests use this too."""

import os
import re
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import httpx
import psutil
import psycopg

# The URL of a server on which databases may be made and dropped. `scripts/with-postgres` sets it.
POSTGRES = "ILAP_TEST_POSTGRES"


def wait_for(condition: Callable[[], Any], seconds: float = 240) -> Any:
    """Return the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"{condition} did not come true")
        time.sleep(0.02)
    return value


def administer(statement: str) -> None:
    with psycopg.connect(os.environ[POSTGRES], autocommit=True) as connection:
        connection.execute(statement)


@contextmanager
def new_database(kind: str, folder: Path) -> Iterator[str]:
    """Yield the location of an empty database of this kind, "sqlite" or "postgresql"."""
    name = f"ilap_{secrets.token_hex(4)}"
    if kind == "sqlite":
        yield str(folder / f"{name}.db")
        return
    administer(f"CREATE DATABASE {name}")
    try:
        yield f"{os.environ[POSTGRES].rpartition('/')[0]}/{name}"
    finally:
        administer(f"DROP DATABASE {name} WITH (FORCE)")


def client_of(port: int) -> httpx.Client:
    return httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=120, trust_env=False, verify=False)


class Service:
    """This is `ilap serve` with these flags. What it prints goes to the file `log`."""

    def __init__(self, log: Path, *flags: object, port: int = 0) -> None:
        self.log = log
        self.port = port
        self._flags = list(map(str, flags))

    def __enter__(self) -> "Service":
        self.start()
        return self

    def __exit__(self, *details: object) -> None:
        self.kill()

    def start(self) -> None:
        """Start it, on the same port as before if it has run."""
        command = [sys.executable, "-m", "ilap_torch", "serve", *self._flags, "--port", str(self.port)]
        # A service that is killed would leave its own folder of metrics behind.
        environment = os.environ | {"PROMETHEUS_MULTIPROC_DIR": tempfile.mkdtemp(dir=self.log.parent)}
        with self.log.open("w") as file:
            self.process = subprocess.Popen(command, stdout=file, stderr=file, env=environment)
        wait_for(lambda: "Started" in self.log.read_text() or self.process.poll() is not None)
        if self.process.poll() is not None:
            raise RuntimeError(self.log.read_text())
        if found := re.search(r"http://\S+:(\d+)", self.log.read_text()):
            self.port = int(found[1])
        self.client = client_of(self.port)

    def kill(self) -> None:
        """Send SIGKILL to all its processes, and wait until the port is free."""
        children = []
        with suppress(psutil.NoSuchProcess):
            children = psutil.Process(self.process.pid).children(recursive=True)
        self.process.kill()
        for child in children:
            with suppress(psutil.NoSuchProcess):
                child.kill()
        self.process.wait()
        wait_for(lambda: not any(map(is_alive, children)))
        self.client.close()

    def processes(self, name: str) -> list[psutil.Process]:
        """Return the "worker" or "learner" processes that are alive."""
        found = []
        for number in re.findall(rf"Started a {name} as process (\d+)", self.log.read_text()):
            with suppress(psutil.NoSuchProcess):
                found.append(psutil.Process(int(number)))
        return [each for each in found if is_alive(each) and each.ppid() == self.process.pid]

    def catch_up(self) -> None:
        wait_for(lambda: self.client.get("/health").json()["caught_up"])


def is_alive(process: psutil.Process) -> bool:
    """A process's first thread may be a zombie while the others still hold its files."""
    try:
        return process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1
    except psutil.NoSuchProcess:
        return False
