"""Run `gunicorn` in this directory. The master is the primary, and each worker attaches."""

from typing import Any

import sessions
import shmtimer

wsgi_app = "sessions:application"
bind = "127.0.0.1:8000"
workers = 4


def on_starting(server: Any) -> None:
    server.timers = shmtimer.Primary()


def post_worker_init(worker: Any) -> None:
    sessions.start()


def worker_exit(server: Any, worker: Any) -> None:
    sessions.stop()


def on_exit(server: Any) -> None:
    # Sessions that are still open stay in the segment, and time out under the next master.
    server.timers.close()
