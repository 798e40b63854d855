"""A worker's part in writing an object or a prefix together with the others."""

from dataclasses import dataclass
from pathlib import Path

import trio

from cdcnet.daemon.node import Node
from cdcnet.daemon.worker.leases import Leases
from cdcnet.daemon.worker.scattered_reader import ScatteredReader
from cdcnet.daemon.worker.storage import WorkerStorage
from cdcnet.formats import open_format
from cdcnet.formats.parts import Part
from cdcnet.formats.readers import Reader
from cdcnet.net.link import Handler, Link
from cdcnet.proto import object_messages
from cdcnet.proto.messages import Message
from cdcnet.s3 import uploads
from cdcnet.s3.store import ObjectStore
from cdcnet.sinks.object_target import ObjectTarget
from cdcnet.sinks.objects import ObjectsSink
from cdcnet.sinks.upload_parts import PartSender
from cdcnet.sources.replicas import ReplicaSource
from cdcnet.specs.job import Packed, unpack
from cdcnet.specs.objects import StoredRange, Upload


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


def _target_of(sink: Packed) -> ObjectTarget:
    return unpack(sink, [ObjectsSink], "sink of objects").destination


class ObjectOutputs:
    def __init__(self, node: Node, leases: Leases, storage: WorkerStorage) -> None:
        self._node = node
        self._leases = leases
        self._storage = storage
        self._unprepared: dict[str, list[Upload]] = {}  # Each job has those that were started here.
        # An order may come again from a later master while the first is still being carried out.
        self._committing = trio.Lock()
        self.handlers: dict[type[Message], Handler] = {
            object_messages.StartUploads: self._start,
            object_messages.UploadParts: self._upload,
            object_messages.PrepareCommit: self._prepare,
            object_messages.CompleteUploads: self._complete,
            object_messages.AbortUploads: self._abort,
        }

    def _store(self) -> ObjectStore:
        return ObjectStore(self._storage)

    async def _start(self, master: Link, request: object_messages.StartUploads) -> Message:
        def start() -> None:
            self._unprepared[request.job] = uploads.start(self._store(), request.uploads)

        def abort() -> None:
            """The master would too, but it may be stopping along with this worker."""
            uploads.abort_quietly(self._store(), self._unprepared.pop(request.job, []))

        with self._leases.use(request.job):
            self._leases.at_end(request.job, abort)
            with trio.CancelScope(shield=True):  # What is started must be known, to be aborted.
                await trio.to_thread.run_sync(start)
            return object_messages.UploadsStarted(self._unprepared[request.job])

    async def _upload(self, master: Link, request: object_messages.UploadParts) -> Message:
        def is_own(part: Part | None) -> bool:
            number = part.number if isinstance(part, _StoredPart) else 0
            return request.uploaders[number] == self._storage.node

        def upload() -> Message:
            sizes, storage = [home.size for home in request.homes], self._storage
            local = ReplicaSource(sum(sizes), request.folder, sizes).open(storage)
            with (
                ScatteredReader(
                    local, self._node, request.homes, request.folder, request.job
                ) as files,
                storage.resources() as resources,
            ):
                name, records = _target_of(request.sink).url, open_format(request.format)
                objects = [
                    (one.upload, [_StoredPart.of(files, stored) for stored in one.ranges])
                    for one in request.objects
                ]
                sent = PartSender(self._store(), resources, name, records, is_own).send(objects)
            return object_messages.PartsUploaded(*sent)

        with self._leases.use(request.job):
            return await trio.to_thread.run_sync(upload)

    async def _prepare(self, master: Link, request: object_messages.PrepareCommit) -> Message:
        with self._leases.use(request.job):
            earlier = await trio.to_thread.run_sync(_target_of(request.sink).prepare, self._store())
            self._unprepared.pop(request.job, None)
            return object_messages.CommitPrepared(earlier)

    async def _complete(self, master: Link, request: object_messages.CompleteUploads) -> None:
        """It is not cut short if the master goes, as a prefix would then stay unfinished."""
        target, store = _target_of(request.sink), self._store()
        async with self._committing:
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(
                    target.commit, store, request.uploads, request.earlier, request.format_name
                )

    async def _abort(self, master: Link, request: object_messages.AbortUploads) -> None:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(uploads.abort, self._store(), request.uploads)
