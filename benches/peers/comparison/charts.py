"""A row's results as an SVG chart."""

from html import escape

from .results import Result, Side, figure

WIDTH, MARGIN, LINE = 720, 16, 28
BARS_LEFT, BARS_WIDTH = 220, 360
SUBJECT, BASELINE, INK = "#1f6feb", "#8c959f", "#1f2328"


def draw(results: list[Result]) -> str:
    """One panel for each kind of work: a bar for each side, or a line if it was followed over time."""
    shapes: list[str] = []
    y = MARGIN
    for work in dict.fromkeys(result.work for result in results):
        panel = [result for result in results if result.work == work]
        shapes.append(_text(MARGIN, y + 14, work, 'font-weight="bold"'))
        y = (_line if panel[0].series else _bars)(panel, y + LINE, shapes) + MARGIN
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y}" viewBox="0 0 {WIDTH} {y}"',
            f'  role="img" font-family="sans-serif" font-size="13" fill="{INK}">',
            f"<title>{escape(results[0].work)}</title>",
            '<rect width="100%" height="100%" fill="#fff"/>',
            *shapes,
            "</svg>\n",
        ]
    )


def _bars(panel: list[Result], y: int, shapes: list[str]) -> int:
    """Each bar is a median, and its whisker spans the rounds."""
    sides: list[tuple[Side, str]] = [(result.subject, SUBJECT) for result in panel] + [
        (panel[0].baseline, BASELINE)
    ]
    scale = BARS_WIDTH / max(max(side.values) for side, _ in sides)
    for side, colour in sides:
        low, high = (BARS_LEFT + scale * bound(side.values) for bound in (min, max))
        shapes += [
            _text(BARS_LEFT - 8, y + 15, side.label, 'text-anchor="end"'),
            f'<rect x="{BARS_LEFT}" y="{y}" width="{max(scale * side.median, 1):.1f}" height="20" fill="{colour}"/>',
            f'<path d="M{low:.1f} {y + 10}H{high:.1f}" stroke="{INK}"/>',
            _text(high + 8, y + 15, f"{figure(side.median)} {panel[0].unit}"),
        ]
        y += LINE
    return y


def _line(panel: list[Result], y: int, shapes: list[str]) -> int:
    series, left, height = panel[0].series, 90, 200
    right, bottom = WIDTH - 2 * MARGIN, y + height
    end, top = series[-1][0], max(value for _, value in series)
    points = (
        f"{left + (right - left) * at / end:.1f},{bottom - height * value / top:.1f}"
        for at, value in series
    )
    shapes += [
        f'<path d="M{left} {y}V{bottom}H{right}" fill="none" stroke="{BASELINE}"/>',
        f'<polyline points="{" ".join(points)}" fill="none" stroke="{SUBJECT}" stroke-width="1.5"/>',
        _text(left - 8, y + 5, f"{figure(top)} {panel[0].unit}", 'text-anchor="end"'),
        _text(left - 8, bottom + 5, "0", 'text-anchor="end"'),
    ]
    for fifth in range(1, 6):
        x = left + (right - left) * fifth / 5
        shapes.append(_text(x, bottom + 18, f"{end * fifth / 5:.0f} s", 'text-anchor="middle"'))
    return bottom + 20


def _text(x: float, y: float, words: str, attributes: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y}" {attributes}>{escape(words)}</text>'
