"""The table of very large pools, each figure beside its limit."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass

from figures import Results, rounded

POOLS = {
    "mounted-tenth": "{:,.0f} segments, mounted",
    "mounted": "{:,.0f} segments, mounted",
    "segments": "{:,.0f} segments, simulated",
    "files": "{:,.0f} files, simulated",
}
BACKGROUND_WORK = {
    "walk": "the walk after a mount",
    "checkpoint": "a checkpoint",
    "cleaner": "the cleaner",
    "absence": "a member that leaves and returns",
    "rebuild": "a rebuild",
}


@dataclass(frozen=True)
class SizeRow:
    title: str
    figures: tuple[str, ...]
    limit: float | None = None
    pick: Callable[[list[float]], float] = statistics.median


ROWS = (
    SizeRow("Clean mount, s", ("mount",), 5),
    SizeRow("... seeks on the busiest member", ("mount-seeks",)),
    SizeRow("... shard directories listed", ("mount-listings",), 0),
    SizeRow("Mount after a crash, s", ("crash",)),
    SizeRow("... MiB of journal", ("crash-journal",)),
    SizeRow("Memory once mounted, MiB", ("memory-mounted",)),
    SizeRow("Peak memory, MiB", ("memory",), 512),
    SizeRow("... of both, resident before the mount", ("memory-before",)),
    SizeRow("`status`, ms", ("status",), 50),
    SizeRow("... longest, beside background work", tuple(f"status-{work}" for work in BACKGROUND_WORK), 250, max),
    SizeRow("`df`, ms", ("df",), 50),
    SizeRow("A small write and `fsync`, ms", ("fsync",)),
    *(
        SizeRow(f"Longest wait beside {name}, ms", (f"wait-{work}",), 250, max)
        for work, name in BACKGROUND_WORK.items()
    ),
    SizeRow("Idle processor use, %", ("idle",), 0.5),
    SizeRow("Checkpoint of a small change, KiB a member", ("checkpoint",), 1024, max),
)
GROWTH_ROWS = {
    "commit": "Commit, ms",
    "choose": "Choose a segment to clean, ms",
    "rebuild-start": "Start a rebuild, ms",
}
MAX_GROWTH = 1.5


def marked(text: str, value: float, limit: float | None) -> str:
    return f"**{text}**" if limit is not None and value > limit else text


def cell(results: Results, pool: str, row: SizeRow) -> str:
    values = [value for figure in row.figures for value in results.values(f"size-{pool}-{figure}")]
    return marked(rounded(row.pick(values)), row.pick(values), row.limit) if values else ""


def growth_cell(results: Results, pool: str, figure: str) -> str:
    values, tenths = (results.values(f"size-{name}-{figure}") for name in (pool, f"{pool}-tenth"))
    if not values:
        return ""
    text = rounded(statistics.median(values))
    if not tenths:
        return text
    growth = statistics.median(value / tenth for value, tenth in zip(values, tenths))
    return f"{text} ({marked(f'{growth:.2f} ×', growth, MAX_GROWTH)})"


def lines(results: Results) -> list[list[str]]:
    """Empty if no pool was measured."""
    pools = [pool for pool in POOLS if results.values(f"size-{pool}-count")]
    if not pools:
        return []
    table = [["", *(POOLS[pool].format(results.median(f"size-{pool}-count")) for pool in pools), "limit"]]
    for row in ROWS:
        limit = "" if row.limit is None else f"{row.limit:,g}"
        table.append([row.title, *(cell(results, pool, row) for pool in pools), limit])
    for figure, title in GROWTH_ROWS.items():
        table.append([title, *(growth_cell(results, pool, figure) for pool in pools), f"{MAX_GROWTH} ×"])
    return [line for line in table if any(line[1:-1])]
