"""How a transport brings files to their holders: it sends these bytes to those nodes."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import trio

from cdcnet.base.arrays import Flags, view_of
from cdcnet.base.errors import ProtocolError
from cdcnet.base.replica_files import StoredChunk
from cdcnet.base.tasks import gather
from cdcnet.model.fields import CLIENT
from cdcnet.net.connect import Identity
from cdcnet.net.link import Link
from cdcnet.net.stream import Stream
from cdcnet.proto import messages
from cdcnet.proto.file_chunks import pack_chunks

ReadFile = Callable[[int], Iterator[StoredChunk]]  # It blocks, and reads the file of this number.


def pack_receivers(receivers: Flags) -> bytes:
    return np.packbits(receivers, axis=1).tobytes()


def in_pieces(chunks: Iterator[StoredChunk], most_bytes: int) -> Iterator[StoredChunk]:
    for chunk in chunks:
        data = view_of(chunk.data)
        for at in range(0, max(len(data), 1), most_bytes):
            yield chunk._replace(offset=chunk.offset + at, data=data[at : at + most_bytes])


def in_messages(chunks: Iterator[StoredChunk], most_bytes: int) -> Iterator[memoryview]:
    """Small files share one, as a call costs more than their bytes do."""
    waiting, size = list[StoredChunk](), 0
    for piece in in_pieces(chunks, most_bytes):
        waiting.append(piece)
        if (size := size + len(piece.data)) >= most_bytes // 2:
            yield memoryview(pack_chunks(0, waiting))
            waiting, size = [], 0
    if waiting:
        yield memoryview(pack_chunks(0, waiting))


@dataclass(frozen=True)
class DistributionContext:
    """One host's part in a distribution. The host is a worker, or the client."""

    identity: Identity
    order: messages.Distribution
    link_to: Callable[[int], Awaitable[Link]]
    streams: Sequence[Stream]  # These lead to other nodes, and so show the interface to use.
    readers: int = 1  # So many files may be read at once.
    store: Callable[[StoredChunk], None] | None = None  # It blocks. The client has none.

    @property
    def me(self) -> int:
        nodes, node = self.order.nodes, self.identity.node
        return len(nodes) if node == CLIENT else nodes.index(node)

    @cached_property
    def receivers(self) -> Flags:
        """By file and node, it marks the copies to make."""
        files, nodes = len(self.order.senders), len(self.order.nodes)
        bits = np.frombuffer(self.order.receivers, np.uint8)
        if len(bits) != files * -(-nodes // 8) or max(self.order.senders) > nodes:
            raise ProtocolError("a distribution does not have a row for each of its files")
        return np.unpackbits(bits.reshape(files, -1), axis=1, count=nodes).astype(bool)

    @property
    def own_files(self) -> list[int]:
        """This host sends these."""
        is_own = (np.array(self.order.senders) == self.me) & self.receivers.any(axis=1)
        numbers: list[int] = np.flatnonzero(is_own).tolist()
        return numbers

    def unsent(self, read_file: ReadFile) -> ReadFile:
        """It leaves out the start of each file that the receivers have already."""

        def read_rest(number: int) -> Iterator[StoredChunk]:
            skipped = self.order.skipped[number]
            for chunk in read_file(number):
                if (cut := skipped - chunk.offset) <= 0:
                    yield chunk
                elif cut < len(chunk.data):
                    yield chunk._replace(offset=skipped, data=view_of(chunk.data)[cut:])

        return read_rest if self.order.skipped else read_file

    def nodes_for(self, number: int) -> list[int]:
        return [self.order.nodes[index] for index in np.flatnonzero(self.receivers[number])]


class Distributor(ABC):
    def __init__(self, context: DistributionContext) -> None:
        self.context = context

    @property
    def datagram_bytes(self) -> int:
        """What it has sent apart from the TCP mesh."""
        return 0

    @property
    def datagram_network_bytes(self) -> int:
        """The same, with the headers of the frames."""
        return self.datagram_bytes

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Work in the background until it is cancelled. Started means ready to receive."""
        task_status.started()

    @abstractmethod
    async def send(self, read_file: ReadFile) -> list[messages.Missed]:
        """Returns once this host's files are on their receivers' disks, but for the missed."""

    def stop_receiving(self, sender: int) -> None:  # noqa: B027
        """That sender has gone on without this worker."""


class DirectDistributor(Distributor):
    """Each receiver gets a copy of its own over TCP, and all receive at once."""

    async def send(self, read_file: ReadFile) -> list[messages.Missed]:
        context, reading = self.context, trio.CapacityLimiter(self.context.readers)
        by_receivers: dict[tuple[int, ...], list[int]] = {}
        for number in context.own_files:
            by_receivers.setdefault(tuple(context.nodes_for(number)), []).append(number)

        async def send_to(nodes: tuple[int, ...]) -> None:
            links = [await context.link_to(node) for node in nodes]
            whole = (chunk for number in by_receivers[nodes] for chunk in read_file(number))
            bodies = in_messages(whole, context.order.piece_bytes)
            while body := await trio.to_thread.run_sync(next, bodies, None, limiter=reading):
                for link in links:
                    await link.worker.write(context.order.folder, body)

        await gather(send_to, by_receivers)
        return []
