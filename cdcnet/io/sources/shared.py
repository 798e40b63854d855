"""Files that the client has inspected. Workers that share them read them in place."""

from collections.abc import Sequence
from contextlib import suppress

from cdcnet.base.errors import JobError, ReplicaError, os_errors_as
from cdcnet.formats.readers import FileReader, find_extent
from cdcnet.io.sources.base import Readable
from cdcnet.io.storage import Storage
from cdcnet.model.records import Extent


class FileSource(Readable, frozen=True):
    kind = "files"

    extents: list[Extent]
    fingerprint: str  # It tells these files from others that a worker has at the same paths.
    # These two are for a detached job, whose client is not there to watch the files.
    versions: list[str] = []
    is_temporary: bool = False  # Some are copies that go with the client.

    @property
    def content_hint(self) -> str:
        return self.fingerprint

    def describe(self, offset: int) -> str:
        if self.is_temporary or not self.extents:
            return super().describe(offset)
        index, offset = find_extent(self.extents, offset)
        return f"{self.extents[index].path}, byte {self.extents[index].offset + offset}"

    def objection(self, storage: Storage) -> str:
        with suppress(OSError, ReplicaError), self.open(storage) as reader:
            if not self.is_temporary and reader.fingerprint() == self.fingerprint:
                return ""
        return f"{storage.label} does not share the input"

    def watchers(self, nodes: Sequence[int]) -> list[int]:
        return [nodes[0]] if self.versions else []

    def open(self, storage: Storage) -> FileReader:
        return FileReader(self.extents, storage.open_file, dict(enumerate(self.versions)))

    def require_unchanged(self, storage: Storage) -> None:
        with (
            os_errors_as(JobError, f"cannot read the input{storage.where}"),
            self.open(storage) as reader,
        ):
            reader.check_unchanged()
