"""Runs of the load generators."""

import json
import math
import re
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .results import Sample
from .servers import ENVIRONMENT, Failure, Server, install

Report = dict[str, Any]


@dataclass(frozen=True)
class Bench:
    """The programs under test, and how long and how large the runs are."""

    binaries: Path
    baseline: Path | None
    # The names of the servers that take part.
    servers: frozenset[str]
    serve_flags: list[str]
    valkey: str
    rounds: int
    seconds: float
    keys: int
    is_quick: bool

    @property
    def generator(self) -> Path:
        return self.binaries / "tinedb-bench"

    def fill(self, server: Server, flags: str) -> None:
        """Loads a workload's data."""
        self.run(server, flags, seconds=0, warmup=0)

    def check(self, targets: Sequence[tuple[Server, str]]) -> None:
        """Checks the invariants of each server's data, all at the same time."""
        with ExitStack() as running:
            started = [
                running.enter_context(self._started(server, flags, seconds=0, warmup=0))
                for server, flags in targets
            ]
            for generator in started:
                _report(generator)

    def run(self, server: Server, flags: str, seconds: float, warmup: float) -> Report:
        """Each client sends a request at least. The replies are checked, but not the data."""
        with self._started(server, f"{flags} --skip-check", seconds, warmup) as generator:
            return _report(generator)

    def run_once(self, server: Server, flags: str) -> Report:
        """Has each client send one request, if that takes more than a millisecond."""
        return self.run(server, flags, seconds=0.001, warmup=0)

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
        seconds = seconds or self.seconds
        report = self.run(server, flags, seconds, warmup=seconds / 6)
        cores = (server.core_seconds() - core_seconds) / (time.monotonic() - started)
        if report["committed"] == 0:
            raise Failure(f"{server.name} committed nothing under {flags}")
        return Sample(report["throughput"], cores, report["generator_us_per_request"])

    def wrk(self, server: Server, path: str) -> Sample:
        install("wrk")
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
        times = [f"--duration={math.ceil(seconds * 1000)}ms", f"--warmup={warmup * 1000:.0f}ms"]
        command = [str(self.generator), "load", "--json", *times, *flags.split()]
        environment = ENVIRONMENT | {"TINEDB_URL": server.url}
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
