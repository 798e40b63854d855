"""Where a job's result goes. Each kind of sink is one module."""

from typing import cast

from cdcnet.base.errors import InputError
from cdcnet.io.sinks.base import GivenSink, Output, Sink
from cdcnet.io.sinks.dataset import DatasetSink
from cdcnet.io.sinks.discard import DiscardSink
from cdcnet.io.sinks.memory import MemorySink
from cdcnet.io.sinks.objects import ObjectsSink
from cdcnet.io.sinks.paths import FileSink, FolderSink
from cdcnet.io.sinks.staged import StagedOutput, StagedSink
from cdcnet.io.sinks.stream import StreamSink
from cdcnet.io.sources.base import Context
from cdcnet.io.sources.names import is_path, name_of
from cdcnet.model.job import Packed, unpack

# The first that claims what the user gave gets it.
SINKS: list[type[Sink]] = [
    DiscardSink,
    DatasetSink,
    MemorySink,
    ObjectsSink,
    FolderSink,
    FileSink,
    StreamSink,
]


def open_output(given: object, context: Context, is_staged: bool = False) -> Output:
    """A bad output fails here, before the input is read."""
    options, target = context.options, name_of(given) if is_path(given) else given
    kinds = (kind for kind in SINKS if issubclass(kind, StagedSink) or not is_staged)
    kind = next(one for one in kinds if issubclass(one, GivenSink) and one.claims(target, options))
    if options.parts and not (kind.takes_parts and (given or options.reading.hashes_keys)):
        raise InputError(
            "--parts writes a folder", "name one, as in -o DIR/, or a dataset, as in -o cdc:NAME"
        )
    if options.lake_flag and not kind.takes_lakes:
        raise InputError(f"{options.lake_flag} writes a folder", "name one, as in -o DIR/")
    if options.copies and not kind.takes_copies:
        raise InputError("--copies is for an output that is stored, as with -o cdc:NAME")
    return kind.open_output(target, context)


def open_staged_output(given: object, context: Context) -> StagedOutput:
    """A file, a folder, a stream or S3, for records that come from no job."""
    return cast(StagedOutput, open_output(given, context, is_staged=True))


def unpack_sink(packed: Packed) -> Sink:
    return unpack(packed, SINKS, "sink")
