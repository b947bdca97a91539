"""What a subscriber receives."""

from __future__ import annotations

from . import _native
from ._common import ProcessLocal, Seconds, key_text


class Expiry(ProcessLocal):
    """A timer that has come due, and is this process's to deal with.

    A with block finishes it, and an exception in the block gives it back. It is also given back if
    it is collected unfinished, or if the process dies. Any thread may end it. Only its first ending
    counts, and its attributes can still be read afterwards.

    A periodic timer delivers no further tick until this one has ended.
    """

    __slots__ = ("_callback", "_delivery")

    def __init__(self, delivery: _native.Delivery, callback: str) -> None:
        self._delivery = delivery
        self._callback = callback

    def finish(self) -> None:
        """Say that its work is done, so that it does not come again."""
        self._delivery.finish()

    def give_back(self, delay: Seconds = 0) -> None:
        """Have it come again after delay, to any subscriber, with a higher attempt.

        Nothing comes again of a timer that has been armed or cancelled since it was received.
        """
        self._delivery.give_back(delay)

    @property
    def callback(self) -> str:
        """The name that it was armed with."""
        return self._callback

    @property
    def key(self) -> str | None:
        """Its key, if it has one. Bytes that are not UTF-8 are escaped, as in a file name."""
        return key_text(self._delivery.key)

    @property
    def key_bytes(self) -> bytes | None:
        """Its key as bytes."""
        return self._delivery.key

    @property
    def arg(self) -> int:
        """The argument that it was armed with."""
        return self._delivery.arg

    @property
    def timer(self) -> str:
        """The timer's id."""
        return self._delivery.timer

    @property
    def deadline(self) -> float:
        """When it was due, by the host's time.monotonic(). Of several ticks, this is the first."""
        return self._delivery.deadline

    @property
    def missed(self) -> int:
        """How many further ticks of a periodic timer it stands for."""
        return self._delivery.missed

    @property
    def attempt(self) -> int:
        """1 the first time, and one more each time that it is given back or its subscriber dies."""
        return self._delivery.attempt

    @property
    def is_redelivered(self) -> bool:
        """Whether this is not the first attempt, so that it may have been acted on already."""
        return self.attempt > 1

    @property
    def is_periodic(self) -> bool:
        """Whether the timer goes on after this."""
        return self._delivery.is_periodic

    def __enter__(self) -> Expiry:
        self._delivery.begin()
        return self

    def __exit__(self, exc_type: type[BaseException] | None, *exc_info: object) -> None:
        self._delivery.end(exc_type is None)

    def __repr__(self) -> str:
        fields = f"key={self.key!r} arg={self.arg} attempt={self.attempt}"
        return f"<shmtimer.Expiry {self.callback!r} {fields}>"
