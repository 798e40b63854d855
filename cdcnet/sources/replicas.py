"""Files in the workers' data folders. An attempt reads these once its input has been copied."""

from cdcnet.base.errors import ReplicaError, explain
from cdcnet.base.files import open_for_reading
from cdcnet.base.storage import Storage
from cdcnet.formats.readers import FileReader, Reader
from cdcnet.sources.base import Source
from cdcnet.specs.fields import Folder, Size
from cdcnet.specs.records import Extent


class ReplicaSource(Source, frozen=True):
    kind = "replicas"

    folder: Folder
    file_sizes: list[Size]  # These are of all the files, though a worker holds only some.

    def open(self, storage: Storage) -> Reader:
        paths = storage.replica_paths(self.folder, len(self.file_sizes))
        return FileReader(list(map(Extent, paths, self.file_sizes)), _open_replica)


def _open_replica(path: str) -> int:
    try:
        return open_for_reading(path)
    except OSError as error:
        raise ReplicaError(explain(error)) from None
