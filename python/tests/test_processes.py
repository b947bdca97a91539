import multiprocessing
import os
import pickle
import time
from collections.abc import Iterator
from typing import Any

import pytest

import shmtimer
from shmtimer import Client
from support import NEVER, PATIENCE, eventually, run


@pytest.fixture(params=["fork", "spawn"])
def context(request: pytest.FixtureRequest, primary: Client) -> Iterator[Any]:
    yield multiprocessing.get_context(request.param)
    for child in multiprocessing.active_children():
        child.kill()
        child.join()


def work(barrier: Any, results: Any) -> None:
    with shmtimer.attach() as client, client.subscribe("job", shared=True) as expiries:
        barrier.wait(PATIENCE)
        results.put(client.arm("once", key="k", after=NEVER, if_absent=True))
        for expiry in expiries:
            results.put((expiry.arg, expiry.attempt))


def test_workers_share_the_work(context: Any, primary: Client) -> None:
    barrier, results = context.Barrier(3), context.Queue()
    for _ in range(3):
        context.Process(target=work, args=(barrier, results)).start()
    assert sum(results.get(timeout=PATIENCE) is not None for _ in range(3)) == 1
    for n in range(200):
        primary.arm("job", key=str(n), after=n / 4000, arg=n)
    assert sorted(results.get(timeout=PATIENCE) for _ in range(200)) == [(n, 1) for n in range(200)]
    eventually(lambda: not any(primary.list("job")))


def hang(hanging: Any) -> None:
    client = shmtimer.attach()
    with client.timer() as owned, client.subscribe("job").recv(PATIENCE):
        owned.arm("owned", after=NEVER)
        client.arm("keyed", key="k", after=NEVER)
        hanging.set()
        time.sleep(NEVER)


def test_a_killed_worker_loses_only_what_it_owned(context: Any, primary: Client) -> None:
    hanging = context.Event()
    worker = context.Process(target=hang, args=(hanging,))
    worker.start()
    primary.arm("job", key="k", after=0)
    assert hanging.wait(PATIENCE)
    assert [timer.owner for timer in primary.list("owned")] == [worker.pid]
    worker.kill()
    worker.join()
    assert primary.subscribe("job").recv(PATIENCE).attempt == 2
    eventually(lambda: not any(primary.list("owned")))
    assert primary.find("keyed", key="k")


def arm_and_describe(key: str) -> shmtimer.TimerInfo | None:
    with shmtimer.attach() as client:
        client.arm("job", key=key, after=NEVER, arg=os.getpid())
        return client.find("job", key=key)


def test_descriptions_and_errors_cross_a_pool(context: Any, primary: Client) -> None:
    with context.Pool(2) as pool:
        timers = pool.map(arm_and_describe, "abc")
        with pytest.raises(shmtimer.NoSegmentError):
            pool.apply(shmtimer.attach, ["absent"])
    assert {(t.key, t.arg) for t in timers} == {(t.key, t.arg) for t in primary.list()}
    assert len(timers) == 3


def test_handles_cannot_be_sent(client: Client) -> None:
    for handle in (client, client.timer(), client.subscribe("job")):
        with pytest.raises(TypeError, match=r"attach\(\) in each process"):
            pickle.dumps(handle)


FORK = "import warnings; warnings.simplefilter('ignore', DeprecationWarning)"


@pytest.mark.parametrize(
    "in_child",
    [
        "sys.exit()",
        "continue",
        "raise SystemExit(expiries.close() or timer.close() or primary.close())",
        "del held, timer; gc.collect(); sys.exit()",
        "primary.attach().arm('other', after=3600); sys.exit()",
    ],
)
def test_a_child_leaves_its_parents_things_alone(in_child: str) -> None:
    run(f"""
        {FORK}
        with shmtimer.Primary(huge_pages=False) as primary, primary.subscribe("job") as expiries:
            timer = primary.timer()
            timer.arm("job", after=3600)
            primary.arm("job", key="held", after=0.01)
            primary.arm("job", key="looped", after=0.02)
            held = expiries.recv()
            try:
                for looped in expiries:
                    with looped:
                        if os.fork() == 0:
                            {in_child}
                        assert os.wait()[1] == 0
                        stages = [timer.stage for timer in primary.list("job")]
                        assert sorted(stages) == ["running", "running", "waiting"], stages
                    break
            except shmtimer.ForkedError:
                sys.exit()

            # A wait still sleeps, and is still woken.
            import select
            assert expiries.try_recv() is None
            assert not select.select([expiries._subscription.wakeup()], [], [], 0)[0]
            shmtimer.attach().arm("job", key="last", after=0.01)
            assert expiries.recv({PATIENCE}).key == "last"
    """)


def test_inherited_handles_raise() -> None:
    output = run(f"""
        {FORK}
        primary = shmtimer.Primary(huge_pages=False)
        expiries, timer = primary.subscribe("job"), primary.timer()
        primary.arm("job", after=0)
        expiry = expiries.recv()
        if os.fork() == 0:
            for use in [
                lambda: primary.arm("job", after=1), lambda: primary.cancel("job", key="k"),
                lambda: primary.subscribe("job"), primary.list, primary.timer, timer.cancel,
                expiries.recv, expiries.fileno, expiry.finish, expiry.give_back, expiry.__enter__,
            ]:
                try:
                    use()
                except shmtimer.ForkedError:
                    print(end="x")
            sys.exit()
        os.wait()
    """)
    assert output == "x" * 11


def test_a_child_leaves_its_parents_event_loop_alone(primary: Client) -> None:
    run(f"""
        {FORK}
        shmtimer._waiting._LONGEST_WAIT = 3600
        client, loop = shmtimer.attach(), asyncio.new_event_loop()
        receiver = loop.create_task(client.subscribe("job").recv_async())
        loop.run_until_complete(asyncio.sleep(0.01))
        loop.run_until_complete(asyncio.sleep(0.01))
        if os.fork() == 0:
            receiver.get_coro().close()  # as collecting it does
            os._exit(0)
        os.wait()
        client.arm("job", after=0)
        loop.run_until_complete(asyncio.wait_for(receiver, {PATIENCE / 2}))
        loop.close()
    """)


def test_an_arm_behind_a_paused_process_lets_threads_and_signal_handlers_run(
    primary: Client,
) -> None:
    """A rival is stopped at random until it is caught giving the key a new argument."""
    run(f"""
        import itertools, signal
        if (rival := os.fork()) == 0:
            client = shmtimer.attach()
            for n in itertools.count():
                client.arm("job", key="k", after=3600, arg=n)
        client, resumed = shmtimer.attach(), []
        signal.signal(signal.SIGUSR1, lambda *_: resumed.append(os.kill(rival, signal.SIGCONT)))
        try:
            end = time.monotonic() + {PATIENCE}
            while not resumed:
                assert time.monotonic() < end, "it was never caught"
                time.sleep(0.001)
                os.kill(rival, signal.SIGSTOP)
                os.waitpid(rival, os.WUNTRACED)
                rescuer = threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGUSR1])
                rescuer.start()
                client.arm("job", key="k", after=3600)
                rescuer.cancel()
                os.kill(rival, signal.SIGCONT)
        finally:
            os.kill(rival, signal.SIGKILL)
    """)
