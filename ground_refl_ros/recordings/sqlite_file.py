"""ROS 2 .db3 files, whole or cut short."""

import shutil
import sqlite3
from collections.abc import Callable, Iterator, Set
from contextlib import closing, suppress
from pathlib import Path

from ground_refl_ros.errors import InputError, one_line
from ground_refl_ros.recordings.parts import NEVER, Part, Record

MAGIC = b"SQLite format 3\0"
_GIVE_UP_AFTER = 2_000  # unreadable rows in a row


class SqliteFile(Part):
    def __init__(self, path: Path, scratch: Callable[[], Path]) -> None:
        super().__init__(path)
        self._source = _with_journal_applied(path, scratch)
        self._rows: list[tuple[int, int, int]] | None = None  # receive time, id and topic, if the index is damaged
        try:
            with closing(self._connect()) as database:
                listed = database.execute("SELECT id, name, type FROM topics").fetchall()
                self._names = {number: name for number, name, _ in listed}
                used, definitions = self._survey(database), _definitions(database)
        except (sqlite3.Error, UnicodeError) as error:
            raise InputError(f"{path} is not a readable ROS 2 bag: {one_line(error)}") from error
        for number, name, kind in listed:
            if number in used:
                self.declare(str(name), str(kind), str(definitions.get(kind, "")))

    def _connect(self) -> sqlite3.Connection:
        database = sqlite3.connect(f"{self._source.resolve().as_uri()}?immutable=1", uri=True, check_same_thread=False)
        # With this, SQLite reads a file that is shorter than its header says. Nothing can be written.
        database.execute("PRAGMA writable_schema = ON")
        return database

    def _survey(self, database: sqlite3.Connection) -> set[int]:
        with suppress(sqlite3.DatabaseError), self._source.open("rb") as file:
            header = file.read(32)
            page = int.from_bytes(header[16:18], "big")
            if self._source.stat().st_size >= int.from_bytes(header[28:32], "big") * (65536 if page == 1 else page):
                query = "SELECT topic_id, MIN(timestamp), MAX(timestamp) FROM messages GROUP BY topic_id"
                spans = database.execute(query).fetchall()
                self.start, self.end = min((s[1] for s in spans), default=NEVER), max((s[2] for s in spans), default=0)
                return {span[0] for span in spans}
        self.damaged, rows, number, last = True, [], 0, 0
        while (number := number + 1) < last + _GIVE_UP_AFTER:
            with suppress(sqlite3.DatabaseError):
                row = database.execute("SELECT timestamp, id, topic_id FROM messages WHERE id = ?", [number]).fetchone()
                if row and isinstance(row[0], int):
                    rows.append(row)
                    last = number
        self._rows = sorted(rows)
        if rows:
            self.start, self.end = self._rows[0][0], self._rows[-1][0]
        return {row[2] for row in rows}

    def records(self, topics: Set[str], start: int, stop: int) -> Iterator[Record]:
        wanted = [number for number, name in self._names.items() if name in topics]
        query = (
            "SELECT timestamp, id, topic_id FROM messages WHERE timestamp >= ? AND timestamp < ? "
            f"AND topic_id IN ({', '.join('?' * len(wanted))}) ORDER BY timestamp, id"
        )
        with closing(self._connect()) as database:
            try:
                rows = database.execute(query, [start, stop, *wanted]) if self._rows is None else self._rows
                for received, number, topic in rows:
                    if start <= received < stop and topic in wanted and (data := self._data(database, number)):
                        yield Record(received, self._names[topic], data)
            except sqlite3.DatabaseError:
                self.damaged = True

    def _data(self, database: sqlite3.Connection, number: int) -> bytes:
        with suppress(sqlite3.DatabaseError):
            row = database.execute("SELECT data FROM messages WHERE id = ?", [number]).fetchone()
            if row and isinstance(row[0], bytes):
                return row[0]
        self.damaged = True
        return b""


def _definitions(database: sqlite3.Connection) -> dict[str, str]:
    with suppress(sqlite3.DatabaseError):  # Humble has no such table.
        query = "SELECT topic_type, encoded_message_definition FROM message_definitions WHERE encoding = 'ros2msg'"
        return dict(database.execute(query))
    return {}


def _with_journal_applied(path: Path, scratch: Callable[[], Path]) -> Path:
    """A killed recorder leaves its last messages in a write-ahead log. Applying that writes, so a copy is used."""
    journal = path.with_name(path.name + "-wal")
    if not journal.is_file() or not journal.stat().st_size:
        return path
    shutil.copyfile(journal, scratch() / journal.name)
    copy = shutil.copyfile(path, scratch() / path.name)
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(copy)) as database:
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    return copy
