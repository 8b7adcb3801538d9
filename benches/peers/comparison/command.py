"""The flags of `compare`, and the run from build to report."""

import argparse
import math
import os
import shlex
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path

from . import page, servers, tables
from .results import BASELINE, TINEDB, Result
from .rows import ROWS, SECTIONS
from .runs import Bench
from .servers import PEERS, Failure
from .stage import Stage

ROOT = Path(__file__).resolve().parents[3]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"))
PAGE = ROOT / "docs/performance.md"
FAILURES = (Failure, OSError, subprocess.CalledProcessError)


def main() -> int:
    flags = _parse()
    # As an exception, a signal unwinds the `with` blocks that stop the servers.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    peers = PEERS if flags.peers is None else flags.peers
    bench = Bench(
        binaries=(flags.binaries or _build()).resolve(),
        baseline=flags.baseline and flags.baseline.resolve(),
        servers=frozenset([TINEDB, *peers, *([BASELINE] if flags.baseline else [])]),
        serve_flags=shlex.split(flags.serve_flags),
        valkey=flags.valkey,
        rounds=flags.rounds or (1 if flags.quick else 3),
        seconds=flags.seconds or (1 if flags.quick else 2),
        keys=flags.keys or (100_000 if flags.quick else 1_000_000),
        is_quick=flags.quick,
    )
    _check_binaries(bench)
    wanted = flags.only or [name for names in SECTIONS.values() for name in names]
    rows, failures = _measure(bench, [name for name in ROWS if name in wanted])

    machine = servers.machine(bench.servers, bench.valkey)
    setting = f"Rounds: {bench.rounds}, of {bench.seconds:g} s. Measured on {machine}."
    print(f"{tables.markdown(result for name in rows for result in rows[name])}\n\n{setting}")
    flags.json.parent.mkdir(parents=True, exist_ok=True)
    flags.json.write_text(tables.as_json(rows, failures, setting) + "\n")

    is_narrowed = flags.only or flags.quick or flags.keys or flags.peers is not None
    if target := flags.publish or (None if is_narrowed else PAGE):
        try:
            sections = ", ".join(page.publish(target, rows, setting))
        except FAILURES as error:
            sys.exit(f"error: cannot write the results into {target}: {error}")
        print(f"{target} got: {sections or 'nothing, as no section is whole'}", file=sys.stderr)
    if failures:
        print(f"error: no result for {', '.join(failures)}", file=sys.stderr)
    return 1 if failures else 0


def _measure(bench: Bench, names: list[str]) -> tuple[dict[str, list[Result]], dict[str, str]]:
    """The results of the rows that have them, and the reasons of those that have none."""
    rows: dict[str, list[Result]] = {}
    failures: dict[str, str] = {}

    def fail(failed: list[str], error: Exception) -> None:
        print(f"  error: {error}", file=sys.stderr)
        for name in failed:
            rows.pop(name, None)
            failures.setdefault(name, str(error))

    started = time.monotonic()
    for data, group in groupby(names, key=lambda name: ROWS[name].data):
        with ExitStack() as running:
            stage, sharing = Stage(bench, data, running), list(group)
            for name in sharing:
                print(f"{name}, after {time.monotonic() - started:.0f} s", file=sys.stderr)
                try:
                    rows[name] = ROWS[name].measure(stage)
                except FAILURES as error:
                    fail([name], error)
            try:
                stage.check()
            except FAILURES as error:
                fail(sharing, error)
    print(f"done after {time.monotonic() - started:.0f} s", file=sys.stderr)
    return rows, failures


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description="Measure tinedb beside Valkey, Tarantool, PostgreSQL and axum, on loopback."
    )
    add = parser.add_argument
    add(
        "--only",
        type=_rows,
        metavar="NAME,…",
        help=f"rows ({', '.join(ROWS)}), sections ({', '.join(SECTIONS)}) or all; "
        "by default every section",
    )
    add("--peers", type=_peers, metavar="NAME,…", help=f"any of {', '.join(PEERS)}, or none (all)")
    add("--quick", action="store_true", help="one round of 1 s on a tenth of the data")
    add("--rounds", type=_count, help="runs of each side (3)")
    add("--seconds", type=_seconds, help="the length of a run (2)")
    add("--keys", type=_count, help="the size of the data (1000000); smaller sets shrink with it")
    add(
        "--binaries",
        type=Path,
        metavar="DIR",
        help="where tinedb and tinedb-bench are; by default they are built",
    )
    add(
        "--baseline",
        type=Path,
        metavar="DIR",
        help="where another build's tinedb is, to run as a peer on the short requests",
    )
    add(
        "--valkey",
        default=os.environ.get("VALKEY_SERVER", "valkey-server"),
        metavar="PROGRAM",
        help="Valkey's server ($VALKEY_SERVER, or valkey-server on the path)",
    )
    add(
        "--serve-flags",
        default="",
        metavar="FLAGS",
        help="more flags for tinedb, as in --serve-flags='--workers 4'",
    )
    add(
        "--json",
        type=Path,
        default=TARGET / "compare.json",
        metavar="FILE",
        help="where to write every sample (target/compare.json)",
    )
    add(
        "--publish",
        type=Path,
        nargs="?",
        const=PAGE,
        metavar="PAGE",
        help="write the whole sections into docs/performance.md, or a copy of it; "
        "the default unless --only, --peers, --quick or --keys is given",
    )
    return parser.parse_args()


def _rows(text: str) -> list[str]:
    return _choose(text, {name: [name] for name in ROWS} | SECTIONS | {"all": list(ROWS)})


def _peers(text: str) -> list[str]:
    return _choose(text.lower(), {name.lower(): [name] for name in PEERS} | {"none": []})


def _choose(text: str, choices: dict[str, list[str]]) -> list[str]:
    for name in text.split(","):
        if name not in choices:
            raise argparse.ArgumentTypeError(f"{name!r} is none of {', '.join(choices)}")
    return [chosen for name in text.split(",") for chosen in choices[name]]


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError("expected a whole number above zero")
    return int(text)


def _seconds(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError("expected a number above zero")


def _build() -> Path:
    command = [
        "cargo",
        "build",
        "--release",
        "--locked",
        "--workspace",
        "--bins",
        "--features=tinedb-bench/peers",
    ]
    if subprocess.run(command, cwd=ROOT, check=False).returncode != 0:
        sys.exit("error: the build failed")
    return TARGET / "release"


def _check_binaries(bench: Bench) -> None:
    for program in (bench.binaries / "tinedb", bench.generator):
        if not program.is_file():
            sys.exit(f"error: {program} is not there; build it, or leave out --binaries")
    if bench.baseline and not (bench.baseline / "tinedb").is_file():
        sys.exit(f"error: --baseline {bench.baseline} holds no program tinedb")
    if (
        subprocess.run(
            [bench.generator, "constant", "--help"], capture_output=True, check=False
        ).returncode
        != 0
    ):
        sys.exit(
            f"error: {bench.generator} has no clients for the peers; build with --features tinedb-bench/peers"
        )
