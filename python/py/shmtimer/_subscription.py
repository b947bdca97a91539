"""Receiving expiries."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import AsyncIterator, Iterator

from . import _native, _waiting
from ._common import ProcessLocal, Seconds
from ._errors import ClosedError
from ._expiry import Expiry


class Subscription(ProcessLocal):
    """The expiries of one callback, from Client.subscribe(). A with block closes it.

    `for` and `async for` wait for each expiry, and end when the subscription is closed. They finish
    an expiry when the loop comes back for the next. Leaving the loop in any other way gives it
    back, whether by an exception, a cancellation, break or return. So call its finish() before a
    break, if its work is done. To hand an expiry to another thread or task, take it with recv().

    Any number of threads and tasks may wait on one subscription.
    """

    __slots__ = ("_callback", "_client", "_readers", "_shared", "_subscription")

    def __init__(self, client: _native.Client, callback: str, shared: bool) -> None:
        self._subscription = client.subscribe(callback, shared)
        self._client = client  # which would close the subscription if it were collected
        self._callback = callback
        self._shared = shared
        self._readers: _waiting.Readers = {}

    def try_recv(self) -> Expiry | None:
        """Take the oldest expiry, if one is waiting."""
        delivery = self._subscription.try_recv()
        return None if delivery is None else Expiry(delivery, self._callback)

    def recv(self, timeout: Seconds | None = None) -> Expiry:
        """Wait for an expiry. Other threads run meanwhile, and Ctrl-C interrupts the wait.

        Raises TimeoutError after timeout, and ClosedError as soon as the subscription is closed.
        """
        end = _end_of(timeout)
        while (expiry := self.try_recv()) is None:
            left = self._time_until(end)
            _waiting.wait(self._subscription.wakeup(), left)
        return expiry

    async def recv_async(self, timeout: Seconds | None = None) -> Expiry:
        """As recv(), for asyncio. It needs no thread, and cancelling it loses no expiry."""
        end = _end_of(timeout)
        # A long queue must not starve the loop's other tasks.
        await asyncio.sleep(0)
        while (expiry := self.try_recv()) is None:
            left = self._time_until(end)
            await _waiting.wait_async(self._subscription.wakeup(), left, self._readers)
        return expiry

    def fileno(self) -> int:
        """A descriptor for select() or another event loop, readable when expiries may be waiting.

        Do not read from it: call try_recv() until that returns None.
        """
        return self._subscription.fileno()

    def close(self) -> None:
        """Stop receiving, and wake whoever waits. Closing twice does nothing.

        Expiries that have been received can still be finished. The rest stay in the queue.
        """
        self._subscription.close()

    @property
    def closed(self) -> bool:
        """Whether it or its client has been closed."""
        return self._subscription.closed

    @property
    def callback(self) -> str:
        """The name that it subscribes to."""
        return self._callback

    @property
    def is_shared(self) -> bool:
        """Whether the callback may have other subscriptions."""
        return self._shared

    def _time_until(self, end: float) -> float:
        left = end - time.monotonic()
        if left <= 0:
            raise TimeoutError(f"no expiry of {self._callback!r} came in time")
        return left

    def __iter__(self) -> Iterator[Expiry]:
        return _Loop(self)

    def __aiter__(self) -> AsyncIterator[Expiry]:
        return _Loop(self)

    def __enter__(self) -> Subscription:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    async def __aenter__(self) -> Subscription:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self.close()

    def __repr__(self) -> str:
        state = " shared" * self._shared + " closed" * self.closed
        return f"<shmtimer.Subscription {self._callback!r}{state}>"


def _end_of(timeout: Seconds | None) -> float:
    return math.inf if timeout is None else time.monotonic() + _native.seconds("timeout", timeout)


class _Loop:
    """The iterator of one `for` or `async for`.

    Python tells an iterator that its loop has been left only by dropping it. An asynchronous
    generator would hear of that later, if the event loop still ran, so this is a class.
    """

    __slots__ = ("_current", "_subscription")

    def __init__(self, subscription: Subscription) -> None:
        self._subscription = subscription
        self._current: Expiry | None = None

    def _end_turn(self, *, done: bool) -> None:
        if self._current is not None:
            self._current._delivery.end(done)
            self._current = None

    def __next__(self) -> Expiry:
        self._end_turn(done=True)
        try:
            self._current = self._subscription.recv()
        except ClosedError:
            raise StopIteration from None
        return self._current

    async def __anext__(self) -> Expiry:
        self._end_turn(done=True)
        try:
            self._current = await self._subscription.recv_async()
        except ClosedError:
            raise StopAsyncIteration from None
        return self._current

    def __iter__(self) -> _Loop:
        # A second loop over the same iterator means that the first was left.
        self._end_turn(done=False)
        return self

    __aiter__ = __iter__

    def __del__(self) -> None:
        self._end_turn(done=False)
