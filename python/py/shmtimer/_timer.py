"""Owned timers, and descriptions of any timer."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from . import _native
from ._common import MissedTicks, ProcessLocal, Seconds, key_text


class Timer(ProcessLocal):
    """A timer that this process owns, from Client.timer(). It can be armed again and again.

    It is cancelled when it is closed or collected, when its client is closed, and when the process
    dies. So keep a reference to it, and for a watchdog on this very process use a key instead.
    """

    __slots__ = ("_timer",)

    def __init__(self, timer: _native.Timer) -> None:
        self._timer = timer

    def arm(
        self,
        callback: str,
        *,
        after: Seconds | None = None,
        at: datetime | float | None = None,
        every: Seconds | None = None,
        missed_ticks: MissedTicks | None = None,
        arg: int = 0,
    ) -> None:
        """Arm it, in place of any arming that it has. The arguments are as for Client.arm()."""
        self._timer.arm(callback, (after, at, every, missed_ticks, arg))

    def cancel(self) -> bool:
        """Disarm it. The result is as for Client.cancel()."""
        return self._timer.cancel()

    def pending(self) -> bool:
        """Whether it is armed, and its expiry has not been received."""
        return self._timer.pending()

    def close(self) -> None:
        """Cancel and free it. Closing twice does nothing."""
        self._timer.close()

    @property
    def closed(self) -> bool:
        """Whether it or its client has been closed."""
        return self._timer.closed

    @property
    def id(self) -> str:
        """Its id, which changes after an arm() or a cancel() that meets an unfinished expiry."""
        return self._timer.id

    def __enter__(self) -> "Timer":
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<shmtimer.Timer {'closed' if self.closed else self.id}>"


@dataclass(frozen=True, kw_only=True)
class TimerInfo:
    """A timer as it was a moment ago. A field that does not apply to it is None.

    id         sixteen hexadecimal digits, as the command line has them
    key_bytes  its key
    stage      "idle", "waiting" for its deadline, "queued" for a subscriber, or "running" in one
    owner      the PID of the process that it dies with
    callback   of its latest arming
    arg        of its latest arming
    deadline   when it is or was due, as Expiry.deadline
    remaining  the seconds until then, or zero
    period     in seconds

    A later release may add fields, so do not construct one.
    """

    id: str
    key_bytes: bytes | None
    stage: Literal["idle", "waiting", "queued", "running"]
    owner: int | None
    callback: str | None
    arg: int | None
    deadline: float | None
    remaining: float | None
    period: float | None

    @property
    def key(self) -> str | None:
        """Its key as text, as Expiry.key."""
        return key_text(self.key_bytes)
