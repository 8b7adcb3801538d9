"""The comparisons, each with its target."""

import os
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial

from . import interest, servers
from .results import Result, Sample, Side
from .runs import Bench
from .servers import Server

RATE = "a second"
PIPELINED = "--clients 4 --pipeline 128"
FUTURES = f"--futures {4 * len(os.sched_getaffinity(0))}"


def sums(workload: str, work: str, target: float, bench: Bench) -> list[Result]:
    flags = f"--workload {workload} --size {bench.keys} --clients 1"
    with bench.tinedb() as tinedb, servers.redis() as redis:
        _fill(bench, flags, tinedb, redis)
        split, whole, peer = bench.alternate(
            {
                "tinedb with futures": lambda: bench.throughput(tinedb, f"{flags} {FUTURES}"),
                "tinedb without futures": lambda: bench.throughput(tinedb, flags),
                "Redis": lambda: bench.throughput(redis, flags),
            }
        )
    work = f"Sum of {bench.keys:,} accounts, {work}"
    return [Result(work, RATE, side, peer, at_least=target) for side in (split, whole)]


def stalls(bench: Bench) -> list[Result]:
    size = f"--size {bench.keys}"
    # The batch is large enough for all that falls due during one sum, so no backlog builds up.
    transfers = f"--workload pay {size} --clients 2 --rate 1000 --pipeline 10000"

    def p99(server: Server, futures: str) -> Sample:
        with bench.beside(server, f"--workload sum-keys {size} --clients 1 {futures}"):
            return Sample(
                bench.run(server, transfers, 1.5 * bench.seconds)["latency_us"]["p99"] / 1000
            )

    with bench.tinedb() as tinedb, servers.redis() as redis:
        _fill(bench, transfers, tinedb, redis)
        split, whole, peer = bench.alternate(
            {
                "tinedb, sums with futures": lambda: p99(tinedb, FUTURES),
                "tinedb, sums without futures": lambda: p99(tinedb, ""),
                "Redis": lambda: p99(redis, ""),
            }
        )
    work = "p99 of short transfers beside such sums, times lower"
    return [
        Result(work, "ms", side, peer, at_least=100, is_inverse=True) for side in (split, whole)
    ]


def transfers(bench: Bench) -> list[Result]:
    call, operations = (
        f"--workload {name} --size {bench.keys} {PIPELINED}" for name in ("pay", "pay-ops")
    )
    with bench.tinedb() as tinedb, servers.redis() as redis:
        _fill(bench, call, tinedb, redis)
        as_operations, as_call, peer = bench.alternate(
            {
                "tinedb, as operations": lambda: bench.throughput(tinedb, operations),
                "tinedb, as a procedure": lambda: bench.throughput(tinedb, call),
                "Redis": lambda: bench.throughput(redis, call),
            }
        )
    work = "Pipelined two-key transfers"
    return [
        Result(work, RATE, as_operations, peer, at_least=2),
        Result(work, RATE, as_call, peer, at_least=1.2),
    ]


def plain(request: str, writes: int, bench: Bench) -> list[Result]:
    flags = f"--workload kv --size {bench.keys} --writes {writes} {PIPELINED}"
    with bench.tinedb() as tinedb, servers.redis() as redis:
        _fill(bench, flags, tinedb, redis)
        ours, peer = bench.alternate(
            {s.name: partial(bench.throughput, s, flags) for s in (tinedb, redis)}
        )
    return [Result(f"Pipelined {request} over {bench.keys:,} keys", RATE, ours, peer, at_least=1)]


def relational(workload: str, fsync: bool, bench: Bench) -> list[Result]:
    flags = f"--workload {workload}" + (
        " --size 300" if bench.is_quick and workload == "tpcc" else ""
    )
    choices = [2, 8] if bench.is_quick else [1, 2, 4, 16]

    def at_its_best(server: Server) -> tuple[str, Callable[[], Sample]]:
        def run(clients: int, seconds: float | None = None) -> Sample:
            return bench.throughput(server, f"{flags} --clients {clients}", seconds)

        best = max(choices, key=lambda clients: run(clients, bench.seconds / 3).value)
        return f"{server.name}, {best} client{'s' * (best > 1)}", partial(run, best)

    with (
        bench.tinedb("always" if fsync else "never") as tinedb,
        servers.postgres(fsync) as postgres,
    ):
        _fill(bench, flags, tinedb, postgres)
        # Or the loading's writes would reach the disk during the first runs.
        os.sync()
        ours, peer = bench.alternate(dict(map(at_its_best, (tinedb, postgres))))
    work = f"{'TPC-C' if workload == 'tpcc' else 'Bank'} {'with' if fsync else 'without'} fsync"
    return [Result(work, RATE, ours, peer, at_least=3 if fsync else 10)]


def vacation(bench: Bench) -> list[Result]:
    flags = f"--workload vacation-low --size {min(bench.keys, 262_144)} --length 20000 --clients 1"
    with bench.tinedb() as tinedb:
        bench.fill(tinedb, flags)
        strong, weak, alone = bench.alternate(
            {
                "strong futures": lambda: bench.throughput(tinedb, f"{flags} {FUTURES}"),
                "weak futures": lambda: bench.throughput(
                    tinedb, f"{flags} {FUTURES} --ordering weak"
                ),
                "no futures": lambda: bench.throughput(tinedb, flags),
            }
        )
    work = "Vacation from one client, 20,000 queries each"
    return [Result(work, RATE, side, alone, at_least=1.7) for side in (strong, weak)]


def http(bench: Bench) -> list[Result]:
    with bench.tinedb() as tinedb, servers.constant(bench.generator) as axum:
        bench.fill(tinedb, "--workload kv --size 1000")
        path = "/v1/kv/key:00000001"
        ours, peer = bench.alternate({s.name: partial(bench.wrk, s, path) for s in (tinedb, axum)})
    return [Result("GET /v1/kv under wrk", RATE, ours, peer, at_least=0.8)]


def memory(bench: Bench) -> list[Result]:
    def of_fresh(start: Callable[[], AbstractContextManager[Server]]) -> Sample:
        with start() as server:
            return _memory_at_rest(bench, server, bench.keys)

    ours, peer = bench.alternate(
        {"tinedb": lambda: of_fresh(bench.tinedb), "Redis": lambda: of_fresh(servers.redis)}
    )
    return [
        Result(f"Resident memory for {bench.keys:,} small keys", "MiB", ours, peer, at_most=1.25)
    ]


def scale(bench: Bench) -> list[Result]:
    def look_up_ns(server: Server, keys: int) -> Sample:
        flags = f"--workload lookup --size {keys} --length 100000 --clients 1"
        return Sample(1e9 / 100_000 / bench.throughput(server, flags, bench.seconds / 2).value)

    with bench.tinedb() as large, bench.tinedb() as small:
        sizes = {
            f"{keys:,} keys": (server, keys)
            for server, keys in ((large, 10 * bench.keys), (small, bench.keys))
        }
        more, fewer = (
            Side(label, [_memory_at_rest(bench, *size)]) for label, size in sizes.items()
        )
        slower, faster = bench.alternate(
            {label: partial(look_up_ns, *size) for label, size in sizes.items()}
        )
    return [
        Result("Ten times the keys: memory", "MiB", more, fewer, at_most=11),
        Result("Ten times the keys: a look-up in a procedure", "ns", slower, faster, at_most=1.5),
    ]


def level(bench: Bench) -> list[Result]:
    seconds, data = 10 if bench.is_quick else 300, f"--workload churn --size {bench.keys // 10}"
    series: list[tuple[float, float]] = []
    with bench.tinedb() as tinedb:
        bench.fill(tinedb, data)
        writers, readers = (
            f"{data} --writes 100 --clients 2 --pipeline 64",
            f"{data} --writes 0 --clients 2 --length 10",
        )
        with bench.beside(tinedb, writers), bench.beside(tinedb, readers):
            started = time.monotonic()
            while (elapsed := time.monotonic() - started) < seconds:
                series.append((elapsed, tinedb.resident_mib()))
                time.sleep(seconds / 600)

    def peak(fifth: int) -> Side:
        start, end = seconds * (fifth - 1) // 5, seconds * fifth // 5
        return Side(
            f"peak from {start} to {end} s",
            [Sample(max(mib for at, mib in series if start <= at < end))],
        )

    work = "Memory under overwrites and deletes beside long readers"
    return [Result(work, "MiB", peak(5), peak(2), at_most=1.1, series=series)]


def _fill(bench: Bench, flags: str, *targets: Server) -> None:
    for server in targets:
        bench.fill(server, flags)


def _memory_at_rest(bench: Bench, server: Server, keys: int) -> Sample:
    bench.fill(server, f"--workload kv --size {keys} --clients 1")
    time.sleep(2)
    return Sample(server.resident_mib())


ROWS: dict[str, Callable[[Bench], list[Result]]] = {
    "sum-keys": partial(sums, "sum-keys", "key by key", 3),
    "sum-scan": partial(sums, "sum-scan", "by scan", 10),
    "stalls": stalls,
    "interest": interest.measure,
    "transfers": transfers,
    "get": partial(plain, "get", 0),
    "put": partial(plain, "put", 100),
    "bank": partial(relational, "bank", False),
    "bank-fsync": partial(relational, "bank", True),
    "tpcc": partial(relational, "tpcc", False),
    "tpcc-fsync": partial(relational, "tpcc", True),
    "vacation": vacation,
    "http": http,
    "memory": memory,
    "scale": scale,
    "level": level,
}
