"""Writes pieces of SOURCE at random places in FILE, syncs, and prints the speed in MiB/s.

EXPECTED gets the same writes beforehand, so that FILE can be compared with it.
"""

import argparse
import mmap
import os
import random
import time
from pathlib import Path

# The offset in the file, and the offset in the source.
Write = tuple[int, int]


def plan(chance: random.Random, size: int, piece: int, percent: int, source_size: int) -> list[Write]:
    """No place comes twice, so 100 percent covers the file."""
    places = range(0, size - piece + 1, piece)
    chosen = chance.sample(places, len(places) * percent // 100)
    return [(place, chance.randrange(source_size - piece)) for place in chosen]


def apply(path: Path, source: memoryview, piece: int, writes: list[Write]) -> float:
    """Returns the seconds that it took."""
    start = time.perf_counter()
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o644)
    for place, origin in writes:
        if os.pwrite(descriptor, source[origin : origin + piece], place) != piece:
            raise OSError(f"a short write to {path} at {place}")
    os.fsync(descriptor)
    os.close(descriptor)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("source", "expected", "file"):
        parser.add_argument(name, type=Path, metavar=name.upper())
    parser.add_argument("--mib", type=int, required=True, help="the size of the file")
    parser.add_argument("--piece-kib", type=int, required=True)
    parser.add_argument("--percent", type=int, default=100, help="how much of the file a pass writes")
    parser.add_argument("--passes", type=int, default=1, help="they follow with no pause, and the last is timed")
    parser.add_argument("--seed", type=int, required=True)
    arguments = parser.parse_args()
    with arguments.source.open("rb") as file:
        source = memoryview(mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ))
    chance, piece = random.Random(arguments.seed), arguments.piece_kib << 10
    passes = [plan(chance, arguments.mib << 20, piece, arguments.percent, len(source)) for _ in range(arguments.passes)]
    for path in (arguments.expected, arguments.file):
        for writes in passes:
            seconds = apply(path, source, piece, writes)
    print(f"{len(passes[-1]) * piece / 2**20 / seconds:.3f}")


if __name__ == "__main__":
    main()
