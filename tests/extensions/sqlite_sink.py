"""A sink in one module: `sqlite:FILE` gets the lines as the rows of a table, in one transaction."""

import io
import sqlite3
from contextlib import closing

from cdcnet import InputError, sinks
from cdcnet.sinks.base import Output, PartWriter, Sink

PREFIX = "sqlite:"


class SqliteSink(Sink, frozen=True):
    kind = "sqlite"

    @classmethod
    def claims(cls, given, options):
        return isinstance(given, str) and given.startswith(PREFIX)

    @classmethod
    def open_output(cls, given, context):
        path = given.removeprefix(PREFIX)
        return _Table(context.resources.keep(closing(sqlite3.connect(path))))


class _Buffer(PartWriter):
    def __init__(self):
        self.data = io.BytesIO()

    def write(self, chunk, offset):
        self.data.write(chunk)


class _Table(Output):
    def __init__(self, database):
        self._database = database
        self._written = {}
        self._parts = []

    def sink_for(self, output_format, job_input):
        if output_format.spec.name != "lines":
            raise InputError("only lines go into SQLite; choose another output")
        return SqliteSink()

    def open_part(self, attempt, number):
        return self._written.setdefault((attempt, number), _Buffer())

    def receive(self, attempt, parts):
        self._parts = [self._written[attempt, part.number].data.getvalue() for part in parts]

    def commit(self):
        rows = [(line,) for part in self._parts for line in part.decode().splitlines()]
        with self._database:
            self._database.execute("CREATE TABLE IF NOT EXISTS lines (line TEXT)")
            self._database.execute("DELETE FROM lines")
            self._database.executemany("INSERT INTO lines VALUES (?)", rows)


sinks.SINKS.insert(0, SqliteSink)
