"""Where a job's result goes. Each kind of sink is one module."""

from typing import cast

from cdcnet.base.errors import InputError
from cdcnet.base.scratch import Resources
from cdcnet.s3.urls import is_url
from cdcnet.sinks.base import Output, Sink
from cdcnet.sinks.dataset import DatasetSink
from cdcnet.sinks.discard import DiscardSink
from cdcnet.sinks.epoch import EpochSink
from cdcnet.sinks.file import FileSink
from cdcnet.sinks.folder import FolderSink
from cdcnet.sinks.memory import MemorySink
from cdcnet.sinks.objects import ClientObjectsSink, ClientOutput, ObjectsSink, open_objects
from cdcnet.sinks.shared import SharedOutput, SharedSink
from cdcnet.sinks.staged import RenamedOutput, StagedOutput, StagedSink
from cdcnet.sinks.stream import StreamSink
from cdcnet.sources.base import Context
from cdcnet.sources.names import is_path, name_of
from cdcnet.specs.job import Packed, unpack
from cdcnet.specs.options import Options

# The first that claims what the user gave gets it.
_STAGED: list[type[StagedSink]] = [FolderSink, FileSink, StreamSink]
SINKS: list[type[Sink]] = [
    DiscardSink,
    DatasetSink,
    EpochSink,
    MemorySink,
    ObjectsSink,
    ClientObjectsSink,
    SharedSink,
    *_STAGED,
]


def open_output(given: object, context: Context) -> Output:
    """A bad output fails here, before the input is read."""
    options, target = context.options, name_of(given) if is_path(given) else given
    kind = next(kind for kind in SINKS if kind.claims(target, options))
    is_partition = bool(options.reading.hashed_parts)
    if options.parts and not (kind.takes_parts or (is_partition and kind.takes_hashed_parts)):
        other_way = ", or a dataset, as in -o cdc:NAME" * is_partition
        raise InputError(f"--parts writes a folder; name one, as in -o DIR/{other_way}")
    if options.copies and not kind.takes_copies:
        raise InputError("--copies is for an output that is stored, as with -o cdc:NAME")
    if not (context.require_shared and kind.needs_client):
        return kind.open_output(target, context)
    output = kind.open_output(target, context) if kind in (FileSink, FolderSink) else None
    # A folder that is a mount point has its staging inside, and cannot be renamed.
    if not isinstance(output, RenamedOutput) or output.staging.parent != output.path.parent:
        raise InputError(
            "only this client could write that output, so the job cannot be detached; give -o "
            "cdc:NAME, or a file or a new folder under the workers' --share, or leave out --detach"
        )
    context.require_shared(output.staging)
    return SharedOutput(output)


def open_staged_output(given: object, resources: Resources) -> StagedOutput:
    """A file, a folder, a stream or S3, for records that come from no job."""
    target = name_of(given) if is_path(given) else given
    if is_url(target):
        return cast(ClientOutput, open_objects(str(target), None, resources))
    kind = next(kind for kind in _STAGED if kind.claims(target, Options()))
    return kind.open_staged(target, None, resources)


def unpack_sink(packed: Packed) -> Sink:
    return unpack(packed, SINKS, "sink")
