"""The client's side of a queued job: it follows the job, and brings what the job needs."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import pairwise

import numpy as np
import trio

from cdcnet.base.arrays import proportional_cuts
from cdcnet.base.errors import InputError, JobError, ReplicaError, first_error, os_errors_as
from cdcnet.base.limits import CLIENT_SPOOL_BYTES
from cdcnet.base.scratch import Resources
from cdcnet.client import transfer
from cdcnet.client.session import Session, in_session
from cdcnet.formats.pieces import HeldFiles
from cdcnet.formats.readers import sample_compression
from cdcnet.net.connect import Identity
from cdcnet.net.hosts import MASTER
from cdcnet.net.link import Link, Reply, expect, reply_of
from cdcnet.proto import messages
from cdcnet.proto.messages import Message
from cdcnet.sinks.base import Output
from cdcnet.sources.base import Input
from cdcnet.specs.report import OnProgress

_Answer = messages.InputCut | messages.FilesWritten | None


class JobConnection:
    def __init__(
        self,
        job_input: Input | None = None,
        output: Output | None = None,
        resources: Resources | None = None,
        on_progress: OnProgress | None = None,
    ) -> None:
        """A request that reads and writes nothing through the client needs none of these."""
        self._input = job_input
        self._output = output
        self._resources = resources or Resources()
        self._on_progress = on_progress
        self._has_read_input = False
        # These are known once the request is made.
        self._session: Session
        self._master: Link
        self._job: str

    def run_blocking(self, identity: Identity, request: Message, expected: type[Reply]) -> Reply:
        return in_session(identity, lambda session: self.run(session, request, expected))

    async def run(self, session: Session, request: Message, expected: type[Reply]) -> Reply:
        """Put the request into the master's queue, and return its result."""
        # The job ends with this link, so a new one would not find it.
        self._session, self._master = session, await session.link(MASTER)
        self._job = (await self._call(request, messages.Accepted)).job
        with first_error():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._show_progress)
                result = await self._meet_needs()
                nursery.cancel_scope.cancel()
        return expect(result, expected, self._master.label)

    async def _call(self, request: Message, expected: type[Reply]) -> Reply:
        return await self._session.call(request, expected, self._master)

    async def _show_progress(self) -> None:
        seen = 0
        while True:
            reply = await self._call(messages.AwaitProgress(self._job, seen), messages.Progressed)
            for progress in reply.news:
                if self._on_progress:
                    # In a thread, so that a slow callback does not make the client look dead.
                    await trio.to_thread.run_sync(self._on_progress, progress)
            seen = reply.count

    async def _meet_needs(self) -> Message:
        """Returns the job's result. Work on a need stops when the job has moved on from it."""
        news = await self._call(messages.AwaitJob(self._job, 0), Message)
        while isinstance(news, messages.JobNeeds):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._supply, news)
                news = await self._call(messages.AwaitJob(self._job, news.number), Message)
                nursery.cancel_scope.cancel()
        return news

    async def _supply(self, asked: messages.JobNeeds) -> None:
        """An error goes to the master too, which may get round it with another attempt."""
        doing = type(asked.need).__name__
        answer = await reply_of(partial(self._meet, asked.need), "the client", doing)
        await self._call(messages.Supply(self._job, asked.number, answer), messages.Done)

    async def _meet(self, need: messages.Need) -> _Answer:
        match need:
            case messages.CutInput():
                return await self._cut(need)
            case messages.UploadFiles():
                return await self._upload(need)
            case messages.CollectParts():
                await self._collect(need)
                return None

    @contextmanager
    def _reading(self) -> Iterator[Input]:
        if self._input is None:
            raise JobError("the job needs its input, which this client does not have")
        self._has_read_input = True
        try:
            with os_errors_as(InputError, "cannot read the input"), first_error():
                yield self._input
        except ReplicaError as error:
            raise JobError(f"on {os.uname().nodename}: {error}") from None

    async def _cut(self, need: messages.CutInput) -> messages.InputCut:
        def cut(job_input: Input) -> messages.InputCut:
            with job_input.open() as reader:
                targets = proportional_cuts(reader.size, np.array(need.weights))
                cuts, long_records = job_input.format.divide(reader, targets)
                compression = sample_compression(reader) if need.samples else 1.0
                return messages.InputCut(cuts.tolist(), long_records, compression)

        with self._reading() as job_input:
            # An interrupt does not wait for a long scan.
            return await trio.to_thread.run_sync(cut, job_input, abandon_on_cancel=True)

    async def _upload(self, need: messages.UploadFiles) -> messages.FilesWritten:
        threads, files = self._resources.threads, [range(*ends) for ends in pairwise(need.cuts)]
        with (
            self._reading() as job_input,
            job_input.open() as reader,
            closing(self._resources.spool(CLIENT_SPOOL_BYTES)) as spool,
        ):
            pieces = job_input.format.piece_reader(reader, HeldFiles(files, spool, threads))
            uploaded = await transfer.upload(self._session, pieces, need, threads)
            await trio.to_thread.run_sync(reader.check_unchanged)
        return uploaded

    async def _collect(self, need: messages.CollectParts) -> None:
        if self._output is None:
            raise JobError("the job needs its output, which this client does not have")
        await transfer.collect(self._session, need, self._output)
        self._output.receive(need.attempt, need.parts)
        if self._has_read_input:
            with self._reading() as job_input, job_input.open() as reader:
                await trio.to_thread.run_sync(reader.check_unchanged)
