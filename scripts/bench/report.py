"""Turns results.tsv into a Markdown file for each table and chart.svg beside it, and prints the tables.
The results of a run with a baseline become baseline.md instead.

With --publish DOCS, each table also replaces what stands between `<!-- NAME -->` and `<!-- /NAME -->` in its page
in that directory, unless it lacks rows or peers. The chart is saved there with the table of every peer.
"""

import argparse
import statistics
import sys
from pathlib import Path

import chart
import size_table
from figures import (
    AGED_ROWS,
    BASELINE,
    DATA_OPERATIONS,
    FILE_OPERATIONS,
    FILESYSTEMS,
    MAIN_ROWS,
    ROWS,
    SHAPE_FIGURES,
    TABLE_ROWS,
    WORST_CASES,
    Results,
    Row,
    rounded,
)

PAGES = dict.fromkeys(("main", "aged", "table", "scale", "size", "spread"), "performance.md") | {"shapes": "shapes.md"}
# The rows and filesystems that a table must have, to replace the published one.
COMPLETE = {
    "main": (MAIN_ROWS, {"hadafs", "btrfs"}),
    "aged": (AGED_ROWS, {"hadafs"}),
    "table": (TABLE_ROWS, set(FILESYSTEMS)),
}
RATIOS = "A ratio is the median of those within each round, with the lowest and highest. Above 1 is better."
STORAGE = {
    "loop": "Every filesystem has six new loop devices with direct I/O, on one {host_filesystem} disk. {raw} "
    "them as they are; {others} ext4 on each.",
    "dirs": "{raw} six new loop devices with direct I/O, on one {host_filesystem} disk; {others} "
    "six plain directories on it.",
}


def markdown(lines: list[list[str]]) -> str:
    widths = [max(len(cell) for cell in column) for column in zip(*lines)]
    lines = [lines[0], ["-" * width for width in widths], *lines[1:]]
    return "".join("| " + " | ".join(map(str.ljust, line, widths)) + " |\n" for line in lines)


def cell(results: Results, figure: str, filesystem: str) -> str:
    values = results.values(figure, filesystem)
    if not values:
        return ""
    median = results.median(figure, filesystem)
    spread = f" ±{(max(values) - min(values)) / 2 / median:.0%}" if len(values) > 1 else ""
    return rounded(median) + spread


def ratio_cell(ratios: list[float]) -> str:
    if not ratios:
        return ""
    extremes = f" ({min(ratios):.2f}–{max(ratios):.2f})" if len(ratios) > 1 else ""
    return f"{statistics.median(ratios):.2f} ×{extremes}"


def relative_speed(results: Results, row: Row) -> str:
    if not row.reference or not (ratios := results.speedups(row, row.reference.figure)):
        return ""
    return f"{ratio_cell(ratios)} {row.reference.label} at {rounded(results.median(row.reference.figure))}"


def measured(results: Results, rows: tuple[Row, ...]) -> list[Row]:
    return [row for row in rows if results.values(row.figure)]


def without_empty_columns(lines: list[list[str]]) -> list[list[str]]:
    return [list(line) for line in zip(*(column for column in zip(*lines) if any(column[1:])))]


def storage_note(results: Results, names: list[str]) -> str:
    raw = "btrfs and zfs-fuse use" if "zfs-fuse" in names else "btrfs uses"
    others = "the others have" if {"mergerfs", "glusterfs"} & set(names) else "hadafs has"
    return STORAGE[results.about["storage"]].format(raw=raw, others=others, **results.about)


def conditions(results: Results, storage: str) -> list[str]:
    notes = [
        "Medians of {rounds}, ± half the range, with a file of {size_mib} MiB and a tree of {tree_files} files.",
        "{cpu}, {cores} cores, {memory_gib} GiB, Linux {kernel}.",
        storage,
    ]
    notes = [note.format(**results.about) for note in notes]
    if stolen_percent := int(results.about.get("stolen_percent", 0)):
        notes.append(f"The machine is virtual, and its host withheld {stolen_percent}% of the processor time.")
    return notes


def against_baseline(results: Results) -> str | None:
    lines = [["", "new", "old", "speed, new/old", "lowest", "highest"]]
    for row in ROWS:
        speedups = results.speedups(row, row.figure, BASELINE)
        if speedups:
            cells = (cell(results, row.figure, name) for name in ("hadafs", BASELINE))
            ratios = (f"{pick(speedups):.2f}" for pick in (statistics.median, min, max))
            lines.append([f"{row.title}, {row.unit}", *cells, *ratios])
    if len(lines) == 1:
        return None
    notes = conditions(results, "The members are on {host_filesystem}, with --storage {storage}.")
    notes.append("Speed is the median of the ratios within each round. Above 1, the new binary is faster.")
    return markdown(lines) + "\n" + "\n".join(notes) + "\n"


def side_by_side(results: Results, rows: list[Row], names: list[str]) -> str:
    lines = [["", *(FILESYSTEMS[name] for name in names), "against btrfs", "hadafs's relative speed"]]
    for row in rows:
        cells = (cell(results, row.figure, name) for name in names)
        against_btrfs = ratio_cell(results.speedups(row, row.figure, "btrfs"))
        lines.append([f"{row.title}, {row.unit}", *cells, against_btrfs, relative_speed(results, row)])
    return markdown(without_empty_columns(lines))


def main_table(results: Results) -> str | None:
    rows = measured(results, MAIN_ROWS)
    if not rows:
        return None
    names = [name for name in results.filesystems(*rows) if name in ("hadafs", "btrfs")]
    notes = [RATIOS, *conditions(results, storage_note(results, names))]
    return side_by_side(results, rows, names) + "\n" + "\n".join(notes) + "\n"


def aged(results: Results) -> str | None:
    rows = measured(results, AGED_ROWS)
    if not rows:
        return None
    lines = [["", "MiB/s", "relative speed", "bytes read per byte"]]
    for row in rows:
        reads = f"{results.median(f'{row.figure}-bytes'):.2f}" if results.values(f"{row.figure}-bytes") else ""
        lines.append([row.title, cell(results, row.figure, "hadafs"), relative_speed(results, row), reads])
    notes = [RATIOS, "Medians of {rounds}, ± half the range, with files of {aged_mib} MiB.".format(**results.about)]
    for figure, name in (("overwritten", "the overwritten file"), ("pieces-16k", "the file of 16 KiB pieces")):
        if seconds := results.values(f"{figure}-defragment-seconds"):
            notes.append(f"`defragment` took {rounded(statistics.median(seconds))} s for {name}.")
    if results.values("full"):
        notes.append(
            f"The small pool has room for {results.median('full-pool-mib'):,.0f} MiB, "
            f"and `df` showed it {results.median('full-percent'):.0f}% full."
        )
    return markdown(without_empty_columns(lines)) + "\n" + "\n".join(notes) + "\n"


def comparison(results: Results) -> str | None:
    """None unless it has a row or a peer that the main table lacks."""
    rows = measured(results, TABLE_ROWS)
    names = results.filesystems(*rows)
    if set(rows) <= set(MAIN_ROWS) and set(names) <= {"hadafs", "btrfs"}:
        return None
    notes = [RATIOS, *conditions(results, storage_note(results, names))]
    if "mergerfs" in names:
        notes.append("mergerfs has no redundancy, and keeps each file on one member.")
    if results.values("rebuild-read-ratio"):
        notes.append(
            f"The rebuild made {results.median('rebuild-reads'):,.0f} reads of "
            f"{rounded(results.median('rebuild-read-kib'))} KiB on average, "
            f"{results.median('rebuild-read-ratio'):.2f} bytes for each byte rebuilt."
        )
    return side_by_side(results, rows, names) + "\n" + "\n".join(notes) + "\n"


def scale(results: Results) -> str | None:
    files, mib = int(results.about["files"]), int(results.about["data_mib"])
    counts = f"{files // 10:,} to {files:,} files"
    lines = [["", "", "small pool", "large pool", "growth", "worst"]]
    for series, title, operations in (
        ("files", f"{counts}, 1,000 a directory", FILE_OPERATIONS),
        ("directory", f"{counts} in one directory", FILE_OPERATIONS),
        ("data", f"{mib / 10240:.3g} to {mib / 1024:.3g} GiB", DATA_OPERATIONS),
    ):
        if not all(results.values(f"{series}-{operation}-large") for operation in operations):
            continue
        for operation, name in operations.items():
            small, large = (results.median(f"{series}-{operation}-{stage}") for stage in ("small", "large"))
            cells = (cell(results, f"{series}-{operation}-{stage}", "hadafs") for stage in ("small", "large"))
            lines.append([title, f"{name}, µs", *cells, f"{large / small:.2f} ×", ""])
            title = ""
        for figure, name, unit in WORST_CASES:
            if values := results.values(f"{series}-{figure}"):
                lines.append(["", f"{name}, {unit}", "", "", "", rounded(max(values))])
    return markdown(lines) + f"\nMedians of {results.about['rounds']}, ± half the range.\n" if len(lines) > 1 else None


def size(results: Results) -> str | None:
    lines = size_table.lines(results)
    notes = (
        "Mounts and ratios are medians of {rounds} rounds, and the mounted pools' ratios of three times as many.\n"
        "A ratio is to a pool a tenth the size. "
        "A figure in bold is over its limit.\n"
        "{cpu}, {cores} cores, {memory_gib} GiB, Linux {kernel}."
    )
    return f"{markdown(lines)}\n{notes.format(**results.about)}\n" if lines else None


def shapes(results: Results) -> str | None:
    lines = [["shape", "segment, MiB", *SHAPE_FIGURES.values()]]
    for shape in results.shapes():
        cells = (cell(results, f"{shape}-{figure}", "hadafs") for figure in SHAPE_FIGURES)
        lines.append([shape, f"{results.median(f'{shape}-segment-mib'):.0f}", *cells])
    note = "Medians of {rounds}, ± half the range, with a file of {size_mib} MiB.".format(**results.about)
    return f"{markdown(lines)}\n{note}\n" if len(lines) > 1 else None


def spread(results: Results) -> str | None:
    if not results.values("spread-12-seconds"):
        return None
    lines = [["members", "full redundancy after, s", "bytes read for each regenerated", "relative speed"]]
    for members in (6, 12):
        seconds, reads = f"spread-{members}-seconds", results.median(f"spread-{members}-read-ratio")
        speedup = results.median("spread-6-seconds") / results.median(seconds)
        lines.append([str(members), cell(results, seconds, "hadafs"), f"{reads:.2f}", f"{speedup:.2f} ×"])
    note = (
        "Medians of {rounds}, ± half the range. Each member holds {member_mib} MiB, "
        "and reads and writes {member_megabytes_per_second} MB/s in all."
    )
    return f"{markdown(lines)}\n{note.format(**results.about)}\n"


def is_complete(results: Results, name: str) -> bool:
    if name not in COMPLETE:
        return True
    rows, filesystems = COMPLETE[name]
    return len(measured(results, rows)) == len(rows) and filesystems <= set(results.filesystems(*rows))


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
    makers = {"main": main_table, "aged": aged, "table": comparison}
    makers |= {"scale": scale, "size": size, "shapes": shapes, "spread": spread}
    if BASELINE in results.about:
        makers = {"baseline": against_baseline}
    tables = {name: text for name, make in makers.items() if (text := make(results))}
    for name, table in tables.items():
        print("\n" + table, end="")
        arguments.results.with_name(f"{name}.md").write_text(table)
    if svg := chart.draw(results):
        arguments.results.with_name("chart.svg").write_text(svg)
    if arguments.publish:
        for name, table in tables.items():
            if is_complete(results, name):
                publish(arguments.publish / PAGES[name], name, table)
            else:
                print(f"\nThe table '{name}' lacks rows or peers, so it was not published.")
        if svg and is_complete(results, "table"):
            (arguments.publish / "performance.svg").write_text(svg)


if __name__ == "__main__":
    main()
