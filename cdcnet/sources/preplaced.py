"""Files that another system has made on their holders, as Dask does with its partitions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdcnet.base.storage import Storage
from cdcnet.formats.base import Format
from cdcnet.formats.readers import FileReader, Reader
from cdcnet.sources.base import Context, Input, Placed, Source, Staging
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.fields import Size
from cdcnet.specs.records import Extent


def file_path(folder: str, number: int) -> str:
    return f"{folder}/{number}"


class PreplacedSource(Source, frozen=True):
    kind = "preplaced"
    is_on_cluster = True

    folders: list[str]  # Each worker has its files in one, under a --share.
    file_sizes: list[Size]
    design: DesignSpec
    models: list[Size]  # Each file has the holders of this file of the design.

    @classmethod
    def claims(cls, given: object) -> bool:
        return isinstance(given, Preplaced)

    @classmethod
    def open_input(cls, given: object, context: Context) -> Input:
        assert isinstance(given, Preplaced)
        records = type(given.format)(given.format.ordered(context.options.reading))
        job_input = Input(given.source, records)
        job_input.names = given.names
        return job_input

    @property
    def has_own_design(self) -> bool:
        return True

    async def place(self, staging: Staging[Placed]) -> Placed:
        sizes, models = (np.array(some, np.int64) for some in (self.file_sizes, self.models))
        return await staging.use_placed(self.design, models, sizes)

    def open(self, storage: Storage) -> Reader:
        folder = self.folders[(storage.node or 1) - 1]
        extents = [Extent(file_path(folder, n), size) for n, size in enumerate(self.file_sizes)]
        return FileReader(extents, storage.open_file)


@dataclass(frozen=True)
class Preplaced:
    """What a caller gives as the source."""

    source: PreplacedSource
    format: Format
    names: Sequence[str]
