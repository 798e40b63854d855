"""A source in one module, which only the workers can read.

Each worker has a SQLite file `vault.db` under a --share folder, with a row for each document.
`vault:PATTERN` is the documents whose names match.
"""

import hashlib
import os
import sqlite3
from contextlib import closing

from cdcnet.formats.readers import MemoryReader
from cdcnet.io import sources
from cdcnet.io.sources.splits import SplitSource
from cdcnet.model.splits import Listing, Split

PREFIX = "vault:"


def _documents(storage, pattern):
    for folder in storage.shared_folders:
        if os.path.exists(path := f"{folder}/vault.db"):
            with closing(sqlite3.connect(path)) as vault:
                query = "SELECT name, body FROM documents WHERE name GLOB ? ORDER BY name"
                yield from vault.execute(query, [pattern.removeprefix(PREFIX)]).fetchall()


class VaultSource(SplitSource, frozen=True, kw_only=True):
    kind = "vault"
    lies_on_workers = True

    @classmethod
    def claims(cls, given):
        first = next(iter(given), None) if isinstance(given, list | tuple) else given
        return isinstance(first, str) and first.startswith(PREFIX)

    def list_splits(self, storage):
        found = {pattern: list(_documents(storage, pattern)) for pattern in self.names}
        splits = [
            Split.whole(PREFIX + name, hashlib.sha256(body).hexdigest(), len(body))
            for documents in found.values()
            for name, body in documents
        ]
        return Listing(splits, unmatched=[pattern for pattern in found if not found[pattern]])

    def open_split(self, split, storage):
        return MemoryReader([body for _, body in _documents(storage, split.name)])


sources.SOURCES.insert(0, VaultSource)
