"""usage: power_cut.py cut MOUNTPOINT LEDGER SEED DAEMON_PID MEMBER...
       power_cut.py check MOUNTPOINT LEDGER

`cut` works on the pool from four threads, then at a random moment stops its daemon, shuts the members' ext4
filesystems down without a flush, and kills the daemon. LEDGER keeps what was acknowledged, from run to run.
`check` requires all of that to be there, and whatever else is there to be something that was written.
"""

import fcntl
import json
import os
import random
import signal
import struct
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path

SHUTDOWN_IOCTL, NO_LOG_FLUSH = 0x8004587D, 2
BLOCK_BYTES, BLOCKS = 4096, 512
KEPT_FILES = 12
RECORD_BYTES = 1000
STREAM_CHUNK_BYTES, STREAM_CHUNKS = 300_000, 40


@dataclass
class Ledger:
    files: dict[str, int] = field(default_factory=dict)
    deleted: list[str] = field(default_factory=list)
    block_versions: list[int] = field(default_factory=lambda: [0] * BLOCKS)
    records: int = 0
    acknowledged: int = 0


def contents(name: str, size: int) -> bytes:
    return random.Random(name).randbytes(size)


def block(number: int, version: int) -> bytes:
    return struct.pack("<Q", version) + contents(f"block {number} {version}", BLOCK_BYTES - 8)


def sync(path: Path) -> None:
    file = os.open(path, os.O_RDONLY)
    os.fsync(file)
    os.close(file)


class Load:
    """Each of the four jobs takes one step a call, and enters it in the ledger once it is acknowledged."""

    def __init__(self, top: Path, ledger: Ledger) -> None:
        self.top, self.ledger = top, ledger
        if not (top / "blocks").exists():
            (top / "blocks").write_bytes(b"".join(block(number, 0) for number in range(BLOCKS)))
            (top / "files").mkdir()
            (top / "log").touch()
            sync(top / "blocks")
            sync(top)
        self.blocks = os.open(top / "blocks", os.O_WRONLY)
        self.log = os.open(top / "log", os.O_WRONLY)
        self.stream = os.open(top / "stream", os.O_WRONLY | os.O_CREAT)

    def replace_a_file(self, chance: random.Random) -> None:
        size = int(2 ** chance.uniform(0, 21))
        name, directory = f"{chance.getrandbits(64):x}-{size}", self.top / "files"
        (self.top / "draft").write_bytes(contents(name, size))
        (self.top / "draft").rename(directory / name)
        sync(directory / name)
        sync(directory)
        self.ledger.files[name] = size
        self.ledger.acknowledged += 1
        if len(self.ledger.files) > KEPT_FILES:
            victim = chance.choice(list(self.ledger.files))
            del self.ledger.files[victim]
            (directory / victim).unlink()
            sync(directory)
            self.ledger.deleted.append(victim)

    def overwrite_a_block(self, chance: random.Random) -> None:
        number = chance.randrange(BLOCKS)
        version = self.ledger.block_versions[number] + 1
        os.pwrite(self.blocks, block(number, version), number * BLOCK_BYTES)
        os.fdatasync(self.blocks)
        self.ledger.block_versions[number] = version
        self.ledger.acknowledged += 1

    def append_a_record(self, _: random.Random) -> None:
        number = self.ledger.records
        os.pwrite(self.log, contents(f"record {number}", RECORD_BYTES), number * RECORD_BYTES)
        os.fsync(self.log)
        self.ledger.records += 1
        self.ledger.acknowledged += 1

    def stream_without_sync(self, _: random.Random) -> None:
        os.ftruncate(self.stream, 0)
        for chunk in range(STREAM_CHUNKS):
            os.pwrite(self.stream, contents(f"chunk {chunk}", STREAM_CHUNK_BYTES), chunk * STREAM_CHUNK_BYTES)
            time.sleep(0.002)


def cut(top: Path, ledger: Ledger, seed: str, daemon: int, members: list[str]) -> None:
    load, power_is_off, errors = Load(top, ledger), threading.Event(), []

    def repeat(job: Callable[[random.Random], None]) -> None:
        chance = random.Random(seed + job.__name__)
        try:
            while True:
                job(chance)
        except Exception as error:
            if not (power_is_off.is_set() and isinstance(error, OSError)):
                errors.append(f"{job.__name__}: {error!r}")

    disks = [os.open(member, os.O_RDONLY) for member in members]
    jobs = (load.replace_a_file, load.overwrite_a_block, load.append_a_record, load.stream_without_sync)
    threads = [threading.Thread(target=repeat, args=(job,)) for job in jobs]
    enough = ledger.acknowledged + 10
    for thread in threads:
        thread.start()
    while ledger.acknowledged < enough and not errors:
        time.sleep(0.01)
    time.sleep(random.Random(seed).uniform(0, 1.2))

    power_is_off.set()
    # Otherwise the daemon would see its disks fail one by one. Calls that are under way are still cut short.
    os.kill(daemon, signal.SIGSTOP)
    for disk in disks:
        fcntl.ioctl(disk, SHUTDOWN_IOCTL, struct.pack("I", NO_LOG_FLUSH))
    os.kill(daemon, signal.SIGKILL)
    for thread in threads:
        thread.join()
    require(not errors, f"errors before the cut: {errors}")


def require(condition: bool, problem: str) -> None:
    if not condition:
        sys.exit(f"power_cut.py: {problem}")


def require_prefix(path: Path, piece: str, piece_bytes: int, least_pieces: int) -> None:
    found = path.read_bytes()
    require(len(found) >= least_pieces * piece_bytes, f"{path} has only {len(found)} bytes")
    written = b"".join(contents(f"{piece} {number}", piece_bytes) for number in range(len(found) // piece_bytes + 1))
    require(written.startswith(found), f"{path} has bytes that were not written")


def check(top: Path, ledger: Ledger) -> None:
    names = set(os.listdir(top / "files"))
    require(names >= set(ledger.files), f"files are missing: {set(ledger.files) - names}")
    require(names.isdisjoint(ledger.deleted), f"deleted files are back: {names.intersection(ledger.deleted)}")
    # A file was renamed only once written, so even one that was never acknowledged is whole.
    for name in names:
        require((top / "files" / name).read_bytes() == contents(name, int(name.split("-")[1])), f"{name} is wrong")

    blocks = (top / "blocks").read_bytes()
    for number, acknowledged in enumerate(ledger.block_versions):
        found = blocks[number * BLOCK_BYTES : (number + 1) * BLOCK_BYTES]
        require(found in (block(number, acknowledged), block(number, acknowledged + 1)), f"block {number} is wrong")

    require_prefix(top / "log", "record", RECORD_BYTES, ledger.records)
    require_prefix(top / "stream", "chunk", STREAM_CHUNK_BYTES, 0)


def main() -> None:
    command, top, path = sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3])
    ledger = Ledger(**json.loads(path.read_text())) if path.exists() else Ledger()
    if command == "cut":
        cut(top, ledger, sys.argv[4], int(sys.argv[5]), sys.argv[6:])
        path.write_text(json.dumps(asdict(ledger)))
    else:
        check(top, ledger)


if __name__ == "__main__":
    main()
