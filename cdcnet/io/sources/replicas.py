"""Files in the workers' data folders. An attempt reads these once its input has been copied."""

from collections.abc import Iterable, Sequence
from threading import get_ident
from typing import Self

from cdcnet.base.blocks import BLOCK_BYTES, Table
from cdcnet.base.errors import ReplicaError, explain
from cdcnet.base.limits import MIB
from cdcnet.base.replica_files import ReplicaFile
from cdcnet.formats.readers import Reader
from cdcnet.io.sources.base import Readable
from cdcnet.io.storage import NodeStorage
from cdcnet.model.fields import Folder, Size
from cdcnet.model.records import Extent
from cdcnet.model.splits import Home

_MOST_KEPT_BLOCKS = 16 * MIB // BLOCK_BYTES


class ReplicaSource(Readable, frozen=True):
    kind = "replicas"
    is_on_cluster = True

    # Each run of files has its folder, its first number and its sizes. A worker holds only some.
    runs: list[tuple[Folder, Size, list[Size]]]

    @classmethod
    def of(cls, homes: Iterable[Home]) -> Self:
        runs: list[tuple[str, int, list[int]]] = []
        for size, _, folder, number, _ in homes:
            assert folder
            if not runs or (folder, number) != (runs[-1][0], runs[-1][1] + len(runs[-1][2])):
                runs.append((folder, number, []))
            runs[-1][2].append(size)
        return cls(sum(sum(sizes) for _, _, sizes in runs), runs)

    def open(self, storage: NodeStorage) -> Reader:
        extents: list[Extent] = []
        for folder, first, sizes in self.runs:
            paths = storage.replica_paths(folder, range(first, first + len(sizes)))
            extents += map(Extent, paths, sizes)
        return ReplicaReader(extents)


class ReplicaReader(Reader):
    """It need not watch for changes, as a job compares each file's hash."""

    def __init__(self, extents: Sequence[Extent]) -> None:
        super().__init__(extents)
        self._open_files: dict[int, tuple[int, ReplicaFile]] = {}  # Each thread has one.
        self._tables: dict[int, Table | None] = {}  # A file that is not compressed has none.
        # Each round reads a piece of every file, and goes on in the block where the last ended.
        self._last_blocks: dict[int, tuple[int, bytes]] = {}

    def read_extent(self, index: int, target: memoryview, offset: int) -> None:
        try:
            file = self._open(index)
            file.last_block = self._last_blocks.get(index, file.last_block)
            if file.size != self.extents[index].size or not file.read_into(target, offset):
                raise ReplicaError(f"{file.path} has another size than its dataset says")
        except OSError as error:
            raise ReplicaError(explain(error)) from None
        if index in self._last_blocks or len(self._last_blocks) < _MOST_KEPT_BLOCKS:
            self._last_blocks[index] = file.last_block

    def close(self) -> None:
        while self._open_files:
            self._open_files.popitem()[1][1].close()
        self._last_blocks.clear()

    def _open(self, index: int) -> ReplicaFile:
        open_index, earlier = self._open_files.get(get_ident(), (None, None))
        if earlier and open_index == index:
            return earlier
        file = ReplicaFile(self.extents[index].path, self._tables.get(index))
        self._open_files[get_ident()], self._tables[index] = (index, file), file.table
        if earlier:
            earlier.close()
        return file
