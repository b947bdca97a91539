import math
import os
import time
from datetime import datetime, timedelta, timezone
from typing import Any

import pytest

import shmtimer
from shmtimer import Client, Subscription
from support import NEVER, PATIENCE, eventually


def test_an_expiry_carries_its_arming(client: Client, expiries: Subscription) -> None:
    start = time.monotonic()
    timer = client.arm("job", key="job-7", after=0.05, arg=2**64 - 1)
    with expiries.recv(PATIENCE) as expiry:
        assert start + 0.05 <= expiry.deadline <= time.monotonic()
    assert (expiry.callback, expiry.key, expiry.arg) == ("job", "job-7", 2**64 - 1)
    assert (expiry.timer, expiry.attempt, expiry.missed) == (timer, 1, 0)
    assert not expiry.is_periodic
    assert not expiry.is_redelivered
    assert client.find("job", key="job-7") is None


def test_every_way_to_say_when_means_the_same(client: Client) -> None:
    start, east = time.monotonic(), timezone(timedelta(hours=9))
    client.arm("job", after=1000)
    client.arm("job", after=1000.0)
    client.arm("job", after=timedelta(seconds=1000))
    client.arm("job", every=timedelta(seconds=1000))
    client.arm("job", at=time.time() + 1000)
    client.arm("job", at=datetime.now(east) + timedelta(seconds=1000), every=1)
    deadlines = [timer.deadline or 0 for timer in client.list()]
    assert len(deadlines) == 6
    assert start + 999.999 <= min(deadlines) <= max(deadlines) <= time.monotonic() + 1000.001


@pytest.mark.parametrize("past", [1e9, datetime(1900, 1, 1, tzinfo=timezone.utc)])
def test_a_past_time_means_now(client: Client, expiries: Subscription, past: Any) -> None:
    timer = client.arm("job", at=past)
    assert expiries.recv(PATIENCE).timer == timer


def test_a_periodic_timer_keeps_the_phase_of_a_past_time(client: Client) -> None:
    start = time.monotonic()
    client.arm("job", at=time.time() - 2300, every=1000)
    (timer,) = client.list()
    assert start + 699 <= (timer.deadline or 0) <= time.monotonic() + 701


@pytest.mark.parametrize(
    "key", [b"\xff\xfe", b"a\0b", "grüße".encode(), b"\xed\xa0\x80", b"k" * 64]
)
def test_keys_round_trip(client: Client, expiries: Subscription, key: bytes) -> None:
    client.arm("job", key=key, after=0)
    with expiries.recv(PATIENCE) as expiry:
        assert expiry.key_bytes == key
    assert expiry.key == key.decode("utf-8", "surrogateescape")
    client.arm("job", key=expiry.key, after=NEVER)
    assert [(timer.key, timer.key_bytes) for timer in client.list()] == [(expiry.key, key)]
    assert client.cancel("job", key=key)


def test_arming_a_key_replaces_it_unless_if_absent(client: Client) -> None:
    timer = client.arm("job", key="k", after=NEVER, arg=1, if_absent=True)
    assert timer
    assert client.arm("job", key="k", after=NEVER, arg=2) == timer
    assert client.arm("job", key="k", after=NEVER, arg=3, if_absent=True) is None
    assert [timer.arg for timer in client.list()] == [2]


def test_cancel_says_whether_it_was_in_time(client: Client, expiries: Subscription) -> None:
    client.arm("job", key="queued", after=0)
    eventually(lambda: [timer for timer in client.list() if timer.stage == "queued"])
    assert client.cancel("job", key="queued")
    assert not client.cancel("job", key="queued")
    assert expiries.try_recv() is None

    client.arm("job", key="received", every=0.001)
    with expiries.recv(PATIENCE):
        assert not client.cancel("job", key="received")
    assert list(client.list()) == []


def test_a_timer_without_a_key_leaves_nothing(client: Client, expiries: Subscription) -> None:
    periodic = client.arm("job", every=NEVER)
    client.arm("job", after=0)
    with expiries.recv(PATIENCE) as expiry:
        assert expiry.key is None
    assert periodic
    assert client.free_timer(periodic)
    assert not client.free_timer(periodic)
    assert list(client.list()) == []


@pytest.mark.parametrize("policy", ["skip", "delay", "catch-up"])
def test_a_periodic_timer_follows_its_policy(
    client: Client, expiries: Subscription, policy: Any
) -> None:
    client.arm("job", key="tick", every=0.01, missed_ticks=policy)
    time.sleep(0.05)
    with expiries.recv(PATIENCE) as first:
        assert first.is_periodic
    with expiries.recv(PATIENCE) as second:
        periods = (second.deadline - first.deadline) / 0.01
    if policy == "catch-up":
        assert first.missed <= max(0, (time.monotonic() - first.deadline - 0.99) / 0.01)
    else:
        assert first.missed >= 3
    if policy == "delay":
        assert periods > 1 + first.missed + 1e-6
    else:
        assert periods == pytest.approx(1 + first.missed)


def test_an_owned_timer_goes_with_its_object_or_client(primary: Client, client: Client) -> None:
    closed, collected, kept = client.timer(), client.timer(), client.timer()
    kept.arm("job", after=NEVER)
    assert (kept.pending(), kept.cancel(), kept.pending(), kept.cancel()) == (1, 1, 0, 0)
    closed.close()
    del collected
    assert [(t.id, t.owner, t.stage) for t in primary.list()] == [(kept.id, os.getpid(), "idle")]
    client.close()
    assert list(primary.list()) == []
    with pytest.raises(shmtimer.ClosedError, match="timer is closed"):
        kept.arm("job", after=1)


def test_a_handler_can_arm_or_cancel_its_own_timer(client: Client, expiries: Subscription) -> None:
    with client.timer() as timer:
        timer.arm("job", after=0, arg=1)
        with expiries.recv(PATIENCE) as expiry:
            assert expiry.timer == timer.id
            timer.arm("job", every=0.001, arg=2)
        with expiries.recv(PATIENCE) as expiry:
            assert (expiry.timer, expiry.arg) == (timer.id, 2)
            timer.cancel()
        assert [t for t in client.list() if t.stage != "idle"] == []
        timer.arm("job", after=0, arg=3)
        with expiries.recv(PATIENCE) as expiry:
            assert expiry.arg == 3
        assert len(list(client.list())) == 1


def test_listing_shows_each_timer_once(client: Client) -> None:
    for n in range(1000):
        client.arm("odd" if n % 2 else "even", key=str(n), every=NEVER, arg=n)
    assert sorted(timer.arg or 0 for timer in client.list()) == list(range(1000))
    assert sorted(timer.arg or 0 for timer in client.list("odd")) == list(range(1, 1000, 2))
    timer = client.find("odd", key="7")
    assert timer
    assert (timer.callback, timer.key, timer.stage) == ("odd", "7", "waiting")
    assert (timer.owner, timer.period) == (None, NEVER)
    assert timer.remaining == pytest.approx(NEVER, abs=PATIENCE)


def test_questions_use_up_no_callback(client: Client) -> None:
    for name in map(str, range(600)):
        assert not client.cancel(name, key="k")
        assert client.find(name, key="k") is None
        assert list(client.list(name)) == []
    assert client.arm("job", after=NEVER)


def test_a_full_segment_says_so(client: Client) -> None:
    with pytest.raises(shmtimer.FullError, match="shmtimer resize --max-timers"):
        [client.arm("job", after=NEVER) for _ in range(100_000)]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, TypeError, "after, at or every"),
        ({"after": 1, "at": 1}, TypeError, "not both"),
        ({"after": math.nan}, ValueError, "after .* NaN"),
        ({"after": -0.5}, ValueError, "after must not be negative"),
        ({"after": -(10**400)}, ValueError, "after must not be negative"),
        ({"after": timedelta(microseconds=-1)}, ValueError, "after must not be negative"),
        ({"after": math.inf}, OverflowError, "after must be at most 100 years"),
        ({"after": 10**400}, OverflowError, "after must be at most"),
        ({"after": timedelta.max}, OverflowError, "after must be at most"),
        ({"after": True}, TypeError, "after must be .*, not bool"),
        ({"after": "1s"}, TypeError, "after must be .*, not str"),
        ({"every": 0}, ValueError, "every must be at least"),
        ({"every": 1e-12}, ValueError, "every must be at least"),
        ({"every": 1, "missed_ticks": "all"}, ValueError, "missed_ticks must be 'skip'"),
        ({"after": 1, "missed_ticks": "skip"}, TypeError, "give every"),
        ({"at": datetime(2030, 1, 1)}, ValueError, "naive"),
        ({"at": timedelta(1)}, TypeError, "at must be .*, not timedelta"),
        ({"at": False}, TypeError, "at must be .*, not bool"),
        ({"at": math.nan}, ValueError, "at .* NaN"),
        ({"at": 86_400.5}, ValueError, "monotonic"),
        ({"at": -1}, ValueError, "at must not be negative"),
        ({"at": time.time() * 1000}, OverflowError, "at must be within 100 years"),
        ({"after": 1, "arg": -1}, ValueError, "arg must be from 0"),
        ({"after": 1, "arg": 2**64}, OverflowError, "arg must be from 0"),
        ({"after": 1, "arg": 1.0}, TypeError, "arg must be an int, not float"),
        ({"after": 1, "arg": True}, TypeError, "arg must be an int, not bool"),
        ({"after": 1, "key": ""}, ValueError, "1 to 64 bytes, not 0"),
        ({"after": 1, "key": "é" * 33}, ValueError, "1 to 64 bytes, not 66"),
        ({"after": 1, "key": "\ud800"}, UnicodeEncodeError, "surrogates"),
        ({"after": 1, "key": 7}, TypeError, "key must be a str or bytes, not int"),
        ({"after": 1, "if_absent": True}, TypeError, "give a key"),
        ({"after": 1, "callback": ""}, ValueError, "1 to 63 bytes"),
        ({"after": 1, "callback": print}, TypeError, "callback must be a str"),
    ],
)
def test_bad_input_is_refused(
    primary: Client, arguments: dict[str, Any], error: type[Exception], message: str
) -> None:
    with pytest.raises(error, match=message):
        primary.arm(**{"callback": "job", **arguments})
    assert list(primary.list()) == []
