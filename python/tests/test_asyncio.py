import asyncio
import os
import threading

import pytest

import shmtimer
from shmtimer import Client, Expiry, Subscription
from support import PATIENCE


async def settle() -> None:
    """Lets every task that can run reach its next wait."""
    for _ in range(10):
        await asyncio.sleep(0)


def test_a_task_is_woken_with_no_thread(client: Client, expiries: Subscription) -> None:
    async def main() -> None:
        threads = set(os.listdir("/proc/self/task"))
        with pytest.raises(TimeoutError):
            await expiries.recv_async(timeout=0.01)
        receiver = asyncio.create_task(expiries.recv_async())
        await settle()
        assert set(os.listdir("/proc/self/task")) <= threads
        client.arm("job", key="k", after=0)
        with await asyncio.wait_for(receiver, PATIENCE) as expiry:
            assert expiry.key == "k"

    asyncio.run(main())
    asyncio.run(main())  # and in a second loop


def test_tasks_share_a_subscription(client: Client, expiries: Subscription) -> None:
    seen = []

    async def consume() -> None:
        async for expiry in expiries:
            await asyncio.sleep(0)
            seen.append((expiry.arg, expiry.attempt))
            if len(seen) == 300:
                expiries.close()

    async def main() -> None:
        for n in range(300):
            client.arm("job", after=n / 5000, arg=n)
        await asyncio.wait_for(asyncio.gather(*(consume() for _ in range(20))), PATIENCE)

    asyncio.run(main())
    assert sorted(seen) == [(n, 1) for n in range(300)]
    assert list(client.list()) == []


def test_cancelling_at_any_step_loses_nothing(client: Client, expiries: Subscription) -> None:
    done = []

    async def consume() -> None:
        async for expiry in expiries:
            await asyncio.sleep(0)
            done.append(expiry)

    async def main() -> None:
        for n in range(200):
            client.arm("job", after=n / 2000, arg=n)
        steps = 0
        while any(client.list()):
            consumer = asyncio.create_task(consume())
            for _ in range(steps := (steps + 1) % 9):
                await asyncio.sleep(0)
            consumer.cancel()
            await asyncio.wait([consumer])

    asyncio.run(asyncio.wait_for(main(), PATIENCE))
    assert sorted(expiry.arg for expiry in done) == list(range(200))
    assert any(expiry.is_redelivered for expiry in done)


def test_a_break_gives_back_at_once(client: Client, expiries: Subscription) -> None:
    async def main() -> Expiry:
        async for expiry in expiries:  # noqa: B007
            break
        assert expiry.attempt == 1
        return expiries.recv(PATIENCE)

    client.arm("job", after=0)
    assert asyncio.run(main()).attempt == 2


def test_a_cancelled_waiter_passes_its_turn_on(client: Client, expiries: Subscription) -> None:
    async def main() -> None:
        first, second = (asyncio.create_task(expiries.recv_async()) for _ in range(2))
        await settle()
        client.arm("job", after=0, arg=7)
        first.cancel()
        assert (await asyncio.wait_for(second, PATIENCE)).arg == 7

    asyncio.run(main())


def test_an_endless_queue_starves_no_task(client: Client, expiries: Subscription) -> None:
    async def main() -> None:
        asyncio.get_running_loop().call_later(0.05, expiries.close)
        async for expiry in expiries:
            expiry.give_back()

    client.arm("job", after=0)
    asyncio.run(main())
    assert len(list(client.list())) == 1


@pytest.mark.parametrize("closer", ["task", "thread"])
def test_closing_wakes_every_task(client: Client, expiries: Subscription, closer: str) -> None:
    async def main() -> None:
        waits = [asyncio.create_task(expiries.recv_async()) for _ in range(3)]
        await settle()
        if closer == "task":
            expiries.close()
        else:
            threading.Timer(0.02, client.close).start()
        errors = await asyncio.wait_for(asyncio.gather(*waits, return_exceptions=True), PATIENCE)
        assert [type(error) for error in errors] == [shmtimer.ClosedError] * 3

    asyncio.run(main())


def test_subscriptions_leave_no_descriptor(client: Client) -> None:
    async def use_one() -> int:
        async with client.subscribe("job") as expiries:
            client.arm("job", after=0.002)
            (await expiries.recv_async(PATIENCE)).finish()
        return len(os.listdir("/proc/self/fd"))

    async def main() -> None:
        counts = [await use_one() for _ in range(30)]
        assert counts[-1] <= counts[0] + 2  # the primary makes its own when it first needs them

    asyncio.run(main())
