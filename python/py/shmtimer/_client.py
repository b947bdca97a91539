"""Attaching to a segment, and being its primary."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from . import _native
from ._common import Directory, MissedTicks, ProcessLocal, Seconds
from ._subscription import Subscription
from ._timer import Timer, TimerInfo

if TYPE_CHECKING:
    from typing_extensions import Self


def attach(
    file_prefix: str | None = None, *, runtime_dir: Directory | None = None, wait: Seconds = 0
) -> Client:
    """Attach this process to a segment that a primary has made.

    file_prefix names the segment. It defaults to $SHMTIMER_FILE_PREFIX, or else "default".
    runtime_dir holds it, and defaults to $SHMTIMER_RUNTIME_DIR, or else /dev/shm.

    Raises NoSegmentError if there is still none after wait seconds. A segment takes 127 clients.
    """
    return Client(file_prefix, runtime_dir=runtime_dir, wait=wait)


class Client(ProcessLocal):
    """An attachment to a segment, as attach() makes it. A with block closes it.

    A callback is a name of 1 to 63 bytes. A segment has room for 512 and never forgets one, so tell
    timers apart by their key or arg.

    A key is 1 to 64 bytes that name a timer within its callback. A str stands for its UTF-8, with
    the surrogateescape handler as for a file name, so "job" and b"job" are one key.

    A length of time is a number of seconds or a timedelta, from zero to 100 years.
    """

    __slots__ = ("_client",)

    def __init__(
        self,
        file_prefix: str | None = None,
        *,
        runtime_dir: Directory | None = None,
        wait: Seconds = 0,
    ) -> None:
        self._client = _native.attach(file_prefix, runtime_dir, wait)

    def arm(
        self,
        callback: str,
        *,
        key: str | bytes | None = None,
        after: Seconds | None = None,
        at: datetime | float | None = None,
        every: Seconds | None = None,
        missed_ticks: MissedTicks | None = None,
        arg: int = 0,
        if_absent: bool = False,
    ) -> str | None:
        """Arm a timer that outlives this process, and return its id.

        With a key, this replaces that key's arming, if it has one. With if_absent too, a key that
        still has an expiry to come is left alone, and the result is None. Of any number of
        processes that race to do that, exactly one arms it.

        The timer fires after a delay, or at an aware datetime or a time.time() number. That is
        converted once, so setting the clock later does not move it, and a past time means now.

        With every, it repeats without drift, starting one period from now unless after or at is
        given. If at has passed, it starts at the next tick that is a whole number of periods later.

        missed_ticks says what it does once it is a whole period behind: with "skip", the default,
        one expiry stands for all those ticks; "delay" also starts the period afresh; "catch-up"
        delivers each tick of the last second.

        arg, from 0 to 2**64 - 1, comes back in the expiry. A timer that does not repeat is freed
        when its expiry is finished.
        """
        return self._client.arm(callback, key, if_absent, (after, at, every, missed_ticks, arg))

    def cancel(self, callback: str, *, key: str | bytes) -> bool:
        """Cancel and free the timer of a key. Return whether that kept it from firing.

        The result is False if there is none, or if its expiry has been received and not finished.
        That expiry is then its last, even if it is given back.
        """
        return self._client.cancel(callback, key)

    def free_timer(self, timer: str) -> bool:
        """As cancel(), for the timer with this id."""
        return self._client.free_timer(timer)

    def find(self, callback: str, *, key: str | bytes) -> TimerInfo | None:
        """Describe the timer of a key, if it has one."""
        row = self._client.find(callback, key)
        return None if row is None else TimerInfo(**row)

    def list(self, callback: str | None = None) -> Iterator[TimerInfo]:
        """Iterate over the timers of every process, or those of one callback, in no useful order.

        A timer that exists throughout comes exactly once. Any may be cancelled along the way.
        """
        listing = self._client.list(callback)
        batches = iter(listing.read, []) if listing else ()
        return (TimerInfo(**row) for batch in batches for row in batch)

    def timer(self) -> Timer:
        """Make a timer that this process owns, and that goes when the process does."""
        return Timer(_native.Timer(self._client))

    def subscribe(self, callback: str, *, shared: bool = False) -> Subscription:
        """Receive the expiries of a callback, including those that came while nobody did.

        A callback has one subscription, or any number of shared ones, in any processes. Each expiry
        goes to exactly one of them. Raises SubscribedError if another is in the way.
        """
        return Subscription(self._client, callback, shared)

    def has_primary(self) -> bool:
        """Whether a primary is running. Without one, timers are kept, but none fires."""
        return self._client.has_primary()

    def close(self) -> None:
        """Close this client's subscriptions and owned timers, and detach.

        Expiries that have been received can still be finished. Closing twice does nothing.
        """
        self._client.close()

    @property
    def closed(self) -> bool:
        """Whether it has been closed."""
        return self._client.closed

    @property
    def file_prefix(self) -> str:
        """The segment's name, for other processes to attach with."""
        return self._client.file_prefix

    @property
    def runtime_dir(self) -> Path:
        """The directory that holds the segment, for other processes to attach with."""
        return self._client.runtime_dir

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def __repr__(self) -> str:
        state = " closed" if self.closed else ""
        place = f"{self.file_prefix!r} in {str(self.runtime_dir)!r}"
        return f"<shmtimer.{type(self).__name__} {place}{state}>"


class Primary(Client):
    """A client that is also the segment's primary, in place of the command `shmtimer primary`.

    It makes the segment, or adopts one with all its timers, and serves it on threads that never
    take the GIL. They write any warnings to standard error. Keep a reference to it: it stops when
    it is closed or collected. The segment is then removed, unless it still has a timer or a client.

    file_prefix and runtime_dir are as for attach(). The segment holds max_timers timers, 262,144 by
    default, and grows by itself up to grow_to. It lies in huge pages if some are free, unless
    huge_pages is False, or is a hugetlbfs directory that must be used. Only its owner may attach,
    and the members of the group whose id is group.

    Raises AlreadyRunningError if the segment has a primary.
    """

    __slots__ = ()

    def __init__(
        self,
        file_prefix: str | None = None,
        *,
        runtime_dir: Directory | None = None,
        max_timers: int | None = None,
        grow_to: int | None = None,
        huge_pages: Literal[False] | Directory | None = None,
        group: int | None = None,
    ) -> None:
        self._client = _native.start_primary(
            file_prefix, runtime_dir, max_timers, grow_to, huge_pages, group
        )

    def attach(self) -> Client:
        """Attach another client to this primary's segment. A forked child may call this too."""
        return attach(self.file_prefix, runtime_dir=self.runtime_dir)
