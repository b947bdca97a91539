import os
import pickle
import re
import threading
from pathlib import Path
from typing import Any

import pytest

import shmtimer
from shmtimer import Client, Primary
from support import NEVER, PATIENCE, eventually, run


def test_the_manuals_first_program_runs_either_way() -> None:
    manual = (Path(__file__).parents[2] / "docs/python.md").read_text()
    program = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)[0]
    program = program.replace("timeout=1", f"timeout={PATIENCE}")
    assert run(program) == "job-7 7\n"
    with Primary(huge_pages=False):
        assert run(program.replace("shmtimer.Primary() as", "shmtimer.attach() as")) == "job-7 7\n"


def test_arguments_come_before_the_environment(runtime_dir: Path) -> None:
    (runtime_dir / "inner").mkdir()
    for arguments, place in [
        (dict[str, Any](), "shmtimer-test"),
        ({"file_prefix": "other"}, "shmtimer-other"),
        ({"runtime_dir": runtime_dir / "inner"}, "inner/shmtimer-test"),
    ]:
        with Primary(**arguments, huge_pages=False), shmtimer.attach(**arguments) as client:
            assert (runtime_dir / place).is_dir()
            assert client.runtime_dir / f"shmtimer-{client.file_prefix}" == runtime_dir / place
        assert not (runtime_dir / place).exists()


def test_attach_waits_only_if_asked() -> None:
    with pytest.raises(shmtimer.NoSegmentError, match=r"shmtimer\.Primary\(\)") as caught:
        shmtimer.attach()
    assert type(pickle.loads(pickle.dumps(caught.value))) is shmtimer.NoSegmentError
    primaries = []
    starter = threading.Timer(0.05, lambda: primaries.append(Primary(huge_pages=False)))
    starter.start()
    with shmtimer.attach(wait=PATIENCE) as client:
        starter.join()
        assert client.has_primary()
    primaries[0].close()


def test_there_is_one_primary(primary: Primary) -> None:
    with pytest.raises(shmtimer.AlreadyRunningError, match="another file_prefix"):
        Primary()


def test_the_next_primary_adopts_the_timers(primary: Primary, client: Client) -> None:
    primary.close()
    assert not client.has_primary()
    client.arm("job", key="k", after=0)
    client.close()
    with Primary() as successor, successor.subscribe("job") as expiries:
        assert expiries.recv(PATIENCE).key == "k"


def test_a_segment_grows_by_itself() -> None:
    with Primary(max_timers=1024, grow_to=100_000, huge_pages=False) as primary:

        def arm() -> str | None:
            try:
                return primary.arm("job", after=NEVER)
            except shmtimer.FullError:
                return None

        assert len({eventually(arm) for _ in range(5000)}) == 5000


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"file_prefix": "a/b"}, ValueError, "cannot be a file prefix"),
        ({"file_prefix": 7}, TypeError, "file_prefix must be a str"),
        ({"runtime_dir": 7}, TypeError, "os.PathLike"),
        ({"max_timers": 0}, ValueError, "max_timers"),
        ({"max_timers": 2**32}, OverflowError, "max_timers"),
        ({"max_timers": 2000, "grow_to": 1000}, ValueError, "grow_to 1000 is less than max_timers"),
        ({"huge_pages": True}, TypeError, "huge_pages must be"),
        ({"group": "staff"}, TypeError, "group must be an int"),
    ],
)
def test_bad_options_are_refused(
    arguments: dict[str, Any], error: type[Exception], message: str
) -> None:
    with pytest.raises(error, match=message):
        Primary(**arguments)


def test_a_closed_client_says_so(client: Client) -> None:
    expiries, listing = client.subscribe("job"), client.list()
    client.close()
    client.close()
    assert (client.closed, expiries.closed) == (True, True)
    for use in (client.timer, client.list, expiries.recv, expiries.fileno, listing.__next__):
        with pytest.raises(shmtimer.ClosedError, match="is closed"):
            use()


def test_a_subscription_keeps_its_client(primary: Primary) -> None:
    expiries = primary.attach().subscribe("job")
    primary.arm("job", after=0, arg=7)
    assert expiries.recv(PATIENCE).arg == 7


def test_exiting_without_closing_is_clean(runtime_dir: Path) -> None:
    run("""
        primary = shmtimer.Primary(huge_pages=False)
        expiries, timer = primary.subscribe("job"), primary.timer()
        timer.arm("job", after=3600)
    """)
    assert os.listdir(runtime_dir) == []


def test_exiting_beside_busy_daemon_threads_is_clean() -> None:
    run("""
        primary = shmtimer.Primary(huge_pages=False)
        def keep_listing():
            while True:
                list(primary.list())
        threading.Thread(target=primary.subscribe("job").recv, daemon=True).start()
        threading.Thread(target=keep_listing, daemon=True).start()
        time.sleep(0.05)
    """)
