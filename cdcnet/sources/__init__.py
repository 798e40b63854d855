"""Where a job's records come from. Each kind of source is one module."""

from cdcnet.sources.array import ArraySource
from cdcnet.sources.base import Source
from cdcnet.sources.dataset import DatasetSource
from cdcnet.sources.files import FileSource
from cdcnet.sources.generated import GeneratedSource
from cdcnet.sources.replicas import ReplicaSource
from cdcnet.sources.table import TableSource
from cdcnet.specs.job import Packed, unpack

# The first that claims what the user gave gets it. Files claim anything, so they come last.
SOURCES: list[type[Source]] = [
    GeneratedSource,
    ArraySource,
    TableSource,
    DatasetSource,
    ReplicaSource,
    FileSource,
]


def kind_for(given: object) -> type[Source]:
    return next(kind for kind in SOURCES if kind.claims(given))


def unpack_source(packed: Packed) -> Source:
    return unpack(packed, SOURCES, "source")
