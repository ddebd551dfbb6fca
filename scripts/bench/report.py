"""Turns results.tsv into table.md, scale.md, shapes.md and chart.svg beside it, and prints the tables.

With --publish DOCS, each table also replaces what stands between `<!-- NAME -->` and `<!-- /NAME -->` in its page
in that directory, and the chart is saved there.
"""

import argparse
import sys
from pathlib import Path

import chart
from figures import (
    CEILINGS,
    DATA_OPERATIONS,
    FILE_OPERATIONS,
    FILESYSTEMS,
    MOST_GROWTH,
    ROWS,
    SHAPE_FIGURES,
    Results,
    Row,
    rounded,
)

PAGES = {"table": "performance.md", "scale": "performance.md", "shapes": "shapes.md"}
STORAGE = {
    "loop": "Every filesystem has six new loop devices with direct I/O, on one {host_filesystem} disk. btrfs and "
    "zfs-fuse use them as they are; the others have ext4 on each.",
    "dirs": "btrfs and zfs-fuse have six new loop devices with direct I/O, on one {host_filesystem} disk; the "
    "others have six plain directories on it.",
}


def markdown(lines: list[list[str]]) -> str:
    widths = [max(len(cell) for cell in column) for column in zip(*lines)]
    lines = [lines[0], ["-" * width for width in widths], *lines[1:]]
    return "".join("| " + " | ".join(map(str.ljust, line, widths)) + " |\n" for line in lines)


def verdict(text: str, met: bool) -> str:
    return text if met else f"**{text}: missed**"


def cell(results: Results, figure: str, filesystem: str) -> str:
    values = results.values(figure, filesystem)
    if not values:
        return ""
    median = results.median(figure, filesystem)
    spread = f" ±{(max(values) - min(values)) / 2 / median:.0%}" if len(values) > 1 else ""
    return rounded(median) + spread


def ratios(results: Results, row: Row) -> str:
    parts = []
    for target in row.targets:
        if (speedup := results.speedup(row, target)) is not None:
            name = FILESYSTEMS[target.peer]
            if target.figure:
                name = f"{target.label} at {rounded(results.median(target.figure))}"
            parts.append(verdict(f"{speedup:.2f} × {name} ({target.least:g})", speedup >= target.least))
    return "; ".join(parts)


def comparison(results: Results) -> str | None:
    rows = [row for row in ROWS if results.values(row.figure)]
    if not rows:
        return None
    names = results.filesystems(*rows)
    lines = [["", *(FILESYSTEMS[name] for name in names), "hadafs's speed (target)"]]
    for row in rows:
        cells = (cell(results, row.figure, name) for name in names)
        lines.append([f"{row.title}, {row.unit}", *cells, ratios(results, row)])
    notes = [
        "Medians of {rounds}, ± half the range, with a file of {size_mib} MiB and a tree of {tree_files} files.",
        "{cpu}, {cores} cores, {memory_gib} GiB, Linux {kernel}.",
        STORAGE[results.about["storage"]],
    ]
    notes = [note.format(**results.about) for note in notes]
    if stolen_percent := int(results.about.get("stolen_percent", 0)):
        notes.append(f"The machine is virtual, and its host withheld {stolen_percent}% of the processor time.")
    if "mergerfs" in names:
        notes.append("mergerfs has no redundancy, and keeps each file on one member.")
    if results.values("rebuild-read-ratio"):
        notes.append(
            f"The rebuild made {results.median('rebuild-reads'):,.0f} reads of "
            f"{rounded(results.median('rebuild-read-kib'))} KiB on average, "
            f"{results.median('rebuild-read-ratio'):.2f} bytes for each byte rebuilt."
        )
    return markdown(lines) + "\n" + "\n".join(notes) + "\n"


def scale(results: Results) -> str | None:
    files, mib = int(results.about["files"]), int(results.about["data_mib"])
    counts = f"{files // 10:,} to {files:,} files"
    lines = [["", "", "small pool", "large pool", "growth or worst (limit)"]]
    for series, title, operations in (
        ("files", f"{counts}, 1,000 a directory", FILE_OPERATIONS),
        ("directory", f"{counts} in one directory", FILE_OPERATIONS),
        ("data", f"{mib / 10240:.3g} to {mib / 1024:.3g} GiB", DATA_OPERATIONS),
    ):
        if not all(results.values(f"{series}-{operation}-large") for operation in operations):
            continue
        for operation, name in operations.items():
            small, large = (results.median(f"{series}-{operation}-{stage}") for stage in ("small", "large"))
            growth = verdict(f"{large / small:.2f} × ({MOST_GROWTH})", large / small < MOST_GROWTH)
            cells = (cell(results, f"{series}-{operation}-{stage}", "hadafs") for stage in ("small", "large"))
            lines.append([title, f"{name}, µs", *cells, growth])
            title = ""
        for figure, name, unit, limit in CEILINGS:
            if values := results.values(f"{series}-{figure}"):
                worst = verdict(f"{rounded(max(values))} ({limit})", max(values) < limit)
                lines.append(["", f"{name}, {unit}", "", "", worst])
    return markdown(lines) + f"\nMedians of {results.about['rounds']}, ± half the range.\n" if len(lines) > 1 else None


def shapes(results: Results) -> str | None:
    lines = [["shape", "segment, MiB", *SHAPE_FIGURES.values()]]
    for shape in results.shapes():
        cells = (cell(results, f"{shape}-{figure}", "hadafs") for figure in SHAPE_FIGURES)
        lines.append([shape, f"{results.median(f'{shape}-segment-mib'):.0f}", *cells])
    note = "Medians of {rounds}, ± half the range, with a file of {size_mib} MiB.".format(**results.about)
    return f"{markdown(lines)}\n{note}\n" if len(lines) > 1 else None


def publish(page: Path, name: str, table: str) -> None:
    opening, closing = f"<!-- {name} -->\n", f"<!-- /{name} -->"
    before, _, rest = page.read_text().partition(opening)
    _, found, after = rest.partition(closing)
    if not found:
        sys.exit(f"{page} needs the lines {opening.strip()} and {closing}, for the table to go between them")
    page.write_text(before + opening + table + closing + after)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("--publish", type=Path, metavar="DOCS")
    arguments = parser.parse_args()
    results = Results(arguments.results)
    makers = {"table": comparison, "scale": scale, "shapes": shapes}
    tables = {name: text for name, make in makers.items() if (text := make(results))}
    for name, table in tables.items():
        print("\n" + table, end="")
        arguments.results.with_name(f"{name}.md").write_text(table)
    if svg := chart.draw(results):
        arguments.results.with_name("chart.svg").write_text(svg)
    if arguments.publish:
        for name, table in tables.items():
            publish(arguments.publish / PAGES[name], name, table)
        if svg:
            (arguments.publish / "performance.svg").write_text(svg)


if __name__ == "__main__":
    main()
