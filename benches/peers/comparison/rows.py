"""The comparisons: what each row measures, on which data, and in which forms."""

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from .results import BASELINE, BYTES, MEBIBYTES, RATE, TIME, TINEDB, WAIT, Result, Sample, Side
from .runs import Bench
from .servers import AXUM, POSTGRESQL, TARANTOOL, VALKEY, Server
from .stage import Data, Entrant, Stage

PIPELINED = "--clients 4 --pipeline 128"
FUTURES = f"--futures {4 * len(os.sched_getaffinity(0))}"
# For tinedb's collector to finish after a job, and leave the cores to the next side.
COLLECTOR_SECONDS = 0.3


def ours(form: str = "", flags: str = "") -> Entrant:
    """tinedb as a newcomer runs it: with the client's defaults, and no hint that a call only reads."""
    return Entrant(TINEDB, form, f"--no-read-only --resend-writes {flags}")


PLAIN, MAPPED = ours(), ours("map_range", "--map-range")
# As the peers' clients work: a write whose reply is lost has an unknown outcome.
NOT_RESENDING = Entrant(TINEDB, "no resending")
PEERS = [Entrant(VALKEY), Entrant(TARANTOOL)]
DOCUMENT_PEERS = [
    Entrant(VALKEY, "JSON text"),
    Entrant(VALKEY, "hashes", layout="--flat"),
    Entrant(TARANTOOL, "maps"),
    Entrant(TARANTOOL, "columns", layout="--flat"),
]


def memory(what: str, peers: Sequence[Entrant], stage: Stage) -> list[Result]:
    sides = []
    for entrant in stage.present([PLAIN, *peers]):
        loaded = stage.load(entrant)
        # A tiny run may not grow at all, and a ratio needs more than zero.
        growth = max(loaded.resting_mib() - loaded.empty_mib, 0.001) * 2**20
        sides.append(Side(entrant.server, entrant.form, [Sample(growth / stage.bench.keys)]))
    return [Result(f"{stage.bench.keys:,} {what}", BYTES, sides)]


def document_sum(stage: Stage) -> list[Result]:
    forms = [ours("fields"), ours("fields and map_range", "--map-range")]
    entrants = [*forms, ours("without fields", "--no-fields"), *DOCUMENT_PEERS]
    sides = stage.race(entrants, partial(_median_time, stage.bench, "doc-sum"))
    return [Result(f"Sum one member of {stage.bench.keys:,} documents", TIME, sides)]


def document_rewrite(stage: Stage) -> list[Result]:
    run = partial(_one_job, stage.bench, "doc-rewrite")
    sides = stage.race([PLAIN, MAPPED, *DOCUMENT_PEERS], run)
    return [Result(f"Change one member of {stage.bench.keys:,} documents", TIME, sides)]


def interest(stage: Stage) -> list[Result]:
    tinedb = stage.load(PLAIN)
    rest = Side(TINEDB, "at rest", [Sample(tinedb.resting_mib())])
    plain_script = Entrant(VALKEY, "by SCAN, GET and SET", "--plain-script")
    entrants = [PLAIN, ours("16 futures", "--futures 16"), MAPPED, *PEERS, plain_script]
    sides = stage.race(entrants, partial(_one_job, stage.bench, "interest"))
    peak = Side(TINEDB, "at its peak", [Sample(tinedb.server.peak_resident_mib())])
    return [
        Result(f"Pay interest on {stage.bench.keys:,} accounts", TIME, sides),
        Result("Resident memory over those jobs", MEBIBYTES, [rest, peak]),
    ]


def stalls(stage: Stage) -> list[Result]:
    kinds = {"transfer": "a transfer between those accounts", "put": "a put to another key"}

    def longest_ms(server: Server, flags: str) -> dict[str, float]:
        rivals = "--rival-transfers 500 --rival-puts 500"
        report = stage.bench.run_once(server, f"--workload interest {rivals} {flags}")
        return {kind: report["kinds"][kind]["latency_us"]["max"] / 1000 for kind in kinds}

    turns = stage.take_turns([PLAIN, MAPPED, *PEERS], longest_ms)
    return [
        Result(
            f"Longest wait of {request} during the job",
            WAIT,
            [Side(e.server, e.form, [Sample(ms[kind]) for ms in turns[e]]) for e in turns],
        )
        for kind, request in kinds.items()
    ]


def short(work: str, common: str, forms: Sequence[Entrant], stage: Stage) -> list[Result]:
    def rate(server: Server, flags: str) -> Sample:
        return stage.bench.throughput(server, f"{common} {flags}")

    return [Result(work, RATE, stage.race([*forms, *PEERS, *_as_baseline(forms)], rate))]


def http(stage: Stage) -> list[Result]:
    def rate(server: Server, _: str) -> Sample:
        return stage.bench.wrk(server, "/v1/kv/key:00000001")

    sides = stage.race([PLAIN, Entrant(AXUM, "a constant"), Entrant(BASELINE)], rate)
    return [Result("GET /v1/kv/{key} under wrk", RATE, sides)]


def sum_by_key(stage: Stage) -> list[Result]:
    run = partial(_median_time, stage.bench, "sum-keys --clients 1")
    sides = stage.race([PLAIN, ours("futures", FUTURES), *PEERS], run)
    return [Result(f"Sum {stage.bench.keys:,} accounts, with a look-up for each", TIME, sides)]


def sum_by_scan(stage: Stage) -> list[Result]:
    entrants = [PLAIN, ours("futures", FUTURES), Entrant(TINEDB, "read_only")]
    sides = stage.race(entrants, partial(_median_time, stage.bench, "sum-scan --clients 1"))
    return [Result(f"Sum {stage.bench.keys:,} accounts, by a scan", TIME, sides)]


def vacation(stage: Stage) -> list[Result]:
    forms = [ours("strong futures", FUTURES), ours("weak futures", f"{FUTURES} --ordering weak")]
    run = partial(_median_time, stage.bench, "vacation-low --length 20000 --clients 1")
    return [Result("Vacation, with 20,000 queries", TIME, stage.race([PLAIN, *forms], run))]


def relational(work: str, stage: Stage) -> list[Result]:
    bench, workload = stage.bench, f"--workload {stage.data.workload}"

    def at_its_best(entrant: Entrant) -> Entrant:
        def rate(clients: int) -> float:
            loaded = stage.load(entrant)
            flags = f"{workload} {loaded.shape} {entrant.flags} --clients {clients}"
            return bench.throughput(loaded.server, flags, bench.seconds / 3).value

        best = max([4, 16] if bench.is_quick else [1, 2, 4, 16, 64], key=rate)
        form = f"{best} client{'s' * (best > 1)}"
        return replace(entrant, form=form, flags=f"{entrant.flags} --clients {best}")

    entrants = stage.present([PLAIN, Entrant(POSTGRESQL)])
    # Or the loading's writes would reach the disk during the first runs.
    os.sync()
    sides = stage.race(
        list(map(at_its_best, entrants)),
        lambda server, flags: bench.throughput(server, f"{workload} {flags}"),
    )
    return [Result(f"{work} {'with' if stage.data.fsync else 'without'} fsync", RATE, sides)]


def scale(stage: Stage) -> list[Result]:
    keys = stage.bench.keys
    entrants = [Entrant(TINEDB, f"{n:,} keys", layout=f"--size {n}") for n in (keys, 10 * keys)]
    sizes = [Side(TINEDB, e.form, [Sample(stage.load(e).resting_mib())]) for e in entrants]
    run = partial(_median_time, stage.bench, "lookup --length 100000 --clients 1")
    return [
        Result("Resident memory", MEBIBYTES, sizes),
        Result("100,000 look-ups in a procedure", TIME, stage.race(entrants, run)),
    ]


def level(stage: Stage) -> list[Result]:
    bench, loaded = stage.bench, stage.load(PLAIN)
    seconds, data = 10 if bench.is_quick else 300, f"--workload churn {loaded.shape} --clients 2"
    series: list[tuple[float, float]] = []
    with (
        bench.beside(loaded.server, f"{data} --writes 100 --pipeline 64"),
        bench.beside(loaded.server, f"{data} --writes 0 --length 10"),
    ):
        started = time.monotonic()
        while (elapsed := time.monotonic() - started) < seconds:
            series.append((elapsed, loaded.server.resident_mib()))
            time.sleep(seconds / 600)

    def peak(fifth: int) -> Side:
        start, end = seconds * (fifth - 1) // 5, seconds * fifth // 5
        most = max(mib for at, mib in series if start <= at < end)
        return Side(TINEDB, f"peak from {start} to {end} s", [Sample(most)])

    work = "Memory under overwrites and deletes beside long readers"
    return [Result(work, MEBIBYTES, [peak(2), peak(5)], series)]


def _as_baseline(forms: Sequence[Entrant]) -> list[Entrant]:
    return [replace(form, server=BASELINE) for form in forms]


def _one_job(bench: Bench, workload: str, server: Server, flags: str) -> Sample:
    report = bench.run_once(server, f"--workload {workload} {flags}")
    if server.name == TINEDB:
        time.sleep(COLLECTOR_SECONDS)
    return Sample(report["latency_us"]["max"] / 1000)


def _median_time(bench: Bench, workload: str, server: Server, flags: str) -> Sample:
    report = bench.run(server, f"--workload {workload} {flags}", bench.seconds / 4, warmup=0)
    return Sample(report["latency_us"]["p50"] / 1000)


@dataclass(frozen=True)
class Row:
    data: Data
    measure: Callable[[Stage], list[Result]]


def _tpcc_shape(bench: Bench) -> str:
    return f"--size {max(10, min(3000, bench.keys * 3 // 1000))}"


def _tenth(bench: Bench) -> str:
    return f"--size {max(10, bench.keys // 10)}"


INTEGERS, ACCOUNTS, DOCUMENTS, INTEREST = Data("kv"), Data("pay"), Data("doc-sum"), Data("interest")
VARIED = Data("doc-sum", lambda bench: f"--size {bench.keys} --varied-names")
GETS, PUTS = "--workload kv --writes 0", "--workload kv --writes 100"
WRITERS = [PLAIN, NOT_RESENDING]

# In the order in which they run. Rows with the same data are neighbours, and memory is measured first.
ROWS = {
    "memory-integers": Row(INTEGERS, partial(memory, "integers", PEERS)),
    "get": Row(INTEGERS, partial(short, "Pipelined get", f"{GETS} {PIPELINED}", [PLAIN])),
    "get-50": Row(INTEGERS, partial(short, "Get from 50 clients", f"{GETS} --clients 50", [PLAIN])),
    "http": Row(INTEGERS, http),
    "put": Row(INTEGERS, partial(short, "Pipelined put", f"{PUTS} {PIPELINED}", WRITERS)),
    "put-50": Row(INTEGERS, partial(short, "Put from 50 clients", f"{PUTS} --clients 50", WRITERS)),
    "memory-strings": Row(Data("strings"), partial(memory, "strings of 100 bytes", PEERS)),
    "memory-documents": Row(DOCUMENTS, partial(memory, "documents of one shape", DOCUMENT_PEERS)),
    "doc-sum": Row(DOCUMENTS, document_sum),
    "doc-rewrite": Row(DOCUMENTS, document_rewrite),
    # Columns need the same names in every document.
    "memory-varied": Row(
        VARIED, partial(memory, "documents with varied names", DOCUMENT_PEERS[:3])
    ),
    "interest": Row(INTEREST, interest),
    "stalls": Row(INTEREST, stalls),
    "sum-keys": Row(ACCOUNTS, sum_by_key),
    "sum-scan": Row(ACCOUNTS, sum_by_scan),
    "transfers": Row(
        ACCOUNTS,
        partial(
            short, "Pipelined transfer, as a procedure", f"--workload pay {PIPELINED}", WRITERS
        ),
    ),
    "transfer-ops": Row(
        ACCOUNTS,
        partial(
            short, "Pipelined transfer, as operations", f"--workload pay-ops {PIPELINED}", WRITERS
        ),
    ),
    "vacation": Row(
        Data("vacation-low", lambda bench: f"--size {min(bench.keys, 262_144)}"), vacation
    ),
    "tpcc": Row(Data("tpcc", _tpcc_shape, fsync=False), partial(relational, "TPC-C")),
    "tpcc-fsync": Row(Data("tpcc", _tpcc_shape, fsync=True), partial(relational, "TPC-C")),
    "bank": Row(Data("bank", _tenth, fsync=False), partial(relational, "Bank")),
    "bank-fsync": Row(Data("bank", _tenth, fsync=True), partial(relational, "Bank")),
    "scale": Row(Data("lookup", lambda _: ""), scale),
    "level": Row(Data("churn", _tenth), level),
}

# The tables of the performance page. A row that is in none of them runs only when it is asked for.
SECTIONS = {
    "writers": ["interest", "stalls"],
    "documents": ["doc-sum", "doc-rewrite"],
    "memory": ["memory-documents", "memory-varied", "memory-integers", "memory-strings"],
    "short": ["get", "put", "get-50", "put-50", "transfers", "http"],
    "readers": ["sum-keys", "sum-scan", "vacation"],
    "relational": ["tpcc", "tpcc-fsync", "bank", "bank-fsync"],
}
