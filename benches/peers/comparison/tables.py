"""The results as Markdown and as JSON."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict

from .results import Ratio, Result, Scale, figure

Rows = Mapping[str, list[Result]]


def markdown(results: Iterable[Result]) -> str:
    """A line for each side. A ratio is bold where tinedb loses."""
    lines = ["| Work | Server | Measured | tinedb against that |", "|---|---|--:|---|"]
    for result in results:
        for side in result.sides:
            cells = [
                result.work if side is result.sides[0] else "",
                side.label,
                f"{figure(side.median)} {result.scale.unit}{_spread(side.values)}",
                "; ".join(_ratio(ratio, result.scale) for ratio in result.against(side)),
            ]
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def as_json(rows: Rows, failures: Mapping[str, str], setting: str) -> str:
    results = [{"row": name, **asdict(result)} for name in rows for result in rows[name]]
    return json.dumps({"setting": setting, "results": results, "failures": failures}, indent=2)


def _ratio(ratio: Ratio, scale: Scale) -> str:
    words = f"{figure(ratio.of_medians)}× {scale.comparison}"
    form = f"{ratio.form}: " if ratio.form else ""
    return form + (f"**{words}**" if ratio.is_loss else words) + _spread(ratio.by_round)


def _spread(values: list[float]) -> str:
    return f" ({figure(min(values))}–{figure(max(values))})" if len(values) > 1 else ""
