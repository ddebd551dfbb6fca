"""Writes files out of order, as databases and downloads do.

usage: scatter.py shuffle PIECE_KIB SOURCE TARGET | overwrite COUNT MODEL TARGET | interleave DIR SOURCE...

shuffle     copies SOURCE in pieces, in a random order. A piece of zeros stays a hole.
overwrite   makes COUNT small writes to both files, and after each compares a part of them, past the kernel's cache.
interleave  copies all the SOURCEs into DIR at once, a MiB of each in turn.
"""

import mmap
import os
import random
import sys

BLOCK = 4096
MIB = 1 << 20


def write(fd: int, data: bytes, offset: int) -> None:
    if os.pwrite(fd, data, offset) != len(data):
        sys.exit(f"a short write at {offset}")


def shuffle(piece_bytes: int, source: str, target: str) -> None:
    reader, writer = os.open(source, os.O_RDONLY), os.open(target, os.O_WRONLY | os.O_CREAT, 0o644)
    size = os.fstat(reader).st_size
    os.ftruncate(writer, size)
    offsets = list(range(0, size, piece_bytes))
    random.Random(1).shuffle(offsets)
    for offset in offsets:
        if any(piece := os.pread(reader, piece_bytes, offset)):
            write(writer, piece, offset)
    os.fsync(writer)


def overwrite(count: int, model_path: str, target_path: str) -> None:
    model, target = os.open(model_path, os.O_RDWR), os.open(target_path, os.O_WRONLY)
    direct, seen = os.open(target_path, os.O_RDONLY | os.O_DIRECT), mmap.mmap(-1, 4 * BLOCK)
    size = os.fstat(model).st_size
    for _ in range(count):
        data = random.randbytes(random.choice([1, 100, 512, BLOCK, 3 * BLOCK + 1]))
        offset = random.randrange(size - len(data))
        write(model, data, offset)
        write(target, data, offset)
        offset = random.randrange(size // BLOCK) * BLOCK
        if seen[: os.preadv(direct, [seen], offset)] != os.pread(model, len(seen), offset):
            sys.exit(f"wrong bytes at {offset}")
    os.fsync(target)


def interleave(directory: str, sources: list[str]) -> None:
    readers = [os.open(path, os.O_RDONLY) for path in sources]
    writers = [os.open(f"{directory}/{os.path.basename(path)}", os.O_WRONLY | os.O_CREAT, 0o644) for path in sources]
    for offset in range(0, max(map(os.path.getsize, sources)), MIB):
        for reader, writer in zip(readers, writers):
            write(writer, os.pread(reader, MIB, offset), offset)
    for writer in writers:
        os.fsync(writer)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["shuffle", piece_kib, source, target]:
            shuffle(int(piece_kib) << 10, source, target)
        case ["overwrite", count, model, target]:
            overwrite(int(count), model, target)
        case ["interleave", directory, *sources]:
            interleave(directory, sources)
        case _:
            sys.exit(__doc__)
