"""Writes results into the performance page, between its markers, and draws their charts."""

import re
from pathlib import Path

from . import charts, tables
from .rows import SECTIONS
from .servers import Failure


def publish(page: Path, rows: tables.Rows, setting: str) -> list[str]:
    """Replaces each section whose rows were all measured, and gives the names of those sections."""
    text = page.read_text(encoding="utf-8")
    whole = [section for section, names in SECTIONS.items() if all(n in rows for n in names)]
    for section in whole:
        results = [result.without_baseline() for name in SECTIONS[section] for result in rows[name]]
        chart = page.parent / "charts" / f"{section}.svg"
        chart.parent.mkdir(exist_ok=True)
        chart.write_text(charts.draw(results), encoding="utf-8")
        image = f"![The same figures as bars](charts/{chart.name})"
        text = _replace(text, section, f"{tables.markdown(results)}\n\n{image}")
    if whole:
        page.write_text(_replace(text, "setting", setting), encoding="utf-8")
    return whole


def _replace(text: str, name: str, content: str) -> str:
    marker = f"<!-- compare: {name} -->"
    found = re.search(f"{marker}(.*?)<!-- end -->", text, re.DOTALL)
    if found is None:
        raise Failure(f"the page lacks {marker}, or the <!-- end --> after it")
    return f"{text[: found.start(1)]}\n\n{content}\n\n{text[found.end(1) :]}"
