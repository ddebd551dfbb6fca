"""usage: many_files.py create|read|list|rename TOP FILES_PER_DIRECTORY FROM TO

Works on the small files numbered FROM to TO, and prints the mean time of an operation in microseconds and the
longest in milliseconds. `read` and `rename` take a random fiftieth of the files, so that a cold cache warms
equally at every size.
"""

import os
import random
import sys
import time
from collections.abc import Callable, Iterable


class Files:
    def __init__(self, top: str, per_directory: int) -> None:
        self.top = top
        self.per_directory = per_directory

    def directory(self, number: int) -> str:
        return f"{self.top}/{number // self.per_directory}"

    def path(self, number: int) -> str:
        # Scrambled, because names that arrive in order would flatter a B+tree.
        return f"{self.directory(number)}/{number * 0x9E3779B97F4A7C15 % 2**64:016x}"

    def create(self, number: int) -> None:
        if number % self.per_directory == 0:
            os.makedirs(self.directory(number))
        file = os.open(self.path(number), os.O_WRONLY | os.O_CREAT | os.O_EXCL)
        os.write(file, contents(number))
        os.close(file)

    def read(self, number: int) -> None:
        file = os.open(self.path(number), os.O_RDONLY)
        if os.read(file, 4096) != contents(number):
            sys.exit(f"{self.path(number)} has the wrong bytes")
        os.close(file)

    def rename(self, number: int) -> None:
        os.rename(self.path(number), self.path(number) + "~")
        os.rename(self.path(number) + "~", self.path(number))

    def names(self) -> Iterable[str]:
        # Lazily at both levels, or the whole top directory would be timed as one operation.
        for directory in os.scandir(self.top):
            with os.scandir(directory.path) as entries:
                yield from (entry.name for entry in entries)


def contents(number: int) -> bytes:
    return b"%063d\n" % number


def measure(operation: Callable[[int], object], numbers: Iterable[int]) -> None:
    count, longest = 0, 0.0
    start = previous = time.perf_counter()
    for number in numbers:
        operation(number)
        now = time.perf_counter()
        count, longest, previous = count + 1, max(longest, now - previous), now
    print(f"{(previous - start) / count * 1e6:.3f} {longest * 1e3:.3f}")


def main() -> None:
    operation, top, per_directory, first, end = sys.argv[1:]
    files = Files(top, int(per_directory))
    numbers = range(int(first), int(end))
    if operation == "create":
        measure(files.create, numbers)
    elif operation == "list":
        names = iter(files.names())
        measure(lambda _: next(names), numbers)
        if next(names, None) is not None:
            sys.exit(f"{top} lists too many files")
    else:
        sample = random.Random(1).sample(numbers, len(numbers) // 50)
        measure({"read": files.read, "rename": files.rename}[operation], sample)


if __name__ == "__main__":
    main()
