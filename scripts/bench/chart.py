"""Draws the rows that have peers as an SVG of small bar charts. A longer bar is always faster."""

from xml.sax.saxutils import escape

from figures import FILESYSTEMS, TABLE_ROWS, Results, Row, rounded

COLUMNS = 3
PANEL_WIDTH, LABEL_WIDTH, BAR_WIDTH = 300, 100, 130
LINE_HEIGHT, MARGIN = 18, 16
OURS, THEIRS, INK = "#0b6bcb", "#a9b2bc", "#1f2328"


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(words)}</text>'


def panel(results: Results, row: Row, left: int, top: int) -> list[str]:
    medians = {name: results.median(row.figure, name) for name in results.filesystems(row)}
    speeds = {name: 1 / value if row.lower_is_better else value for name, value in medians.items()}
    shapes = [text(left, top, f"{row.title} ({row.unit})", 'font-weight="bold"')]
    for line, (name, speed) in enumerate(speeds.items(), start=1):
        x, y = left + LABEL_WIDTH, top + line * LINE_HEIGHT
        width = max(1, BAR_WIDTH * speed / max(speeds.values()))
        colour = OURS if name == "hadafs" else THEIRS
        shapes.append(text(x - 6, y, FILESYSTEMS[name], 'text-anchor="end"'))
        shapes.append(f'<rect x="{x}" y="{y - 11}" width="{width:.1f}" height="13" fill="{colour}"/>')
        shapes.append(text(x + width + 5, y, rounded(medians[name])))
    return shapes


def draw(results: Results) -> str | None:
    rows = [row for row in TABLE_ROWS if len(results.filesystems(row)) > 1]
    if not rows:
        return None
    rows.sort(key=lambda row: -len(results.filesystems(row)))
    caption = f"Six members, medians of {results.about['rounds']}. A longer bar is faster; mergerfs has no redundancy."
    shapes = [text(MARGIN, MARGIN + 10, caption)]
    top = MARGIN + 10 + 2 * LINE_HEIGHT
    for first in range(0, len(rows), COLUMNS):
        for column, row in enumerate(rows[first : first + COLUMNS]):
            shapes += panel(results, row, MARGIN + column * PANEL_WIDTH, top)
        top += (len(results.filesystems(rows[first])) + 2) * LINE_HEIGHT
    size = f'width="{2 * MARGIN + COLUMNS * PANEL_WIDTH}" height="{top - LINE_HEIGHT}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12" fill="{INK}">'
    return "\n".join([opening, f'<rect {size} fill="white"/>', *shapes, "</svg>", ""])
