"""Times an arm from Python, beside asyncio's call_later and a Redis key with a time-to-live.

It needs a release build of shmtimer, the packages redis and hiredis, and redis-server on PATH. It
starts a primary and a Redis server of its own, in temporary directories, and takes under a minute.

In "arm" each call makes a new time-out. In "re-arm" each pushes back one that exists, in a shuffled
order; asyncio does that by cancelling its handle and making another. Nothing expires meanwhile.
"""

import argparse
import asyncio
import contextlib
import gc
import platform
import random
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version

import redis

import shmtimer

RUNS = 5
LIFE = 600  # seconds

# A peer is given the keys in two orders, and returns the nanoseconds of each pass.
Peer = Callable[[list[str], list[str]], tuple[int, int]]


def time_shmtimer(client: shmtimer.Client, keys: list[str], shuffled: list[str]) -> tuple[int, int]:
    def arm_all(order: list[str]) -> int:
        start = time.perf_counter_ns()
        for key in order:
            client.arm("lease", key=key, after=LIFE, arg=7)
        return time.perf_counter_ns() - start

    times = arm_all(keys), arm_all(shuffled)
    assert sum(client.cancel("lease", key=key) for key in keys) == len(keys)
    return times


def time_redis(server: redis.Redis, keys: list[str], shuffled: list[str]) -> tuple[int, int]:
    def set_all(order: list[str]) -> int:
        start = time.perf_counter_ns()
        for key in order:
            server.set(key, 7, ex=LIFE)
        return time.perf_counter_ns() - start

    times = set_all(keys), set_all(shuffled)
    assert server.dbsize() == len(keys)
    server.flushall()
    return times


def time_call_later(keys: list[str], shuffled: list[str]) -> tuple[int, int]:
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        handles = {}
        start = time.perf_counter_ns()
        for key in keys:
            handles[key] = loop.call_later(LIFE, print, key)
        middle = time.perf_counter_ns()
        for key in shuffled:
            handles[key].cancel()
            handles[key] = loop.call_later(LIFE, print, key)
        return middle - start, time.perf_counter_ns() - middle


@contextlib.contextmanager
def own_primary() -> Iterator[shmtimer.Client]:
    with (
        tempfile.TemporaryDirectory(dir="/dev/shm") as directory,
        shmtimer.Primary("bench", runtime_dir=directory, huge_pages=False) as client,
    ):
        yield client


@contextlib.contextmanager
def own_redis() -> Iterator[redis.Redis]:
    """With no TCP port, and nothing saved to disk."""
    with tempfile.TemporaryDirectory() as directory:
        path = f"{directory}/redis.sock"
        command = ["redis-server", "--port", "0", "--unixsocket", path, "--save", ""]
        with subprocess.Popen(command, cwd=directory, stdout=subprocess.DEVNULL) as process:
            try:
                while not is_listening(path):
                    if process.poll() is not None:
                        sys.exit("redis-server did not start")
                    time.sleep(0.01)
                # Keeping one connection spares each command the pool: redis-py at its best.
                with redis.Redis(unix_socket_path=path, single_connection_client=True) as server:
                    yield server
            finally:
                process.terminate()


def is_listening(path: str) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(path) == 0


def measure(peers: dict[str, Peer], count: int) -> dict[str, list[tuple[int, int]]]:
    """After a warm-up, each run times every peer, and the next run starts with another."""
    keys = [f"session-{n:016x}" for n in range(count)]
    shuffled = random.Random(0).sample(keys, count)
    names = list(peers)
    times: dict[str, list[tuple[int, int]]] = {name: [] for name in names}
    for run in range(1 + RUNS):
        for name in names:
            gc.collect()
            passes = peers[name](keys, shuffled)
            if run > 0:
                times[name].append(passes)
        names.append(names.pop(0))
    return times


def report(times: dict[str, list[tuple[int, int]]], count: int) -> None:
    print("| Operation | Peer | Median, ns | Its time over shmtimer's: median (range) |")
    print("|---|---|---:|---:|")
    for index, operation in enumerate(["arm", "re-arm"]):
        ours = [run[index] for run in times["shmtimer"]]
        for name, runs in times.items():
            theirs = [run[index] for run in runs]
            ratios = sorted(their / our for their, our in zip(theirs, ours, strict=True))
            ratio = f"{statistics.median(ratios):.1f} ({ratios[0]:.1f} to {ratios[-1]:.1f})"
            each = statistics.median(theirs) / count
            print(f"| {operation} | {name} | {each:,.0f} | {ratio * (name != 'shmtimer')} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=20_000, help="default: %(default)s")
    count = parser.parse_args().keys
    if not 1 <= count <= 200_000:
        parser.error("--keys must be from 1 to 200000")
    if not shutil.which("redis-server"):
        sys.exit("redis-server is not on PATH; install it")
    with own_primary() as client, own_redis() as server:
        print(
            f"{count:,} keys, {RUNS} runs. Python {platform.python_version()}, "
            f"Redis {server.info()['redis_version']}, redis-py {version('redis')}, "
            f"hiredis {version('hiredis')}.\n"
        )
        peers: dict[str, Peer] = {
            "shmtimer": partial(time_shmtimer, client),
            "loop.call_later": time_call_later,
            "Redis SET EX": partial(time_redis, server),
        }
        report(measure(peers, count), count)


if __name__ == "__main__":
    main()
