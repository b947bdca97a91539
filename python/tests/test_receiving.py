import contextlib
import select
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

import shmtimer
from shmtimer import Client, Subscription
from support import PATIENCE, await_poll, eventually, python


def test_recv_times_out_and_not_early(expiries: Subscription) -> None:
    start = time.monotonic()
    with pytest.raises(TimeoutError):
        expiries.recv(timeout=timedelta(milliseconds=30))
    assert time.monotonic() - start >= 0.03
    with pytest.raises(TimeoutError):
        expiries.recv(timeout=0)
    with pytest.raises(ValueError, match="timeout must not be negative"):
        expiries.recv(timeout=-1)


def test_unfinished_work_comes_again(client: Client, expiries: Subscription) -> None:
    client.arm("job", key="k", after=0)
    with pytest.raises(KeyError), expiries.recv(PATIENCE) as failed:
        raise KeyError
    failed.finish()  # too late
    assert expiries.recv(PATIENCE).attempt == 2  # and collected
    with expiries.recv(PATIENCE) as expiry:
        assert (expiry.attempt, expiry.is_redelivered) == (3, True)
        start = time.monotonic()
        expiry.give_back(0.05)
    with expiries.recv(PATIENCE) as expiry:
        assert time.monotonic() - start >= 0.05
        assert expiry.attempt == 4
    assert list(client.list()) == []


def test_a_bad_delay_leaves_the_expiry_held(client: Client, expiries: Subscription) -> None:
    client.arm("job", after=0)
    with expiries.recv(PATIENCE) as expiry, pytest.raises(ValueError, match="delay"):
        expiry.give_back(-1)
    assert list(client.list()) == []


def test_any_thread_can_finish_even_after_a_close(
    primary: Client, client: Client, expiries: Subscription
) -> None:
    client.arm("job", key="k", after=0)
    expiry = expiries.recv(PATIENCE)
    client.close()
    with ThreadPoolExecutor() as pool:
        pool.submit(expiry.finish).result()
    assert list(primary.list()) == []


def test_a_plain_loop_repeats_nothing(primary: Client, expiries: Subscription) -> None:
    for n in range(100):
        primary.arm("job", after=0, arg=n)
    seen = []
    for expiry in expiries:
        seen.append((expiry.arg, expiry.attempt))
        if len(seen) == 100:
            expiries.close()
    assert sorted(seen) == [(n, 1) for n in range(100)]
    assert list(primary.list()) == []


def test_leaving_a_loop_loses_nothing(client: Client, expiries: Subscription) -> None:
    client.arm("job", key="k", after=0)
    for first in expiries:  # noqa: B007
        break
    with pytest.raises(shmtimer.ClosedError, match="given back"), first:
        pass
    with contextlib.suppress(KeyError):
        for second in expiries:  # noqa: B007
            raise KeyError
    kept = iter(expiries)
    for third in kept:  # noqa: B007
        break
    for fourth in kept:
        fourth.finish()
        break
    assert [expiry.attempt for expiry in (first, second, third, fourth)] == [1, 2, 3, 4]
    assert list(client.list()) == []


def test_subscriptions_exclude_or_share(primary: Client, client: Client) -> None:
    with client.subscribe("job"), pytest.raises(shmtimer.SubscribedError, match="shared"):
        primary.subscribe("job", shared=True)
    with client.subscribe("job", shared=True) as one, primary.subscribe("job", shared=True) as two:
        timers = {client.arm("job", after=0), client.arm("job", after=0)}
        with one.recv(PATIENCE) as first, two.recv(PATIENCE) as second:
            assert {first.timer, second.timer} == timers


def test_the_descriptor_works_with_select(client: Client, expiries: Subscription) -> None:
    assert select.select([expiries], [], [], 0)[0] == []
    client.arm("job", after=0)
    assert select.select([expiries], [], [], PATIENCE)[0] == [expiries]
    eventually(expiries.try_recv).finish()


def test_threads_share_a_subscription(client: Client, expiries: Subscription) -> None:
    with ThreadPoolExecutor(4) as pool:
        loops = [pool.submit(lambda: [expiry.arg for expiry in expiries]) for _ in range(4)]
        for n in range(500):
            client.arm("job", after=n / 10_000, arg=n)
        try:
            eventually(lambda: not any(client.list()))
        finally:
            expiries.close()
    assert sorted(arg for loop in loops for arg in loop.result()) == list(range(500))


@pytest.mark.parametrize("what", ["subscription", "client"])
def test_closing_wakes_every_blocked_thread(
    primary: Client, client: Client, expiries: Subscription, what: str
) -> None:
    threads: list[int] = []

    def block() -> None:
        threads.append(threading.get_native_id())
        expiries.recv(PATIENCE)

    with ThreadPoolExecutor(3) as pool:
        waits = [pool.submit(block) for _ in range(3)]
        eventually(lambda: len(threads) == 3)
        for thread in threads:
            await_poll(thread)
        (client if what == "client" else expiries).close()
        primary.subscribe("job").close()
        for wait in waits:
            assert isinstance(wait.exception(PATIENCE / 2), shmtimer.ClosedError)


@pytest.mark.parametrize(
    "wait",
    [
        "shmtimer.attach().subscribe('job').recv()",
        "list(shmtimer.attach().subscribe('job'))",
        "asyncio.run(shmtimer.attach().subscribe('job').recv_async())",
        "shmtimer.attach('absent', wait=3600)",
    ],
)
def test_ctrl_c_interrupts_a_wait_that_other_threads_run_beside(primary: Client, wait: str) -> None:
    program = f"""
        import signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(0.2, print).start()
        try:
            {wait}
        except KeyboardInterrupt:
            sys.exit(7)
    """
    with subprocess.Popen(python(program), stdout=subprocess.PIPE) as child:
        try:
            assert child.stdout
            assert child.stdout.readline() == b"\n"
            child.send_signal(signal.SIGINT)
            assert child.wait(PATIENCE) == 7
        finally:
            child.kill()


def test_ctrl_c_in_a_loops_body_gives_the_expiry_back(
    client: Client, expiries: Subscription
) -> None:
    client.arm("job", after=0)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):
        for _ in expiries:
            signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, usual)
    assert expiries.recv(PATIENCE).attempt == 2
