"""What the public classes have in common."""

from datetime import timedelta
from os import PathLike
from typing import Literal, NoReturn, TypeAlias

Seconds: TypeAlias = float | timedelta
Directory: TypeAlias = str | PathLike[str]
MissedTicks: TypeAlias = Literal["skip", "catch-up", "delay"]


def key_text(key: bytes | None) -> str | None:
    return None if key is None else key.decode("utf-8", "surrogateescape")


class ProcessLocal:
    """An object that means nothing in another process."""

    __slots__ = ("__weakref__",)

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            f"cannot pickle or copy a shmtimer.{type(self).__name__}; "
            "call shmtimer.attach() in each process, and send only names and keys"
        )
