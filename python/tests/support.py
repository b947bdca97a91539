import subprocess
import sys
import textwrap
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

PATIENCE = 30.0
NEVER = 3600.0


def eventually(look: Callable[[], T | None]) -> T:
    """The first true result of look."""
    end = time.monotonic() + PATIENCE
    while not (found := look()):
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.005)
    return found


def await_poll(thread_id: int) -> None:
    """Returns once this thread, of any process, is blocked in poll()."""
    eventually(lambda: "poll" in Path(f"/proc/{thread_id}/wchan").read_text())


def python(program: str) -> list[str]:
    """The command that runs a program, with shmtimer and some common modules imported."""
    imports = "import asyncio, gc, os, shmtimer, sys, threading, time\n"
    return [sys.executable, "-u", "-c", imports + textwrap.dedent(program)]


def run(program: str) -> str:
    """The output of a program, which must succeed without a warning."""
    result = subprocess.run(python(program), capture_output=True, text=True, timeout=2 * PATIENCE)
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout
