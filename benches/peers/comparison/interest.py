"""The row `interest`: a long transaction that writes, against Valkey's script and against itself."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial

from . import servers
from .results import Result, Sample, Side, figure
from .runs import Bench
from .servers import Server

RIVALS = "--rival-transfers 500 --rival-puts 500"
# The server returns free pages after about a second, and only then is it at rest.
SETTLING_SECONDS = 2.5

PLAIN, SPLIT, MAPPED = "no futures", "16 futures", "map_range"
CONTESTED = "map_range, with rivals"
PEER, PEER_CONTESTED = "Valkey", "Valkey, with rivals"
PEER_PLAIN = "Valkey, by SCAN, GET and SET"
FORMS = {
    PLAIN: "",
    SPLIT: "--futures 16",
    MAPPED: "--map-range",
    CONTESTED: f"--map-range {RIVALS}",
}
PARALLEL = [SPLIT, MAPPED]


@dataclass(frozen=True)
class Job:
    """What one job took."""

    # The longest wait of each kind of request: job, transfer and put.
    longest_ms: dict[str, float]
    conflicts: int
    reruns: int
    rest_mib: float
    peak_mib: float

    def __str__(self) -> str:
        waits = ", ".join(f"{kind} {figure(ms)} ms" for kind, ms in self.longest_ms.items())
        memory = f"{figure(self.rest_mib)} to {figure(self.peak_mib)} MiB"
        return f"{waits}; {self.conflicts} conflicts, {self.reruns} reruns; {memory}"


def measure(bench: Bench) -> list[Result]:
    valkey = partial(servers.valkey, bench.valkey)
    jobs = bench.take_turns(
        {PEER: partial(_job, bench, valkey, "")}
        | {label: partial(_job, bench, bench.tinedb, flags) for label, flags in FORMS.items()}
        | {PEER_CONTESTED: partial(_job, bench, valkey, RIVALS)}
        | {PEER_PLAIN: partial(_job, bench, valkey, "--plain-script")}
    )

    def longest(kind: str, label: str) -> Side:
        return Side(label, [Sample(job.longest_ms[kind]) for job in jobs[label]])

    def shorter(work: str, kind: str, subject: str, baseline: str, target: float) -> Result:
        sides = longest(kind, subject), longest(kind, baseline)
        return Result(work, "ms", *sides, at_least=target, is_inverse=True)

    def memory(label: str) -> Result:
        peak = Side(label, [Sample(job.peak_mib) for job in jobs[label]])
        rest = Side("at rest", [Sample(job.rest_mib) for job in jobs[label]])
        return Result("Peak memory during the job", "MiB", peak, rest, at_most=2.5)

    work = f"Interest on {bench.keys:,} accounts, times faster than"
    wait = "Longest wait of a {} beside the job, times shorter".format
    return [
        *(shorter(f"{work} without futures", "job", form, PLAIN, 1.6) for form in PARALLEL),
        *(shorter(f"{work} Valkey", "job", form, PEER, 6) for form in PARALLEL),
        shorter(f"{work} Valkey's plain script", "job", MAPPED, PEER_PLAIN, 6),
        shorter(wait("transfer"), "transfer", CONTESTED, PEER_CONTESTED, 25),
        shorter(wait("put to another key"), "put", CONTESTED, PEER_CONTESTED, 50),
        _scan(bench),
        *map(memory, FORMS),
    ]


def _job(bench: Bench, start: Callable[[], AbstractContextManager[Server]], form: str) -> Job:
    """One job on a fresh server, so that the server's peak of memory is that job's."""
    flags = f"--workload interest --size {bench.keys}"
    with start() as server:
        bench.fill(server, flags)
        time.sleep(SETTLING_SECONDS)
        rest_mib = server.resident_mib()
        kinds = bench.run_once(server, f"{flags} {form}")["kinds"]
        longest_ms = {kind: row["latency_us"]["max"] / 1000 for kind, row in kinds.items()}
        job = kinds["job"]
        return Job(
            longest_ms, job["conflicts"], job["reruns"], rest_mib, server.peak_resident_mib()
        )


def _scan(bench: Bench) -> Result:
    flags = f"--workload sum-scan --size {bench.keys} --clients 1"

    def median_ms(server: Server, hint: str) -> Sample:
        report = bench.run(server, f"{flags} {hint}", bench.seconds / 4)
        return Sample(report["latency_us"]["p50"] / 1000)

    with bench.tinedb() as tinedb:
        bench.fill(tinedb, flags)
        plain, hinted = bench.alternate(
            {
                "without read_only": partial(median_ms, tinedb, "--no-read-only"),
                "with read_only": partial(median_ms, tinedb, ""),
            }
        )
    return Result(f"A scan of {bench.keys:,} accounts", "ms", plain, hinted, at_most=1.3)
