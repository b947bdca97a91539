"""Waiting for a subscription's descriptor, on a thread or in an event loop."""

import asyncio
import os
import select
from typing import TypeAlias

from ._native import Wakeup

# In seconds. A wait ends this soon in case a process died owing the subscriber a wake-up.
_LONGEST_WAIT = 1.0

# One subscription's. A loop takes one reader for a descriptor, so the tasks that wait share it.
Readers: TypeAlias = dict[asyncio.AbstractEventLoop, "_Reader"]


def wait(wakeup: Wakeup, timeout: float) -> None:
    """Block until the subscription is worth another look, for timeout at most."""
    poller = select.poll()
    poller.register(wakeup.fileno(), select.POLLIN)
    poller.poll(1000 * min(timeout, _LONGEST_WAIT))


async def wait_async(wakeup: Wakeup, timeout: float, readers: Readers) -> None:
    """As wait(). It takes no expiry, so cancelling it loses none."""
    loop = asyncio.get_running_loop()
    if loop not in readers:
        readers[loop] = _Reader(loop, wakeup)
    waiter = loop.create_future()
    readers[loop].waiters[waiter] = None
    alarm = loop.call_later(min(timeout, _LONGEST_WAIT), _wake, waiter)
    try:
        await waiter
    finally:
        alarm.cancel()
        del readers[loop].waiters[waiter]
        if not readers[loop].waiters:
            readers.pop(loop).close()


def _wake(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)


class _Reader:
    """A descriptor's place in one loop, for as long as some task waits for it."""

    def __init__(self, loop: asyncio.AbstractEventLoop, wakeup: Wakeup) -> None:
        self._loop = loop
        self._wakeup = wakeup
        self._pid = os.getpid()
        self.waiters: dict[asyncio.Future[None], None] = {}  # a set that keeps its order
        loop.add_reader(wakeup.fileno(), self._wake_one)

    def close(self) -> None:
        # A forked child shares the loop's epoll set, and would take its parent's reader out of it.
        if os.getpid() == self._pid:
            self._loop.remove_reader(self._wakeup.fileno())

    def _wake_one(self) -> None:
        # If that task leaves something behind, the descriptor stays readable and wakes the next.
        _wake(next(iter(self.waiters)))
