"""Files in the workers' data folders. An attempt reads these once its input has been copied."""

from collections.abc import Sequence

from cdcnet.base.blocks import BLOCK_BYTES, Table
from cdcnet.base.errors import ReplicaError, explain
from cdcnet.base.files import open_for_reading
from cdcnet.base.limits import MIB
from cdcnet.base.replica_files import ReplicaFile
from cdcnet.base.storage import Storage
from cdcnet.formats.readers import FileReader, Reader
from cdcnet.sources.base import Source
from cdcnet.specs.fields import Folder, Size
from cdcnet.specs.records import Extent

_MOST_KEPT_BLOCKS = 16 * MIB // BLOCK_BYTES


class ReplicaSource(Source, frozen=True):
    kind = "replicas"

    folder: Folder
    file_sizes: list[Size]  # These are of all the files, though a worker holds only some.

    def open(self, storage: Storage) -> Reader:
        paths = storage.replica_paths(self.folder, len(self.file_sizes))
        return ReplicaReader(list(map(Extent, paths, self.file_sizes)))


class ReplicaReader(FileReader):
    def __init__(self, extents: Sequence[Extent]) -> None:
        super().__init__(extents, _open_plain)
        self._tables: dict[int, Table | None] = {}  # A file that is not compressed has none.
        # Each round reads a piece of every file, and goes on in the block where the last ended.
        self._last_blocks: dict[int, tuple[int, bytes]] = {}

    def read_extent(self, index: int, target: memoryview, offset: int) -> None:
        is_known_as_plain = index in self._tables and self._tables[index] is None
        if is_known_as_plain or not self._read_compressed(index, target, offset):
            super().read_extent(index, target, offset)

    def close(self) -> None:
        super().close()
        self._last_blocks.clear()

    def _read_compressed(self, index: int, target: memoryview, offset: int) -> bool:
        """Returns False, with nothing read, if the replica is not compressed."""
        extent = self.extents[index]
        try:
            with ReplicaFile(extent.path, self._tables.get(index)) as file:
                self._tables[index] = file.table
                if not file.is_compressed:
                    return False
                if file.size != extent.size:
                    raise ReplicaError(f"{file.path} has another size than its dataset says")
                file.last_block = self._last_blocks.get(index, file.last_block)
                file.read_into(target, offset)
        except OSError as error:
            raise ReplicaError(explain(error)) from None
        if index in self._last_blocks or len(self._last_blocks) < _MOST_KEPT_BLOCKS:
            self._last_blocks[index] = file.last_block
        return True


def _open_plain(path: str) -> int:
    try:
        return open_for_reading(path)
    except OSError as error:
        raise ReplicaError(explain(error)) from None
