"""Time-outs, leases and watchdogs that Linux processes share through memory.

Any process arms or cancels a timer by writing to a shared segment, and any process can receive its
expiry. One process is the primary, which makes the segment and watches the clock::

    import shmtimer

    with shmtimer.Primary() as client:  # in the other processes, shmtimer.attach()
        client.arm("lease", key="job-7", after=0.25, arg=7)
        with client.subscribe("lease", shared=True) as expiries:
            with expiries.recv(timeout=1) as expiry:
                print(expiry.key, expiry.arg)

A *callback* such as "lease" is only a name, which says what a timer is for and who receives it.

Any thread may use any object, and close it while others wait on it. Each process attaches for
itself: what a forked child inherits raises ForkedError, and is harmless to close or to forget.
"""

from . import _native
from ._client import Client, Primary, attach
from ._errors import (
    AlreadyRunningError,
    ClosedError,
    Error,
    ForkedError,
    FullError,
    LockedError,
    NoSegmentError,
    SubscribedError,
)
from ._expiry import Expiry
from ._subscription import Subscription
from ._timer import Timer, TimerInfo

__all__ = [
    "AlreadyRunningError",
    "Client",
    "ClosedError",
    "Error",
    "Expiry",
    "ForkedError",
    "FullError",
    "LockedError",
    "NoSegmentError",
    "Primary",
    "SubscribedError",
    "Subscription",
    "Timer",
    "TimerInfo",
    "attach",
]
__version__ = _native.VERSION

# Tracebacks, pickles and help() show the public names.
for _name in __all__:
    globals()[_name].__module__ = __name__
del _name
