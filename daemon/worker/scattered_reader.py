"""Bytes that lie on several workers, as one worker reads them."""

from collections.abc import Sequence
from functools import partial

import trio

from cdcnet.base.arrays import view_of
from cdcnet.base.errors import CdcError
from cdcnet.daemon.node import Node
from cdcnet.formats.readers import Reader
from cdcnet.net import files
from cdcnet.net.link import Link
from cdcnet.proto import messages
from cdcnet.specs.records import Extent
from cdcnet.specs.worker_files import Home


class ScatteredReader(Reader):
    """It reads this worker's extents from its disk, and the others from their holders."""

    def __init__(
        self, local: Reader, node: Node, homes: Sequence[Home], folder: str, job: str
    ) -> None:
        super().__init__([Extent(folder, home.size) for home in homes])
        self._local = local
        self._mesh = node.mesh
        self._homes = homes
        self._folder = folder
        self._job = job
        self._failures: dict[int, CdcError] = {}
        self.may_compress = True

    def read_extent(self, index: int, target: memoryview, offset: int) -> None:
        """It must be called in one of trio's threads."""
        holders = self._homes[index].holders
        if self._mesh.me.node in holders:
            return self._local.read_into(target, self.starts[index] + offset)
        for at in range(0, len(target), files.CHUNK_BYTES):
            fetch = partial(self._fetch, index, target[at : at + files.CHUNK_BYTES], offset + at)
            trio.from_thread.run(
                files.from_any_holder, self._mesh.link_to, holders, fetch, self._failures
            )

    def check_unchanged(self) -> None:
        self._local.check_unchanged()

    def close(self) -> None:
        self._local.close()

    async def _fetch(self, index: int, target: memoryview, offset: int, holder: Link) -> None:
        compression = files.compression_for(holder, self.may_compress)
        request = messages.Read(self._folder, index, offset, len(target), compression, self._job)
        chunk = await holder.call(request, messages.Chunk)
        target[:] = view_of(files.expanded(chunk, request, holder).plain)
