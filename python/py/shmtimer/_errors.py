"""The exceptions. A bad argument raises TypeError, ValueError or OverflowError instead."""


class Error(Exception):
    """The base of shmtimer's exceptions. Its message gives the cause and the cure."""


class NoSegmentError(Error):
    """No primary has made the segment yet."""


class AlreadyRunningError(Error):
    """The segment has a primary, so attach to it instead."""


class SubscribedError(Error):
    """The callback has a subscription already, and the two are not both shared."""


class FullError(Error):
    """There is no room for another timer, key, callback, subscription or process."""


class LockedError(Error):
    """A paused process was in the way for ten seconds. Nothing was changed."""


class ForkedError(Error):
    """The object belongs to the parent process. Attach again after a fork."""


class ClosedError(Error, ValueError):
    """The object has been closed. As for a closed file, this is a ValueError."""
