"""Where a job's records come from. Each kind of source is one module."""

from cdcnet.io.sources import members
from cdcnet.io.sources.array import ArraySource
from cdcnet.io.sources.base import Given, Readable, Source
from cdcnet.io.sources.batches import BatchSource, repeatable
from cdcnet.io.sources.dataset import DatasetSource
from cdcnet.io.sources.files import NamedFiles, OnWorkers, WorkerFiles
from cdcnet.io.sources.generated import GeneratedSource
from cdcnet.io.sources.members import Members, MemberSource
from cdcnet.io.sources.names import names_of
from cdcnet.io.sources.preplaced import PreplacedSource
from cdcnet.io.sources.replicas import ReplicaSource
from cdcnet.io.sources.shared import FileSource
from cdcnet.io.sources.table import TableSource
from cdcnet.model.job import Packed, unpack
from cdcnet.model.options import Options

# The first that claims what the user gave gets it. Files claim anything, so they come last.
SOURCES: list[type[Source]] = [
    WorkerFiles,
    PreplacedSource,
    GeneratedSource,
    MemberSource,
    BatchSource,
    ArraySource,
    TableSource,
    DatasetSource,
    ReplicaSource,
    FileSource,
    NamedFiles,
]


def as_meant(given: object, options: Options) -> object:
    """What the user gave as the source, in a form that each kind can look at."""
    if options.from_workers:
        return OnWorkers.of(given)
    is_of_members = options.reading.format in members.FORMATS
    return Members(names_of(given)) if is_of_members else repeatable(given)


def kind_for(given: object) -> type[Given]:
    return next(kind for kind in SOURCES if issubclass(kind, Given) and kind.claims(given))


def unpack_source(packed: Packed) -> Source:
    return unpack(packed, SOURCES, "source")


def unpack_readable(packed: Packed) -> Readable:
    return unpack(packed, (kind for kind in SOURCES if issubclass(kind, Readable)), "source")
