import tempfile
from collections.abc import Iterator
from pathlib import Path

import pytest

import shmtimer


@pytest.fixture(autouse=True)
def runtime_dir(monkeypatch: pytest.MonkeyPatch) -> Iterator[Path]:
    """Gives each test, and the processes that it starts, a place of their own."""
    with tempfile.TemporaryDirectory(prefix="pytest-", dir="/dev/shm") as directory:
        monkeypatch.setenv("SHMTIMER_RUNTIME_DIR", directory)
        monkeypatch.setenv("SHMTIMER_FILE_PREFIX", "test")
        yield Path(directory)


@pytest.fixture(autouse=True)
def no_second_looks(monkeypatch: pytest.MonkeyPatch) -> None:
    """Has a lost wake-up fail a test, where it would otherwise cost only a second."""
    monkeypatch.setattr("shmtimer._waiting._LONGEST_WAIT", 3600)


@pytest.fixture
def primary() -> Iterator[shmtimer.Primary]:
    with shmtimer.Primary(max_timers=4096, huge_pages=False) as primary:
        yield primary


@pytest.fixture
def client(primary: shmtimer.Primary) -> Iterator[shmtimer.Client]:
    with shmtimer.attach() as client:
        yield client


@pytest.fixture
def expiries(client: shmtimer.Client) -> Iterator[shmtimer.Subscription]:
    with client.subscribe("job") as expiries:
        yield expiries
