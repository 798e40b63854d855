"""Files to their holders by IP multicast: each crosses the network once.

Files that have the same sender and the same receivers share a group. A round has the next chunks
of a sender's files. Its first message goes to all the sender's receivers, and says which groups get
another. Round 0 has no chunks, and shows whether anything gets through.
"""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import trio

from cdcnet.base.errors import CdcError, MulticastError, ProtocolError
from cdcnet.base.replica_files import StoredChunk
from cdcnet.net.interface import mtu_of, outward
from cdcnet.net.transports.channel import IP_UDP_BYTES, Channel, open_socket, until
from cdcnet.net.transports.distribution import (
    DistributionContext,
    Distributor,
    ReadFile,
    in_pieces,
)
from cdcnet.proto import file_chunks, messages
from cdcnet.proto.file_chunks import RoundContents
from cdcnet.proto.laggards import LaggardWatch
from cdcnet.proto.multicast import SENDERS, Endpoint
from cdcnet.proto.rate import STEP_S, Pacer

_PIECE_BYTES = 256 * 1024
_WINDOW_ROUNDS = 16  # All the senders together keep so many for repairs.
_LEAST_WINDOW_ROUNDS = 2  # Each may keep so many, however many senders there are.

_Round = dict[int, memoryview]  # It has a message for some of the sender's groups.


@dataclass
class _Arrived:
    """What has come of one round. It waits for the rest, and then for the disk."""

    is_awaited: bool = False
    chunks: list[StoredChunk] = field(default_factory=list)


class MulticastDistributor(Distributor):
    def __init__(self, context: DistributionContext) -> None:
        super().__init__(context)
        order, me, session = context.order, context.me, context.order.multicast
        assert session
        # A sender's first group has all its receivers, and has the sender's own number.
        hosts, senders = len(order.nodes) + 1, np.array(order.senders)
        everyone = [
            [host, *context.receivers[senders == host].any(axis=0)] for host in range(hosts)
        ]
        rows, group_of = np.unique(
            np.column_stack([senders, context.receivers]), axis=0, return_inverse=True
        )
        self._group_of: list[int] = (hosts + group_of.ravel()).tolist()
        self._senders: dict[int, int] = {}
        self._receivers: dict[int, list[int]] = {}
        for group, (sender, *flags) in enumerate(everyone + rows.tolist()):
            receivers = [worker for worker, flag in enumerate(flags) if flag]
            if receivers and (me == sender or me in receivers):
                self._senders[group], self._receivers[group] = sender, receivers
        self._own_groups = self._groups_from(me)
        self._sender_count = len(set(order.senders))
        stream = outward(context.streams)
        self._endpoint = Endpoint(
            session.key,
            me,
            hosts,
            {group: [self._senders[group], *some] for group, some in self._receivers.items()},
            min(session.mtu, mtu_of(stream)) - IP_UDP_BYTES,
            Pacer(
                hosts / self._sender_count if self._own_groups else 1,
                session.ceiling and session.ceiling / 8,
                is_shuffle=False,
            ),
            self._senders,
        )
        # A worker cannot tell whether the client is on its host.
        socket = open_socket(session, context.identity.hosts, stream.local_address, True)
        self._channel = Channel(self._endpoint, socket, session.key, self._senders)
        self._lock = self._channel.ticker.lock  # It guards the endpoint, and what has arrived.
        # It goes by sender, and then by round.
        self._arrived: dict[int, dict[int, _Arrived]] = {
            sender: defaultdict(_Arrived) for sender in set(self._senders.values()) - {me}
        }
        self._has_news = trio.Event()
        self._last_rounds: dict[int, int] = {}  # Each own file has the round of its last chunk.
        self._dropped: dict[int, tuple[int, str]] = {}  # Each has the rounds that it got, and why.

    @property
    def datagram_bytes(self) -> int:
        return self._channel.socket.sent_bytes

    @property
    def datagram_network_bytes(self) -> int:
        return self._channel.socket.network_bytes

    def _groups_from(self, sender: int) -> list[int]:
        return [group for group, its_sender in self._senders.items() if its_sender == sender]

    # Receiving.

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        joined = [group for sender in self._arrived for group in self._groups_from(sender)]
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._keep_storing)
            await self._channel.run(
                joined + [SENDERS] * bool(self._own_groups), self._take, task_status
            )

    def stop_receiving(self, sender: int) -> None:
        with self._lock:
            if self._arrived.pop(sender, None) is not None:
                self._endpoint.drop_sender(sender)
                self._channel.leave(self._groups_from(sender))

    def _take(self, completed: list[tuple[int, bytes]]) -> None:
        for number, message in completed:
            if (sender := file_chunks.sender_of(message)) not in self._arrived:
                continue
            arrived, found = self._arrived[sender][number], file_chunks.unpack(message)
            if isinstance(found, RoundContents):
                arrived.is_awaited = found.is_awaited
                self._endpoint.reassembly_from(sender).expect_only(number, {sender, *found.groups})
            else:
                arrived.chunks += found
        for sender, rounds in list(self._arrived.items()):
            reassembly = self._endpoint.reassembly_from(sender)
            reassembly.pass_over_skipped()
            if reassembly.rounds > min(rounds, default=reassembly.rounds):
                self._channel.ticker.call_in_loop(self._note_news)
            # A sender is never this far ahead, unless it has dropped this worker and cannot say so.
            if len(rounds) > _WINDOW_ROUNDS:
                self.stop_receiving(sender)

    def _note_news(self) -> None:
        self._has_news.set()

    async def _keep_storing(self) -> None:
        while True:
            await self._has_news.wait()
            self._has_news = trio.Event()
            for sender, rounds in list(self._arrived.items()):
                with self._lock:
                    whole = self._endpoint.reassembly_from(sender).rounds
                    ready = [rounds.pop(number) for number in sorted(rounds) if number < whole]
                if ready:
                    await trio.to_thread.run_sync(self._store, ready)
                    with self._lock:
                        self._endpoint.acknowledge(sender, whole, ready[-1].is_awaited)

    def _store(self, rounds: list[_Arrived]) -> None:
        context = self.context
        assert context.store
        for chunk in (chunk for arrived in rounds for chunk in arrived.chunks):
            if not context.receivers[chunk.number : chunk.number + 1, context.me].any():
                raise ProtocolError("a file came that this worker is not to hold")
            context.store(chunk)

    # Sending.

    async def send(self, read_file: ReadFile) -> list[messages.Missed]:
        if not self._own_groups:
            return []
        endpoint = self._endpoint
        window = max(_WINDOW_ROUNDS // self._sender_count, _LEAST_WINDOW_ROUNDS)
        rounds = enumerate(self._rounds(read_file), 1)

        def has_room() -> bool:
            """With no one listening, nothing would hold the rate back."""
            return endpoint.kept_rounds < window and any(endpoint.received_rounds.values())

        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._drop_laggards, nursery)
            self._channel.offer(0, self._round([], is_awaited=True))
            while numbered := await trio.to_thread.run_sync(next, rounds, None):
                await until(lambda: has_room() or not endpoint.received_rounds)
                if not endpoint.received_rounds:
                    break
                self._channel.offer(*numbered)
            await until(lambda: endpoint.is_delivered)
            nursery.cancel_scope.cancel()
        return [self._missed(worker) for worker in sorted(self._dropped)]

    def _rounds(self, read_file: ReadFile) -> Iterator[_Round]:
        chunks: list[StoredChunk] = []
        number, size, round_bytes = 1, 0, self.context.order.piece_bytes
        for file in self.context.own_files:
            for chunk in in_pieces(read_file(file), min(_PIECE_BYTES, round_bytes)):
                if size >= round_bytes:
                    yield self._round(chunks, is_awaited=False)
                    chunks, number, size = [], number + 1, 0
                chunks.append(chunk)
                size += len(chunk.data)
            self._last_rounds[file] = number
        yield self._round(chunks, is_awaited=True)

    def _round(self, chunks: list[StoredChunk], is_awaited: bool) -> _Round:
        by_group: dict[int, list[StoredChunk]] = defaultdict(list)
        for chunk in chunks:
            by_group[self._group_of[chunk.number]].append(chunk)
        me = self.context.me
        packed = {group: file_chunks.pack_chunks(me, some) for group, some in by_group.items()}
        packed[me] = file_chunks.pack_contents(me, RoundContents(is_awaited, list(by_group)))
        return {group: memoryview(message) for group, message in packed.items()}

    async def _drop_laggards(self, nursery: trio.Nursery) -> None:
        groups = [set(self._receivers[group]) for group in self._own_groups]
        watch = LaggardWatch(self._endpoint, min(map(len, groups)), time.monotonic())
        while True:
            await trio.sleep(STEP_S)
            with self._lock:
                laggards = watch.check(time.monotonic())
            for worker, why in laggards.items():
                with self._lock:
                    self._dropped[worker] = self._endpoint.received_rounds[worker], why
                    self._endpoint.drop_receiver(worker)
                nursery.start_soon(self._tell_dropped, worker)
                # The others can fetch what they miss from a worker, but not from the client.
                if not self.context.store and any(one <= self._dropped.keys() for one in groups):
                    raise MulticastError("multicast does not get through from this client")

    async def _tell_dropped(self, worker: int) -> None:
        """It leaves the groups, so that they no longer crowd its link."""
        context = self.context
        with suppress(CdcError):
            link = await context.link_to(context.order.nodes[worker])
            await link.worker.stop_receiving(context.order.folder, context.me)

    def _missed(self, worker: int) -> messages.Missed:
        context, (rounds, why) = self.context, self._dropped[worker]
        files = [
            file
            for file in context.own_files
            if context.receivers[file, worker] and self._last_rounds.get(file, rounds) >= rounds
        ]
        return messages.Missed(context.order.nodes[worker], files, why)
