"""A worker's part of the output: in the client's staging folder where it may, else in scratch."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import xxhash

from cdcnet.base import files
from cdcnet.base.arrays import Buffer, view_of
from cdcnet.daemon.shares import Shares
from cdcnet.daemon.store.store import Store
from cdcnet.proto.messages import Piece, RunAttempt, staged_part_name


class Part:
    """Its name holds the attempt, and only the winning attempt's parts are ever collected.

    A worker that was given up on therefore cannot write into the result.
    """

    def __init__(self, store: Store, shares: Shares, order: RunAttempt, number: int) -> None:
        self._store = store
        self._shares = shares
        self._order = order
        self._number = number
        self._digest = xxhash.xxh3_64()
        self.size = 0
        self.pieces: list[Piece] = []
        self.in_staging = False

    @property
    def hash(self) -> int:
        return self._digest.intdigest()

    def write(
        self, pieces: Iterable[tuple[int, Iterable[Buffer]]], check_cancelled: Callable[[], None]
    ) -> None:
        """Each piece comes with the number of the output's part that it belongs to."""
        opened = self._open() if self._order.keep_output else None
        try:
            for part, chunks in pieces:
                start = self.size
                for chunk in chunks:
                    check_cancelled()
                    if opened:
                        self._append(chunk, *opened)
                        self._digest.update(view_of(chunk))
                    self.size += len(chunk)
                self.pieces.append(Piece(part, self.size - start))
        finally:
            if opened:
                os.close(opened[0])

    def _append(self, chunk: Buffer, descriptor: int, path: Path) -> None:
        staging = self._order.staging if self.in_staging else None
        offset = self.size + (staging.lead_bytes if staging else 0)
        self._store.replicas.write_at(descriptor, chunk, offset, path)
        if staging and not staging.parts and (self._number == 0 or staging.keeps_parts):
            files.start_sync(descriptor, offset, len(chunk))

    def _open(self) -> tuple[int, Path]:
        if staging := self._order.staging:
            with suppress(OSError):
                folder = self._shares.open_folder(staging.folder)
                try:
                    name = staged_part_name(self._order.attempt, self._number)
                    descriptor = os.open(
                        name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=folder
                    )
                finally:
                    os.close(folder)
                self.in_staging = True
                return descriptor, Path(staging.folder).parent
        return self._store.replicas.create(self._order.attempt, self._number)
