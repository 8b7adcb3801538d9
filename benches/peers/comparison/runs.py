"""Runs of the load generators, and their alternation."""

import json
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from . import servers
from .results import Sample, Side
from .servers import Failure, Server

Report = dict[str, Any]
T = TypeVar("T")


@dataclass(frozen=True)
class Bench:
    """The programs under test, and how long and how large the runs are."""

    binaries: Path
    serve_flags: list[str]
    valkey: str
    rounds: int
    seconds: float
    keys: int
    is_quick: bool

    @property
    def generator(self) -> Path:
        return self.binaries / "tinedb-bench"

    def tinedb(self, fsync: str | None = None) -> AbstractContextManager[Server]:
        return servers.tinedb(self.binaries / "tinedb", self.serve_flags, fsync)

    def alternate(self, sides: Mapping[str, Callable[[], Sample]]) -> list[Side]:
        return [Side(label, samples) for label, samples in self.take_turns(sides).items()]

    def take_turns(self, sides: Mapping[str, Callable[[], T]]) -> dict[str, list[T]]:
        """Runs each side once a round, in an order that turns round each time."""
        results: dict[str, list[T]] = {label: [] for label in sides}
        for number in range(self.rounds):
            for label in list(sides)[:: -1 if number % 2 else 1]:
                results[label].append(sides[label]())
                print(f"  {label}: {results[label][-1]}", file=sys.stderr)
        return results

    def fill(self, server: Server, flags: str) -> None:
        """Loads and checks a workload's data."""
        self.run(server, flags, seconds=0)

    def run(self, server: Server, flags: str, seconds: float) -> Report:
        with self._started(server, flags, seconds, warmup=seconds / 6) as generator:
            return _report(generator)

    def run_once(self, server: Server, flags: str) -> Report:
        """Has each client send one request, which must take more than a millisecond."""
        with self._started(server, flags, seconds=0.001, warmup=0) as generator:
            return _report(generator)

    @contextmanager
    def beside(self, server: Server, flags: str) -> Iterator[None]:
        """Keeps a workload running throughout the `with` block."""
        with self._started(server, flags, seconds=3600, warmup=0) as generator:
            time.sleep(0.5)
            yield
            generator.terminate()
            if _report(generator)["committed"] == 0:
                raise Failure(f"nothing was committed by {flags}")

    def throughput(self, server: Server, flags: str, seconds: float | None = None) -> Sample:
        started, core_seconds = time.monotonic(), server.core_seconds()
        report = self.run(server, flags, seconds or self.seconds)
        cores = (server.core_seconds() - core_seconds) / (time.monotonic() - started)
        if report["committed"] == 0:
            raise Failure(f"{server.name} committed nothing under {flags}")
        return Sample(report["throughput"], cores, report["generator_us_per_request"])

    def wrk(self, server: Server, path: str) -> Sample:
        servers.install("wrk")
        seconds, core_seconds = max(round(self.seconds), 1), server.core_seconds()
        command = [
            "wrk",
            "--threads=1",
            "--connections=64",
            f"--duration={seconds}s",
            server.url + path,
        ]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        rate = re.search(r"Requests/sec:\s*([\d.]+)", output)
        if rate is None or "Non-2xx" in output or "Socket errors" in output:
            raise Failure(f"wrk met errors on {server.name}:\n{output}")
        return Sample(float(rate[1]), (server.core_seconds() - core_seconds) / seconds)

    @contextmanager
    def _started(
        self, server: Server, flags: str, seconds: float, warmup: float
    ) -> Iterator[subprocess.Popen[str]]:
        times = [f"--duration={seconds * 1000:.0f}ms", f"--warmup={warmup * 1000:.0f}ms"]
        command = [str(self.generator), "load", "--json", *times, *flags.split()]
        environment = servers.ENVIRONMENT | {"TINEDB_URL": server.url}
        pipe = subprocess.PIPE
        with subprocess.Popen(
            command, env=environment, stdout=pipe, stderr=pipe, text=True
        ) as generator:
            try:
                yield generator
            finally:
                generator.kill()


def _report(generator: subprocess.Popen[str]) -> Report:
    output, errors = generator.communicate()
    if generator.returncode != 0:
        raise Failure(f"{generator.args!r} failed:\n{errors}")
    report: Report = json.loads(output)
    if report["failed"] > 0:
        raise Failure(
            f"{report['failed']} requests failed, the first with: {report['first_failure']}"
        )
    return report
