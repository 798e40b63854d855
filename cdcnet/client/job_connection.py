"""The client's side of a job: while it waits, it cuts, uploads and collects as the master asks."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import trio

from cdcnet.base.arrays import proportional_cuts
from cdcnet.base.errors import (
    BadRecordError,
    InputError,
    JobError,
    ReplicaError,
    first_error,
    os_errors_as,
)
from cdcnet.base.limits import CLIENT_SPOOL_BYTES
from cdcnet.base.spool import Spool
from cdcnet.client import transfer
from cdcnet.client.inputs import Input
from cdcnet.client.session import Session, in_session
from cdcnet.formats.extents import ExtentReader
from cdcnet.formats.parts import Part
from cdcnet.formats.pieces import HeldFiles
from cdcnet.net.connect import Identity
from cdcnet.net.link import Link, Reply
from cdcnet.proto import messages
from cdcnet.proto.messages import Message
from cdcnet.specs.report import Progress

OnProgress = Callable[[Progress], None]


class JobConnection:
    def __init__(
        self, source: Input | None, staging: messages.ToFiles | None, on_progress: OnProgress | None
    ) -> None:
        if not (on_progress is None or callable(on_progress)):
            raise InputError(
                f"progress must be a function of one argument, not {on_progress!r:.60}"
            )
        self._source = source
        self._reader = ExtentReader(source.extents if source else [])
        self._staging = staging
        self._on_progress = on_progress
        self._news_in, self._news_out = trio.open_memory_channel[tuple[Progress, trio.Event]](
            math.inf
        )
        self._session: Session
        self.parts: list[list[Part]] = []  # the pieces of each

    def files(self) -> messages.Files:
        with self._reading(), self._reader:
            return messages.Files(list(self._reader.extents), self._reader.fingerprint())

    def hold(self, identity: Identity, request: Message, expected: type[Reply]) -> Reply:
        return in_session(identity, lambda session: self.converse(session, request, expected))

    async def converse(self, session: Session, request: Message, expected: type[Reply]) -> Reply:
        """Make the request, and serve the master until it answers."""
        self._session = session
        session.listeners[messages.Announce] = self._note
        session.handlers |= {
            messages.Announce: self._announce,
            messages.Cut: self._cut,
            messages.Upload: self._upload,
            messages.Collect: self._collect,
        }
        try:
            with self._reader, first_error():
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._tell_progress)
                    reply = await session.call(request, expected)
                    nursery.cancel_scope.cancel()
        except BadRecordError as error:
            raise (self._source.locate(error) if self._source else error) from None
        return reply

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with os_errors_as(InputError, "cannot read the input"), first_error():
                yield
        except ReplicaError as error:
            raise JobError(f"on {os.uname().nodename}: {error}") from None

    def _note(self, news: messages.Announce) -> trio.Event:
        told = trio.Event()
        self._news_in.send_nowait((news.progress, told))
        return told

    async def _announce(self, master: Link, news: messages.Announce) -> None:
        await self._note(news).wait()

    async def _tell_progress(self) -> None:
        """In a thread, so that a slow callback does not make the client look dead."""
        async for progress, told in self._news_out:
            if self._on_progress:
                await trio.to_thread.run_sync(self._on_progress, progress)
            told.set()

    async def _cut(self, master: Link, request: messages.Cut) -> Message:
        source = self._source
        assert source

        def cut() -> messages.Cuts:
            # With a reader of its own, since an interrupt does not wait for a long scan.
            with ExtentReader(source.extents) as reader:
                targets = proportional_cuts(reader.size, np.array(request.weights))
                cuts, long_records = source.format.divide(reader, targets)
                return messages.Cuts(cuts.tolist(), long_records)

        with self._reading():
            return await trio.to_thread.run_sync(cut, abandon_on_cancel=True)

    async def _upload(self, master: Link, request: messages.Upload) -> Message:
        assert self._source
        resources, files = self._source.resources, [range(*ends) for ends in pairwise(request.cuts)]
        with self._reading(), closing(Spool(resources.scratch, CLIENT_SPOOL_BYTES)) as spool:
            source = self._source.format.piece_reader(
                self._reader, HeldFiles(files, spool, resources.threads)
            )
            uploaded = await transfer.upload(
                self._session, source, request, resources.threads.count
            )
            await trio.to_thread.run_sync(self._reader.check_unchanged)
        return uploaded

    async def _collect(self, master: Link, request: messages.Collect) -> None:
        assert self._staging
        folder, lead = Path(self._staging.folder), self._staging.lead_bytes
        parts = [
            Part(folder / messages.staged_part_name(request.attempt, file.number), file.size, lead)
            for file in request.parts
        ]
        async with trio.open_nursery() as nursery:
            for file, part, is_there in zip(request.parts, parts, request.in_staging, strict=True):
                if not is_there:
                    fetch = partial(transfer.fetch, self._session, request.attempt, file)
                    nursery.start_soon(fetch, file.holders[0], part.path, lead)
        for part in parts:
            if part.path.stat().st_size != (part.size and lead + part.size):
                raise JobError(
                    f"{part.path} is not as long as its worker wrote it; check that file system"
                )
        with self._reading():
            await trio.to_thread.run_sync(self._reader.check_unchanged)
        count = self._staging.parts
        self.parts = _regrouped(parts, request.pieces, count) if count else [[p] for p in parts]


def _regrouped(
    files: Sequence[Part], pieces: Sequence[Sequence[messages.Piece]], count: int
) -> list[list[Part]]:
    """From each worker's file to the pieces of each of the output's parts."""
    parts: list[list[Part]] = [[] for _ in range(count)]
    for file, its_pieces in zip(files, pieces, strict=True):
        start = file.start
        for number, (part, size) in enumerate(its_pieces, 1):
            parts[part].append(Part(file.path, size, start, is_last=number == len(its_pieces)))
            start += size
    return parts
