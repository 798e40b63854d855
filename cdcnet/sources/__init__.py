"""Where a job's records come from. Each kind of source is one module."""

from cdcnet.sources.array import ArraySource
from cdcnet.sources.base import Source
from cdcnet.sources.dataset import DatasetSource
from cdcnet.sources.files import FileSource
from cdcnet.sources.generated import GeneratedSource
from cdcnet.sources.names import repeatable
from cdcnet.sources.objects import ObjectsSource
from cdcnet.sources.preplaced import PreplacedSource
from cdcnet.sources.replicas import ReplicaSource
from cdcnet.sources.table import TableSource
from cdcnet.sources.worker_files import OnWorkers, WorkerFilesSource
from cdcnet.specs.job import Packed, unpack
from cdcnet.specs.options import Options

# The first that claims what the user gave gets it. Files claim anything, so they come last.
SOURCES: list[type[Source]] = [
    WorkerFilesSource,
    PreplacedSource,
    GeneratedSource,
    ArraySource,
    TableSource,
    DatasetSource,
    ReplicaSource,
    ObjectsSource,
    FileSource,
]


def as_meant(given: object, options: Options) -> object:
    """What the user gave as the source, in a form that each kind can look at."""
    return OnWorkers.of(given) if options.from_workers else repeatable(given)


def kind_for(given: object) -> type[Source]:
    return next(kind for kind in SOURCES if kind.claims(given))


def unpack_source(packed: Packed) -> Source:
    return unpack(packed, SOURCES, "source")
