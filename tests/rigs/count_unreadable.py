"""usage: count_unreadable.py EXPECTED ACTUAL

Prints how many 4 KiB blocks of ACTUAL give EIO, and fails if any other differs from EXPECTED.
"""

import errno
import os
import sys
from pathlib import Path

BLOCK_BYTES = 4096


def count_unreadable(expected: bytes, path: str) -> int:
    file = os.open(path, os.O_RDONLY)
    os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
    count = 0
    for offset in range(0, len(expected), BLOCK_BYTES):
        try:
            if os.pread(file, BLOCK_BYTES, offset) != expected[offset : offset + BLOCK_BYTES]:
                sys.exit(f"{path} has wrong bytes at {offset}")
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            count += 1
    return count


if __name__ == "__main__":
    print(count_unreadable(Path(sys.argv[1]).read_bytes(), sys.argv[2]))
