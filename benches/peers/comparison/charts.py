"""Results as an SVG chart."""

from html import escape

from .results import TINEDB, Result, figure

WIDTH, MARGIN, LINE = 720, 16, 24
BARS_LEFT, BARS_WIDTH = 260, 310
OURS, OTHERS, INK = "#1f6feb", "#8c959f", "#1f2328"


def draw(results: list[Result]) -> str:
    """One panel for each result: a bar for each side, or a line if it was followed over time."""
    shapes: list[str] = []
    y = MARGIN
    for result in results:
        shapes.append(_text(MARGIN, y + 14, result.work, 'font-weight="bold"'))
        y = (_line if result.series else _bars)(result, y + LINE, shapes) + MARGIN
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y}" viewBox="0 0 {WIDTH} {y}"',
            f'  role="img" font-family="sans-serif" font-size="13" fill="{INK}">',
            f"<title>{escape('; '.join(result.work for result in results))}</title>",
            '<rect width="100%" height="100%" fill="#fff"/>',
            *shapes,
            "</svg>\n",
        ]
    )


def _bars(result: Result, y: int, shapes: list[str]) -> int:
    """Each bar is a median, and its whisker spans the rounds."""
    scale = BARS_WIDTH / max(max(side.values) for side in result.sides)
    for side in result.sides:
        colour = OURS if side.server == TINEDB else OTHERS
        low, high = (BARS_LEFT + scale * bound(side.values) for bound in (min, max))
        shapes += [
            _text(BARS_LEFT - 8, y + 15, side.label, 'text-anchor="end"'),
            f'<rect x="{BARS_LEFT}" y="{y}" width="{max(scale * side.median, 1):.1f}" height="20" fill="{colour}"/>',
            f'<path d="M{low:.1f} {y + 10}H{high:.1f}" stroke="{INK}"/>',
            _text(high + 8, y + 15, f"{figure(side.median)} {result.scale.unit}"),
        ]
        y += LINE
    return y


def _line(result: Result, y: int, shapes: list[str]) -> int:
    series, left, height = result.series, 90, 200
    right, bottom = WIDTH - 2 * MARGIN, y + height
    end, top = series[-1][0], max(value for _, value in series)
    points = (
        f"{left + (right - left) * at / end:.1f},{bottom - height * value / top:.1f}"
        for at, value in series
    )
    shapes += [
        f'<path d="M{left} {y}V{bottom}H{right}" fill="none" stroke="{OTHERS}"/>',
        f'<polyline points="{" ".join(points)}" fill="none" stroke="{OURS}" stroke-width="1.5"/>',
        _text(left - 8, y + 5, f"{figure(top)} {result.scale.unit}", 'text-anchor="end"'),
        _text(left - 8, bottom + 5, "0", 'text-anchor="end"'),
    ]
    for fifth in range(1, 6):
        x = left + (right - left) * fifth / 5
        shapes.append(_text(x, bottom + 18, f"{end * fifth / 5:.0f} s", 'text-anchor="middle"'))
    return bottom + 20


def _text(x: float, y: float, words: str, attributes: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y}" {attributes}>{escape(words)}</text>'
