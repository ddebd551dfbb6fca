"""Checks of copy_file_range, for posix-copy.sh. They pass on ext4. Run as root.

usage: posix-copy.py DIR | --synced SOURCE TARGET PID | --until-full SOURCE TARGET

--synced copies to an O_DSYNC descriptor, and then kills PID at once.
--until-full prints the result of each call, up to the first error.
"""

import errno
import itertools
import mmap
import os
import signal
import stat
import subprocess
import sys
import unittest
from pathlib import Path

BLOCK = 4096
MIB = 1 << 20
USER = 1001


def copy(source: int, target: int, length: int, start: int = 0, to: int = 0) -> int:
    """Goes on after a short count, until the source ends."""
    done = 0
    while done < length and (count := os.copy_file_range(source, target, length - done, start + done, to + done)):
        done += count
    return done


def read_uncached(fd: int) -> bytes:
    os.fsync(fd)
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(fd, os.fstat(fd).st_size + 1, 0)


def data_ranges(fd: int) -> list[tuple[int, int]]:
    ranges, end = [], 0
    try:
        while True:
            start = os.lseek(fd, end, os.SEEK_DATA)
            ranges.append((start, end := os.lseek(fd, start, os.SEEK_HOLE)))
    except OSError as error:
        if error.errno != errno.ENXIO:
            raise
    return ranges


class Checks(unittest.TestCase):
    top: Path

    def setUp(self) -> None:
        (self.top / self._testMethodName).mkdir()
        os.chdir(self.top / self._testMethodName)

    def make(self, name: str, data: bytes = b"") -> int:
        Path(name).write_bytes(data)
        fd = os.open(name, os.O_RDWR)
        self.addCleanup(os.close, fd)
        return fd

    def assert_holds(self, fd: int, expected: bytes, what: str = "") -> None:
        self.assertEqual(os.fstat(fd).st_size, len(expected), what)
        self.assertTrue(os.pread(fd, len(expected) + 1, 0) == expected, f"wrong cached bytes: {what}")
        self.assertTrue(read_uncached(fd) == expected, f"wrong stored bytes: {what}")

    def test_odd_offsets_and_lengths(self) -> None:
        source = self.make("source", data := os.urandom(2 * MIB))
        # Inside the target, across its end, and beyond it.
        for start, to, length in itertools.product((0, 4097), (1, 19999, 70001), (1, 4095, MIB + 3)):
            target = self.make("target", old := os.urandom(20000))
            self.assertEqual(copy(source, target, length, start, to), length)
            expected = old[:to].ljust(to, b"\0") + data[start : start + length] + old[to + length :]
            self.assert_holds(target, expected, f"{length} bytes from {start} to {to}")

    def test_within_one_file(self) -> None:
        fd = self.make("f", model := bytearray(os.urandom(3 * MIB)))
        for start, to, length in (1, MIB + 8, MIB + 7), (2 * MIB, 5, 999), (3, 3 * MIB - 10, 2 * MIB):
            self.assertEqual(copy(fd, fd, length, start, to), length)
            model[to : to + length] = model[start : start + length]
            self.assert_holds(fd, model, f"{length} bytes from {start} to {to}")
        with self.assertRaises(OSError) as overlap:
            copy(fd, fd, 100, 0, 99)
        self.assertEqual(overlap.exception.errno, errno.EINVAL)

    def test_it_stops_at_the_end_of_the_source(self) -> None:
        source, target = self.make("source", data := os.urandom(5000)), self.make("target")
        self.assertEqual([copy(source, target, MIB, start, 77) for start in (5000, 5001, 1 << 40)], [0, 0, 0])
        self.assert_holds(target, b"")
        self.assertEqual(copy(source, target, 1 << 40, 4000), 1000)
        self.assert_holds(target, data[4000:])

    def test_mapped_pages_that_were_not_synced(self) -> None:
        source, target = self.make("source"), self.make("target", bytes(8 * BLOCK))
        os.ftruncate(source, 8 * BLOCK)
        with mmap.mmap(source, 0) as source_view, mmap.mmap(target, 0) as target_view:
            source_view[:] = new = os.urandom(8 * BLOCK)
            target_view[:] = old = os.urandom(8 * BLOCK)
            self.assertEqual(copy(source, target, 3 * BLOCK, 7, 5000), 3 * BLOCK)
            expected = old[:5000] + new[7 : 7 + 3 * BLOCK] + old[5000 + 3 * BLOCK :]
            self.assertTrue(target_view[:] == expected, "wrong bytes in the mapping")
        self.assert_holds(target, expected)

    def test_a_hole_replaces_what_the_target_had(self) -> None:
        source, target = self.make("source"), self.make("target", old := os.urandom(MIB))
        os.pwrite(source, b"island", 300000)
        os.ftruncate(source, 2 * MIB)
        self.assertEqual(copy(source, target, 2 * MIB, 0, 11), 2 * MIB)
        self.assert_holds(target, old[:11] + Path("source").read_bytes())

    def test_cp_keeps_holes(self) -> None:
        source, ranges = self.make("source"), [(MIB, MIB + BLOCK), (3 * MIB, 5 * MIB)]
        for start, end in ranges:
            os.pwrite(source, os.urandom(end - start), start)
        os.ftruncate(source, 8 * MIB)
        target = self.make("target")
        subprocess.run(["cp", "--sparse=auto", "source", "target"], check=True)
        self.assertEqual(data_ranges(target), ranges)
        self.assert_holds(target, Path("source").read_bytes())

    def test_it_moves_the_modification_time(self) -> None:
        source, target = self.make("source", b"new"), self.make("target", b"old")
        os.utime(target, (1, 1))
        copy(source, target, 3)
        self.assertGreaterEqual(os.fstat(target).st_mtime, os.fstat(source).st_mtime)

    def test_only_root_keeps_set_id_bits(self) -> None:
        data, hole, target = self.make("data", b"new"), self.make("hole"), self.make("target", b"old")
        os.ftruncate(hole, MIB)
        for source, (uid, expected) in itertools.product((data, hole), ((0, 0o6777), (USER, 0o777))):
            os.chmod(target, 0o6777)
            program = f"import os; assert os.copy_file_range({source}, {target}, {MIB}, 0, 0)"
            subprocess.run(["/usr/bin/python3", "-Sc", program], user=uid, pass_fds=(source, target), check=True)
            self.assertEqual(stat.S_IMODE(os.fstat(target).st_mode), expected)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--synced", source_path, target_path, pid]:
            files = os.open(source_path, os.O_RDONLY), os.open(target_path, os.O_WRONLY | os.O_DSYNC)
            copy(*files, os.path.getsize(source_path))
            os.kill(int(pid), signal.SIGKILL)
        case ["--until-full", source_path, target_path]:
            files = os.open(source_path, os.O_RDONLY), os.open(target_path, os.O_WRONLY | os.O_CREAT)
            try:
                while copied := os.copy_file_range(*files, 1 << 30):
                    print(copied)
            except OSError as failure:
                print(errno.errorcode[failure.errno])
        case [top]:
            Checks.top = Path(top)
            unittest.main(argv=sys.argv[:1])
        case _:
            sys.exit(__doc__)
