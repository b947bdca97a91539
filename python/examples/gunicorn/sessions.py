"""Pre-fork workers that share their sessions' time-outs and one periodic job.

    curl -X PUT    127.0.0.1:8000/alice    # opens her session, or keeps it alive
    curl           127.0.0.1:8000/alice    # the seconds that it has left
    curl -X DELETE 127.0.0.1:8000/alice    # logs her out

Any worker can push back a time-out that another armed. One of them writes a line to the journal
when a session times out, and one at each census. If it is killed first, another does.
"""

import fcntl
import os
import threading
from collections.abc import Callable
from typing import Any

import shmtimer

IDLE_SECONDS = float(os.environ.get("IDLE_SECONDS", "10"))
CENSUS_SECONDS = float(os.environ.get("CENSUS_SECONDS", "5"))
JOURNAL = os.environ.get("JOURNAL", "journal.txt")

client: shmtimer.Client
consumers: list[tuple[shmtimer.Subscription, threading.Thread]] = []


def start() -> None:
    """Call this in each worker, after the fork."""
    global client
    client = shmtimer.attach()
    # Every worker asks for the job, and the first one arms it.
    client.arm("jobs", key="census", every=CENSUS_SECONDS, if_absent=True)
    for callback, handle in [("jobs", take_census), ("sessions", end_session)]:
        expiries = client.subscribe(callback, shared=True)
        thread = threading.Thread(target=consume, args=(expiries, handle), daemon=True)
        thread.start()
        consumers.append((expiries, thread))
    log("ready")


def stop() -> None:
    """Let the work that is under way finish."""
    for expiries, thread in consumers:
        expiries.close()
        thread.join()


def consume(expiries: shmtimer.Subscription, handle: Callable[[shmtimer.Expiry], None]) -> None:
    for expiry in expiries:
        try:
            handle(expiry)
        except OSError as error:
            log(f"will try {expiry.key!r} again: {error}")
            expiry.give_back(delay=1)


def take_census(expiry: shmtimer.Expiry) -> None:
    count = sum(1 for _ in client.list("sessions"))
    record(f"census at {expiry.deadline:.3f}: {count} sessions", expiry)


def end_session(expiry: shmtimer.Expiry) -> None:
    log(f"is ending {expiry.key!r}")
    record(f"{expiry.key!r} timed out", expiry)


def record(event: str, expiry: shmtimer.Expiry) -> None:
    with open(JOURNAL, "a", encoding="utf-8") as journal:
        fcntl.flock(journal, fcntl.LOCK_EX)
        journal.write(f"{event} (worker {os.getpid()}, attempt {expiry.attempt})\n")


def log(message: str) -> None:
    os.write(2, f"worker {os.getpid()} {message}\n".encode())


def application(environ: dict[str, Any], start_response: Callable[..., object]) -> list[bytes]:
    name = environ["PATH_INFO"].removeprefix("/").encode("latin-1")
    status, text = respond(environ["REQUEST_METHOD"], name)
    start_response(status, [("Content-Type", "text/plain")])
    return [f"{text}\n".encode()]


def respond(method: str, name: bytes) -> tuple[str, str]:
    if not 1 <= len(name) <= 64:
        return "400 Bad Request", "a session's name has 1 to 64 bytes"
    if method not in ("PUT", "GET", "DELETE"):
        return "501 Not Implemented", "use PUT, GET or DELETE"
    if method == "PUT":
        client.arm("sessions", key=name, after=IDLE_SECONDS)
    if method == "DELETE":
        if client.cancel("sessions", key=name):
            return "200 OK", "logged out"
    elif session := client.find("sessions", key=name):
        return "200 OK", f"{session.remaining:.1f}"
    return "404 Not Found", "no such session"
