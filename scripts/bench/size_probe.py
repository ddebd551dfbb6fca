"""The parts of size.sh that need a finer clock than a shell has. Figures are printed as "FIGURE VALUE" lines.

usage: size_probe.py rest PID | idle PID MOUNT | steps PID MOUNT | watch MOUNT NAME FLAG_FILE
                     | rebuild-start MOUNT | scatter FILE | fill-journal FILE
"""

import ctypes
import json
import os
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

IDLE_SECONDS = 5
TIME_LIMIT_SECONDS = 600
# Slow enough that the cleaner does not take the user for busy.
USER_PAUSE_SECONDS = 0.02
STATUS_PAUSE_SECONDS = 0.2
SCATTERED_CHANGES = 2000
PUNCH_HOLE_KEEP_SIZE = 3
# More than the limit of any pool's journal.
JOURNAL_BYTES = 50 << 20
ATTRIBUTE_BYTES = 60_000


def milliseconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return (time.perf_counter() - start) * 1e3


def until_time_limit() -> Iterator[None]:
    deadline = time.monotonic() + TIME_LIMIT_SECONDS
    while time.monotonic() < deadline:
        yield
    sys.exit(f"{' '.join(sys.argv[1:])}: still waiting after {TIME_LIMIT_SECONDS} s")


def processor_percent(pid: str, seconds: float) -> float:
    # The clock that clock_getcpuclockid(3) gives, which also counts threads that have ended.
    clock = ~int(pid) << 3 | 2
    before = time.clock_gettime(clock)
    time.sleep(seconds)
    return 100 * (time.clock_gettime(clock) - before) / seconds


def cleaner_milliseconds(pid: str) -> float:
    (task,) = (task for task in Path(f"/proc/{pid}/task").iterdir() if thread_name(task) == "cleaner")
    return int((task / "schedstat").read_text().split()[0]) / 1e6


def thread_name(task: Path) -> str | None:
    try:
        return (task / "comm").read_text().strip()
    except (FileNotFoundError, ProcessLookupError):
        return None


def status(mount: str) -> bytes:
    # Its exit status also tells the state of the pool, so the output is what shows that it worked.
    report = subprocess.run([os.environ["HADAFS"], "status", "--json", mount], stdout=subprocess.PIPE).stdout
    return report or sys.exit("status gave no answer")


def open_probe(mount: str) -> int:
    return os.open(f"{mount}/probe", os.O_RDWR | os.O_CREAT)


def commit(file: int) -> None:
    os.pwrite(file, b"sixteen bytes...", 0)
    os.fsync(file)


def rest(pid: str) -> None:
    """Waits until the daemon has little to do, or has had a minute. One that never rests shows in the idle figure."""
    for _ in range(20):
        if processor_percent(pid, 3) < 1:
            return


def idle(pid: str, mount: str) -> None:
    print("idle", processor_percent(pid, IDLE_SECONDS))
    print("status", statistics.median(milliseconds(lambda: status(mount)) for _ in range(11)))
    print("df", statistics.median(milliseconds(lambda: os.statvfs(mount)) for _ in range(11)))


def steps(pid: str, mount: str) -> None:
    """The cleaner looks for a segment once in each second in which something has changed."""
    file, totals = open_probe(mount), [cleaner_milliseconds(pid)]
    for _ in range(IDLE_SECONDS):
        for _ in range(2):
            commit(file)
            time.sleep(0.5)
        totals.append(cleaner_milliseconds(pid))
    # The same thread also tidies the index after a segment is freed, which the median leaves out.
    print("choose", statistics.median(after - before for before, after in zip(totals, totals[1:])))
    print("commit", statistics.median(milliseconds(lambda: commit(file)) for _ in range(1001)))


def watch(mount: str, name: str, flag: str) -> None:
    """Creates the file `flag`, and keeps working until that is removed."""
    file = open_probe(mount)
    operations = (lambda: os.pwrite(file, b"sixteen bytes...", 0), lambda: os.fsync(file), lambda: os.statvfs(mount))

    def longest(pause_seconds: float, *actions: Callable[[], object]) -> float:
        found = 0.0
        for _ in until_time_limit():
            found = max(found, *map(milliseconds, actions))
            if not os.path.exists(flag):
                break
            time.sleep(pause_seconds)
        return found

    Path(flag).touch()
    with ThreadPoolExecutor() as threads:
        statuses = threads.submit(longest, STATUS_PAUSE_SECONDS, lambda: status(mount))
        print(f"wait-{name}", longest(USER_PAUSE_SECONDS, *operations))
        print(f"status-{name}", statuses.result())


def rebuild_start(mount: str) -> None:
    """Until the rebuilder has chosen its first item. Asking for the status has the members polled at once."""
    start, bounds = time.perf_counter(), []
    for _ in until_time_limit():
        rebuild = json.loads(status(mount))["rebuild"]
        if rebuild and rebuild["elapsed_seconds"] > 0:
            bounds.append(time.perf_counter() - start - rebuild["elapsed_seconds"])
            # Each is too long by the time that its answer took to arrive, beside the rebuild.
            if len(bounds) == 10 or not rebuild["running"]:
                print("rebuild-start", min(bounds) * 1e3)
                return


def scatter(path: str) -> None:
    """Changes segments all over a file, durably."""
    file, libc = os.open(path, os.O_RDWR), ctypes.CDLL(None, use_errno=True)
    for _ in range(SCATTERED_CHANGES):
        offset = ctypes.c_int64(random.randrange(os.fstat(file).st_size))
        if libc.fallocate64(file, PUNCH_HOLE_KEEP_SIZE, offset, ctypes.c_int64(16)) != 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), path)
    os.fsync(file)


def fill_journal(path: str) -> None:
    for _ in range(JOURNAL_BYTES // ATTRIBUTE_BYTES):
        os.setxattr(path, "user.filler", os.urandom(ATTRIBUTE_BYTES))
    os.removexattr(path, "user.filler")


def main() -> None:
    commands: list[Callable[..., None]] = [rest, idle, steps, watch, rebuild_start, scatter, fill_journal]
    {command.__name__.replace("_", "-"): command for command in commands}[sys.argv[1]](*sys.argv[2:])


if __name__ == "__main__":
    main()
