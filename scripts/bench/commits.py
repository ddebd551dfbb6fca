"""A database's commits: SQLite in WAL mode with synchronous=FULL, and one new row in each transaction.

    commits.py run DATABASE SECONDS    prints the commits in a second, and their number
    commits.py check DATABASE COUNT    fails unless the database is sound and has those rows
"""

import hashlib
import sqlite3
import sys
import time
from contextlib import closing


def entry(number: int) -> tuple[int, bytes, bytes]:
    """The key is scattered, so that each commit changes a page of the index as well as one of the table."""
    digest = hashlib.shake_128(str(number).encode()).digest(216)
    return number, digest[:16], digest[16:]


def run(database: sqlite3.Connection, seconds: float) -> None:
    if database.execute("PRAGMA journal_mode=WAL").fetchone() != ("wal",):
        sys.exit("SQLite cannot use WAL mode here")
    database.execute("PRAGMA synchronous=FULL")
    database.execute("CREATE TABLE entries (number INTEGER PRIMARY KEY, key BLOB UNIQUE, body BLOB)")
    count, start = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - start) < seconds:
        database.execute("INSERT INTO entries VALUES (?, ?, ?)", entry(count))
        count += 1
    print(f"{count / elapsed:.3f} {count}")


def check(database: sqlite3.Connection, count: int) -> None:
    if (verdict := database.execute("PRAGMA integrity_check").fetchall()) != [("ok",)]:
        sys.exit(f"the database is damaged: {verdict}")
    if database.execute("SELECT * FROM entries ORDER BY number").fetchall() != list(map(entry, range(count))):
        sys.exit("the database does not have the rows that were committed")


def main() -> None:
    action, path, number = sys.argv[1:]
    # With no isolation level, each statement is a transaction.
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        {"run": run, "check": check}[action](database, int(number))


if __name__ == "__main__":
    main()
