"""The results as Markdown and as JSON."""

import json
import os
import platform
import re
import shutil
import subprocess
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

from .results import Result, Side, figure
from .servers import postgres_folder

Rows = Mapping[str, list[Result]]


def markdown(rows: Rows) -> str:
    lines = ["| Work | Measured | Against | Ratio | Target | Met |", "|---|---|---|---|---|---|"]
    for result in (result for results in rows.values() for result in results):
        ratio = f"**{figure(result.ratio)}×**{_spread(result.ratios)}"
        sides = [_side(side, result.unit) for side in (result.subject, result.baseline)]
        cells = [result.work, *sides, ratio, result.target, "yes" if result.is_met else "**no**"]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def as_json(rows: Rows, failures: Mapping[str, str], setting: Mapping[str, object]) -> str:
    results = [
        {"row": name, "ratio": result.ratio, "is_met": result.is_met, **asdict(result)}
        for name, results in rows.items()
        for result in results
    ]
    return json.dumps({**setting, "results": results, "failures": failures}, indent=2)


def machine(valkey: str) -> str:
    """The hardware, and the versions of the peers that are installed."""
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    gibibytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    cores = f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}"
    parts = [cores, f"{gibibytes:.0f} GiB", f"Linux {platform.release()}"]
    for name, program in (
        ("Redis", "redis-server"),
        ("Valkey", valkey),
        ("PostgreSQL", f"{postgres_folder()}/postgres"),
    ):
        if shutil.which(program):
            output = subprocess.run(
                [program, "--version"], capture_output=True, text=True, check=True
            ).stdout
            parts += [f"{name} {version}" for version in re.findall(r"\d+\.[\d.]+", output)[:1]]
    return ", ".join(parts)


def _side(side: Side, unit: str) -> str:
    return f"{side.label}: {figure(side.median)} {unit}{_spread(side.values)}"


def _spread(values: list[float]) -> str:
    return f" ({figure(min(values))}–{figure(max(values))})" if len(values) > 1 else ""
