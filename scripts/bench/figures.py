"""The figures that the benchmark records, and the results of one run."""

import statistics
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

FILESYSTEMS = {
    "hadafs": "hadafs",
    "mergerfs": "mergerfs",
    "btrfs": "btrfs raid6",
    "zfs-fuse": "zfs-fuse raidz2",
    "glusterfs": "GlusterFS",
}
# The name under which the figures of the binary given to --baseline are recorded.
BASELINE = "baseline"


@dataclass(frozen=True)
class Reference:
    """Another figure of hadafs, which a row is compared with."""

    figure: str
    label: str


@dataclass(frozen=True)
class Row:
    figure: str
    title: str
    unit: str
    reference: Reference | None = None

    def speedup(self, value: float, other: float) -> float:
        """How many times as fast `value` is as `other`."""
        return other / value if self.lower_is_better else value / other

    @property
    def lower_is_better(self) -> bool:
        return self.unit in ("s", "s/GiB")


# The comparison with every peer.
TABLE_ROWS = (
    Row("write", "Write and fsync", "MiB/s"),
    Row("read", "Cold read", "MiB/s"),
    Row("read-1-gone", "Cold read, one member gone", "MiB/s", Reference("read", "healthy")),
    Row("read-2-gone", "Cold read, two gone", "MiB/s", Reference("read", "healthy")),
    Row("random-read", "4 KiB random reads, cold", "IOPS"),
    Row("random-read-1-gone", "4 KiB random reads, one gone", "IOPS", Reference("random-read", "healthy")),
    Row("random-write", "4 KiB random writes", "IOPS"),
    Row("small-write", "dd bs=4k", "MiB/s"),
    Row("fsync", "4 KiB write and fsync", "IOPS"),
    Row("untar", "Untar and make durable", "s"),
    Row("find", "find -ls, cold", "s"),
    Row("remove", "rm -rf, cold", "s"),
    Row("rebuild", "Rebuild one member", "s"),
    Row("link", "Rebuild over a 100 MB/s link", "MB/s", Reference("link-reed-solomon", "Reed-Solomon's limit")),
    Row("write-5ms", "Write, 5 ms a call", "MiB/s", Reference("write-0ms", "no delay")),
    Row("read-5ms", "Read, 5 ms a call", "MiB/s", Reference("read-0ms", "no delay")),
    Row("writers-4", "Four writers", "MiB/s", Reference("writers-1", "one")),
    Row("readers-4", "Four readers", "MiB/s", Reference("readers-1", "one")),
)


def table_rows(*figures: str) -> tuple[Row, ...]:
    return tuple(row for row in TABLE_ROWS if row.figure in figures)


def aged_row(figure: str, title: str) -> Row:
    return Row(figure, title, "MiB/s", Reference(f"{figure}-lone", "in order"))


MAIN_ROWS = (
    *table_rows("write"),
    Row("write-cpu", "Processor time to write", "s/GiB"),
    Row("write-2+2", "Write at 2+2", "MiB/s", Reference("write-4+2", "4+2")),
    *table_rows("read"),
    Row("read-cpu", "Processor time to read", "s/GiB"),
    Row("read-healthy", "Cold read, healthy", "MiB/s", Reference("read-degraded", "two gone")),
    Row("copy", "cp and fsync, cold", "MiB/s"),
    *table_rows("random-read", "random-write", "small-write"),
    Row("cached-write", "dd bs=4k with `writeback_cache`", "MiB/s", Reference("small-write", "the default")),
    *table_rows("fsync"),
    Row("sqlite", "SQLite in WAL mode", "commits/s"),
    *table_rows("untar", "find", "remove"),
)
AGED_ROWS = (
    aged_row("interleaved", "Read one of eight files written at once"),
    aged_row("pieces-256k", "Read a file written in random 256 KiB pieces"),
    aged_row("overwritten", "Read a file with a fifth overwritten in 4 KiB pieces"),
    aged_row("overwritten-defragmented", "Read the overwritten file after `defragment`"),
    aged_row("pieces-16k", "Read a file written in random 16 KiB pieces"),
    aged_row("pieces-16k-defragmented", "Read the file of 16 KiB pieces after `defragment`"),
    Row("full", "Random 256 KiB writes at 90% full", "MiB/s", Reference("full-empty", "empty")),
)
ROWS = tuple(dict.fromkeys(MAIN_ROWS + AGED_ROWS + TABLE_ROWS))

FILE_OPERATIONS = {
    "create": "create a 64-byte file",
    "read": "open and read one, cold",
    "list": "list, per entry, cold",
    "rename": "rename one and back, cold",
}
DATA_OPERATIONS = {"write": "write 1 MiB", "read": "read 1 MiB, cold", "random": "4 KiB random read, cold"}
# The figures for which only the worst value over a series is shown, with their units.
WORST_CASES = (
    ("memory", "the daemon's peak memory", "MiB"),
    ("mount", "slowest cold mount", "s"),
    ("longest", "longest operation", "ms"),
)

SHAPE_FIGURES = {
    "write": "write, MiB/s",
    "read": "cold read, MiB/s",
    "read-most-gone": "with m gone, MiB/s",
    "rebuild": "rebuild one, s",
}


class Results:
    def __init__(self, path: Path) -> None:
        self.about: dict[str, str] = {}
        rounds: dict[tuple[str, str], dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for number, line in enumerate(path.read_text().splitlines()):
            figure, filesystem, value, *round_ = line.split("\t")
            if filesystem == "about":
                self.about[figure] = value
            else:
                rounds[figure, filesystem][round_[0] if round_ else f"line {number}"].append(float(value))
        self._values = {key: list(map(statistics.median, repeats.values())) for key, repeats in rounds.items()}

    def values(self, figure: str, filesystem: str = "hadafs") -> list[float]:
        """One for each round: the median of its repeats."""
        return self._values.get((figure, filesystem), [])

    def speedups(self, row: Row, figure: str, filesystem: str = "hadafs") -> list[float]:
        """The row's speed on hadafs against another figure, within each round, so that the machine's drift cancels."""
        return list(map(row.speedup, self.values(row.figure), self.values(figure, filesystem)))

    def median(self, figure: str, filesystem: str = "hadafs") -> float:
        return statistics.median(self.values(figure, filesystem))

    def filesystems(self, *rows: Row) -> list[str]:
        return [name for name in FILESYSTEMS if any(self.values(row.figure, name) for row in rows)]

    def shapes(self) -> list[str]:
        """Those that were measured to the end, as "k+m"."""
        last = "-read-most-gone"
        return [figure.removesuffix(last) for figure, _ in self._values if figure.endswith(last)]


def rounded(value: float) -> str:
    """Three significant digits, never with an exponent."""
    value = float(f"{value:.3g}")
    return f"{value:,.0f}" if value >= 100 else f"{value:g}"
