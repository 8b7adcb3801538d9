"""The flags of `compare`, and the run from build to report."""

import argparse
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

from . import charts, tables
from .results import Result
from .rows import ROWS
from .runs import Bench
from .servers import Failure

ROOT = Path(__file__).resolve().parents[3]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"))


def main() -> int:
    flags = _parse()
    # As an exception, a signal unwinds the `with` blocks that stop the servers.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    bench = Bench(
        binaries=(flags.binaries or _build()).resolve(),
        serve_flags=shlex.split(flags.serve_flags),
        valkey=flags.valkey,
        rounds=flags.rounds or (1 if flags.quick else 3),
        seconds=flags.seconds or (1 if flags.quick else 3),
        keys=flags.keys or (100_000 if flags.quick else 1_000_000),
        is_quick=flags.quick,
    )
    _check_binaries(bench)
    chart_folder: Path | None = flags.charts or (None if flags.quick else ROOT / "docs/charts")

    rows: dict[str, list[Result]] = {}
    failures: dict[str, str] = {}
    for name in flags.only:
        print(name, file=sys.stderr)
        started = time.monotonic()
        try:
            rows[name] = ROWS[name](bench)
        except (Failure, OSError, subprocess.CalledProcessError) as error:
            failures[name] = str(error)
            print(f"  error: {error}", file=sys.stderr)
            continue
        print(f"  took {time.monotonic() - started:.0f} s", file=sys.stderr)
        if chart_folder:
            chart_folder.mkdir(parents=True, exist_ok=True)
            (chart_folder / f"{name}.svg").write_text(charts.draw(rows[name]), encoding="utf-8")

    machine = tables.machine(bench.valkey)
    print(f"{tables.markdown(rows)}\n\nRounds: {bench.rounds}, of {bench.seconds:g} s. {machine}.")
    setting = {
        "machine": machine,
        "rounds": bench.rounds,
        "seconds": bench.seconds,
        "quick": bench.is_quick,
    }
    flags.json.parent.mkdir(parents=True, exist_ok=True)
    flags.json.write_text(tables.as_json(rows, failures, setting) + "\n")
    if failures:
        print(f"error: no result for {', '.join(failures)}", file=sys.stderr)
    return 1 if failures else 0


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description="Measure tinedb beside Redis, Valkey, PostgreSQL and axum, on loopback."
    )
    add = parser.add_argument
    default_rows = [name for name in ROWS if name != "level"]
    add(
        "--only",
        type=_rows,
        default=default_rows,
        metavar="ROW,…",
        help=f"any of {', '.join(ROWS)}, or all; by default all but level",
    )
    add(
        "--quick",
        action="store_true",
        help="one round of 1 s on a tenth of the data, and no charts",
    )
    add(
        "--binaries",
        type=Path,
        metavar="DIR",
        help="where tinedb and tinedb-bench are; by default they are built",
    )
    add(
        "--valkey",
        default="valkey-server",
        metavar="PROGRAM",
        help="the server for the row interest (valkey-server, on the path)",
    )
    add("--rounds", type=_count, help="runs of each side (3)")
    add("--seconds", type=_count, help="the length of a run (3)")
    add("--keys", type=_count, help="the keys or accounts of the rows that have a million")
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
        "--charts",
        type=Path,
        metavar="DIR",
        help="where to draw a chart for each row (docs/charts)",
    )
    return parser.parse_args()


def _rows(text: str) -> list[str]:
    names = list(ROWS) if text == "all" else text.split(",")
    for name in names:
        if name not in ROWS:
            raise argparse.ArgumentTypeError(
                f"there is no row {name!r}; choose from {', '.join(ROWS)}"
            )
    return names


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError("expected a whole number above zero")
    return int(text)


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
    if (
        subprocess.run(
            [bench.generator, "constant", "--help"], capture_output=True, check=False
        ).returncode
        != 0
    ):
        sys.exit(
            f"error: {bench.generator} has no clients for the peers; build with --features tinedb-bench/peers"
        )
