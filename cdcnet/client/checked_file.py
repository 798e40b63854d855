"""A stored file, read by range where it lies. No byte is given out before it has been checked.

A manifest has one hash for a whole file. So a holder first reads the file against that, and returns
a hash for each block. Blocks can then come in any order, and from any holder.
"""

from collections import OrderedDict
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from cdcnet.base.arrays import view_of
from cdcnet.base.errors import CdcError, JobError, NodeLostError, ReplicaError
from cdcnet.base.limits import MAX_CHECKED_BLOCK_BYTES, MAX_CHECKED_BLOCKS, MIB
from cdcnet.base.replica_files import Opened, ReplicaFile
from cdcnet.base.text import warn
from cdcnet.client.background import BackgroundSession
from cdcnet.client.session import Session
from cdcnet.client.transfer import home_of
from cdcnet.formats.readers import Reader
from cdcnet.model.dataset import StoredFile
from cdcnet.model.records import Extent
from cdcnet.net.descriptors import receive_descriptors
from cdcnet.net.link import Link
from cdcnet.net.ranges import Fetched, RangeReader, corrupt
from cdcnet.net.stream import is_local

_USUAL_BLOCK_BYTES = 256 * 1024
_AHEAD_BYTES, _MOST_BLOCKS_AHEAD = 4 * MIB, 32
_KEPT_LOCAL_BLOCKS = 8
_KEPT_BLOCKS_FOR_A_COLUMN = 2  # They are where it starts, and where it has got to.
_MOST_KEPT_BYTES = 32 * MIB


class UnreadableError(JobError):
    """No holder that the reader knows of has given a file."""


@dataclass
class Holders:
    """What one reader knows of the nodes."""

    background: BackgroundSession
    nearby: list[int]
    may_compress: bool
    failures: dict[int, CdcError] = field(default_factory=dict)

    @contextmanager
    def reading(self, session: Session) -> Iterator[RangeReader]:
        try:
            yield RangeReader(session.link, self.may_compress, failures=self.failures)
        except (NodeLostError, ReplicaError):
            raise UnreadableError("; ".join(map(str, self.failures.values()))) from None

    def note_failures(self, name: str, noted: set[int]) -> None:
        for node in self.failures.copy().keys() - noted:
            noted.add(node)
            warn([f"{self.failures[node]}; reading {name} goes on without it, if it can"])


def unreadable(name: str, reasons: str) -> JobError:
    return JobError(
        f"cannot read dataset {name} from any holder: {reasons}",
        f"see `cdcctl status`, and run `cdcctl repair {name}`",
    )


class _Opened(NamedTuple):
    hashes: NDArray[np.uint64]
    local: ReplicaFile | None


class CheckedFile(Reader):
    """It starts to open the file at once, in the background. One thread reads it at a time."""

    def __init__(self, holders: Holders, folder: str, file: StoredFile, open_columns: int) -> None:
        """It is read at so many places side by side, or with none in order."""
        super().__init__([Extent(folder, file.size)])
        self._holders, self._folder, self._file = holders, folder, file
        self._home = home_of(folder, file, holders.nearby)
        self._block_bytes = size = max(_USUAL_BLOCK_BYTES, -(-file.size // MAX_CHECKED_BLOCKS))
        self._count, self._is_in_order = -(-file.size // size), not open_columns
        kept_blocks = _KEPT_BLOCKS_FOR_A_COLUMN * open_columns + _AHEAD_BYTES // size
        self._kept_blocks = min(kept_blocks, _MOST_KEPT_BYTES // size)
        self._blocks: OrderedDict[int, Future[memoryview]] = OrderedDict()
        self._opened = holders.background.submit(self._open)

    def read_extent(self, index: int, target: memoryview, offset: int) -> None:
        local, last = self._opened.result().local, (offset + len(target) - 1) // self._block_bytes
        for block in range(offset // self._block_bytes, last + 1):
            span = self._span(block)
            wanted, target = target[: span.stop - offset], target[span.stop - offset :]
            if not (local and len(wanted) == len(span) and self._read_local(block, wanted)):
                if not local:
                    self._fetch_ahead(self._coming(block, last))
                wanted[:] = self._block(block)[offset - span.start :][: len(wanted)]
            offset = span.stop

    def close(self) -> None:
        def close_local(opened: Future[_Opened]) -> None:
            if not opened.exception() and (local := opened.result().local):
                local.close()

        if self._holders.background.is_inherited:  # A lock may have been held at the fork.
            return
        self._blocks.clear()
        opened, self._opened = self._opened, Future()
        self._opened.set_exception(ValueError("the file is closed"))
        opened.add_done_callback(close_local)

    # In the reader's thread.

    def _span(self, block: int) -> range:
        return range(block * self._block_bytes, min((block + 1) * self._block_bytes, self.size))

    def _coming(self, block: int, last: int) -> range:
        most = min(max(_AHEAD_BYTES // self._block_bytes, 2), _MOST_BLOCKS_AHEAD)
        return range(block, self._count if self._is_in_order else last + 1)[:most]

    def _fetch_ahead(self, blocks: range) -> None:
        for block in blocks:
            if block not in self._blocks:
                self._blocks[block] = self._holders.background.submit(partial(self._fetch, block))

    def _block(self, block: int) -> memoryview:
        local = self._opened.result().local
        if local and block not in self._blocks:
            data = np.empty(len(self._span(block)), np.uint8).data
            if self._read_local(block, data):
                self._blocks[block] = Future()
                self._blocks[block].set_result(data)
        self._fetch_ahead(range(block, block + 1))
        if self._is_in_order:
            while next(iter(self._blocks)) < block:
                self._blocks.popitem(last=False)
        else:
            self._blocks.move_to_end(block)
            most = _KEPT_LOCAL_BLOCKS if local else self._kept_blocks
            while len(self._blocks) > max(most, 1):
                self._blocks.popitem(last=False)
        return self._blocks[block].result()

    def _read_local(self, block: int, target: memoryview) -> bool:
        """Returns whether the block is intact there. If not, its holders are asked for it."""
        hashes, local = self._opened.result()
        with suppress(OSError, JobError):
            if local and local.read_into(target, self._span(block).start):
                return bool(xxhash.xxh3_64_intdigest(target) == hashes[block])
        return False

    # In the background.

    async def _open(self, session: Session) -> _Opened:
        folder, file = self._folder, self._file

        async def hash_blocks(holder: Link) -> NDArray[np.uint64]:
            reply = await holder.worker.hash_blocks(folder, file, self._block_bytes)
            if len(reply.body) != 8 * self._count:
                raise corrupt(file.number, holder)
            return np.frombuffer(reply.body, "<u8")

        with self._holders.reading(session) as reader:
            hashes = await reader.from_any(self._home.holders, hash_blocks)
        return _Opened(hashes, await self._local(session))

    async def _local(self, session: Session) -> ReplicaFile | None:
        folder, file = self._folder, self._file
        for node in set(file.holders) & set(self._holders.nearby):
            if isinstance(self._holders.failures.get(node), NodeLostError):
                continue
            with suppress(NodeLostError, ReplicaError, OSError):
                if is_local((link := await session.link(node)).stream):
                    address, token, is_compressed = await link.worker.share_file(
                        folder, file.number
                    )
                    for descriptor in await receive_descriptors(address, token, 1):
                        opened = Opened(descriptor, is_compressed)
                        return ReplicaFile(f"file {file.number} on {link.label}", opened=opened)
        return None

    async def _fetch(self, block: int, session: Session) -> memoryview:
        span, chunks = self._span(block), list[Fetched]()
        home = self._home._replace(hash=int(self._opened.result().hashes[block]))
        with self._holders.reading(session) as reader:
            await reader.read(home, chunks.append, span, MAX_CHECKED_BLOCK_BYTES)
        return view_of(chunks[-1].plain)
