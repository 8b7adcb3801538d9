"""Servers that hold the same data. Each is started and loaded once, when a row first needs it."""

import sys
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from typing import TypeVar

from . import servers
from .results import BASELINE, TINEDB, Sample, Side
from .runs import Bench
from .servers import AXUM, POSTGRESQL, TARANTOOL, VALKEY, Server

T = TypeVar("T")

# tinedb returns free pages within about a second, and only then is it at rest.
SETTLING_SECONDS = 2.5


@dataclass(frozen=True)
class Data:
    """What a stage's servers hold, and how they keep it."""

    # A workload that loads and checks it.
    workload: str
    # The flags that give its shape.
    shape: Callable[[Bench], str] = lambda bench: f"--size {bench.keys}"
    # With None, tinedb has no log.
    fsync: bool | None = None


@dataclass(frozen=True)
class Entrant:
    """One way of doing a row's work."""

    server: str
    form: str = ""
    # For the generator.
    flags: str = ""
    # Flags that change how the data is stored. Each layout has a server of its own.
    layout: str = ""


@dataclass(frozen=True)
class Loaded:
    server: Server
    # The flags that name its data to the generator.
    shape: str
    empty_mib: float
    loaded_at: float

    def resting_mib(self) -> float:
        time.sleep(max(0, self.loaded_at + SETTLING_SECONDS - time.monotonic()))
        return self.server.resident_mib()


@dataclass
class Stage:
    bench: Bench
    data: Data
    running: ExitStack
    _loaded: dict[tuple[str, str], Loaded] = field(default_factory=dict)

    def load(self, entrant: Entrant) -> Loaded:
        key = entrant.server, entrant.layout
        if key not in self._loaded:
            server = self.running.enter_context(self._start(entrant.server))
            shape, empty_mib = (
                f"{self.data.shape(self.bench)} {entrant.layout}",
                server.resident_mib(),
            )
            if server.name != AXUM:
                self.bench.fill(server, f"--workload {self.data.workload} {shape}")
            self._loaded[key] = Loaded(server, shape, empty_mib, time.monotonic())
        return self._loaded[key]

    def present(self, entrants: Sequence[Entrant]) -> list[Entrant]:
        """The entrants whose servers take part in this run, each loaded."""
        chosen = [entrant for entrant in entrants if entrant.server in self.bench.servers]
        for entrant in chosen:
            self.load(entrant)
        return chosen

    def take_turns(
        self, entrants: Sequence[Entrant], run: Callable[[Server, str], T]
    ) -> dict[Entrant, list[T]]:
        """Runs each entrant once a round, in an order that turns round each time."""
        results: dict[Entrant, list[T]] = {entrant: [] for entrant in self.present(entrants)}
        for number in range(self.bench.rounds):
            for entrant in list(results)[:: -1 if number % 2 else 1]:
                loaded = self.load(entrant)
                result = run(loaded.server, f"{loaded.shape} {entrant.flags}")
                results[entrant].append(result)
                print(
                    f"  {entrant.server} {entrant.form}".rstrip(), result, sep=": ", file=sys.stderr
                )
        return results

    def race(self, entrants: Sequence[Entrant], run: Callable[[Server, str], Sample]) -> list[Side]:
        turns = self.take_turns(entrants, run)
        return [Side(entrant.server, entrant.form, turns[entrant]) for entrant in turns]

    def check(self) -> None:
        """Fails if the rows have broken an invariant of any server's data."""
        self.bench.check(
            [
                (loaded.server, f"--workload {self.data.workload} {loaded.shape}")
                for loaded in self._loaded.values()
                if loaded.server.name != AXUM
            ]
        )

    def _start(self, name: str) -> AbstractContextManager[Server]:
        bench, fsync = self.bench, self.data.fsync
        if name == VALKEY:
            return servers.valkey(bench.valkey)
        if name == TARANTOOL:
            return servers.tarantool()
        if name == POSTGRESQL:
            return servers.postgres(bool(fsync))
        if name == AXUM:
            return servers.constant(bench.generator)
        folder = {TINEDB: bench.binaries, BASELINE: bench.baseline}[name]
        return servers.tinedb(f"{folder}/tinedb", bench.serve_flags, fsync)
