"""One put, from the user's arguments to a stored dataset."""

import time
from collections.abc import Callable

import msgspec

from cdcnet import formats, sources
from cdcnet.base.errors import BadRecordError, InputError
from cdcnet.base.scratch import open_resources
from cdcnet.base.text import warn
from cdcnet.client.datasets import ClusterDatasets
from cdcnet.client.job_connection import JobConnection
from cdcnet.client.options import for_other_transports
from cdcnet.client.submission import check_progress
from cdcnet.client.worker_disks import ClusterDisks
from cdcnet.net.connect import Identity
from cdcnet.proto import messages
from cdcnet.sources.base import Context
from cdcnet.specs.options import Options
from cdcnet.specs.report import OnProgress, PutReport, Seconds


def put(
    identity: Callable[[], Identity],
    source: object,
    name: str,
    options: Options,
    on_progress: OnProgress | None,
) -> PutReport:
    began = time.perf_counter()
    check_progress(on_progress)
    if source is None:
        raise InputError("put needs a source; name a file, a folder or 'cdc:NAME'")
    reading = msgspec.structs.replace(options.reading, wants_order=False)
    options = msgspec.structs.replace(options, reading=reading)
    given, stored = sources.as_meant(source, options), ClusterDatasets(identity)
    with open_resources() as resources:
        context = Context(
            options,
            resources,
            lambda: stored,
            lambda: ClusterDisks(identity),
            formats.STORED_BY_DEFAULT,
            only_stores=True,
        )
        job_input = sources.kind_for(given).open_input(given, context)
        job_input.refuse_to_replace(f"dataset {name}", lambda: stored.exists(name))
        request = messages.Put(
            name,
            job_input.source.packed(),
            job_input.format.spec,
            job_input.padding,
            options.settings,
            job_input.versions_read.get(name),
        )
        connection, cluster = JobConnection(job_input, None, resources, on_progress), identity()
        submitted_at = time.perf_counter()
        try:
            reply = connection.run_blocking(cluster, request, messages.DatasetStored)
        except BadRecordError as error:
            raise job_input.locate(error) from None
        total_s = time.perf_counter() - submitted_at
    unused = for_other_transports(options.settings, reply.dataset.transport)
    warn([*job_input.notes_on_storing, *reply.notes, *unused])
    seconds = Seconds(
        place=total_s - reply.queued_s + job_input.download_s,
        total=total_s,
        queued=reply.queued_s,
        wall=time.perf_counter() - began,
    )
    return PutReport(
        **msgspec.structs.asdict(reply.dataset),
        id=reply.job,
        seconds=seconds,
        network_bytes=reply.network_bytes.with_more_input(job_input.download_bytes),
    )
