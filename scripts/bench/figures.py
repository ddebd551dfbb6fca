"""The figures that the benchmark records, their targets, and the results of one run."""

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


@dataclass(frozen=True)
class Target:
    """hadafs should be `least` times as fast as a peer on the same row, or as its own `figure`."""

    least: float
    peer: str = "hadafs"
    figure: str = ""
    label: str = ""


@dataclass(frozen=True)
class Row:
    figure: str
    title: str
    unit: str
    targets: tuple[Target, ...] = ()

    @property
    def lower_is_better(self) -> bool:
        return self.unit == "s"


def own(least: float, figure: str, label: str) -> tuple[Target, ...]:
    return (Target(least, figure=figure, label=label),)


ROWS = (
    Row("write", "Write and fsync", "MiB/s", (Target(1, "btrfs"), Target(2, "zfs-fuse"), Target(4, "glusterfs"))),
    Row("read", "Cold read", "MiB/s", (Target(1, "mergerfs"),)),
    Row("read-1-gone", "Cold read, one member gone", "MiB/s", own(0.8, "read", "healthy")),
    Row("read-2-gone", "Cold read, two gone", "MiB/s", own(0.6, "read", "healthy")),
    Row("random-read", "4 KiB random reads, cold", "IOPS", (Target(0.7, "mergerfs"),)),
    Row("random-read-1-gone", "4 KiB random reads, one gone", "IOPS", own(0.5, "random-read", "healthy")),
    Row("random-write", "4 KiB random writes", "IOPS", (Target(0.7, "mergerfs"),)),
    Row("small-write", "dd bs=4k", "MiB/s", (Target(0.7, "mergerfs"),)),
    Row("fsync", "4 KiB write and fsync", "IOPS", (Target(1, "btrfs"),)),
    Row("untar", "Untar and make durable", "s", (Target(1, "mergerfs"), Target(20, "glusterfs"))),
    Row("find", "find -ls, cold", "s", (Target(1, "mergerfs"),)),
    Row("remove", "rm -rf, cold", "s", (Target(1, "mergerfs"),)),
    Row("rebuild", "Rebuild one member", "s", (Target(1, "btrfs"),)),
    Row("link", "Rebuild over a 100 MB/s link", "MB/s", own(1.45, "link-reed-solomon", "Reed-Solomon's limit")),
    Row("write-5ms", "Write, 5 ms a call", "MiB/s", own(0.5, "write-0ms", "no delay")),
    Row("read-5ms", "Read, 5 ms a call", "MiB/s", own(0.5, "read-0ms", "no delay")),
    Row("writers-4", "Four writers", "MiB/s", own(1, "writers-1", "one")),
    Row("readers-4", "Four readers", "MiB/s", own(1, "readers-1", "one")),
)

MOST_GROWTH = 1.5
FILE_OPERATIONS = {
    "create": "create a 64-byte file",
    "read": "open and read one, cold",
    "list": "list, per entry, cold",
    "rename": "rename one and back, cold",
}
DATA_OPERATIONS = {"write": "write 1 MiB", "read": "read 1 MiB, cold", "random": "4 KiB random read, cold"}
# The worst value of each of these over a series, with its unit and limit.
CEILINGS = (
    ("memory", "the daemon's peak memory", "MiB", 512),
    ("mount", "slowest cold mount", "s", 1),
    ("longest", "longest operation", "ms", 250),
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
        self._values: dict[tuple[str, str], list[float]] = defaultdict(list)
        for line in path.read_text().splitlines():
            figure, filesystem, value = line.split("\t")
            if filesystem == "about":
                self.about[figure] = value
            else:
                self._values[figure, filesystem].append(float(value))

    def values(self, figure: str, filesystem: str = "hadafs") -> list[float]:
        return self._values.get((figure, filesystem), [])

    def median(self, figure: str, filesystem: str = "hadafs") -> float:
        return statistics.median(self.values(figure, filesystem))

    def filesystems(self, *rows: Row) -> list[str]:
        return [name for name in FILESYSTEMS if any(self.values(row.figure, name) for row in rows)]

    def shapes(self) -> list[str]:
        """Those that were measured to the end, as "k+m"."""
        last = "-read-most-gone"
        return [figure.removesuffix(last) for figure, _ in self._values if figure.endswith(last)]

    def speedup(self, row: Row, target: Target) -> float | None:
        """How many times as fast hadafs is as the target's reference, if both were measured."""
        reference = (target.figure or row.figure, target.peer)
        if not self.values(*reference):
            return None
        ratio = self.median(row.figure) / self.median(*reference)
        return 1 / ratio if row.lower_is_better else ratio


def rounded(value: float) -> str:
    """Three significant digits, never with an exponent."""
    value = float(f"{value:.3g}")
    return f"{value:,.0f}" if value >= 100 else f"{value:g}"
