"""The example, under real gunicorn, on a loopback port that the test binds."""

import fcntl
import os
import re
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

import pytest

import shmtimer
from support import PATIENCE, eventually

EXAMPLE = Path(__file__).parents[1] / "examples/gunicorn"


@dataclass
class Server:
    port: int
    log: Path
    journal: Path

    def request(self, method: str, name: str) -> int:
        connection = HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)
        try:
            connection.request(method, f"/{name}")
            with connection.getresponse() as response:
                return response.status
        finally:
            connection.close()

    def logged(self, pattern: str) -> list[str]:
        return re.findall(pattern, self.log.read_text())

    def recorded(self, pattern: str) -> list[tuple[str, ...]]:
        return re.findall(pattern, self.journal.read_text())


def serve(directory: Path, idle_seconds: float) -> Iterator[Server]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = Server(listener.getsockname()[1], directory / "log", directory / "journal")
        server.journal.touch()
        settings = {
            "IDLE_SECONDS": str(idle_seconds),
            "CENSUS_SECONDS": "0.05",
            "JOURNAL": str(server.journal),
            # gunicorn makes a control socket in one of these.
            "HOME": str(directory),
            "XDG_RUNTIME_DIR": str(directory),
        }
        with server.log.open("w") as log:
            master = subprocess.Popen(
                [sys.executable, "-m", "gunicorn", "--bind", f"fd://{listener.fileno()}"],
                cwd=EXAMPLE,
                env=os.environ | settings,
                pass_fds=[listener.fileno()],
                stderr=log,
            )
    with master:
        try:
            eventually(lambda: len(server.logged("ready")) == 4)
            yield server
        finally:
            master.terminate()
            print(server.log.read_text())
    # The job outlives the master. Without it, the segment goes and any huge pages are returned.
    with shmtimer.Primary() as successor:
        assert successor.cancel("jobs", key="census")
    assert master.returncode == 0
    assert not server.logged("Traceback")


@pytest.fixture
def patient(tmp_path: Path) -> Iterator[Server]:
    yield from serve(tmp_path, idle_seconds=3600)


@pytest.fixture
def hasty(tmp_path: Path) -> Iterator[Server]:
    yield from serve(tmp_path, idle_seconds=0.1)


def test_every_worker_sees_every_session(patient: Server) -> None:
    assert [patient.request("PUT", "alice") for _ in range(10)] == [200] * 10
    assert [patient.request("GET", "alice") for _ in range(10)] == [200] * 10
    eventually(lambda: patient.recorded(": 1 sessions"))
    assert [patient.request(m, "alice") for m in ("DELETE", "DELETE", "GET")] == [200, 404, 404]
    assert patient.request("PUT", "x" * 65) == 400


def test_a_killed_worker_loses_no_time_out_and_no_job(hasty: Server) -> None:
    names = [f"user{n}" for n in range(20)]
    with hasty.journal.open() as journal:
        # This keeps a worker in the middle of ending a session.
        fcntl.flock(journal, fcntl.LOCK_EX)
        for name in names:
            hasty.request("PUT", name)
        line = eventually(lambda: hasty.logged(r"worker (\d+ is ending '\w+)'"))[0]
        victim, unfinished = line.split(" is ending '")
        os.kill(int(victim), signal.SIGKILL)
        eventually(lambda: len(hasty.logged("ready")) == 5)

    timed_out = r"'(\w+)' timed out \(worker (\d+), attempt (\d+)\)"
    eventually(lambda: len(hasty.recorded(timed_out)) >= len(names))
    census = r"census at ([\d.]+): (\d+) sessions"
    so_far = len(hasty.recorded(census))
    eventually(lambda: len(hasty.recorded(census)) >= so_far + 5)

    ended = sorted(hasty.recorded(timed_out))
    assert [name for name, _, _ in ended] == sorted(names)
    assert [name for name, _, attempt in ended if attempt != "1"] == [unfinished]
    assert victim not in [worker for _, worker, _ in ended]
    # Five workers asked for the job, yet its ticks are those of one timer, and none came twice.
    ticks = [float(deadline) for deadline, _ in hasty.recorded(census)]
    periods = [(tick - ticks[0]) / 0.05 for tick in ticks]
    assert periods == pytest.approx(sorted({round(period) for period in periods}), abs=0.05)
