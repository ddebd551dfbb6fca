"""usage: seal_wrong.py NUMBER SHARD...

Changes the first cell of each row of shard NUMBER, and gives it a check and witnesses to match, as bad memory
would while a segment is sealed. The SHARDs are the six files, in order, of a full 1 MiB segment at 4+2.

It is written from docs/format.md, and fails if the files are not as that says.
"""

import ctypes
import struct
import sys
from pathlib import Path

PARITIES, CELLS, COLUMNS, CELL_BYTES = 2, 64, 2, 4096
CHECKS_AT = CELLS * CELL_BYTES

xxh3 = ctypes.CDLL("libxxhash.so.0").XXH3_64bits
xxh3.argtypes, xxh3.restype = [ctypes.c_char_p, ctypes.c_size_t], ctypes.c_uint64


def hash_bytes(data: bytes) -> int:
    return xxh3(bytes(data), len(data))


def hash_numbers(*numbers: int) -> int:
    return hash_bytes(struct.pack(f"<{len(numbers)}Q", *numbers))


class Shard:
    def __init__(self, path: Path):
        self.path, self.file = path, bytearray(path.read_bytes())
        pool = struct.unpack_from("<QQ", (path.parent / "label").read_bytes(), 24)
        self.seed = hash_numbers(*pool, *(int(part, 16) for part in path.name.split("-")[2:]))

    def check(self, index: int) -> int:
        (escape,) = struct.unpack_from("<H", self.file, CHECKS_AT + 8 * index)
        cell = self.file[index * CELL_BYTES : (index + 1) * CELL_BYTES]
        return (hash_numbers(self.seed, index, escape, hash_bytes(cell)) << 16 | escape) % 2**64


def tail(shards: list[Shard], number: int) -> bytes:
    data = struct.pack(f"<{CELLS}Q", *map(shards[number].check, range(CELLS)))
    for table in range(PARITIES):
        witnessed = shards[(number - 1 - table) % len(shards)]
        entries = struct.pack(f"<{CELLS}I", *(witnessed.check(index) >> 32 or 1 for index in range(CELLS)))
        data += entries + struct.pack("<Q", hash_numbers(shards[number].seed, table, hash_bytes(entries)))
    return data + bytes(-len(data) % CELL_BYTES)


def seal_wrong(shards: list[Shard], wrong: int) -> None:
    for number, shard in enumerate(shards):
        if shard.file[CHECKS_AT:] != tail(shards, number):
            sys.exit(f"the tail of {shard.path} is not as documented")
    for index in range(0, CELLS, COLUMNS):
        shards[wrong].file[index * CELL_BYTES + 100] ^= 4
    for number, shard in enumerate(shards):
        shard.path.write_bytes(shard.file[:CHECKS_AT] + tail(shards, number))


if __name__ == "__main__":
    seal_wrong([Shard(Path(path)) for path in sys.argv[2:]], int(sys.argv[1]))
