"""The master's side of an object or a prefix that the workers write together."""

import logging
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

from cdcnet import formats
from cdcnet.base.errors import CdcError, NodeLostError
from cdcnet.daemon.master.jobs import shared_output
from cdcnet.daemon.master.jobs.entry import QueueEntry
from cdcnet.daemon.master.jobs.workers import JobWorkers
from cdcnet.net.link import Link
from cdcnet.proto import messages, object_messages
from cdcnet.proto.job_records import Commit
from cdcnet.sinks.objects import ObjectsSink
from cdcnet.sinks.upload_parts import Sent, with_etags
from cdcnet.sources.base import Source
from cdcnet.specs.job import Packed, unpack
from cdcnet.specs.objects import OutputObject, StoredRange, Upload
from cdcnet.specs.records import FormatSpec
from cdcnet.specs.worker_files import Home

log = logging.getLogger("cdcnet")


class StoredOutput(NamedTuple):
    """A result that lies in a folder of the workers'."""

    format: FormatSpec
    folder: str
    homes: Sequence[Home]  # Each file of the folder has one.
    ranges: Sequence[list[StoredRange]]  # Each file of a prefix would be made of these.


async def write(
    entry: QueueEntry,
    workers: JobWorkers,
    sink: Packed,
    stored: StoredOutput,
    source: Source | None = None,
) -> None:
    """It may be called again if a worker was lost."""
    await abort(entry, workers.links)
    target = unpack(sink, [ObjectsSink], "sink of objects").destination
    ranges = stored.ranges if target.is_prefix else [list(chain(*stored.ranges))]
    planned = target.uploads(formats.open_format(stored.format), len(ranges))
    leader = workers.links[workers.nodes[0]]
    await entry.save(uploads=tuple(planned))
    request = object_messages.StartUploads(entry.id, planned)
    started = (await leader.call(request, object_messages.UploadsStarted)).uploads
    await entry.save(uploads=tuple(started))
    finished = await _upload(workers, sink, stored, list(map(OutputObject, started, ranges)))
    if source:
        await workers.require_unchanged(source)
    prepare = object_messages.PrepareCommit(entry.id, sink)
    earlier = (await leader.call(prepare, object_messages.CommitPrepared)).earlier
    complete = object_messages.CompleteUploads(sink, finished, earlier, stored.format.name)
    assert entry.result_of_commit
    await entry.begin_commit(Commit(entry.result_of_commit(None), install=complete))
    await shared_output.install(workers.links, complete)


async def _upload(
    workers: JobWorkers, sink: Packed, stored: StoredOutput, objects: Sequence[OutputObject]
) -> list[Upload]:
    uploaders = []
    for number, home in enumerate(stored.homes):
        able = [node for node in home.holders if node in workers.links] or workers.nodes
        uploaders.append(able[number % len(able)])
    indices: dict[int, list[int]] = {}
    for index, one in enumerate(objects):
        for node in {uploaders[some.number] for some in one.ranges} or {uploaders[0]}:
            indices.setdefault(node, []).append(index)

    def request(node: int) -> object_messages.UploadParts:
        own, homes = [objects[index] for index in indices[node]], list(stored.homes)
        return object_messages.UploadParts(
            workers.job, sink, stored.format, own, stored.folder, homes, uploaders
        )

    replies = await workers.ask(request, object_messages.PartsUploaded, indices)
    workers.traffic.add(sum(reply.sent_bytes for reply in replies.values()))
    sent = [(indices[node], Sent(one.counts, one.etags, 0)) for node, one in replies.items()]
    return with_etags([one.upload for one in objects], sent)


async def abort(entry: QueueEntry, links: Mapping[int, Link]) -> None:
    """Any worker can do it. If none does, the uploads stay pending."""
    if not (pending := list(entry.record.uploads)):
        return
    why = "no worker is left"
    for link in links.values():
        try:
            await link.call(object_messages.AbortUploads(pending), messages.Done)
            return entry.change(uploads=())
        except CdcError as error:
            why = str(error)
            if not isinstance(error, NodeLostError):
                break
    log.warning("job %s: the upload of %s may still be pending: %s", entry.id, pending[0].url, why)
