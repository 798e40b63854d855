"""A worker runs the steps of a sink's committer, as the client otherwise would."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import trio

from cdcnet.base.errors import CdcError, JobError, os_errors_as
from cdcnet.daemon.node import Node
from cdcnet.daemon.worker.scattered_reader import ScatteredReader
from cdcnet.daemon.worker.scopes import Scopes
from cdcnet.daemon.worker.storage import WorkerStorage
from cdcnet.formats import open_writer
from cdcnet.formats.parts import Part
from cdcnet.formats.readers import Reader
from cdcnet.io.sinks import unpack_sink
from cdcnet.io.sinks.committer import Committer, Files, Result
from cdcnet.io.sinks.staged import pinned_folder, staged_files
from cdcnet.io.sources.replicas import ReplicaSource
from cdcnet.model.job import Packed
from cdcnet.model.records import StoredRange
from cdcnet.proto import messages, services

Answer = TypeVar("Answer")

_UNPREPARED = "unprepared"  # A job keeps the token that was started here.

log = logging.getLogger("cdcnet")


@dataclass(frozen=True, kw_only=True)
class _StoredPart(Part):
    """A range of a file in the data folder of this worker or of another. Its path only names it."""

    files: Reader
    number: int

    @classmethod
    def of(cls, files: Reader, stored: StoredRange) -> "_StoredPart":
        number, start, size = stored
        return cls(Path(str(number)), size, start, is_last=False, files=files, number=number)

    def read(self, offset: int, length: int) -> bytes:
        position = self.files.starts[self.number] + self.start + offset
        return bytes(self.files.read(position, min(length, self.size - offset)))

    def free(self, offset: int, length: int) -> None:
        """The replica stays whole."""


class Outputs(services.Outputs):
    def __init__(self, node: Node, scopes: Scopes, storage: WorkerStorage) -> None:
        self._node = node
        self._scopes = scopes
        self._storage = storage

    async def check_output(self, sink: Packed, proof: bytes) -> None:
        await self._run(sink, lambda committer: committer.check(proof))

    async def stage_output(
        self, sink: Packed, attempt: str, replaceable: list[str | None], token: bytes | None
    ) -> None:
        def stage(committer: Committer) -> None:
            if token is not None:
                committer.abort(token)
            committer.stage(attempt, replaceable)

        with self._scopes.job(attempt).use():
            await self._run(sink, stage)

    async def start_output(self, parts: messages.OutputParts) -> bytes:
        job = self._scopes.job(parts.job)

        def abort() -> None:
            """The master would too, but it may be stopping along with this worker."""
            try:
                if token := job.kept.pop(_UNPREPARED, None):
                    self._with_committer(parts.sink, lambda committer: committer.abort(token))
            except CdcError as error:
                log.warning("job %s: cannot clean up: %s", parts.job, error)

        job.at_end(abort)
        # What is started must be known, to be aborted.
        with job.use(), trio.CancelScope(shield=True):
            job.kept[_UNPREPARED] = token = await self._step(
                parts, lambda one, result: one.start(result)
            )
        return token

    async def send_output(self, parts: messages.OutputParts, token: bytes) -> tuple[bytes, int]:
        with self._scopes.job(parts.job).use():
            return await self._step(parts, lambda committer, result: committer.send(token, result))

    async def prepare_output(
        self, parts: messages.OutputParts, token: bytes, receipts: list[bytes]
    ) -> bytes:
        with self._scopes.job(parts.job).use() as job:
            prepared = await self._step(
                parts, lambda one, result: one.prepare(token, receipts, result)
            )
            job.kept.pop(_UNPREPARED, None)
            return prepared

    async def commit_output(self, sink: Packed, token: bytes, replaceable: list[str | None]) -> str:
        """It is not cut short if the master goes, as a prefix would then stay unfinished."""
        with trio.CancelScope(shield=True):
            state = await self._run(sink, lambda committer: committer.commit(token, replaceable))
        return state

    async def end_output(self, sink: Packed, token: bytes | None) -> None:
        def end(committer: Committer) -> None:
            if token is not None:
                committer.abort(token)
            committer.clean_up()

        with trio.CancelScope(shield=True):
            await self._run(sink, end)

    async def _step(
        self, parts: messages.OutputParts, step: Callable[[Committer, Result], Answer]
    ) -> Answer:

        def with_result(committer: Committer) -> Answer:
            with self._result(parts) as result:
                return step(committer, result)

        return await self._run(parts.sink, with_result)

    async def _run(self, sink: Packed, step: Callable[[Committer], Answer]) -> Answer:
        return await trio.to_thread.run_sync(self._with_committer, sink, step)

    def _with_committer(self, sink: Packed, step: Callable[[Committer], Answer]) -> Answer:
        with os_errors_as(JobError, f"cannot write the output on {self._storage.label}"):
            return step(unpack_sink(sink).committer(self._storage))

    @contextmanager
    def _result(self, parts: messages.OutputParts) -> Iterator[Result]:
        def is_own(part: Part | None) -> bool:
            number = part.number if isinstance(part, _StoredPart) else 0
            return parts.senders[number] == self._storage.node

        with ExitStack() as stack:
            yield Result(
                open_writer(parts.format),
                self._files(parts, stack),
                stack.enter_context(self._storage.resources()),
                [file.folder for file in parts.files],
                is_own,
            )

    def _files(self, parts: messages.OutputParts, stack: ExitStack) -> Files:
        sink, sizes = unpack_sink(parts.sink), [home.size for home in parts.homes]
        if sink.staging:
            staging = stack.enter_context(pinned_folder(self._storage, sink.staging))
            return staged_files(sink, staging, parts.folder, sizes, parts.files)
        local = ReplicaSource.of(parts.homes).open(self._storage)
        reader = ScatteredReader(local, self._node, parts.homes, parts.job)
        stack.enter_context(reader)
        return [[_StoredPart.of(reader, one) for one in file.ranges] for file in parts.files]
